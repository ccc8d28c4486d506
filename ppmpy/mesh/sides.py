"""What holds at the walls of a mesh, expressed as the values of the ghost nodes beyond them."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from ppmpy.domain import Box
from ppmpy.mesh.layout import GHOSTS
from ppmpy.runtime.errors import InputError, collective, suggestion

if TYPE_CHECKING:
    from ppmpy.mesh.mesh import Mesh


@dataclass(frozen=True, eq=False)
class Side:
    """A condition at one wall. ``value`` is a number, a vector, or a function of x, y, z."""

    value: ArrayLike | Callable[..., ArrayLike] = 0.0
    #: The sign of a node's mirror image, or 0 where there is no mirror.
    parity: ClassVar[int] = 0

    @property
    def homogeneous(self) -> bool:
        return not callable(self.value) and not np.any(self.value)


class Dirichlet(Side):
    """The field takes ``value`` on the wall."""

    parity = -1


class Neumann(Side):
    """The field's derivative along the outward normal takes ``value`` on the wall."""

    parity = 1


FREE = Side()
_NAMED = {"dirichlet": Dirichlet(), "neumann": Neumann(), "free": FREE}
#: Ghosts 1 and 2 beyond a free side, from the parabola (or line) through the nodes nearest to it.
_EXTRAPOLATION = {3: ((3, -3, 1), (6, -8, 3)), 2: ((2, -1), (3, -2))}

Sides = str | Side | Mapping[str, str | Side]


def resolve(box: Box, sides: Sides, otherwise: Mapping[str, Side] | None = None) -> dict[str, Side]:
    """One condition for each wall of ``box``, under names such as "x-" and "x+"."""
    axes = ["xyz"[axis] for axis in np.flatnonzero(~box.periodic)]
    walls = {axis + end: _NAMED["neumann"] for axis in axes for end in "-+"} | dict(otherwise or {})
    if not isinstance(sides, Mapping):
        return dict.fromkeys(walls, _side(sides))
    for name in sorted(sides, key=lambda name: len(str(name))):
        if name not in (*axes, *walls):
            known = ", ".join([*axes, *walls]) or "none, since it is periodic"
            raise InputError(f"{box} has no side {name!r}; its sides are {known}")
        walls |= {wall: _side(sides[name]) for wall in walls if wall.startswith(name)}
    return walls


def _side(side: object) -> Side:
    if isinstance(side, Side):
        return side
    if isinstance(side, str) and side in _NAMED:
        return _NAMED[side]
    raise InputError(f"unknown kind of side {side!r}; {suggestion(str(side), list(_NAMED))}")


def fill(mesh: "Mesh", sides: Mapping[str, Side], padded: np.ndarray) -> None:
    """Set the ghosts beyond the walls. Collective if any side has a value."""
    if all(side.homogeneous for side in sides.values()):
        _fill(mesh, sides, padded)
    else:
        with collective(mesh.comm):
            _fill(mesh, sides, padded)


def _fill(mesh: "Mesh", sides: Mapping[str, Side], padded: np.ndarray) -> None:
    for name, axis, layers in _walls(mesh, sides, padded):
        side = sides[name]
        value = None if side.homogeneous else _evaluate(mesh, name, side, layers.shape[1:])
        for depth in range(GHOSTS):
            ghost = sum(weight * layers[GHOSTS + k] for k, weight in _rule(side, depth, mesh.shape[axis]))
            if value is not None:
                ghost += value * (2 if side.parity < 0 else (2 * depth + 1) * mesh.spacing[axis])
            layers[GHOSTS - 1 - depth] = ghost


def fold(mesh: "Mesh", sides: Mapping[str, Side], padded: np.ndarray) -> None:
    """The transpose of ``fill``: hand what lies beyond the walls to the nodes inside."""
    for name, axis, layers in _walls(mesh, sides, padded):
        for depth in range(GHOSTS):
            for k, weight in _rule(sides[name], depth, mesh.shape[axis]):
                layers[GHOSTS + k] += weight * layers[GHOSTS - 1 - depth]


def _rule(side: Side, depth: int, nodes: int) -> list[tuple[int, int]]:
    """A ghost as a weighted sum of nodes, both counted from the wall."""
    return [(depth, side.parity)] if side.parity else list(enumerate(_EXTRAPOLATION[min(nodes, 3)][depth]))


def _walls(
    mesh: "Mesh", sides: Mapping[str, Side], padded: np.ndarray
) -> Iterator[tuple[str, int, np.ndarray]]:
    """The walls that this rank touches, each with a view of ``padded`` whose first axis points inwards."""
    for name in sorted(sides) if not mesh.layout.idle else ():
        axis = "xyz".index(name[0])
        layers = np.moveaxis(padded, axis, 0)
        if name[1] == "-" and mesh.offset[axis] == 0:
            yield name, axis, layers
        if name[1] == "+" and mesh.offset[axis] + mesh.block[axis] == mesh.shape[axis]:
            yield name, axis, layers[::-1]


def _evaluate(mesh: "Mesh", name: str, side: Side, shape: tuple[int, ...]) -> np.ndarray:
    value = side.value
    if callable(value):
        box, normal = mesh.box, "xyz".index(name[0])
        along = [
            box.lower[a] + (np.arange(-GHOSTS, n + GHOSTS) + mesh.offset[a] + 0.5) * mesh.spacing[a]
            for a, n in enumerate(mesh.block)
        ]
        for axis in np.flatnonzero(box.periodic):
            along[axis] = box.lower[axis] + (along[axis] - box.lower[axis]) % box.lengths[axis]
        along[normal] = (box.lower if name[1] == "-" else box.upper)[normal : normal + 1]
        value = value(*(grid.squeeze(normal) for grid in np.meshgrid(*along, indexing="ij")))
    try:
        values = np.broadcast_to(np.asarray(value, float), shape)
    except (TypeError, ValueError):
        raise InputError(f"the value on side {name} is not a number or an array of shape {shape}") from None
    if not np.isfinite(values).all():
        raise InputError(f"the value on side {name} must be finite, up to two spacings past the wall's rim")
    return values
