"""What all tables of a case file share."""

import re
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, ValidationInfo, model_validator

from ppmpy.runtime.errors import InputError, suggestion


class Table(BaseModel):
    """A table in which an unknown key is an error that suggests the nearest known one."""

    model_config = ConfigDict(frozen=True, defer_build=True, allow_inf_nan=False)

    def __setstate__(self, state: dict[Any, Any]) -> None:
        """A rank that is sent a table has never validated one, and an older pydantic then cannot dump it."""
        type(self).model_rebuild()
        super().__setstate__(state)

    @classmethod
    def known_keys(cls) -> list[str]:
        return [field.alias or name for name, field in cls.model_fields.items()]

    @model_validator(mode="before")
    @classmethod
    def _only_known_keys(cls, given: Any) -> Any:
        if not isinstance(given, dict | cls):
            raise InputError(f"expected a table with the keys {', '.join(cls.known_keys())}, not {given!r}")
        for key in given if isinstance(given, dict) else ():
            if key not in cls.known_keys():
                raise InputError(f"unknown key {key!r}; {suggestion(str(key), cls.known_keys())}")
        return given


@contextmanager
def at(place: str) -> Iterator[None]:
    """Put the place in the case file before the message of any bad input."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def refer(place: str, kind: str, name: str, known: Collection[str]) -> None:
    """Check that ``name``, used at ``place`` in the file, is defined."""
    if name not in known:
        raise InputError(f"{place}: there is no {kind} {name!r}; {suggestion(name, list(known))}")


def _number_or_text(value: Any) -> Any:
    if isinstance(value, bool) or not isinstance(value, int | float | str):
        raise InputError(f"expected a number, a quantity or an expression, not {value!r}")
    return value


def _name(name: str) -> str:
    if not re.fullmatch(r"\w[\w+\- ]{0,63}", name) or name != name.strip():
        raise InputError(
            f"the name {name!r} must start with a letter or digit, and hold only those and _ + -"
        )
    return name


def _beside_the_case(value: Any, info: ValidationInfo) -> Path:
    if not isinstance(value, str | Path) or not str(value).strip() or "\0" in str(value):
        raise InputError(f"expected the name of a file, not {value!r}")
    folder = (info.context or {}).get("folder", Path.cwd())
    path = folder / Path(value).expanduser()
    from_windows = folder / str(value).replace("\\", "/")
    return from_windows if not path.exists() and from_windows.exists() else path


#: Names end up in column headers and VTK arrays, where a '.', a '/' or a leading '=' would mean something.
Name = Annotated[str, AfterValidator(_name)]
File = Annotated[Path, BeforeValidator(_beside_the_case)]
#: A quantity or an expression, whose unit only the rest of the case can tell.
Formula = Annotated[float | str, BeforeValidator(_number_or_text)]
#: Lets one value stand for a list of one.
AS_LIST = BeforeValidator(lambda given: given if isinstance(given, list | tuple) else [given])
