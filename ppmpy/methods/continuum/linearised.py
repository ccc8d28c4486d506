"""A model's equation for an implicit step, s (u - given) = F(u), and its matrix on the coupled multigrid."""

from itertools import product

import numpy as np

from ppmpy.geometry.components import component_roots
from ppmpy.methods.continuum.system import System
from ppmpy.operators.lattice.coupled.multigrid import CoupledMultigrid
from ppmpy.operators.lattice.coupled.sparse import Numbering
from ppmpy.reactions.deterministic import Kinetics
from ppmpy.runtime.jit import FAST, jit
from ppmpy.simulation.sampled.model import SampledModel
from ppmpy.stepping.stabilised import blend


class Term:
    """A ``kinetics`` near one state, with each reaction times its one of ``weights``.

    Attributes:
        members: The model's number for each of its species.
        rates: At each site, where the residual was last taken.
        slopes: At each site, size × ∂ rate / ∂ concentration for each of ``entries``, where it was last linearised.
        pairs: For species i and s of its own, the weight of each entry in -∂ (gain of i) / ∂ s, unless all are 0.
    """

    def __init__(self, kinetics: Kinetics, names: list[str], weights: np.ndarray) -> None:
        self.kinetics, self.weights, self.entries = kinetics, weights, kinetics.jacobian_entries
        self.members = [names.index(name) for name in kinetics.network.species]
        self.changes = kinetics.network.changes * weights[:, None]
        self.rates = np.zeros((len(weights), kinetics.count))
        self.slopes = np.zeros((len(self.entries), kinetics.count))
        self.couplings = [kinetics.sites.couplings.get(name) for name in kinetics.network.species]
        self.pairs = {
            (i, s): column
            for i, s in product(range(len(self.members)), repeat=2)
            if (column := -self.changes[self.entries[:, 0], i] * (self.entries[:, 1] == s)).any()
        }

    def at_sites(self, own: int, values: np.ndarray) -> np.ndarray:
        """From values on the particles of one of its species. A site that touches none gets 0. Collective."""
        coupling = self.couplings[own]
        return coupling.gather(values) if coupling else values[: self.kinetics.count]

    def add_pair(self, pair: tuple[int, int], out: np.ndarray) -> np.ndarray:
        """Add one of ``pairs`` at each site."""
        for entry in np.flatnonzero(self.pairs[pair]):
            slopes = self.slopes[entry]
            blend(out[: len(slopes)], 1.0, self.pairs[pair][entry], slopes, 0.0, slopes)
        return out


class Linearised:
    """``weights`` has a factor for each of the model's reactions. Collective, as are all methods."""

    def __init__(self, model: SampledModel, system: System, weights: np.ndarray) -> None:
        self._model, self._system, names = model, system, list(model.layout)
        self.terms = [
            Term(kinetics, names, weights[own])
            for kinetics, own in zip(model.kinetics, system.reactions, strict=True)
        ]
        groups, length = self._groups(), system.extents.stop
        #: Each species' group, and its row in that.
        self._places = {
            k: (number, row) for number, group in enumerate(groups) for row, k in enumerate(group)
        }
        self._across: list[tuple[Term, tuple[int, int], np.ndarray]] = []
        self.multigrid = CoupledMultigrid(
            [one.operator for one in model.species],
            [one.diffusivity for one in model.species],
            groups,
            system.rooms,
            length,
            self._entries_across(Numbering(model.comm, length)),
        )

    def residual(self, time: float, y: np.ndarray, given: np.ndarray, shift: float, out: np.ndarray) -> None:
        """out = V (F(y) - s (y - given))."""
        system, species = self._system, self._model.species
        for number, one in enumerate(species):
            if one.diffusivity:
                system.diffuse(number, y, out, 1.0, 0.0, 0.0)
            else:
                out[system.owned[number]] = 0.0
        for term in self.terms:
            term.kinetics.add(time, y, system.layout, out, term.weights, term.rates)
        for one, owned in zip(species, system.owned, strict=True):
            _to_amounts(one.operator.sizes, shift, y[owned], given[owned], out[owned])

    def linearise(self, time: float, y: np.ndarray, shift: float) -> None:
        """Make the multigrid's matrix that of the last ``residual``, which was taken with the same arguments."""
        blocks = self.multigrid.blocks
        for block in blocks:
            block[:] = 0.0
        for term in self.terms:
            term.kinetics.jacobian(time, y, self._system.layout, term.rates, term.slopes)
            for pair in term.pairs:
                (group, row), (other, column) = (self._places[term.members[own]] for own in pair)
                if group != other:
                    continue
                if coupling := term.couplings[pair[0]]:
                    values = coupling.to_particles(term.add_pair(pair, np.zeros(term.kinetics.count)))
                    np.add.at(blocks[group][row, column], coupling.rows, values)
                else:
                    term.add_pair(pair, blocks[group][row, column])
        across = [term.add_pair(pair, np.zeros(len(used)))[used] for term, pair, used in self._across]
        self.multigrid.prepare(shift, np.concatenate([[], *across]))

    def _groups(self) -> list[list[int]]:
        """The species that share their particles, and depend on each other."""
        homes = [one.compartment for one in self._model.species]
        pairs = [(term.members[i], term.members[s]) for term in self.terms for i, s in term.pairs]
        links = np.array([(i, s) for i, s in pairs if homes[i] is homes[s]], int).reshape(-1, 2)
        roots = component_roots(len(homes), [(links[:, 0].copy(), links[:, 1].copy())])
        return [np.flatnonzero(roots == root).tolist() for root in np.unique(roots)]

    def _entries_across(self, numbering: Numbering) -> tuple[np.ndarray, np.ndarray]:
        """The rows and the columns by which a wall ties different groups together."""
        numbers, entries = numbering.own() + 1, [np.empty((2, 0))]  # 0 is left for a site without a particle
        for term in self.terms:
            for pair in term.pairs:
                if len({self._places[term.members[own]][0] for own in pair}) > 1:
                    ends = np.array(
                        [term.at_sites(own, numbers[self._system.owned[term.members[own]]]) for own in pair]
                    )
                    self._across.append((term, pair, used := ends.min(axis=0) > 0))
                    entries.append(ends[:, used] - 1)
        rows, columns = np.concatenate(entries, axis=1).astype(np.int64)
        return rows, columns


@jit(fastmath=FAST)
def _to_amounts(sizes: np.ndarray, shift: float, y: np.ndarray, given: np.ndarray, out: np.ndarray) -> None:
    for i in range(len(sizes)):
        out[i] = sizes[i] * (out[i] - shift * (y[i] - given[i]))
