"""Where ppmpy keeps what it can make again."""

import os
from pathlib import Path


def cache_folder() -> Path:
    """``$PPMPY_CACHE``, or ``ppmpy`` in the user's cache folder. It may be missing or read-only."""
    chosen = os.environ.get("PPMPY_CACHE")
    return Path(chosen or Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "ppmpy")
