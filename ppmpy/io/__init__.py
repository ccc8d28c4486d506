"""Snapshots and checkpoints."""

from ppmpy.runtime.exports import export

__all__, __getattr__, __dir__ = export(
    __name__,
    {
        "checkpoint": ["Checkpoint", "write_checkpoint"],
        "snapshot": ["write_snapshot"],
    },
)
