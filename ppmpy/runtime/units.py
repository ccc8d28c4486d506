"""Quantities: text with a unit, or a bare number in µm, s and µM."""

import contextlib
import math
import re
from functools import cache
from numbers import Real
from typing import Any

from ppmpy.runtime.errors import InputError

_MAX_LENGTH = 100
_NUMBER_AND_UNIT = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*(.*)", re.DOTALL)
_POWER = re.compile(r"(?:\^|\*\*)\s*(?:[-+]?\d|\([-+]?\d\))(?!\s*(?:\^|\*\*|[\d.]))|[⁻]?[¹²³⁴](?![\d^])")
_NAMES_AND_OPERATORS = re.compile(r"(?:[^\W\d¹²³⁴]|[\s*/()·_])*")
_UNIT_NOT_FORMULA = re.compile(r"$|,\d|(?!(?:if|and|or|[xyzt])\b)[^\W\d]")

#: The powers of µM, µm and s.
Dimension = tuple[int, int, int]


@cache
def registry() -> Any:
    import pint

    return pint.UnitRegistry()


def parse_unit(text: str) -> Any:
    """A pint unit. Only names, products, quotients and small powers pass, so pint never does arithmetic."""
    spelt = re.sub(r"(?<=[A-Za-z])(-?\d)\b", r"^\1", text.strip().replace("−", "-"))  # um2 s-1
    bare = spelt.removeprefix("1").lstrip() if re.match(r"1\s*/", spelt) else spelt
    if len(text) <= _MAX_LENGTH and bare and _NAMES_AND_OPERATORS.fullmatch(_POWER.sub("", bare)):
        units = registry()
        try:
            return units.parse_units("1 " + bare if bare.startswith("/") else bare.removeprefix("*"))
        except Exception:  # pint raises many kinds
            pass
    raise InputError(f"{text[:_MAX_LENGTH]!r} is not a unit")


def convert(value: Any, unit: str, kind: str) -> float:
    """``value`` in ``unit``. ``kind`` says what it should be, for the message: "a length"."""
    wanted = f'{kind}, such as "2 {unit}"'
    if isinstance(value, bool) or not isinstance(value, Real | str):
        raise InputError(f"expected {wanted}, not {value!r}")
    if isinstance(value, str):
        match = _NUMBER_AND_UNIT.fullmatch(value.strip().replace("−", "-"))
        if not match or re.match(r",\d", match[2]):
            hint = "; write the decimal mark as a point" if match else ""
            raise InputError(f"expected {wanted}, not {value[:_MAX_LENGTH]!r}{hint}")
        number = float(match[1])
        if match[2]:
            given, target = parse_unit(match[2]), parse_unit(unit)
            stated = given.dimensionality
            if not stated["[substance]"]:  # "100 / um^2" counts molecules
                given = given * registry().molecule ** target.dimensionality["[substance]"]
            if given.dimensionality != target.dimensionality:
                raise InputError(f"{value!r} has the dimension {stated}; expected {wanted}")
            # Rounding makes "100 ms" and "0.1 s" the same number.
            number = float(f"{registry().Quantity(number, given).m_as(target):.14g}")
    else:
        number = math.inf if isinstance(value, int) and abs(value) > 1e300 else float(value)
    if not math.isfinite(number):
        raise InputError(f"expected {wanted}, not {value!r}")
    return number


def number_or_formula(value: Any, unit: str, kind: str) -> float | str:
    """As ``convert``, but text that may be a formula, which only its variables can tell, stays text."""
    match = _NUMBER_AND_UNIT.fullmatch(value.strip().replace("−", "-")) if isinstance(value, str) else None
    if not isinstance(value, str) or (match and _UNIT_NOT_FORMULA.match(match[2])):
        return convert(value, unit, kind)
    if match and match[2].startswith("/"):
        with contextlib.suppress(InputError):
            return convert(value, unit, kind)
    return value


def unit_of(*, micromolar: int = 0, um: int = 0, s: int = 0) -> str:
    """The product of such powers, as it is written in a case file."""
    powers = {"uM": micromolar, "um": um, "s": s}
    spelt = {name: name if abs(power) == 1 else f"{name}^{abs(power)}" for name, power in powers.items()}
    above, below = ([spelt[name] for name in powers if sign * powers[name] > 0] for sign in (1, -1))
    return "/".join(["*".join(above), *below])


def dimension_of(unit: str) -> Dimension:
    """The powers of µM, µm and s in a unit."""
    powers = dict(parse_unit(unit).dimensionality)
    substance, length, time = (powers.pop(name, 0) for name in ("[substance]", "[length]", "[time]"))
    if powers:
        raise InputError(f"{unit!r} is not made of lengths, times and amounts; give a bare number instead")
    return int(substance), int(length + 3 * substance), int(time)


def measured(value: Any) -> tuple[float, Dimension | None]:
    """A quantity of any kind, in µM, µm and s, and its dimension. A bare number has none."""
    match = _NUMBER_AND_UNIT.fullmatch(value.strip().replace("−", "-")) if isinstance(value, str) else None
    if not match or not match[2] or match[2].startswith(","):
        return convert(value, "uM", "a number or a quantity"), None
    dimension = micromolar, um, s = dimension_of(match[2])
    return convert(value, unit_of(micromolar=micromolar, um=um, s=s) or "s/s", "a quantity"), dimension


def duration(seconds: float) -> str:
    """A time as text, in the unit that suits it."""
    for unit, size in (
        ("years", 365.25 * 86400),
        ("days", 86400),
        ("h", 3600),
        ("min", 60),
        ("s", 1),
        ("ms", 1e-3),
    ):
        if seconds >= (2 * size if size > 1 else size):
            count = float(f"{seconds / size:.3g}")
            return f"{count:g} {unit}" if count < 1000 else f"{count:,.0f} {unit}"
    return f"{seconds * 1e6:.3g} µs" if seconds else "0 s"


def length_unit(value: Any) -> float:
    """A unit of length in µm, from its name, such as "nm", or from a quantity."""
    named = isinstance(value, str) and not _NUMBER_AND_UNIT.match(value.strip())
    return convert(f"1 {value}" if named else value, "um", "a length")
