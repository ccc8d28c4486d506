"""Brownian steps in a box, and what its walls do to molecules."""

import math
from typing import Any

import numpy as np

from ppmpy.domain import Box
from ppmpy.domain.boundaries import (
    Adsorbing,
    Condition,
    Reactive,
    as_condition,
    each_wall,
    reflect,
    wall_name,
)
from ppmpy.methods.brownian.step import NO_ROWS, add_to, brownian_step
from ppmpy.runtime import random
from ppmpy.runtime.errors import InputError
from ppmpy.runtime.jit import jit
from ppmpy.runtime.mpi import Comm, allreduce
from ppmpy.runtime.random import stream, uniform

#: The columns of a frame, which has a row per axis. The last two are its walls' reactivities, times dt.
_LOWER, _UPPER, _PERIODIC, _REACTIVITY = range(4)
_FAR = 36.0  # exp(-36) is below the resolution of a uniform draw
_NO_WALL = np.empty(0, np.int8)


class Walls:
    """The walls of ``box``, under the conditions ``given``, for molecules that take steps of ``dt``.

    Nothing is wrapped round a periodic axis, since that would make neighbour lists expire.
    """

    def __init__(self, box: Box, given: Any, dt: float, comm: Comm) -> None:
        self._box, self._comm, self._nothing = box, comm, np.empty((0, box.dimension))
        self._frame = np.column_stack([box.lower, box.upper, box.periodic, np.zeros((box.dimension, 2))])
        self._adsorbing: dict[int, Adsorbing] = {}
        self._taken = np.zeros(2 * box.dimension, np.int64)
        for wall, entry in each_wall(box, given).items():
            if isinstance(entry, Adsorbing):
                if entry in self._adsorbing.values():
                    raise InputError('an Adsorbing belongs to one wall; name it, as in walls={"x-": ...}')
                self._adsorbing[wall] = entry
            self._frame[wall // 2, _REACTIVITY + wall % 2] = reactivity_of(as_condition(entry)) * dt
        self.reactive = bool(self._frame[:, _REACTIVITY:].any())

    def step(
        self,
        key: int,
        x: np.ndarray,
        ids: np.ndarray,
        kinds: np.ndarray,
        widths: np.ndarray,
        *,
        noise: bool = True,
        shift: np.ndarray | None = None,
        displacement: np.ndarray | None = None,
        turns: np.ndarray | None = None,
    ) -> np.ndarray:
        """x += shift + width ξ, mirrored at the walls. Returns the rows that the walls keep. Collective.

        The move is added to ``displacement``. ``turns`` gets the count of ``reflect`` for each coordinate.
        """
        met = np.full(len(x), -1, np.int8) if self.reactive else _NO_WALL
        shift = self._nothing if shift is None else shift
        displacement = self._nothing if displacement is None else displacement
        turns = self._nothing if turns is None else turns
        walls = (self._frame, shift, displacement, turns, met, key, ids, kinds, widths.ravel())
        if noise:
            _step_in_box(walls, key, NO_ROWS, x, ids, kinds, widths, 1)
        else:
            _meet_box(walls, slice(0, len(x)), x, np.zeros_like(x))
        return self._take(random.stream(key, -1), x, ids, met) if self.reactive else NO_ROWS

    def push(self, x: np.ndarray, shift: np.ndarray, displacement: np.ndarray | None = None) -> None:
        """x += shift, mirrored at the walls, which keep nothing. Not collective."""
        optional = shift, self._nothing if displacement is None else displacement, self._nothing
        walls = (self._frame, *optional, _NO_WALL, 0, NO_ROWS, np.empty(0, np.int32), np.empty(0))
        _meet_box(walls, slice(0, len(x)), x, np.zeros_like(x))

    def get_state(self) -> dict[str, Any]:
        bound = {wall_name(wall): surface.bound for wall, surface in self._adsorbing.items()}
        return {"frame": self._frame, "taken": allreduce(self._comm, self._taken), "bound": bound}

    def set_state(self, state: dict[str, Any]) -> None:
        self._taken = state["taken"] * (self._comm.rank == 0)
        for wall, surface in self._adsorbing.items():
            surface.bound[...] = state["bound"][wall_name(wall)]

    def _take(self, key: int, x: np.ndarray, ids: np.ndarray, met: np.ndarray) -> np.ndarray:
        """The rows that the walls keep, given the wall that each molecule reacted at, or -1. Collective."""
        rows = np.flatnonzero(met >= 0)
        kept = np.ones(len(rows), bool)
        for wall, surface in self._adsorbing.items():
            here = met[rows] == wall
            places = np.delete((x[rows[here]] - self._box.lower) / self._box.lengths % 1, wall // 2, axis=1)
            kept[here] = surface.bind(self._comm, random.stream(key, wall), ids[rows[here]], places)
        self._taken += np.bincount(met[rows[kept]], minlength=len(self._taken))
        return rows[kept]

    def taken(self) -> dict[str, int]:
        """How many molecules each closed wall has kept so far. Collective."""
        totals = allreduce(self._comm, self._taken)
        return {wall_name(wall): int(totals[wall]) for wall in each_wall(self._box, None)}


def reactivity_of(condition: Condition) -> float:
    """κ in D ∂u/∂n = -κ u: 0 for a wall that reflects, and infinite for one that absorbs."""
    if isinstance(condition, Reactive):
        return condition.reactivity
    if not (condition.mirror_sign and condition.homogeneous):
        raise InputError(
            f"for molecules a wall is 'reflecting', 'absorbing', a reactivity or Adsorbing, not {condition}; "
            "a Hybrid also takes Influx and Reservoir"
        )
    return np.inf if condition.mirror_sign < 0 else 0.0


@jit
def _meet_box(walls: tuple[Any, ...], rows: slice, old: np.ndarray, new: np.ndarray) -> bool:
    """Make the moves in ``new``, which it turns into their ends."""
    frame, shift, displacement, turns, met, key, ids, kinds, widths = walls
    add_to(new, old)
    add_to(new, shift[rows])
    for axis in range(old.shape[1]):
        lower, upper = frame[axis, _LOWER], frame[axis, _UPPER]
        for p in range(0 if frame[axis, _PERIODIC] else len(new)):
            if not lower <= new[p, axis] < upper:
                on_the_wall = new[p, axis] == upper
                new[p, axis], count = reflect(new[p, axis], lower, upper)
                if len(turns) and not on_the_wall:
                    turns[rows.start + p, axis] = count
    if len(met):
        _react(key, old, new, ids[rows], kinds[rows], widths, frame, met[rows])
    start, end, moved = old.reshape(-1), new.reshape(-1), displacement[rows].reshape(-1)
    for k in range(len(moved)):
        moved[k] += end[k] - start[k]
        start[k] = end[k]
    for k in range(0 if len(moved) else len(start)):
        start[k] = end[k]
    return False


_step_in_box = brownian_step(_meet_box)


@jit
def _react(
    key: int,
    old: np.ndarray,
    new: np.ndarray,
    ids: np.ndarray,
    species: np.ndarray,
    widths: np.ndarray,
    frame: np.ndarray,
    met: np.ndarray,
) -> None:
    """Note in ``met`` the wall at which each molecule reacted on its way."""
    for axis in range(old.shape[1]):
        for side in range(2):
            wall, reach = frame[axis, side], frame[axis, _REACTIVITY + side]
            for b in range(len(old) if reach else 0):
                a, c, width = (
                    abs(old[b, axis] - wall),
                    abs(new[b, axis] - wall),
                    widths[np.uint32(species[b])],
                )
                near = 2 * a * c < _FAR * width * width
                if near and uniform(stream(key, ids[b]), 3 + 2 * axis + side) < _chance_of_reacting(
                    a, c, width, reach
                ):
                    met[b] = 2 * axis + side


@jit
def _chance_of_reacting(a: float, b: float, width: float, reach: float) -> float:
    """The chance that a reflected path from distance a to distance b reacted at the wall; reach = κ dt.

    It is one less the ratio of the Green's functions for D ∂u/∂n = -κ u and for no flux, and so exact for
    any step: 2 sqrt(π) k erfcx(z) / (1 + exp(2ab / width²)), with k = κ sqrt(dt / D), z = k + (a + b) / sqrt(4 D dt).
    """
    touched = 2 / (1 + math.exp(2 * a * b / (width * width)))
    if reach == np.inf:
        return touched
    k = math.sqrt(2) * reach / width
    z = k + (a + b) / (math.sqrt(2) * width)
    if z > 25:
        return touched * k / z * (1 - 0.5 / (z * z))
    return touched * k * math.sqrt(math.pi) * math.exp(z * z) * math.erfc(z)
