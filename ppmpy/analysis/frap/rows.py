"""The rows of a text table or a workbook as text, whatever its encoding and separator."""

import codecs
import csv
import datetime
import io
import re
import unicodedata
import warnings
import zipfile
from pathlib import Path
from typing import NamedTuple

from ppmpy.geometry.files.stream import reading
from ppmpy.runtime.errors import InputError

MAX_TABLE_BYTES = 64 << 20
MAX_CELLS = 5_000_000
_SAMPLE = 1 << 16

#: What may be a number, under one decimal mark or the other, or a time on the clock.
NUMERIC = re.compile(
    r"[-+]?(\d{1,3}([ '.,]\d{3})+|\d+|(?=[.,]\d))([.,]\d+|\.)?([eE][-+]?\d+)?|(\d+:){1,2}\d\d([.,]\d+)?"
)

_MARKS = {codecs.BOM_UTF32_LE: "utf-32", codecs.BOM_UTF32_BE: "utf-32"}
_MARKS |= {codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16"}
_LOOKALIKES = str.maketrans({"\u2212": "-", "\u2013": "-", "\u2019": "'", "\ufeff": None, "\u200b": None})
_SEPARATORS = ("\t", ";", "|", " ", ",")  # A comma comes last, since it may be a decimal mark.


class Row(NamedTuple):
    line: int
    cells: list[str]
    by_spaces: bool = False


def read_rows(path: Path, sheet: str | None = None) -> list[Row]:
    """The rows that are not empty, with trimmed cells."""
    with reading(path):
        with path.open("rb") as file:
            data = file.read(MAX_TABLE_BYTES + 1)
        if data.startswith(b"\xd0\xcf\x11\xe0"):  # Olympus and Zeiss keep images in the same container.
            raise InputError(
                f"{path} is not a table that ppmpy reads; if it is an old or protected Excel workbook, "
                "save it as .xlsx or .csv"
            )
        zipped, large = data.startswith(b"PK\x03\x04"), len(data) > MAX_TABLE_BYTES
        if (large and not path.suffix.lower().startswith(".xls")) if zipped else _is_binary(data[:_SAMPLE]):
            raise _not_a_table(path)
        if large:
            raise _too_large(path)
        if zipped:
            return _workbook_rows(path, data, sheet)
        text = _decode(data).rstrip("\0\x1a\r\n")
        if "\0" in text:
            raise _not_a_table(path)
        lines = re.split("\r*\n|[\r\x85\u2028]", text)
        if len(lines) + sum(map(text.count, ",;\t")) > MAX_CELLS:
            raise _too_large(path)
        counts = {mark: _numeric_rows(_split(lines[:2000], mark)) for mark in _SEPARATORS}
        if not any(counts.values()):
            return _split(lines, ";")
        return _split(lines, next(mark for mark in counts if counts[mark] > 0.8 * max(counts.values())))


def _too_large(path: Path) -> InputError:
    return InputError(
        f"{path} is above the limit for a table, {MAX_TABLE_BYTES >> 20} MiB or {MAX_CELLS:,} cells"
    )


def _not_a_table(path: Path) -> InputError:
    return InputError(
        f"{path} is not a table; ppmpy reads CSV, TSV, text and xlsx, and movies whose names end in "
        ".tif, .lsm, .czi, .lif or .nd2"
    )


def _is_binary(start: bytes) -> bool:
    """Whether these bytes are no text in any encoding. Pixels of 16 bits can pass for UTF-16, but are no digits."""
    text = _decode(start, errors="replace").rstrip("\0\x1a\r\n")
    odd = len(re.findall("[\x01-\x08\x0e-\x1f\ufffd]", text))
    plain = len(re.findall("[ -~\t\r\n]", text))
    return "\0" in text or odd > 1 + len(text) / 50 or plain < len(text) / 4


def _decode(data: bytes, errors: str = "strict") -> str:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return data.decode(encoding, errors)
    start = data[:200]
    for encoding, high in (("utf-16-le", start[1::2]), ("utf-16-be", start[::2])):
        if high.count(0) > len(start) / 4:
            return data.decode(encoding, errors)
    try:
        return data.decode()
    except UnicodeDecodeError:
        # Code pages agree on digits. They differ in names, where a unit that comes out wrong is refused.
        return data.decode("cp1252", errors="replace")


def _row(line: int, cells: list[str]) -> Row:
    cells = [unicodedata.normalize("NFKC", cell).translate(_LOOKALIKES).strip() for cell in cells]
    cells = [re.sub(r"""^=?"(.*)"$|^'(.*?)'?$""", r"\1\2", cell).strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return Row(line, cells)


def _split(lines: list[str], separator: str) -> list[Row]:
    if separator == " ":
        # A unit in brackets belongs to the name before it.
        word = r'"[^"]*"|\S+(?:\s[\[(][^\])]*[\])])?'
        rows = [_row(n, re.findall(word, re.sub(r"^\s*#\s+", "#", line))) for n, line in enumerate(lines, 1)]
        rows = [row._replace(by_spaces=True) for row in rows]
    else:
        reader = csv.reader((line + "\n" for line in lines), delimiter=separator, skipinitialspace=True)
        rows = [_row(reader.line_num, cells) for cells in reader]
    return [row for row in rows if row.cells]


def _numeric_rows(rows: list[Row]) -> int:
    """The rows with two numbers or more, and no more text than numbers."""
    count = 0
    for _, cells, _ in rows:
        numbers = sum(NUMERIC.fullmatch(cell) is not None for cell in cells)
        count += numbers >= max(2, sum(map(bool, cells)) / 2)
    return count


def _workbook_rows(path: Path, data: bytes, sheet: str | None) -> list[Row]:
    import openpyxl

    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if not any(re.search(r"workbook\w*\.xml$", name) for name in archive.namelist()):
            raise _not_a_table(path)
        if sum(member.file_size for member in archive.infolist()) > 4 * MAX_TABLE_BYTES:
            raise _too_large(path)
    sheets: dict[str, list[Row]] = {}
    cells = 0
    with warnings.catch_warnings(action="ignore"):  # Of styles and extensions, which are not read.
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        for page in book.worksheets:
            page.reset_dimensions()
            sheets[page.title] = []
            for line, values in enumerate(page.iter_rows(values_only=True), 1):
                cells += 1 + len(values)
                if cells > MAX_CELLS:
                    raise _too_large(path)
                if (row := _row(line, [_as_text(value) for value in values])).cells:
                    sheets[page.title].append(row)
    if sheet in sheets:
        return sheets[sheet]
    tables = [name for name, rows in sheets.items() if _numeric_rows(rows) >= 5]
    if sheet is not None or len(tables) > 1:
        raise InputError(f"{path} has the sheets {', '.join(map(repr, sheets))}; choose one with --sheet")
    return sheets[tables[0]] if tables else max(sheets.values(), key=len)


def _as_text(value: object) -> str:
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes:.0f}:{seconds:09.6f}"
    return "" if value is None else f"{value:.16e}" if isinstance(value, float) else str(value)
