"""What the walls of a box do to molecules."""

from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np

from ppmpy.domain import Box
from ppmpy.domain.boundaries import each_wall, wall_name
from ppmpy.runtime import random
from ppmpy.runtime.checks import not_negative
from ppmpy.runtime.errors import InputError
from ppmpy.runtime.mpi import Comm, allreduce

#: The columns of a frame, which has a row per axis. The last two are its walls' reactivities, times dt.
LOWER, UPPER, PERIODIC, REACTIVITY = range(4)
_NAMED = {"reflecting": 0.0, "absorbing": np.inf}


class Adsorbing:
    """A wall with a square grid of ``sites``, each of which binds one molecule for good.

    A free site binds as a wall of that ``reactivity`` absorbs. With ``exclusion``, a bound molecule also
    blocks the nearest sites; the grid wraps round. Where the grid has as many axes as the wall, a molecule
    meets the site under it; otherwise a random one, as in a model that is well mixed along the wall.

    Attributes:
        bound: Whether each site holds a molecule; the same on all ranks.
    """

    def __init__(self, reactivity: float, sites: int | Sequence[int], *, exclusion: bool = True) -> None:
        self.reactivity = not_negative("a reactivity", reactivity, finite=False)
        shape = np.atleast_1d(sites)
        if shape.shape not in ((1,), (2,)) or shape.dtype.kind not in "iu" or shape.min() < 1:
            raise InputError(f"sites must be one or two positive whole numbers, not {sites!r}")
        self.bound = np.zeros(shape, bool)
        steps = np.array(list(product((-1, 0, 1), repeat=len(shape))))
        self._blocking = steps[np.abs(steps).sum(axis=1) <= bool(exclusion)]

    def _bind(self, comm: Comm, key: int, ids: np.ndarray, places: np.ndarray) -> np.ndarray:
        """Which of these molecules find a free site, given where they are along the wall, from 0 to 1.

        They try in a random order. Collective.
        """
        shape = np.array(self.bound.shape)
        draws = random.uniforms(key, ids, 1 + len(shape))
        if places.shape[1] == len(shape):
            draws[:, 1:] = places
        shares = comm.allgather(draws)
        draws = np.concatenate(shares)
        sites = np.minimum((draws[:, 1:] * shape).astype(int), shape - 1)
        won = np.zeros(len(draws), bool)
        for row in np.argsort(draws[:, 0]):
            if not self.bound[tuple(((sites[row] + self._blocking) % shape).T)].any():
                won[row] = self.bound[tuple(sites[row])] = True
        return won[sum(map(len, shares[: comm.rank])) :][: len(ids)]


class Walls:
    """The walls of ``box`` for molecules: each "reflecting", "absorbing", a reactivity, or ``Adsorbing``."""

    def __init__(self, box: Box, given: Any, dt: float, comm: Comm) -> None:
        self._box, self._comm = box, comm
        self.frame = np.column_stack([box.lower, box.upper, box.periodic, np.zeros((box.dimension, 2))])
        self._adsorbing: dict[int, Adsorbing] = {}
        self._closed = list(each_wall(box, None))
        self._taken = np.zeros(2 * box.dimension, np.int64)
        for wall, kind in each_wall(box, given).items():
            if isinstance(kind, Adsorbing):
                if kind in self._adsorbing.values():
                    raise InputError('an Adsorbing belongs to one wall; name it, as in walls={"x-": ...}')
                self._adsorbing[wall], kind = kind, kind.reactivity
            if isinstance(kind, str) and kind not in _NAMED:
                raise InputError(
                    f"a wall is 'reflecting', 'absorbing', a reactivity or Adsorbing, not {kind!r}"
                )
            reactivity = not_negative(
                "a wall's reactivity", _NAMED[kind] if isinstance(kind, str) else kind, finite=False
            )
            self.frame[wall // 2, REACTIVITY + wall % 2] = reactivity * dt
        self.reactive = bool(self.frame[:, REACTIVITY:].any())

    def take(self, key: int, x: np.ndarray, ids: np.ndarray, met: np.ndarray) -> np.ndarray:
        """The rows that the walls keep, given the wall that each molecule reacted at, or -1. Collective."""
        rows = np.flatnonzero(met >= 0)
        kept = np.ones(len(rows), bool)
        for wall, surface in self._adsorbing.items():
            here = met[rows] == wall
            places = np.delete((x[rows[here]] - self._box.lower) / self._box.lengths % 1, wall // 2, axis=1)
            kept[here] = surface._bind(self._comm, random.stream(key, wall), ids[rows[here]], places)
        self._taken += np.bincount(met[rows[kept]], minlength=len(self._taken))
        return rows[kept]

    def taken(self) -> dict[str, int]:
        """How many molecules each closed wall has kept so far. Collective."""
        totals = allreduce(self._comm, self._taken)
        return {wall_name(wall): int(totals[wall]) for wall in self._closed}
