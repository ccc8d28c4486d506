from .checkpoint import Checkpoint, write_checkpoint
from .fields import write_fields
from .snapshot import write_snapshot

__all__ = ["Checkpoint", "write_checkpoint", "write_fields", "write_snapshot"]
