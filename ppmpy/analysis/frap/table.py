"""Columns of numbers with their names, found among a table's titles, units and summaries."""

import re
from collections import Counter
from dataclasses import dataclass
from itertools import zip_longest
from pathlib import Path

import numpy as np

from ppmpy.analysis.frap.rows import NUMERIC, Row, read_rows
from ppmpy.runtime.errors import InputError

_FEWEST_IN_A_ROW = 5
_MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "none", "-", "--"}
_COMMENT = re.compile(r"#(?![A-Z/0]+[!?]$|N/A$)")  # but not a spreadsheet's error, such as #DIV/0!
_SUMMARY = re.compile(r"(mean|average|avg|median|sd|std|stdev|sem|min|max|sum|(grand )?totals?):?", re.I)
_UNIT = re.compile(r"[\[(].*[\])]|[mμu]?s|m?sec(onds)?|min(utes)?|h|a\.? ?u\.?|counts|%|-|", re.I)


@dataclass(eq=False)
class Column:
    """A column of numbers, with NaN where a cell is empty.

    Attributes:
        number: Its place in the file, from 1.
        fault: What is wrong with its first unreadable cell. It matters only if the column is used.
        clock_fields: How many fields its cells have if they are written as on a clock, or else 0. The values
            are then in the unit of the last field.
    """

    number: int
    name: str
    values: np.ndarray
    fault: str | None
    clock_fields: int

    def __str__(self) -> str:
        return f"column {self.number}" + (f" {self.name!r}" if self.name else "")


@dataclass
class Table:
    """The numeric columns of a file, the line that each row stood on, and the names of other columns."""

    path: Path
    columns: list[Column]
    lines: np.ndarray
    ignored: list[str]

    def values(self, column: Column) -> np.ndarray:
        """A column's numbers. It is refused if one of its cells is not a number."""
        if column.fault:
            raise InputError(f"{self.path}, {column.fault}")
        return column.values

    def listing(self) -> str:
        """The columns, for a message."""
        return ", ".join(map(str, self.columns[:12])) + (", ..." if len(self.columns) > 12 else "")


def read_table(path: Path, *, sheet: str | None = None, decimal: str | None = None) -> Table:
    """Read a table. ``decimal`` is its decimal mark, needed only where the numbers leave that open."""
    rows = _upright(read_rows(path, sheet))
    numbers = [{i for i, cell in enumerate(row.cells) if NUMERIC.fullmatch(cell)} for row in rows]
    counts = Counter(i for row in numbers for i in row)
    used = sorted(i for i, count in counts.items() if 4 * count > max(counts.values()))

    def is_data(n: int) -> bool:
        first = _cell(rows[n], used[0])
        return 2 * len(numbers[n] & set(used)) >= len(used) and (used[0] in numbers[n] or _is_missing(first))

    start = next((n for n in range(len(rows) - 1) if used and is_data(n) and is_data(n + 1)), None)
    if start is None:
        raise InputError(
            f"{path} holds no columns of numbers; cells hold bare numbers, and the header the units"
        )
    # A row of numbers whose first cell is unreadable is still data, if a header stands above it.
    if start > 1 and numbers[start - 1] and not numbers[start - 2] and len(rows[start - 2].cells) > used[-1]:
        start -= 1
    # So are rows whose cells all begin as numbers do, such as "0.28-". To pass over them would lose frames.
    while (
        start
        and all(re.match(r"[-+]?[.,]?\d", _cell(rows[start - 1], i)) for i in used)
        and used[0] in numbers[start - 1]
    ):
        start -= 1
    stop = len(rows)
    while (
        not numbers[stop - 1] & set(used)
        or any(map(_SUMMARY.fullmatch, rows[stop - 1].cells))
        or _is_remark(rows[stop - 1], used)
    ):
        stop -= 1
        if stop == start:
            raise InputError(f"{path} holds only summaries; export one row for each frame")
    titles = [row.cells for row in rows[:start][-2:]]
    body = [row for row in rows[start:stop] if not _COMMENT.match(row.cells[0]) and row.cells not in titles]
    width = Counter(len(row.cells) for row in body).most_common(1)[0][0]
    for row in body:
        if len(row.cells) > width and NUMERIC.fullmatch(row.cells[-1]) and len(row.cells) - 1 not in used:
            raise InputError(f"{path}, line {row.line} has {len(row.cells)} cells where others have {width}")
    names = _names(path, rows[:start], body, used)
    decimal = decimal or _decimal_mark(path, body, used)
    columns = [_column(body, i, names.get(i, ""), decimal) for i in used]
    ignored = [name for i, name in names.items() if name and i not in used]
    return Table(path, columns, np.array([row.line for row in body]), ignored)


def _upright(rows: list[Row]) -> list[Row]:
    """With a series in each column. A table that has one in each row is turned, and its columns count as lines."""
    is_series = [
        2 * sum(map(bool, map(NUMERIC.fullmatch, row.cells))) > max(len(row.cells), 2 * _FEWEST_IN_A_ROW)
        for row in rows[:2000]
    ]
    series = [row for row, found in zip(rows, is_series, strict=False) if found]
    others = sum(any(map(NUMERIC.fullmatch, row.cells)) for row in rows[:2000]) - len(series)
    if not series or others > 2 * _FEWEST_IN_A_ROW:
        return rows
    first = series[0]
    start = next(i for i, cell in enumerate(first.cells) if NUMERIC.fullmatch(cell))
    if len(series) > _FEWEST_IN_A_ROW:  # Enough for frames either way, so the times must tell.
        down = [_rises([_cell(row, i) for row in series[1:]]) for i in range(start + 2)]
        named = start and re.search(r"time|zeit|^t\b|frame", first.cells[0], re.I) and not down[0]
        if not any(_rises(row.cells[start:]) for row in series[:2]) or (any(down) and not named):
            return rows
    cells = [[" ".join(filter(None, row.cells[:start])), *row.cells[start:]] for row in series]
    turned = [Row(n, list(line)) for n, line in enumerate(zip_longest(*cells, fillvalue=""), start)]
    return turned if start else turned[1:]


def _rises(cells: list[str]) -> bool:
    """Whether nearly all of some cells are numbers, each above the one before."""
    plain = [cell.replace(",", ".").replace(":", "") for cell in cells]
    values = [float(cell) for cell in plain if re.fullmatch(r"[-+]?\d*\.?\d+([eE][-+]?\d+)?", cell)]
    return len(values) > max(0.8 * len(cells), 2) and bool((np.diff(values) > 0).all())


def _cell(row: Row, i: int) -> str:
    return row.cells[i] if i < len(row.cells) else ""


def _is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING


def _is_remark(row: Row, used: list[int]) -> bool:
    """Whether a row begins with words where the data begins with a number."""
    first = _cell(row, used[0])
    return not _is_missing(first) and not re.search(r"^[-+]?[.,]?\d", first)


def _names(path: Path, above: list[Row], body: list[Row], used: list[int]) -> dict[int, str]:
    """The name of each column: the row above the numbers, or the two above if that holds units."""
    above = [row for row in above if not re.fullmatch(r"[-=_:+]+", "".join(row.cells))]
    if not above:
        return {}
    header = above[-1]
    names = [header.cells[0].lstrip("# ") or header.cells[0], *header.cells[1:]]
    if len(above) > 1 and all(map(_UNIT.fullmatch, names)):
        header, units = above[-2], [unit.strip("[]()") for unit in names]
        names = [
            f"{name} [{units[i]}]" if units[i:] and units[i] else name for i, name in enumerate(header.cells)
        ]
    width = max(len(row.cells) for row in body)
    for end in (0, used[-1]):  # R and ImageJ leave their row numbers without a name.
        if len(names) == used[-1] > 1 and [_cell(row, end) for row in body[:2]] == ["1", "2"]:
            names.insert(end, "")
    # Names beyond the numbers head empty columns, unless spaces were the separator and have split names.
    if len(names) > used[-1] and not (header.by_spaces and len(names) > width):
        return dict(enumerate(names))
    if (len(names) == 1 or header.by_spaces) and not re.search(r"time|\b(m?s|min)\b", " ".join(names), re.I):
        return {}  # A title over columns without names.
    raise InputError(
        f"{path}, line {header.line} has {len(names)} names for {width} columns; give each column one name, "
        "and separate columns by tabs or semicolons if names hold spaces or numbers hold commas"
    )


def _decimal_mark(path: Path, body: list[Row], used: list[int]) -> str:
    """The mark that some cell proves to be decimal, as 0,5 and 1.234,5 do, but 1,234 does not."""
    proofs: dict[str, str] = {}
    doubt = None
    for row in body:
        for cell in (_cell(row, i) for i in used):
            marks = re.findall("[.,]", cell)
            if not marks or not NUMERIC.fullmatch(cell):
                continue
            if re.fullmatch(r"[-+]?[1-9]\d{0,2}[.,]\d{3}", cell):
                doubt = doubt or (f"{cell!r} on line {row.line}" if marks == [","] else None)
            else:
                repeated = marks.count(marks[-1]) > 1
                proofs.setdefault(
                    ".,".replace(marks[-1], "") if repeated else marks[-1], f"{cell!r} on line {row.line}"
                )
    if len(proofs) == 2:
        raise InputError(f"{path} mixes decimal marks: {proofs['.']}, but {proofs[',']}")
    if doubt and not proofs:
        raise InputError(
            f"{path}: the comma of {doubt} may mark decimals or thousands; give --decimal , or --decimal ."
        )
    return next(iter(proofs), ".")


def _column(body: list[Row], i: int, name: str, decimal: str) -> Column:
    column = Column(i + 1, " ".join(name.split()), np.full(len(body), np.nan), None, 0)
    grouping = "," if decimal == "." else r"\."
    for n, row in enumerate(body):
        cell = _cell(row, i)
        if _is_missing(cell):
            continue
        try:
            plain = re.sub(rf"(?<=\d)[ '{grouping}](?=\d{{3}}(?!\d))", "", cell)
            if not NUMERIC.fullmatch(cell) or re.search(grouping, plain):
                raise ValueError
            parts = plain.replace(decimal, ".").split(":")
            column.values[n] = sum(float(part) * 60**power for power, part in enumerate(reversed(parts)))
            column.clock_fields = max(column.clock_fields, len(parts) * (len(parts) > 1))
            if np.isinf(column.values[n]):
                raise ValueError
        except ValueError:
            column.fault = column.fault or f"line {row.line}: {cell[:40]!r} in {column} is not a number"
    return column
