"""Checks of the values that users pass. Each takes the value's name first, and returns the value."""

import math
from collections.abc import Collection
from numbers import Integral, Real

import numpy as np
from numpy.typing import ArrayLike

from ppmpy.runtime.errors import InputError, suggestion


def positive(what: str, value: object) -> float:
    if not (isinstance(value, Real) and 0 < float(value) < math.inf):
        raise InputError(f"{what} must be a positive, finite number, not {_shown(value)}")
    return float(value)


def not_negative(what: str, value: object, *, finite: bool = True) -> float:
    if not (isinstance(value, Real) and float(value) >= 0 and (not finite or math.isfinite(value))):
        raise InputError(
            f"{what} must be a {'finite ' * finite}number that is not negative, not {_shown(value)}"
        )
    return float(value)


def whole(what: str, value: object, *, least: int = 1) -> int:
    if not (isinstance(value, Integral) and int(value) >= least):
        raise InputError(f"{what} must be a whole number of at least {least}, not {_shown(value)}")
    return int(value)


def per_axis(what: str, counts: ArrayLike, dimension: int, *, least: int = 1) -> tuple[int, ...]:
    """A whole number for each axis, from those or from one for all."""
    given = np.asarray(counts)
    if given.shape not in ((), (dimension,)) or given.dtype.kind not in "iu" or given.min() < least:
        raise InputError(
            f"{what} must be a whole number of at least {least}, or one for each axis in {dimension}D, not {counts!r}"
        )
    return tuple(np.full(dimension, given).tolist())


def real_array(what: str, given: ArrayLike) -> np.ndarray:
    try:
        return np.asarray(given).astype(float, casting="same_kind", copy=False)
    except (TypeError, ValueError) as error:
        raise InputError(f"{what} must be real numbers: {error}") from None


def finite_array(what: str, given: ArrayLike) -> np.ndarray:
    values = real_array(what, given)
    if not np.isfinite(values).all():
        raise InputError(f"{what} must be finite, but {values[~np.isfinite(values)][0]} was given")
    return values


def one_of(what: str, name: object, known: Collection[str]) -> str:
    if not (isinstance(name, str) and name in known):
        raise InputError(f"there is no {what} {name!r}; {suggestion(str(name), list(known))}")
    return name


def _shown(value: object) -> str:
    return str(value) if isinstance(value, Real) else repr(value)
