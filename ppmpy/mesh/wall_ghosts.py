"""What holds at the walls of a mesh, expressed as the values of the ghost nodes beyond them."""

from collections.abc import Iterator, Mapping

import numpy as np

from ppmpy.domain.boundaries import Condition
from ppmpy.mesh.grid import Grid
from ppmpy.runtime.errors import InputError
from ppmpy.runtime.mpi import collective


def fill_ghosts(mesh: Grid, walls: Mapping[str, Condition], padded: np.ndarray) -> None:
    """Set the ghosts beyond the walls. Collective if any wall has a value."""
    if all(condition.homogeneous for condition in walls.values()):
        _fill(mesh, walls, padded)
    else:
        with collective(mesh.comm):
            _fill(mesh, walls, padded)


def _fill(mesh: Grid, walls: Mapping[str, Condition], padded: np.ndarray) -> None:
    for name, axis, layers, beyond in _touched(mesh, walls, padded):
        condition = walls[name]
        value = (
            None
            if condition.homogeneous
            else _evaluate(mesh, name, condition, layers.shape[1:], _width(mesh, padded))
        )
        for depth in range(beyond):
            ghost = sum(
                weight * layers[beyond + k] for k, weight in _rule(condition, depth, mesh.shape[axis])
            )
            if value is not None:
                ghost += value * (2 if condition.mirror_sign < 0 else (2 * depth + 1) * mesh.spacing[axis])
            layers[beyond - 1 - depth] = ghost


def fold_ghosts(mesh: Grid, walls: Mapping[str, Condition], padded: np.ndarray) -> None:
    """The transpose of ``fill_ghosts``: hand what lies beyond the walls to the nodes inside."""
    for name, axis, layers, beyond in _touched(mesh, walls, padded):
        for depth in range(beyond):
            for k, weight in _rule(walls[name], depth, mesh.shape[axis]):
                layers[beyond + k] += weight * layers[beyond - 1 - depth]


def _rule(condition: Condition, depth: int, nodes: int) -> list[tuple[int, int]]:
    """A ghost as a weighted sum of nodes, both counted from the wall."""
    if condition.mirror_sign:
        return [(depth, condition.mirror_sign)]
    s = depth + 1  # beyond a free wall lies the parabola, or the line, through the nodes nearest to it
    weights = ((s + 1) * (s + 2) // 2, -s * (s + 2), s * (s + 1) // 2) if nodes > 2 else (s + 1, -s)
    return list(enumerate(weights))


def _width(mesh: Grid, padded: np.ndarray) -> int:
    return (padded.shape[0] - mesh.block[0]) // 2


def _touched(
    mesh: Grid, walls: Mapping[str, Condition], padded: np.ndarray
) -> Iterator[tuple[str, int, np.ndarray, int]]:
    """The walls that this rank's ghosts pass. Each comes with a view of ``padded`` whose first axis points inwards,
    and with the number of layers that lie beyond it."""
    for name in sorted(walls) if not mesh.layout.idle else ():
        axis, lower = "xyz".index(name[0]), name[1] == "-"
        layers = np.moveaxis(padded, axis, 0)
        distance = mesh.offset[axis] if lower else mesh.shape[axis] - mesh.offset[axis] - mesh.block[axis]
        if (beyond := _width(mesh, padded) - distance) > 0:
            yield name, axis, layers if lower else layers[::-1], beyond


def _evaluate(mesh: Grid, name: str, condition: Condition, shape: tuple[int, ...], width: int) -> np.ndarray:
    value = condition.value
    if callable(value):
        box, normal = mesh.box, "xyz".index(name[0])
        along = [
            box.lower[a] + (np.arange(-width, n + width) + mesh.offset[a] + 0.5) * mesh.spacing[a]
            for a, n in enumerate(mesh.block)
        ]
        for axis in np.flatnonzero(box.periodic):
            along[axis] = box.lower[axis] + (along[axis] - box.lower[axis]) % box.lengths[axis]
        along[normal] = (box.lower if name[1] == "-" else box.upper)[normal : normal + 1]
        value = value(*(grid.squeeze(normal) for grid in np.meshgrid(*along, indexing="ij")))
    try:
        values = np.broadcast_to(np.asarray(value, float), shape)
    except (TypeError, ValueError):
        raise InputError(
            f"the value on the wall {name} is not a number or an array of shape {shape}"
        ) from None
    if not np.isfinite(values).all():
        raise InputError(
            f"the value on the wall {name} must be finite, up to {width} spacings past the wall's rim"
        )
    return values
