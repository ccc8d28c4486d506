"""The editions of the rules by which a file becomes particles.

A checkpoint holds values by particle, and not the particles. So a stored run goes on by the edition that it began
with, even where a later one mends a fault, and is told which faults it keeps.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

LATEST_EDITION = 2
_in_use: ContextVar[tuple[int, set[str]] | None] = ContextVar("edition", default=None)


@contextmanager
def using_edition(number: int) -> Iterator[set[str]]:
    """Gives the set of the faults that were kept within the block, on this rank."""
    token = _in_use.set((number, kept := set[str]()))
    try:
        yield kept
    finally:
        _in_use.reset(token)


def keeps_fault(fault: str, *, mended_in: int) -> bool:
    """Whether the edition in use still has a fault. Ask only where the fault makes a difference."""
    if (in_use := _in_use.get()) is None or in_use[0] >= mended_in:
        return False
    in_use[1].add(fault)
    return True
