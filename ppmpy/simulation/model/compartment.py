"""A compartment of a model."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ppmpy.geometry.sources.base import Geometry, bounds_of
from ppmpy.geometry.sources.shapes import Ball, Cuboid, Cylinder
from ppmpy.runtime.errors import InputError

_PROBES = 4096


class Compartment:
    """A ``geometry``, without the compartments that ``exclude`` names.

    A case file gives a table in place of the geometry. It is built on first use, by each rank for itself.
    """

    _geometry: Any
    _table: Any

    def __init__(self, geometry: Any, *, exclude: str | Sequence[str] = ()) -> None:
        self.geometry, self.exclude = geometry, [exclude] if isinstance(exclude, str) else list(exclude)

    @property
    def geometry(self) -> Geometry:
        self._geometry = self._geometry or self._table.build()
        return self._geometry

    @geometry.setter
    def geometry(self, given: Any) -> None:
        if not (isinstance(given, Geometry) or hasattr(given, "build")):
            raise InputError(
                f"expected a geometry of ppmpy.geometry, such as a Ball or a Surface, not {given!r}"
            )
        self._geometry = given if isinstance(given, Geometry) else None
        self._table = None if self._geometry else given

    def has_open_border(self) -> bool:
        """Without reading its file."""
        return (
            getattr(self._table, "border", None) == "open" if self._table else self.geometry.has_open_border
        )

    def forget_geometry(self) -> None:
        """Have its table, if it has one, built again on the next use."""
        self._geometry = None if self._table else self._geometry

    def copy(self) -> "Compartment":
        twin = Compartment(self._table or self._geometry, exclude=self.exclude)
        twin._geometry = self._geometry
        return twin

    def describe(self, *, defaults: bool = True) -> dict[str, Any]:
        """Its table in a case file, as far as it has one; with or without the keys that have their ``defaults``."""
        if self._table is None:
            kind, keys = describe_geometry(self.geometry, defaults=defaults)
            keys["shape"] = kind
        else:
            keys = self._table.model_dump(
                mode="json", exclude={"exclude"}, exclude_none=defaults, exclude_defaults=not defaults
            )
        return ({"exclude": self.exclude} if self.exclude or defaults else {}) | keys


def describe_geometry(geometry: Geometry, *, defaults: bool = True) -> tuple[str, dict[str, Any]]:
    """The kind and keys of a plain shape, as a case file gives them. Of any other, its class and its bounds."""
    if type(geometry) is Ball:
        center = {"center": geometry.center.tolist()} if defaults or geometry.center.any() else {}
        return "ball", center | {"radius": geometry.radius}
    if type(geometry) is Cylinder:
        return "cylinder", {
            "start": geometry.start.tolist(),
            "end": geometry.end.tolist(),
            "radius": geometry.radius,
        }
    lower, upper = ([float(value) for value in corner] for corner in geometry.bounds)
    if type(geometry) is Cuboid:
        return "box", {"lower": lower, "upper": upper}
    return type(geometry).__name__, {"lower": lower, "upper": upper}


def shape_checksum(geometry: Geometry) -> int:
    """What tells apart two geometries of one class within the same bounds: which of some fixed points are inside."""
    (lower, upper), numbers = bounds_of(geometry), np.arange(1, _PROBES + 1)
    return int(
        numbers @ geometry.contains(lower + (numbers[:, None] * np.sqrt([2, 3, 5]) % 1) * (upper - lower))
    )
