"""Tables and summaries as text files, each written whole or read by one rank."""

import json
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from ppmpy.io.atomic import write_bytes
from ppmpy.runtime.errors import InputError


def write_lines(path: Path, lines: Iterable[str]) -> None:
    write_bytes(path, "".join(f"{line}\n" for line in lines).encode())


def write_csv(path: Path, header: Iterable[str], rows: Iterable[Sequence[float]]) -> None:
    """Python numbers, in full precision."""
    write_lines(path, [",".join(header), *(",".join(map(repr, row)) for row in rows)])


def write_json(path: Path, content: Any) -> None:
    write_lines(path, [json.dumps(content, indent=2, allow_nan=False)])


def read_json(path: Path, newest: int) -> dict[str, Any]:
    """One of ppmpy's own files, in a format up to version ``newest``."""
    try:
        content = json.loads(path.read_bytes())
        newer = content["format_version"] > newest
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except (ValueError, TypeError, KeyError):
        raise InputError(f"{path} is damaged, or was not written by ppmpy") from None
    if newer:
        raise InputError(
            f"{path} has format {content['format_version']}, from a newer ppmpy; upgrade to read it"
        )
    return content
