"""Snapshots and checkpoints."""

from ppmpy.runtime.exports import export

__all__, __getattr__, __dir__ = export(
    __name__,
    {
        "checkpoint": ["Checkpoint", "write_checkpoint"],
        "fields": ["write_fields"],
        "snapshot": ["write_snapshot"],
    },
)
