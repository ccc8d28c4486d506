"""Quantities in a case file: text with a unit, or a bare number in µm, s and µM."""

import math
import re
from functools import cache, partial
from typing import Annotated, Any

from pydantic import AfterValidator, BeforeValidator

from ppmpy.runtime.errors import InputError

_MAX_LENGTH = 100
_NUMBER_AND_UNIT = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*(.*)", re.DOTALL)
_POWER = re.compile(r"(?:\^|\*\*)\s*(?:[-+]?\d|\([-+]?\d\))(?!\s*(?:\^|\*\*|[\d.]))|[⁻]?[¹²³⁴](?![\d^])")
_NAMES_AND_OPERATORS = re.compile(r"(?:[^\W\d¹²³⁴]|[\s*/()·_])*")


@cache
def registry() -> Any:
    import pint

    return pint.UnitRegistry()


def parse_unit(text: str) -> Any:
    """A pint unit. Only names, products, quotients and small powers pass, so pint never does arithmetic."""
    spelt = re.sub(r"(?<=[A-Za-z])(-?\d)\b", r"^\1", text.strip().replace("−", "-"))  # um2 s-1
    bare = spelt.removeprefix("1").lstrip() if re.match(r"1\s*/", spelt) else spelt
    if len(text) <= _MAX_LENGTH and bare and _NAMES_AND_OPERATORS.fullmatch(_POWER.sub("", bare)):
        try:
            return registry().parse_units("1 " + bare if bare.startswith("/") else bare.removeprefix("*"))
        except Exception:  # pint raises many kinds
            pass
    raise InputError(f"{text[:_MAX_LENGTH]!r} is not a unit")


def convert(value: Any, unit: str, kind: str) -> float:
    """``value`` in ``unit``. ``kind`` says what it should be, for the message: "a length"."""
    wanted = f'{kind}, such as "2 {unit}"'
    if isinstance(value, bool) or not isinstance(value, int | float | str):
        raise InputError(f"expected {wanted}, not {value!r}")
    if isinstance(value, str):
        match = _NUMBER_AND_UNIT.fullmatch(value.strip().replace("−", "-"))
        if not match or re.match(r",\d", match[2]):
            hint = "; write the decimal mark as a point" if match else ""
            raise InputError(f"expected {wanted}, not {value[:_MAX_LENGTH]!r}{hint}")
        number = float(match[1])
        if match[2]:
            given, target = parse_unit(match[2]), parse_unit(unit)
            if given.dimensionality != target.dimensionality:
                raise InputError(f"{value!r} has the dimension {given.dimensionality}; expected {wanted}")
            # Rounding makes "100 ms" and "0.1 s" the same number.
            number = float(f"{registry().Quantity(number, given).m_as(target):.14g}")
    else:
        number = float(value) if abs(value) < 1e300 else math.inf
    if not math.isfinite(number):
        raise InputError(f"expected {wanted}, not {value!r}")
    return number


def quantity(unit: str, kind: str) -> BeforeValidator:
    return BeforeValidator(partial(convert, unit=unit, kind=kind))


def _length_unit(value: Any) -> float:
    named = isinstance(value, str) and not _NUMBER_AND_UNIT.match(value.strip())
    return convert(f"1 {value}" if named else value, "um", "a length")


def _positive(value: float) -> float:
    if value <= 0:
        raise InputError(f"must be positive, not {value:g}")
    return value


def _not_negative(value: float) -> float:
    if value < 0:
        raise InputError(f"must not be negative, but is {value:g}")
    return value


def _three(value: Any) -> Any:
    if not isinstance(value, list | tuple) or len(value) != 3:
        raise InputError(f"expected three values, [x, y, z], not {value!r}")
    return value


def _one_or_three(value: Any) -> Any:
    return _three(value) if isinstance(value, list | tuple) else [value] * 3


POSITIVE, NOT_NEGATIVE = AfterValidator(_positive), AfterValidator(_not_negative)

Length = Annotated[float, quantity("um", "a length")]
Size = Annotated[Length, POSITIVE]
Point = Annotated[tuple[Length, Length, Length], BeforeValidator(_three)]
Extent = Annotated[tuple[Size, Size, Size], BeforeValidator(_one_or_three)]
LengthUnit = Annotated[float, BeforeValidator(_length_unit), POSITIVE]
Time = Annotated[float, quantity("s", "a time"), NOT_NEGATIVE]
Duration = Annotated[float, quantity("s", "a time"), POSITIVE]
Diffusivity = Annotated[float, quantity("um^2/s", "a diffusivity"), NOT_NEGATIVE]
