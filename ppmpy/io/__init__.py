"""Snapshots and checkpoints."""

from ppmpy.runtime.exports import export

__all__, __getattr__, __dir__ = export(__name__, {"snapshot": ["write_snapshot"]})
