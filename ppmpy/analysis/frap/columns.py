"""Which column of a table is the time, the bleached region, the reference and the background."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ppmpy.analysis.frap.recovery import FEWEST_FRAMES, Guess, Recording, largest_drop, noise
from ppmpy.analysis.frap.table import Column, Table, read_table
from ppmpy.runtime.errors import InputError

SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "min": 60.0, "h": 3600.0}
_SPELLINGS = {"s": "s|secs?|seconds?|sek", "ms": "ms|msecs?|milliseconds?", "ns": "ns|nanoseconds?"}
_SPELLINGS |= {"us": "[uμ]s|[uμ]secs?|microseconds?", "min": "mins?|minutes?", "h": "h|hrs?|hours?"}

_TIME = r"\b(time\w*|t|zeit|temps|tiempo|tempo|axis|elapsed)\b"
_INDEX = r"^$|\b(frames?|slices?|index|no|nr|n|x|unnamed)\b"
#: Names of what is never a region's intensity, and of what is one only if no other column can be.
_NO_INTENSITY = (
    r"\b(area|std ?(dev|err)?|st ?dev|deviation|sd|sem?|err(ors?)?|fehler|sigma|variance|ci|uncertainty|[xy]m|perim"
    r"|focus|position|stage|temperature|markers?)\b"
)
_OTHER_MEASURE, _CHANNEL = r"\b(min|max|(raw ?)?int ?den)\b", r"\b(channel|ch)\b"
_ROLES = {
    "background": r"\b(background|backgr|bg|bkg|bkgd|bckg|hintergrund)\b",
    "reference": r"\b(reference|ref|referenz|whole|total|control|(un|non ?)bleached)\b",
    "bleached": r"\b(bleach|bleached|frap|flip|activated|spot)\b",
}


@dataclass(frozen=True, kw_only=True)
class Layout:
    """What a user states about a table; the rest is recognised.

    A column is given by its name or its number from 1. ``reference`` and ``background`` may be "none".
    ``interval`` is in seconds.
    """

    time: str | None = None
    bleached: tuple[str, ...] = ()
    reference: str | None = None
    background: str | None = None
    time_unit: str | None = None
    interval: float | None = None
    times: Path | None = None
    sheet: str | None = None
    decimal: str | None = None


def read_recordings(path: Path, layout: Layout, *, rises: bool = False) -> list[Recording]:
    """One recording for each bleached region in a table, or for each activated one if the signal ``rises``."""
    table = read_table(path, sheet=layout.sheet, decimal=layout.decimal)
    if len(table.lines) < FEWEST_FRAMES:
        raise InputError(
            f"{path} has {len(table.lines)} rows of numbers; a fit needs {FEWEST_FRAMES} after the bleach"
        )
    clock = _named(table, layout.time) if layout.time else _time_column(table)
    times, source, warnings = _times(table, clock, layout)
    if ignored := [name for name in table.ignored if name != "Label"]:
        warnings.append(
            f"left out, as they hold no numbers: the columns {', '.join(map(repr, ignored[:12]))}"
        )
    others = [c for c in table.columns if c is not clock and not _is_index(c) and not _is_time(c)]
    bleached, reference, background, guesses = _roles(table, others, layout, rises)
    return [
        Recording(
            name=f"{path}, {column.name or column}" if len(bleached) > 1 else str(path),
            times=times,
            bleached=table.values(column),
            reference=None if reference is None else table.values(reference),
            background=None if background is None else table.values(background),
            columns={
                "time": source,
                "bleached": str(column),
                "reference": str(reference or "none"),
                "background": str(background or "none"),
            },
            warnings=list(warnings),
            guesses=guesses,
        )
        for column in bleached
    ]


def _words(column: Column) -> str:
    """A name as lower-case words: ``timeMs``, ``time_ms`` and ``Time (ms)`` are alike."""
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", column.name)
    return " ".join(re.findall(r"[^\W\d_]+", spaced.lower()))


def _unit(column: Column) -> str | None:
    words = _words(column).split()
    found = (unit for word in words[::-1] for unit, spelt in _SPELLINGS.items() if re.fullmatch(spelt, word))
    if column.clock_fields == 2 and re.search(r"\b(h|hh|hrs?|hours?)\b", _words(column)):
        return "min"  # which its last field counts
    return "s" if column.clock_fields else next(found, None)


def _counts_frames(column: Column) -> bool:
    values = column.values[np.isfinite(column.values)]
    return bool((values % 1 == 0).all() and (np.diff(values) > 0).all() and np.median(np.diff(values)) == 1)


def _rises(column: Column) -> bool:
    return bool((np.diff(column.values[np.isfinite(column.values)]) > 0).all())


def _is_index(column: Column) -> bool:
    return _counts_frames(column) and re.search(_INDEX, _words(column)) is not None


def _is_time(column: Column) -> bool:
    return bool(re.search(_TIME, _words(column)) or (_unit(column) and _rises(column)))


def _named(table: Table, key: str) -> Column:
    found = [column for column in table.columns if column.name.casefold() == key.strip().casefold()]
    found = found or [column for column in table.columns if str(column.number) == key]
    found = found or [column for column in table.columns if key.casefold() in column.name.casefold()]
    if len(found) != 1:
        raise InputError(
            f"{key!r} names {len(found) or 'no'} columns of {table.path}, which has {table.listing()}"
        )
    return found[0]


def _time_column(table: Table) -> Column | None:
    named = [column for column in table.columns if _is_time(column)]
    if named:
        best = min(named, key=lambda c: (_unit(c) is None, _counts_frames(c), not _rises(c)))
        rivals = [c for c in named if c.name == best.name and not np.array_equal(c.values, best.values, True)]
        if rivals:
            raise InputError(f"{table.path} has times in {best} and {rivals[0]}; choose one with --time")
        return best
    first = next((column for column in table.columns if not _counts_frames(column)), None)
    if first is not None and first is not table.columns[-1] and _rises(first):
        return first
    first = table.columns[0]
    unnamed = not any(column.name for column in table.columns)
    return first if _counts_frames(first) and (unnamed or not _is_index(first)) else None


def _times(table: Table, clock: Column | None, layout: Layout) -> tuple[np.ndarray, str, list[str]]:
    """The time of each row in seconds, where it came from, and what was assumed."""
    if layout.interval is not None:
        counter = next((column for column in table.columns if _counts_frames(column)), None)
        frames = np.arange(len(table.lines)) if counter is None else table.values(counter)
        return (frames - np.nanmin(frames)) * layout.interval, f"every {layout.interval:g} s", []
    beside = table.path.with_name(f"{table.path.stem}.timestamps.csv")
    if layout.times is None and (clock is not None or not beside.is_file()):
        return _seconds(table, clock, layout.time_unit)
    return _from_a_file(layout.times or beside, layout, len(table.lines), f"rows of {table.path}")


def read_times(layout: Layout, count: int) -> tuple[np.ndarray, str]:
    """The times of a movie's ``count`` frames in seconds, from an interval or a file, and where they came from."""
    if layout.times is None:
        return np.arange(count) * (layout.interval or 0.0), f"every {layout.interval:g} s"
    return _from_a_file(layout.times, layout, count, "frames of the movie")[:2]


def _from_a_file(path: Path, layout: Layout, count: int, what: str) -> tuple[np.ndarray, str, list[str]]:
    stamps = read_table(path, decimal=layout.decimal)
    if len(stamps.lines) != count:
        raise InputError(f"{stamps.path} has {len(stamps.lines)} times for the {count} {what}")
    clock = next((c for c in stamps.columns[::-1] if _is_time(c)), stamps.columns[-1])
    times, source, warnings = _seconds(stamps, clock, layout.time_unit)
    return times, f"{source}, of {stamps.path.name}", warnings


def _seconds(table: Table, clock: Column | None, stated: str | None) -> tuple[np.ndarray, str, list[str]]:
    ways = "give --interval, such as --interval 50ms, or a file of times with --times"
    wordy = [name for name in table.ignored if re.search(_TIME, name.lower())]
    if wordy and (clock is None or _counts_frames(clock)):
        raise InputError(
            f"{table.path}: the column {wordy[0]!r} must hold bare numbers, with the unit in its name"
        )
    if clock is None:
        raise InputError(
            f"{table.path} has no times, as rising bare numbers, among {table.listing()}; "
            f"name their column with --time, or {ways}"
        )
    values, unit, warnings = table.values(clock), stated or _unit(clock), []
    known = np.flatnonzero(np.isfinite(values))
    if len(back := known[1:][np.diff(values[known]) <= 0]):
        raise InputError(
            f"{table.path}, line {table.lines[back[0]]}: the time {values[back[0]]:g} is not later than the one "
            "before; a table holds one recording, in order, with times in full precision"
        )
    if (
        clock.clock_fields == 2
        and not stated
        and not re.search(r"\b(hh?|hrs?|hours?|mm?|mins?|ss?|secs?)\b", _words(clock))
    ):
        warnings.append(f"{clock} is taken as minutes:seconds; give --time-unit min if it is hours:minutes")
    if unit is None:
        if _counts_frames(clock) and (values[known[0]] == 1 or re.search(r"\bframe", _words(clock))):
            raise InputError(
                f"{table.path}: {clock} counts frames; {ways}, or --time-unit s if they are seconds"
            )
        if re.search(r"[\[(/]\s*[^\s\])]", clock.name):
            raise InputError(
                f"{table.path}: the unit of {clock} is not one of {', '.join(SECONDS)}; give --time-unit"
            )
        unit = "s"
        warnings.append(f"{clock} has no unit and is taken as seconds; --time-unit states another")
    return values * SECONDS[unit], f"{clock}, in {unit}", warnings


def _roles(
    table: Table, columns: list[Column], layout: Layout, rises: bool
) -> tuple[list[Column], Column | None, Column | None, dict[str, Guess]]:
    """The bleached columns, the reference and the background: as stated, by name, or by how their values change.

    Each role of the last kind is also among the guesses.
    """
    stated = {"reference": layout.reference, "background": layout.background}
    roles = {role: None if key == "none" else _named(table, key) for role, key in stated.items() if key}
    bleached = [_named(table, key) for key in layout.bleached]
    taken = [*bleached, *filter(None, roles.values())]
    if len(set(taken)) < len(taken):
        raise InputError(f"{table.path}: one column is given two roles")
    free, guesses = [c for c in columns if c not in taken and not re.search(_NO_INTENSITY, _words(c))], {}
    free = [c for c in free if not re.search(_OTHER_MEASURE, _words(c))] or ([] if bleached else free)
    free = [c for c in free if not re.search(_CHANNEL, _words(c))] or free
    doubt = InputError(
        f"{table.path}: it is not clear which of {table.listing()} is which; name them with --bleached, "
        "--reference and --background (each of the last two may be 'none')"
    )
    for role, pattern in _ROLES.items():
        matching = [c for c in free if re.search(pattern, _words(c))]
        if role == "bleached":
            bleached = bleached or matching
        elif role not in roles and len(matching) > 1:
            raise doubt
        elif role not in roles and matching:
            roles[role] = matching[0]
        free = [c for c in free if c not in matching]
    if not bleached:
        if not free:
            raise InputError(f"{table.path} has no column for the bleached region among {table.listing()}")
        # With both other roles settled, each remaining column is a bleached region of its own.
        bleached = free if len(roles) == 2 else [max(free, key=lambda c: _depth(table, c))]
        if len(free) > len(bleached):
            if rises or not _depth(table, bleached[0]):
                raise doubt
            guesses["bleached"] = f"{bleached[0]} is the bleached region, as it falls most (--bleached)"
        free = [c for c in free if c not in bleached]
    if len(roles) < 2 and free:
        if rises:
            raise doubt
        at, fall = _drop(table, bleached[0])
        bright = np.nanmean(bleached[0].values[:at])
        for column in free:
            before, after = np.nanmean(table.values(column)[:at][-3:]), np.nanmean(column.values[at:][:3])
            dark = before < 0.4 * bright and abs(before - after) < 0.05 * bright
            steady = before - after < 0.6 * before * fall / bright
            dimmest = column is min(free, key=lambda c: np.nanmean(c.values))
            if dark and dimmest and "background" not in roles:
                roles["background"] = column
                guesses["background"] = f"{column} is the background, as it is dark and steady (--background)"
            elif (
                steady and "reference" not in roles and (before > 0.6 * bright or len(free) + len(roles) > 1)
            ):
                roles["reference"] = column
                guesses["reference"] = (
                    f"{column} is the reference, as it is bright and falls little (--reference)"
                )
            else:
                raise doubt
    names = {
        "" if len(c.name) < 2 else _words(c) for c in (*bleached, *filter(None, map(roles.get, guesses)))
    }
    guessed = {role: Guess(text, len(names) == 1) for role, text in guesses.items()}
    return bleached, roles.get("reference"), roles.get("background"), guessed


def _drop(table: Table, column: Column) -> tuple[int, float]:
    """The row after a column's sharpest fall, and that fall."""
    known = np.flatnonzero(np.isfinite(table.values(column)))
    at, fall = largest_drop(column.values[known])
    return known[at], fall


def _depth(table: Table, column: Column) -> float:
    """A column's sharpest fall as a share of its brightness, without what noise alone would give."""
    values = column.values[np.isfinite(table.values(column))]
    return max(largest_drop(values)[1] - 5 * noise(values), 0) / (np.abs(values).max() or 1)
