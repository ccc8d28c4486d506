"""The algorithms of Franz, Flegg, Chapman and Erban, "Multiscale reaction-diffusion algorithms: PDE-assisted
Brownian dynamics", in one to three dimensions."""

import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ppmpy.domain import Box, Topology
from ppmpy.domain.boundaries import Influx
from ppmpy.methods.brownian.species import by_species, diffusivities
from ppmpy.methods.brownian.walls import Walls
from ppmpy.methods.hybrid import crossing
from ppmpy.methods.hybrid.reactions import HybridReactions
from ppmpy.methods.hybrid.regions import Regions
from ppmpy.methods.hybrid.spreading import Spreading
from ppmpy.particles import Particles
from ppmpy.reactions.molecular.channels import NONE, describe_reactions
from ppmpy.reactions.network import Network, species_number
from ppmpy.reactions.reaction import Reaction
from ppmpy.runtime import random
from ppmpy.runtime.errors import InputError
from ppmpy.runtime.mpi import Comm, allreduce, collective
from ppmpy.runtime.route import Route
from ppmpy.simulation.solver import Solver
from ppmpy.stepping.step_warnings import StepWarning, check_step

_OVERLAP_WIDTHS = 2.0  # step widths that an overlap needs to have its effect


class Hybrid(Solver):
    """Molecules in the box ``molecules``, and a field in the rest of ``box``. Collective, as are all methods.

    Without ``overlap`` this is algorithm A. With it, algorithm B: a molecule joins the field only once it is
    that far from its region, which brings the variance of counts close to that of Brownian dynamics.

    Args:
        species: The diffusivity of each species, by name.
        shape: The number of the field's cells along each axis. They should be no wider than sqrt(2 D dt).
        walls: As for ``Brownian``, and also ``Influx`` and ``Reservoir``.
        reactions: Of order 0 and 1, with constant rates.

    Attributes:
        x, ids, kinds: This rank's molecules, with their species as numbers. They do not interact, so they
            are shared out by id and never migrate.
    """

    def __init__(
        self,
        box: Box,
        species: Mapping[str, float],
        *,
        shape: int | Sequence[int],
        molecules: Box,
        overlap: float = 0.0,
        dt: float,
        seed: int = 0,
        walls: Any = "reflecting",
        reactions: Sequence[Reaction] = (),
        comm: Comm | None = None,
    ) -> None:
        super().__init__(dt, comm=comm)
        self.box = box
        self.diffusivities, self.species = diffusivities(species), list(species)
        self.seed = seed
        self._rank, self._ranks, self._key = self.comm.rank, self.comm.size, random.key(seed, "hybrid")
        self._regions = regions = Regions(box, shape, molecules, overlap, self.comm)
        self._grid = np.array(
            [box.lower, regions.spacing, regions.shape, box.periodic, *regions.reach], float
        )
        self._core = regions.covered(regions.core) > 0.5
        self._amounts = np.zeros((len(species), len(self._core)))
        self._widths = np.sqrt(2 * self.diffusivities * self.dt)
        for_molecules, kinds, self._sources = regions.walls(walls)
        self._walls = Walls(box, for_molecules, self.dt, self.comm)
        self._wraps = bool(box.periodic.any())
        self._values = np.zeros((len(species), box.dimension, 2))
        self._spreadings = [
            Spreading(self.comm, regions.shape, regions.cuts, w / regions.spacing, kinds)
            for w in self._widths
        ]
        self._network = Network(reactions or (), self.species)
        self._reactor = HybridReactions(self._network, regions, self.dt, self.comm) if reactions else None
        self.x = np.empty((0, box.dimension))
        self.ids, self.kinds, self._additions = np.empty(0, np.int64), np.empty(0, np.int32), 0
        self._set_walls(0.0)
        self._check_step(overlap)

    def add(self, species: str, concentration: ArrayLike | Callable[..., ArrayLike]) -> None:
        """Add a number per volume: a constant, an array over all cells, or a function of x, y, z.

        What falls into the molecular region becomes molecules, as if each had been drawn on its own.
        """
        number, regions = species_number(species, self.species), self._regions
        with collective(self.comm):
            values = np.asarray(
                concentration(*regions.centres()) if callable(concentration) else concentration, float
            )
            if not callable(concentration) and values.shape == regions.shape:
                values = values[slice(*regions.cuts[self._rank : self._rank + 2])]
            elif values.ndim and not callable(concentration):
                raise InputError(
                    f"a concentration for each cell needs the shape {regions.shape}, not {values.shape}"
                )
            if not (good := np.isfinite(values) & (values >= 0)).all():
                raise InputError(
                    f"a concentration must be finite and not negative, not {values[~good].flat[0]}"
                )
            amounts = np.broadcast_to(values, regions.block).ravel() * regions.cell_volume
        self._additions += 1
        self._amounts[number] += amounts
        self._release(random.stream(self._key, -self._additions), number)

    def take_step(self) -> None:
        key = random.stream(self._key, self.steps)
        kept_by_walls = self._walls.step(key, self.x, self.ids, self.kinds, self._widths)
        if len(kept_by_walls):
            self.kinds[kept_by_walls] = NONE
        if self._wraps:
            self.box.wrap(self.x)
        if self._sources:
            self._set_walls(self.time + self.dt / 2)
        for number, spread in enumerate(self._spreadings):
            spread(self._amounts[number], self._values[number])
            self._release(random.stream(key, -3 - number), number)
        if self._reactor:
            for born in self._reactor.step(
                random.stream(key, -2), self.x, self.ids, self.kinds, self._amounts
            ):
                self._append(*born)
        kept, left = crossing.capture(self.x, self.ids, self.kinds, self._grid)
        self.x, self.ids, self.kinds = self.x[:kept], self.ids[:kept], self.kinds[:kept]
        if self._ranks > 1:
            left = np.concatenate(self.comm.allgather(left))
        crossing.dissolve(self._amounts, left, self._regions.first, self._grid)

    def observe(self) -> dict[str, float]:
        """The ``total`` of each species, as "NAME.total"."""
        return {f"{name}.total": self.total(name) for name in self.species}

    def get_state(self) -> dict[str, Any]:
        """The molecules, and the field's cells with their ``amounts``, as two sets of particles."""
        topology, regions = Topology(self.box, comm=self.comm), self._regions
        centres = np.stack(np.broadcast_arrays(*regions.centres()), axis=-1).reshape(-1, self.box.dimension)
        cells = regions.first + np.arange(len(centres))
        return {
            "molecules": Particles.from_owned(topology, self.x, self.ids, species=self.kinds),
            "cells": Particles.from_owned(topology, centres, cells, amounts=self._amounts.T.copy()),
            "walls": self._walls.get_state(),
            "additions": self._additions,
        }

    def set_state(self, state: dict[str, Any]) -> None:
        molecules, cells, regions = state["molecules"], state["cells"], self._regions
        route = Route(self.comm, molecules.ids % self._ranks)
        self.x, self.ids, self.kinds = (route.send(molecules[name]) for name in ("x", "ids", "species"))
        route = Route(
            self.comm, np.searchsorted(regions.cuts, cells.ids // math.prod(regions.shape[1:]), "right") - 1
        )
        self._amounts[:, route.send(cells.ids) - regions.first] = route.send(cells["amounts"]).T
        self._walls.set_state(state["walls"])
        self._additions = state["additions"]

    def fixed_settings(self) -> dict[str, Any]:
        return super().fixed_settings() | {
            "seed": self.seed,
            "species": list(zip(self.species, self.diffusivities, strict=True)),
            "shape": self._regions.shape,
            "molecular region and overlap": [self._regions.core, self._regions.reach],
            "values at the walls": self._values,
            "reactions": describe_reactions(self._network),
        }

    def total(self, species: str) -> float:
        """The number of molecules, those in the field included."""
        number = species_number(species, self.species)
        return float(
            allreduce(self.comm, self._amounts[number].sum() + np.count_nonzero(self.kinds == number))
        )

    def field(self, species: str) -> np.ndarray:
        """The field's concentration in all cells, on every rank."""
        amounts = np.concatenate(self.comm.allgather(self._amounts[species_number(species, self.species)]))
        return amounts.reshape(self._regions.shape) / self._regions.cell_volume

    def histogram(self, species: str, *edges: ArrayLike) -> np.ndarray:
        """The number of molecules in bins, with ``edges`` for each axis in turn. The field is not counted."""
        if not 1 <= len(edges) <= self.box.dimension:
            raise InputError(
                f"a histogram needs edges for 1 to {self.box.dimension} axes, not for {len(edges)}"
            )
        x = self.x[self.kinds == species_number(species, self.species), : len(edges)]
        return allreduce(self.comm, np.histogramdd(x, [np.asarray(one) for one in edges])[0].astype(np.int64))

    def absorbed(self) -> dict[str, int]:
        """How many molecules each closed wall has kept. What the field loses there is not counted."""
        return self._walls.taken()

    def _release(self, key: int, number: int) -> None:
        amounts = self._amounts[number]
        weights = crossing.amounts_by_region(amounts, self._core)
        if self._ranks > 1:
            own, weights = weights, np.empty((self._ranks, 2))
            self.comm.Allgather(own, weights)
        x, ids = crossing.release(
            key, amounts, self._core, weights, self._rank, self._regions.first, self._grid
        )
        if len(ids) and self._ranks > 1:
            mine = ids % self._ranks == self._rank
            x, ids = allreduce(self.comm, x)[mine], ids[mine]
        if len(ids):
            self._append(x, ids, np.full(len(ids), number, np.int32))

    def _append(self, x: np.ndarray, ids: np.ndarray, kinds: np.ndarray) -> None:
        self.x, self.ids = np.concatenate((self.x, x)), np.concatenate((self.ids, ids))
        self.kinds = np.concatenate((self.kinds, kinds))

    def _set_walls(self, time: float) -> None:
        for wall, source in self._sources.items():
            given = (
                source.value
                if isinstance(source.value, Mapping)
                else dict.fromkeys(self.species, source.value)
            )
            now = {name: value(time) if callable(value) else value for name, value in given.items()}
            values = (
                by_species(f"{type(source).__name__}'s value", now, self.species) * self._regions.cell_volume
            )
            if isinstance(source, Influx):
                values *= self._regions.spacing[wall // 2] / np.maximum(self.diffusivities, 1e-100)
            self._values[:, wall // 2, wall % 2] = values

    def _check_step(self, overlap: float) -> None:
        if not (moving := self.diffusivities[self.diffusivities > 0]).size:
            return
        if overlap:
            check_step(
                self.comm,
                self.dt,
                (overlap / _OVERLAP_WIDTHS) ** 2 / (2 * moving.max()),
                f"the overlap {overlap:g}",
            )
        width, cell = math.sqrt(2 * moving.min() * self.dt), self._regions.spacing.max()
        if width < cell * (1 - 1e-9) and self._rank == 0:
            shape = np.ceil(self.box.lengths / width).astype(int).tolist()
            warnings.warn(
                f"a step of {self.dt:g} is too short for cells {cell:.4g} wide, which biases the exchange with the "
                f"field; dt = {1.1 * cell**2 / (2 * moving.min()):.2g} would do, or a shape of at least {shape}",
                StepWarning,
                stacklevel=3,
            )
