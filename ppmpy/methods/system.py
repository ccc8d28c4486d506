"""The terms of a model, on work vectors that hold every species with room for its ghosts."""

from collections.abc import Iterator
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from ppmpy.methods.model import Model
from ppmpy.runtime.expression import variables_of
from ppmpy.stepping.stabilised import blend

if TYPE_CHECKING:
    from ppmpy.reactions.implicit import ImplicitKinetics


class System:
    """``weights`` hold one factor for each of ``model.reactions``. Methods that take a time are collective.

    Attributes:
        timed: Whether any rate depends on the time.
        changes: The stoichiometric matrix, indexed [reaction, species].
    """

    def __init__(self, model: Model) -> None:
        self._model, species = model, model.species
        ends = np.cumsum([len(one.operator.vector()) for one in species]).tolist()
        self._whole = [slice(*pair) for pair in zip([0, *ends], ends, strict=False)]
        self.layout = {one.name: whole.start for one, whole in zip(species, self._whole, strict=True)}
        self._owned = [
            slice(first := self.layout[one.name], first + len(one.concentration)) for one in species
        ]
        ends = np.cumsum([len(one.network.reactions) for one in model.kinetics]).tolist()
        self._reactions = [slice(*pair) for pair in zip([0, *ends], ends, strict=False)]
        self.timed = any("t" in variables_of(reaction.net()) for reaction in model.reactions)
        changes = [[reaction.changes.get(one.name, 0) for one in species] for reaction in model.reactions]
        self.changes = np.array(changes, float).reshape(-1, len(species))

    def vector(self) -> np.ndarray:
        return np.zeros(self._whole[-1].stop)

    def parts(self, vector: np.ndarray) -> list[np.ndarray]:
        """Each species' values on the owned particles, as views."""
        return [vector[owned] for owned in self._owned]

    def blend(self, out: np.ndarray, a: float, b: float, u: np.ndarray, c: float, v: np.ndarray) -> None:
        """out = a out + b u + c v."""
        for owned in self._owned:
            blend(out[owned], a, b, u[owned], c, v[owned])

    def diffuse(self, y: np.ndarray, out: np.ndarray, a: float, b: float, c: float) -> None:
        """out = a D A y + b y + c out. Collective."""
        for one, whole, owned in zip(self._model.species, self._whole, self._owned, strict=True):
            if one.diffusivity:
                one.operator.sweep(y[whole], out[whole], a * one.diffusivity, b, c)
            else:
                blend(out[owned], c, b, y[owned], 0.0, y[owned])

    def react(self, time: float, y: np.ndarray, out: np.ndarray, weights: np.ndarray) -> None:
        """out += R(y)."""
        for kinetics, own in zip(self._model.kinetics, self._reactions, strict=True):
            if weights[own].any():
                kinetics.add(time, y, self.layout, out, weights[own])

    def slope(self, time: float, y: np.ndarray, out: np.ndarray) -> None:
        """out = du/dt."""
        self.diffuse(y, out, 1.0, 0.0, 0.0)
        self.react(time, y, out, np.ones(len(self.changes)))

    def solvable(self, fast: np.ndarray) -> np.ndarray:
        """The reactions to make implicit for the sake of the ``fast`` ones. Those on walls cannot be.

        A slow reaction in the same particles goes with them, or what it feeds into them would lag.
        """
        chosen = np.zeros_like(fast)
        for kinetics, own in zip(self._model.kinetics, self._reactions, strict=True):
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
        untouched = set(range(len(self._owned)))
        for implicit, own, members in self._active(weights):
            implicit.solve(
                time, own, given, y, self.layout, floors[members], (precision, precision * scales[members])
            )
            untouched -= set(members)
        for species in untouched:
            y[self._owned[species]] = given[self._owned[species]]

    def damp(self, time: float, weights: np.ndarray, y: np.ndarray, error: np.ndarray) -> None:
        """Multiply ``error`` by (1 - R'(y))⁻¹."""
        for implicit, own, _ in self._active(weights):
            implicit.damp(time, own, y, error, self.layout)

    def _active(self, weights: np.ndarray) -> Iterator[tuple["ImplicitKinetics", np.ndarray, list[int]]]:
        names = list(self.layout)
        for kinetics, implicit, own in zip(
            self._model.kinetics, self._implicit, self._reactions, strict=True
        ):
            if weights[own].any():
                yield implicit, weights[own], [names.index(name) for name in kinetics.network.species]

    @cached_property
    def _implicit(self) -> list["ImplicitKinetics"]:
        from ppmpy.reactions.implicit import ImplicitKinetics

        return [ImplicitKinetics(kinetics) for kinetics in self._model.kinetics]
