"""What the parts of a model share: named keys that are checked, and quantities that may carry units."""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from numbers import Real
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np
from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    ValidationError,
    ValidationInfo,
    model_validator,
)

from ppmpy.runtime.errors import InputError, suggestion
from ppmpy.runtime.units import convert, length_unit

if TYPE_CHECKING:
    from pydantic._internal._model_construction import ModelMetaclass
else:
    ModelMetaclass = type(BaseModel)


class _Explaining(ModelMetaclass):
    """Lets a call such as ``Species(...)`` fail with the same one message as a case file does."""

    def __call__(cls: Any, *arguments: Any, **keys: Any) -> Any:
        if arguments:
            raise InputError(f"{cls.__name__} takes only keywords: {', '.join(cls.model_fields)}")
        with explained(cls.__name__):
            return super().__call__(**keys)


class Table(BaseModel, metaclass=_Explaining):
    """Named values. An unknown key is an error that suggests the nearest known one.

    Values may be assigned freely. They are checked again whenever the table is put into another, or run.
    """

    model_config = ConfigDict(
        defer_build=True, allow_inf_nan=False, populate_by_name=True, revalidate_instances="always"
    )

    def __setstate__(self, state: dict[Any, Any]) -> None:
        """A rank that is sent a table has never validated one, and an older pydantic then cannot dump it."""
        type(self).model_rebuild()
        super().__setstate__(state)

    @classmethod
    def known_keys(cls) -> list[str]:
        """The keys as a case file spells them."""
        return [field.alias or name for name, field in cls.model_fields.items()]

    @model_validator(mode="before")
    @classmethod
    def _only_known_keys(cls, given: Any, info: ValidationInfo) -> Any:
        # Only a file is read with a context. Python spells the key "in", which is a keyword there, as inside.
        known = cls.known_keys() if info.context else list(cls.model_fields)
        if not isinstance(given, dict | cls):
            raise InputError(f"expected a table with the keys {', '.join(known)}, not {given!r}")
        for key in given if isinstance(given, dict) else ():
            if key not in (*known, *cls.known_keys()):
                raise InputError(f"unknown key {key!r}; {suggestion(str(key), known)}")
        return given


@contextmanager
def explained(name: str) -> Iterator[None]:
    """Turn pydantic's list of faults into one message, about the first of them."""
    try:
        yield
    except ValidationError as error:
        raise InputError(f"{name}: {_explain(error.errors()[0])}") from None


def _explain(error: Mapping[str, Any]) -> str:
    place = "".join(
        f"[{part}]" if isinstance(part, int) else f".{part}" for part in error["loc"] if part != "[key]"
    )
    place, given = place.removeprefix("."), repr(error["input"])[:80]
    if error["type"] == "value_error":
        return f"{place}: {error['ctx']['error']}".removeprefix(": ")
    if error["type"] == "missing":
        return f"{place} is missing"
    if error["type"] == "literal_error":
        choices = re.findall(r"'([^']*)'", error["ctx"]["expected"])
        return f"{place}: {given} is not a choice; {suggestion(str(error['input']), choices)}"
    wanted = error["msg"].replace("Input", "it").replace("Dictionary", "it").replace("dictionary", "table")
    return f"{place}: {wanted}, but is {given}"


def number_or_text(value: Any) -> float | str:
    if isinstance(value, bool) or not isinstance(value, Real | str):
        raise InputError(f"expected a number, a quantity or an expression, not {value!r}")
    return value if isinstance(value, str) else convert(value, "uM", "a number")


def _name(name: str) -> str:
    if not re.fullmatch(r"\w[\w+\- ]{0,63}", name) or name != name.strip():
        raise InputError(
            f"the name {name!r} must start with a letter or digit, and hold only those and _ + -"
        )
    return name


def quantity(unit: str, kind: str) -> BeforeValidator:
    return BeforeValidator(partial(convert, unit=unit, kind=kind))


def _positive(value: float) -> float:
    if value <= 0:
        raise InputError(f"must be positive, not {value:g}")
    return value


def not_negative(value: float | str) -> float | str:
    """An expression is left for later."""
    if isinstance(value, float) and value < 0:
        raise InputError(f"must not be negative, but is {value:g}")
    return value


def _three(value: Any) -> Any:
    if not isinstance(value, list | tuple) or len(value) != 3:
        raise InputError(f"expected three values, [x, y, z], not {value!r}")
    return value


def _one_or_three(value: Any) -> Any:
    return _three(value) if isinstance(value, list | tuple) else [value] * 3


POSITIVE, NOT_NEGATIVE = AfterValidator(_positive), AfterValidator(not_negative)

Length = Annotated[float, quantity("um", "a length")]
Size = Annotated[Length, POSITIVE]
Point = Annotated[tuple[Length, Length, Length], BeforeValidator(_three)]
Extent = Annotated[tuple[Size, Size, Size], BeforeValidator(_one_or_three)]
_Width = Annotated[Length, NOT_NEGATIVE]
#: The standard deviations of a Gaussian along x, y and z.
Blur = Annotated[tuple[_Width, _Width, _Width], BeforeValidator(_one_or_three)]
LengthUnit = Annotated[float, BeforeValidator(length_unit), POSITIVE]
Time = Annotated[float, quantity("s", "a time"), NOT_NEGATIVE]
Duration = Annotated[float, quantity("s", "a time"), POSITIVE]
#: Names end up in column headers and VTK arrays, where a '.', a '/' or a leading '=' would mean something.
Name = Annotated[str, AfterValidator(_name)]
#: A quantity or an expression, whose unit only the rest of the model can tell.
Formula = Annotated[float | str, BeforeValidator(number_or_text)]
#: Lets one value stand for a list of one.
AS_LIST = BeforeValidator(lambda given: given if isinstance(given, list | tuple | np.ndarray) else [given])
