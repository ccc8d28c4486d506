"""Reactions that take place at the same sites, compiled together."""

from collections.abc import Mapping, Sequence

import numpy as np

from ppmpy.reactions.codegen import Compiler
from ppmpy.reactions.reaction import Rate, Reaction
from ppmpy.runtime.expression import evaluate


class Network:
    """The kernels and tables of some reactions at ``count`` sites. A kernel is compiled at its first call.

    ``values`` gives, per site, each variable of the rates that is neither ``t`` nor a concentration.

    Attributes:
        species: Those that the reactions change or read, in the order of the kernels' inputs.
        changes: The stoichiometric matrix, indexed [reaction, species].
        entries: The (reaction, species) of each row that ``slopes`` gives: ∂ rate / ∂ concentration.
    """

    def __init__(self, reactions: Sequence[Reaction], values: Mapping[str, np.ndarray], count: int) -> None:
        self.reactions, self.count = list(reactions), count
        self.species = list(dict.fromkeys(name for one in reactions for name in one.species()))
        self.changes = np.array([[one.changes.get(name, 0) for name in self.species] for one in reactions])
        pairs = [(row, name) for row, one in enumerate(reactions) for name in one.reads()]
        self.entries = np.array([(row, self.species.index(name)) for row, name in pairs], int).reshape(-1, 2)

        compiler, nets = Compiler(self.species), [one.net() for one in reactions]
        self._rates = compiler.for_blocks("rates", [(net, None) for net in nets])
        self._slopes = compiler.for_blocks("slopes", [(nets[row], name) for row, name in pairs])
        ways = [way or Rate(0.0) for one in reactions for way in (one.forward, one.backward)]
        #: Forward and backward for each reaction in turn, among whole molecules.
        self.counted_rates = compiler.for_counts("counted_rates", [way.counted() for way in ways])
        self._gains = compiler.for_sums("gains", nets, self.changes)
        self._bounds = compiler.for_bounds("bounds", [(one.net(), one.changes) for one in reactions])
        self.constants = np.array(compiler.constants, float)
        self.fields = np.empty((len(compiler.fields), count))
        for row, tree in zip(self.fields, compiler.fields, strict=True):
            row[:] = evaluate(tree, values)

    def rates(self, time: float, sites: range, y: np.ndarray, starts: np.ndarray, out: np.ndarray) -> None:
        """Each reaction's net rate, as a row of ``out``. Species s at those sites is ``y[starts[s]:]``."""
        self._rates(time, self.constants, self.fields, sites.start, y, starts, len(sites), out)

    def gains(self, time: float, y: np.ndarray, starts: np.ndarray, sites: range, out: np.ndarray) -> None:
        """What all reactions add to du/dt at some sites, with a row for each species. ``starts`` are for site 0."""
        self._gains(time, self.constants, self.fields, sites.start, y, starts + sites.start, len(sites), out)

    def bounds(self, time: float, y: np.ndarray, starts: np.ndarray) -> np.ndarray:
        """For each reaction, the largest Σ |change × slope| at any site."""
        bounds = np.zeros(len(self.reactions))
        self._bounds(time, self.constants, self.fields, 0, y, starts, self.count, bounds.view(np.int64))
        return bounds

    def slopes(self, time: float, sites: range, y: np.ndarray, starts: np.ndarray, out: np.ndarray) -> None:
        """As ``rates``, with a row for each of ``entries``."""
        self._slopes(time, self.constants, self.fields, sites.start, y, starts, len(sites), out)
