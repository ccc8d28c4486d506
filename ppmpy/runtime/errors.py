"""The errors that users see as one message, without a traceback."""

from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches


class InputError(ValueError):
    """Something that the user gave is wrong. The message names the value, the place and the way out."""


class InstallError(ImportError):
    """Something is missing from the installation. The message says what to install."""


class RunError(RuntimeError):
    """A run failed for a known reason outside its input, such as a full disk. Shown without a traceback."""


def suggestion(word: str, known: "list[str] | tuple[str, ...]") -> str:
    """The end of a message about an unknown name: the nearest known one, or else all of them."""
    nearest = get_close_matches(word, known, n=1)
    if nearest:
        return f"did you mean {nearest[0]!r}?"
    return "expected one of " + ", ".join(known) if known else "none is defined"


def exit_status(error: BaseException) -> int:
    """2 for bad input, 1 for anything else."""
    return 2 if isinstance(error, InputError) else 1


@contextmanager
def at(place: str) -> Iterator[None]:
    """Put ``place``, such as the key "species.ca.initial", before the message of any bad input in the block."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def refer(place: str, kind: str, name: str, known: Collection[str]) -> None:
    """Check that the ``name`` used at ``place`` is one of those ``known``."""
    if name not in known:
        raise InputError(f"{place}: there is no {kind} {name!r}; {suggestion(str(name), list(known))}")


def point(coordinates: Iterable[float]) -> str:
    """A place as messages give it."""
    return f"({', '.join(f'{value:.4g}' for value in coordinates)})"
