"""Tables and summaries as text files, written whole from one rank."""

import json
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from ppmpy.io.atomic import write_bytes


def write_lines(path: Path, lines: Iterable[str]) -> None:
    write_bytes(path, "".join(f"{line}\n" for line in lines).encode())


def write_csv(path: Path, header: Iterable[str], rows: Iterable[Sequence[float]]) -> None:
    """Python numbers, in full precision."""
    write_lines(path, [",".join(header), *(",".join(map(repr, row)) for row in rows)])


def write_json(path: Path, content: Any) -> None:
    write_lines(path, [json.dumps(content, indent=2, allow_nan=False)])
