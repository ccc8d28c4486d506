"""From the bytes of a case file, and the settings that override it, to a model."""

import codecs
import copy
import os
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ppmpy.case.schema import Case
from ppmpy.runtime.errors import InputError, at, suggestion
from ppmpy.runtime.mpi import Comm, on_root, world
from ppmpy.simulation.model.model import Model
from ppmpy.simulation.model.table import explained

MAX_BYTES = 1 << 22
_NAMED = ("parameters", "compartments", "species", "regions")

CaseSource = str | os.PathLike[str] | Mapping[str, Any]


def load_case(
    case: CaseSource, *, settings: Mapping[str, Any] | None = None, comm: Comm | None = None
) -> Model:
    """The model that a case describes, to be changed or run. Rank 0 reads it for all. Collective.

    Args:
        case: The path of a case file, or its tables as a mapping.
        settings: Values that override the case's, such as ``{"time.end": "2 s"}``.
    """
    return on_root(world(comm), lambda: read_case(case, settings))


def read_case(source: CaseSource, settings: Mapping[str, Any] | None = None) -> Model:
    """As ``load_case``, on this rank alone."""
    return _to_model(*_tables(source, settings))


def read_case_without_time(source: CaseSource, settings: Mapping[str, Any] | None = None) -> Model:
    """As ``read_case``, for a steady state, which needs no ``[time]``."""
    tables, folder, name = _tables(source, settings)
    tables.setdefault("time", {"end": 1})
    return _to_model(tables, folder, name)


def read_case_to_fit(source: CaseSource, settings: Mapping[str, Any] | None = None) -> tuple[Model, bool]:
    """As ``read_case``, and whether the case has a geometry. What a fit finds or ignores may be left out.

    A movie shows its own geometry, for which a ball stands in until then.
    """
    tables, folder, name = _tables(source, settings)
    has_geometry = "compartments" in tables
    tables.setdefault("compartments", {"cell": {"shape": "ball", "radius": 1}})
    tables.setdefault("time", {"end": 1})
    species = tables.setdefault("species", {"molecule": {}})
    for table in species.values() if isinstance(species, dict) else ():
        if isinstance(table, dict):
            table.setdefault("diffusivity", 1)
    return _to_model(tables, folder, name), has_geometry


def _tables(source: CaseSource, settings: Mapping[str, Any] | None) -> tuple[dict[str, Any], Path, str]:
    """A case's tables, the folder that its paths start from, and its name in messages."""
    if isinstance(source, Mapping):
        tables, folder, name = copy.deepcopy(dict(source)), Path.cwd(), "the case"
    else:
        tables, folder, name = _parse(Path(source)), Path(source).absolute().parent, str(source)
    for key, value in (settings or {}).items():
        _override(tables, key, value)
    return tables, folder, name


def _to_model(tables: dict[str, Any], folder: Path, name: str) -> Model:
    with explained(name):
        checked = Case.model_validate(tables, context={"folder": folder})
    with explained(name), at(name):
        return checked.to_model()


def parse_setting(text: str) -> tuple[str, Any]:
    """KEY=VALUE, where the value is TOML or else plain text."""
    key, equals, value = text.partition("=")
    if not equals or not key.strip():
        raise InputError(f"--set takes KEY=VALUE, such as time.end=2s, not {text!r}")
    try:
        return key.strip(), tomllib.loads(f"value = {value}")["value"]
    except (tomllib.TOMLDecodeError, RecursionError):
        return key.strip(), value.strip()


def _parse(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as file:
            content = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot read the case file {path}: {error.strerror}") from None
    if len(content) > MAX_BYTES:
        raise InputError(f"{path} is not a case file: it is larger than {MAX_BYTES >> 20} MB")
    text = re.sub(r"\r\n?", "\n", _decode(content)).rstrip("\0\x1a")
    try:
        return tomllib.loads(text.replace("\xa0", " "))
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML: {error}{_hint(text, str(error))}") from None
    except (RecursionError, ValueError):
        raise InputError(f"{path} is not a case file: its values are too long or too deeply nested") from None


def _decode(content: bytes) -> str:
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return content.decode("utf-32", "replace")
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return content.decode("utf-16", "replace")
    if content[:4].count(0) == 2:
        return content.decode("utf-16-le" if content[0] else "utf-16-be", "replace")
    try:
        return content.decode("utf-8-sig")
    except UnicodeDecodeError:
        return content.decode("cp1252", "replace")  # µ has the same byte in the other Western code pages


def _hint(text: str, message: str) -> str:
    place = re.search(r"line (\d+)", message)
    line = text.split("\n")[int(place[1]) - 1].strip()[:120] if place else ""
    if re.search("[“”‘’„]", line):  # noqa: RUF001
        return f"; use straight quotes in {line!r}"
    if "\\" in line:
        return f"; write paths with / in {line!r}"
    if re.search(r"=\s*[-+]?\d+,\d", line):
        return f"; write the decimal mark as a point in {line!r}"
    if re.search(r"=\s*[\d.]*\s*[^\W\d]", line):
        return f"; text and quantities with units need quotes in {line!r}"
    return f", in {line!r}" if line else ""


def _override(tables: dict[str, Any], key: str, value: Any) -> None:
    table: Any = tables
    parts = key.split(".")
    for depth, part in enumerate(parts, 1):
        if isinstance(table, list) and part.isdecimal() and int(part) < len(table):
            index: int | str = int(part)
        elif isinstance(table, dict):
            index = part
            if depth == 2 and part not in table and parts[0] in _NAMED:
                _check_new_name(key, part, list(table))
            table.setdefault(part, {})
        else:
            raise InputError(f"cannot set {key}: {'.'.join(parts[: depth - 1])} has no entry {part!r}")
        if depth == len(parts):
            table[index] = value
        table = table[index]


def _check_new_name(key: str, name: str, known: list[str]) -> None:
    """A misspelt name would add an entry, and leave the one that was meant as it is."""
    section = key.partition(".")[0]
    alike = sorted(name.lower()) in [sorted(one.lower()) for one in known] and key.count(".") > 1
    if (section == "parameters" and known) or alike:
        raise InputError(f"cannot set {key}: {section} has no {name!r}; {suggestion(name, known)}")
