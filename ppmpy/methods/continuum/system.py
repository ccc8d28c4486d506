"""The terms of a model, on work vectors that hold every species with room for its ghosts."""

from collections.abc import Iterator
from functools import cached_property, partial

import numpy as np

from ppmpy.operators.lattice.compact import CompactExchange
from ppmpy.operators.lattice.stages import Vectors
from ppmpy.reactions.deterministic import Kinetics, Layout
from ppmpy.reactions.implicit import ImplicitKinetics
from ppmpy.runtime.expression import variables_of
from ppmpy.runtime.timers import timers
from ppmpy.simulation.sampled.model import SampledModel
from ppmpy.stepping.stabilised import blend, blend_square

_PAGE, _STAGGER = 4096, 11 * 64  # bytes


class _Fused:
    """Species that react in the same particles and share a compact operator, so that one pass does both."""

    def __init__(
        self,
        model: SampledModel,
        kinetics: Kinetics,
        reactions: slice,
        operator: CompactExchange,
        layout: Layout,
    ) -> None:
        self.reactions, self._kinetics, self._starts = reactions, kinetics, kinetics.starts(layout)
        self.members = [list(layout).index(name) for name in kinetics.network.species]
        self._diffusivities = np.array([model.species[k].diffusivity for k in self.members], float)
        self._ghosts, self._sweep = operator.ghosts, operator.stage_sweep(len(self.members))

    def sweep(
        self, time: float, vectors: Vectors, factors: tuple[float, ...], extents: np.ndarray, *, measure: bool
    ) -> np.ndarray:
        """``StageSweep``, with the reactions as its source, which it adds to ``extents`` too. Collective."""
        for start in self._starts[self._diffusivities != 0]:
            self._ghosts.get(vectors[0][start:])
            timers.local_particle_sweeps += self._ghosts.owned
        turnover = np.zeros(len(self._kinetics.network.reactions))
        gains = partial(self._kinetics.gains, time, vectors[0], self._starts, turnover)
        squares = self._sweep(vectors, self._starts, self._diffusivities, factors, gains, measure=measure)
        extents[self.reactions] += factors[-1] * turnover
        return squares


class System:
    """``weights`` hold one factor for each of ``model.reactions``. Methods that take a time are collective.

    A vector ends with the *extents* of the reactions: the amount that each has turned over on this rank. They are
    stepped like the concentrations, and so account for every change of those.

    Attributes:
        timed: Whether any rate depends on the time.
        rooms, owned: Where each species lies in a vector, with and without the room for its ghosts.
        extents: Where the extents lie.
        reactions: Where those of each kinetics lie among ``model.reactions``.
    """

    def __init__(self, model: SampledModel) -> None:
        self._model, species = model, model.species
        ends = np.cumsum([len(one.operator.vector()) for one in species]).tolist()
        self.rooms = [slice(*pair) for pair in zip([0, *ends], ends, strict=False)]
        self.layout = {one.name: whole.start for one, whole in zip(species, self.rooms, strict=True)}
        self.owned = [
            slice(first := self.layout[one.name], first + len(one.concentration)) for one in species
        ]
        ends = np.cumsum([len(one.network.reactions) for one in model.kinetics]).tolist()
        self.reactions = [slice(*pair) for pair in zip([0, *ends], ends, strict=False)]
        self.timed = any("t" in variables_of(reaction.net()) for reaction in model.reactions)
        self.extents = slice(self.rooms[-1].stop, self.rooms[-1].stop + len(model.reactions))
        self._fused: list[_Fused] = []
        self._unfused, self._made = np.ones(len(model.reactions), bool), 0
        for kinetics, own in zip(model.kinetics, self.reactions, strict=True):
            first, *others = (model.named(name).operator for name in kinetics.network.species)
            shared = not kinetics.sites.couplings and all(other is first for other in others)
            if shared and isinstance(first, CompactExchange):
                self._fused.append(_Fused(model, kinetics, own, first, self.layout))
                self._unfused[own] = False
        fused = {member for group in self._fused for member in group.members}
        self._apart = [k for k in range(len(species)) if k not in fused]
        changed_later = np.flatnonzero(model.changes[self._unfused].any(axis=0)).tolist()
        self._measured_apart = sorted({*self._apart, *changed_later})

    def vector(self) -> np.ndarray:
        """Zeros that begin on a cache line, each vector on another, so that they do not evict each other."""
        self._made += 1
        room = np.zeros(self.extents.stop + _PAGE // 8)
        first = (self._made * _STAGGER - room.ctypes.data) % _PAGE // 8
        return room[first : first + self.extents.stop]

    def parts(self, vector: np.ndarray) -> list[np.ndarray]:
        """Each species' values on the owned particles, as views."""
        return [vector[owned] for owned in self.owned]

    def blend(self, out: np.ndarray, a: float, b: float, u: np.ndarray, c: float, v: np.ndarray) -> None:
        """out = a out + b u + c v."""
        for owned in (*self.owned, self.extents):
            blend(out[owned], a, b, u[owned], c, v[owned])

    def stage(self, time: float, vectors: Vectors, factors: tuple[float, ...], slow: np.ndarray) -> None:
        """v = a (D A u + R(u)) + b u + c v + d p + e q, for vectors (u, v, p, q) and factors (a, b, c, d, e).

        R is that of the reactions marked ``slow``, which are all or none of each kinetics.
        """
        (u, v, p, q), (a, b, c, d, e) = vectors, factors
        p, q = p if d else u, q if e else u  # so that a vector without weight is not fetched from memory
        extents = v[self.extents]
        extents[:] = b * u[self.extents] + c * extents + d * p[self.extents] + e * q[self.extents]
        for group in self._fused:
            group.sweep(
                time, (u, v, p, q), (*factors, a * slow[group.reactions.start]), extents, measure=False
            )
        for species in self._apart:
            owned = self.owned[species]
            blend(v[owned], c, d, p[owned], e, q[owned])
            self.diffuse(species, u, v, a, b, 1.0)
        self.react(time, u, v, a * (slow & self._unfused))

    def react(self, time: float, y: np.ndarray, out: np.ndarray, weights: np.ndarray) -> None:
        """out += R(y)."""
        for kinetics, own in zip(self._model.kinetics, self.reactions, strict=True):
            if weights[own].any():
                out[self.extents][own] += kinetics.add(time, y, self.layout, out, weights[own])

    def slope(self, time: float, y: np.ndarray, out: np.ndarray) -> None:
        """out = du/dt."""
        self._slope(time, (y, out, y, y), (0.0, 0.0, 0.0, 0.0))

    def slope_and_squares(self, time: float, vectors: Vectors, factors: tuple[float, ...]) -> np.ndarray:
        """v = du/dt. Returns this rank's Σ V (b u + c v + d p + e q)² for each species, for factors (b, c, d, e)."""
        squares = self._slope(time, vectors, factors)
        for species in self._measured_apart:
            u, v, p, q = (vector[self.owned[species]] for vector in vectors)
            squares[species] = blend_square(self._model.species[species].operator.sizes, u, v, p, q, factors)
        return squares

    def _slope(self, time: float, vectors: Vectors, factors: tuple[float, ...]) -> np.ndarray:
        squares, (u, v, _, _) = np.zeros(len(self.owned)), vectors
        v[self.extents] = 0.0
        for group in self._fused:
            squares[group.members] = group.sweep(
                time, vectors, (1.0, *factors, 1.0), v[self.extents], measure=True
            )
        for species in self._apart:
            self.diffuse(species, u, v, 1.0, 0.0, 0.0)
        self.react(time, u, v, 1.0 * self._unfused)
        return squares

    def diffuse(self, species: int, y: np.ndarray, out: np.ndarray, a: float, b: float, c: float) -> None:
        """out = a D A y + b y + c out. Collective."""
        one, whole, owned = self._model.species[species], self.rooms[species], self.owned[species]
        if one.diffusivity:
            one.operator.sweep(y[whole], out[whole], a * one.diffusivity, b, c)
        else:
            blend(out[owned], c, b, y[owned], 0.0, y[owned])

    def solvable(self, fast: np.ndarray) -> np.ndarray:
        """The reactions to make implicit for the sake of the ``fast`` ones. Those on walls cannot be.

        A slow reaction in the same particles goes with them, or what it feeds into them would lag.
        """
        chosen = np.zeros_like(fast)
        for kinetics, own in zip(self._model.kinetics, self.reactions, strict=True):
            chosen[own] = fast[own].any() and not kinetics.sites.couplings
        return chosen

    def solve(
        self,
        time: float,
        weights: np.ndarray,
        given: np.ndarray,
        y: np.ndarray,
        floors: np.ndarray,
        precision: float,
        scales: np.ndarray,
    ) -> None:
        """Solve y - R(y) = ``given`` from the guess in ``y``. ``floors`` and ``scales`` are per species."""
        untouched = set(range(len(self.owned)))
        y[self.extents] = given[self.extents]
        for implicit, own, members in self._active(weights):
            y[self.extents][own] += implicit.solve(
                time,
                weights[own],
                given,
                y,
                self.layout,
                floors[members],
                (precision, precision * scales[members]),
            )
            untouched -= set(members)
        for species in untouched:
            y[self.owned[species]] = given[self.owned[species]]

    def damp(self, time: float, weights: np.ndarray, y: np.ndarray, error: np.ndarray) -> None:
        """Multiply ``error`` by (1 - R'(y))⁻¹."""
        for implicit, own, _ in self._active(weights):
            error[self.extents][own] += implicit.damp(time, weights[own], y, error, self.layout)

    def _active(self, weights: np.ndarray) -> Iterator[tuple[ImplicitKinetics, slice, list[int]]]:
        names = list(self.layout)
        for kinetics, implicit, own in zip(self._model.kinetics, self._implicit, self.reactions, strict=True):
            if weights[own].any():
                yield implicit, own, [names.index(name) for name in kinetics.network.species]

    @cached_property
    def _implicit(self) -> list[ImplicitKinetics]:
        return [ImplicitKinetics(kinetics) for kinetics in self._model.kinetics]
