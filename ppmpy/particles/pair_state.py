"""Values that belong to a pair for as long as it stays within the cutoff, such as the shear of a contact."""

import re
from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from ppmpy.particles.links import Links, homes, rows_of
from ppmpy.particles.particles import Particles
from ppmpy.particles.sides import for_kernel
from ppmpy.runtime.errors import InputError
from ppmpy.runtime.mpi import allreduce


class PairState:
    """A row for each listed pair, in a table of the ``particles``, whose checkpoints so include it.

    Attributes:
        start: The values that a pair has when it comes within the cutoff.
    """

    def __init__(self, particles: Particles, start: Mapping[str, ArrayLike], between_sets: bool) -> None:
        self.start = {}
        for name, given in start.items():
            values = np.asarray(given)
            if (
                name == "ids"
                or not re.fullmatch(r"\w+", name)
                or values.dtype.kind not in "biuf"
                or (values != values).any()
            ):
                raise InputError(
                    'the state of a pair is a name, other than "ids", and the numbers that it starts from, as in '
                    f'{{"shear": (0.0, 0.0, 0.0)}}, not {name!r}: {given!r}'
                )
            self.start[name] = for_kernel(name, values)
        self._particles = particles
        self._name = f"state {'between sets' if between_sets else 'of pairs'}: {', '.join(sorted(start))}"
        self._mine: Links | None = None

    def is_current(self) -> bool:
        """Whether the particles' table is still the one that ``follow`` made."""
        return self._mine is not None and self._particles.links.get(self._name) is self._mine

    def fresh(self, name: str, count: int) -> np.ndarray:
        start = self.start[name]
        return (
            np.full((count, *start.shape), start)
            if start.any()
            else np.zeros((count, *start.shape), start.dtype)
        )

    def table(self) -> Links:
        """The rows that this rank holds, in the order of the last ``follow`` if that ``is_current``."""
        table = self._particles.links.get(self._name)
        if table is None:
            return Links(
                {"ids": np.empty((0, 2), np.int64)} | {name: self.fresh(name, 0) for name in self.start}
            )
        if self._mine is not None and table.user not in (None, self):
            raise InputError(
                f"another Neighbours of these particles has taken over the {self._name}; give each its own names"
            )
        for name, start in self.start.items():
            if (table[name].shape[1:], table[name].dtype) != (start.shape, start.dtype):
                raise InputError(
                    f"the pairs' {name!r} was stored as {table[name].dtype} of shape {table[name].shape[1:]}, "
                    f"and cannot go on as {start.dtype} of shape {start.shape}"
                )
        return table

    def follow(self, ids: np.ndarray) -> None:
        """Make a row for each of these pairs, with the values that any rank holds for it. Collective."""
        comm, old = self._particles.comm, self.table().kept()
        rows = rows_of(ids, old["ids"])
        stays, gone = np.flatnonzero(rows >= 0), np.flatnonzero(rows < 0)
        # Each pair takes its values from a pool: the old rows, a fresh one, and the answers from other ranks.
        pools = {name: [old[name], self.fresh(name, 1)] for name in self.start}
        sources = np.full(len(ids), len(rows))
        sources[rows[stays]] = stays
        if comm.size > 1 and allreduce(comm, len(gone)):
            # A pair that has changed rank finds its values at the home of its first particle.
            asking = np.flatnonzero(sources == len(rows))
            offers, questions = homes(comm, old["ids"][gone, 0], gone), homes(comm, ids[asking, 0], asking)
            found = rows_of(offers.send(old["ids"]), questions.send(ids))
            sources[questions.rows] = len(rows) + 1 + np.arange(len(asking))
            for name, pool in pools.items():
                offered = np.concatenate([offers.send(old[name]), self.fresh(name, 1)])
                pool.append(questions.send_back(offered.take(found, axis=0)))
        values = {name: np.concatenate(pool).take(sources, axis=0) for name, pool in pools.items()}
        new = Links({"ids": ids} | values, self.start)
        new.user = self
        self._particles.links[self._name] = self._mine = new
