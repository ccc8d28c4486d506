"""Rates on a wall that see the concentration at the wall, and not that of the particle behind it.

What the reactions put into a species at a site must diffuse to its particle, through the resistance ρ = d / D.
So the rates r and the wall's concentrations w solve

    r = f(w),   w_s = u_s + ρ_s Σ_j changes[j, s] r_j,

which is right to second order in the spacing. All species get the same r, so amounts stay conserved exactly.

A law that feeds itself can have several roots, or none, if the spacing is coarse. So it is held to twice its rate at
the particle, which is reached before two roots meet, and the run says where that was needed.
"""

import math
from collections.abc import Callable, Collection
from functools import reduce

import numpy as np

from ppmpy.reactions.codegen import Compiler, Kernel
from ppmpy.reactions.deterministic import Kinetics
from ppmpy.reactions.implicit import eliminate
from ppmpy.reactions.network import Network
from ppmpy.reactions.reaction import Reaction, concentration, product, quantum
from ppmpy.reactions.sites import Sites
from ppmpy.runtime.expression import Call, Tree, substitute
from ppmpy.runtime.jit import jit
from ppmpy.stepping.blocks import invert_each

_ITERATIONS = 200
_MOST_GAIN = 2.0


class WallKinetics(Kinetics):
    """A network on a wall. Its sites have a ``resistance_of`` each species that diffuses in a volume.

    The rates are solved for to a relative ``tolerance``.
    """

    def __init__(self, network: Network, sites: Sites, tolerance: float) -> None:
        super().__init__(network, sites)
        compiler, nets = Compiler(network.species), [one.net() for one in network.reactions]
        slopes = [(nets[row], network.species[column]) for row, column in self.entries]
        laws = compiler.for_site("wall_laws", [*((net, None) for net in nets), *slopes])
        self._solve = _solver(laws, network.changes.astype(float), self.entries)
        self._correct = _corrector(network.changes.astype(float), self.entries)
        self._limited, self._law_tables = (
            np.zeros(len(nets), bool),
            compiler.tables(sites.variables, self.count),
        )
        self._resistances = np.zeros((len(network.species), self.count))
        for row, name in enumerate(network.species):
            self._resistances[row] = sites.variables.get(resistance_of(name), 0.0)
        self._plain_slopes = np.empty_like(self.scratch)
        #: A step that changes w by less than this share errs by about its square.
        self._last_step = math.sqrt(tolerance) / 2

    def rates(self, time: float, sites: range, y: np.ndarray, starts: np.ndarray, out: np.ndarray) -> None:
        """Where the laws are slow, as at most sites, one cheap correction does without Newton's method."""
        super().rates(time, sites, y, starts, out)
        super().slopes(time, sites, y, starts, self._plain_slopes)
        where = self._resistances, sites.start, y, starts, self._last_step
        left = self._correct(*where, len(sites), self._plain_slopes, out)
        self._solve(time, *self._law_tables, *where, left, False, out, self._limited)

    def slopes(self, time: float, sites: range, y: np.ndarray, starts: np.ndarray, out: np.ndarray) -> None:
        """Each reaction's slopes behind the resistances, as if the others' rates stayed as they are."""
        where = self._resistances, sites.start, y, starts, self._last_step
        self._solve(time, *self._law_tables, *where, np.arange(len(sites)), True, out, self._limited)

    @property
    def jacobian_entries(self) -> np.ndarray:
        """Through the concentrations on the wall, each rate may depend on all that any of them reads."""
        read = np.unique(self.entries[:, 1])
        return np.array([(row, s) for row in range(len(self.network.reactions)) for s in read], int)

    def _exact_slopes(
        self, time: float, sites: range, y: np.ndarray, starts: np.ndarray, rates: np.ndarray
    ) -> np.ndarray:
        """dr/du = (1 - f' ρ changesᵀ)⁻¹ f', with f' at the wall's concentrations."""
        changes, count, here = self.network.changes, len(sites), slice(sites.start, sites.stop)
        u, resistances = np.array([y[start : start + count] for start in starts]), self._resistances[:, here]
        wall = np.maximum(u + resistances * (changes.T @ rates[:, here]), np.minimum(u, 0))
        super().slopes(time, sites, wall.ravel(), count * np.arange(len(u)), self._plain_slopes)
        plain = self._plain_slopes[: len(self.entries), :count]
        plain[~(np.abs(plain) < 1e300)] = 0.0
        matrices, read = np.zeros((len(changes), len(changes), count)), np.unique(self.entries[:, 1])
        for (row, s), slope in zip(self.entries, plain, strict=True):
            matrices[row] -= changes[:, s, None] * (slope * resistances[s])
        for row in range(len(changes)):
            matrices[row, row] = 1 + np.maximum(matrices[row, row], -0.5)  # as when the rates are solved for
        invert_each(matrices, count)
        slopes = np.zeros((len(changes), len(read), count))
        for (row, s), slope in zip(self.entries, plain, strict=True):
            slopes[:, np.searchsorted(read, s)] += matrices[:, row] * slope
        return slopes.reshape(-1, count)

    def limited_reactions(self) -> list[str]:
        return [
            one.place for one, limited in zip(self.network.reactions, self._limited, strict=True) if limited
        ]


def resistance_of(species: str) -> str:
    """The variable for ρ."""
    return f"resistance of {species}"


def wall_propensities(reaction: Reaction, variables: Collection[str]) -> list[Tree]:
    """Among whole molecules: the forward and the backward rate, each over 1 + Σ ρ × how fast it restores a species.

    Mass action takes that sum without the molecules that react, so both ways are slowed alike, and an equilibrium
    stays as it is. ``variables`` has a ``resistance_of`` each species that diffuses to the wall.
    """
    changes = {name: n for name, n in reaction.changes().items() if n and resistance_of(name) in variables}
    ways = [(reaction.rate, reaction.reactants, -1), (reaction.reverse, reaction.products, 1)]
    slowed = []
    for propensity, (_, reacting, _) in zip(reaction.propensities(), ways, strict=True):
        loads: list[Tree] = []
        for name in [one for one in reaction.reads() if one in changes] if reaction.law is not None else ():
            with_one_more = substitute(reaction.law, {concentration(name): _shifted(name, 1)})
            slope = Call("divide", (Call("subtract", (with_one_more, reaction.law)), quantum(name)))
            loads.append(product(-float(changes[name]), resistance_of(name), slope))
        for constant, side, sign in ways:
            for place, name in enumerate(side if constant is not None else ()):
                others = [_shifted(one, -reacting.count(one)) for one in side[:place] + side[place + 1 :]]
                if name in changes:
                    loads.append(product(float(sign * changes[name]), resistance_of(name), constant, *others))
        if loads and propensity != 0.0:
            total = reduce(lambda left, right: Call("add", (left, right)), loads)
            propensity = Call("divide", (propensity, Call("add", (1.0, Call("maximum", (total, 0.0))))))
        slowed.append(propensity)
    return slowed


def _shifted(species: str, molecules: int) -> Tree:
    """The concentration with so many molecules more."""
    return Call(
        "maximum", (Call("add", (concentration(species), product(float(molecules), quantum(species)))), 0.0)
    )


def _corrector(changes: np.ndarray, entries: np.ndarray) -> Callable[..., np.ndarray]:
    reactions, species = changes.shape
    pairs = len(entries)

    @jit
    def correct(
        resistances: np.ndarray,
        first: int,
        y: np.ndarray,
        starts: np.ndarray,
        last_step: float,
        count: int,
        slopes: np.ndarray,
        rates: np.ndarray,
    ) -> np.ndarray:
        """Add to the ``rates`` at u what w - u changes of them. Returns the sites where that is not enough."""
        shifts, excess = np.zeros((species, count)), np.zeros(count, np.bool_)
        for s in range(species):
            shift, resistance, u = shifts[s], resistances[s, first:], y[starts[s] :]
            for j in range(reactions):
                change, rate = changes[j, s], rates[j]
                for i in range(count):
                    shift[i] += change * resistance[i] * rate[i]
            for i in range(count):
                excess[i] |= not abs(shift[i]) <= last_step * abs(u[i])
        for entry in range(pairs):
            j, s = entries[entry, 0], entries[entry, 1]
            shift, resistance, rate, slope = shifts[s], resistances[s, first:], rates[j], slopes[entry]
            for i in range(count):
                rate[i] += slope[i] * shift[i]
                excess[i] |= not abs(slope[i] * resistance[i]) <= last_step
        return np.flatnonzero(excess)

    return correct


def _solver(laws: Kernel, changes: np.ndarray, entries: np.ndarray) -> Callable[..., None]:
    """The network's tables are compiled in, so that its short loops are unrolled."""
    reactions, species = changes.shape
    pairs = len(entries)

    @jit
    def solve(
        time: float,
        constants: np.ndarray,
        fields: np.ndarray,
        resistances: np.ndarray,
        first: int,
        y: np.ndarray,
        starts: np.ndarray,
        last_step: float,
        chosen: np.ndarray,
        for_slopes: bool,
        out: np.ndarray,
        limited: np.ndarray,
    ) -> None:
        wall, seen, ones = np.empty(species), np.empty(species), np.ones(species)
        found, system = np.empty(reactions + pairs), np.empty((reactions, reactions + 1))
        rates, last, feedback = np.empty(reactions), np.empty(reactions), np.empty(reactions)
        most, feeds, capped = (
            np.empty(reactions),
            np.empty(reactions, np.bool_),
            np.empty(reactions, np.bool_),
        )
        for i in chosen:
            for s in range(species):
                wall[s] = y[starts[s] + i]
            for j in range(reactions):
                rates[j], last[j], feeds[j], capped[j] = 0.0, 0.0, False, False
            longest, settled = np.inf, False
            for iteration in range(_ITERATIONS):
                # Below zero a saturating law has poles and false roots, so it is continued there as a line.
                for s in range(species):
                    seen[s] = max(wall[s], min(y[starts[s] + i], 0.0))
                laws(time, constants, fields, first + i, seen, ones, found)
                is_number = True
                for j in range(reactions):
                    is_number &= abs(found[j]) < np.inf
                if iteration and not is_number:
                    # The last step has left the laws' domain, so half of it is taken back.
                    for j in range(reactions):
                        last[j] /= 2
                        rates[j] -= last[j]
                        for s in range(species):
                            wall[s] -= changes[j, s] * last[j] * resistances[s, first + i]
                    continue
                for j in range(reactions):
                    most[j] = most[j] if iteration else _MOST_GAIN * abs(found[j])
                    capped[j] = feeds[j] and abs(found[j]) > most[j]
                    found[j] = np.sign(found[j]) * most[j] if capped[j] else found[j]
                    for k in range(reactions):
                        system[j, k] = 0.0
                    system[j, reactions] = found[j] - rates[j]
                for entry in range(pairs):
                    j, s, slope = entries[entry, 0], entries[entry, 1], found[reactions + entry]
                    if abs(slope) < 1e300 and not capped[j]:
                        system[j, reactions] += slope * (wall[s] - seen[s])
                        for k in range(reactions):
                            system[j, k] -= slope * resistances[s, first + i] * changes[k, s]
                for j in range(reactions):
                    # Where a reaction strongly feeds itself, a whole Newton step leads to an unstable root.
                    feedback[j], feeds[j] = system[j, j], feeds[j] or system[j, j] < 0
                    system[j, j] = 1 + max(system[j, j], -0.5)
                eliminate(system)
                # After each overshoot the steps must halve, as in a bisection, so no law makes them cycle.
                length = turn = before = 0.0
                for j in range(reactions):
                    step = system[j, reactions]
                    length, turn, before = length + abs(step), turn + step * last[j], before + abs(last[j])
                longest = before / 2 if turn < 0 else 1.2 * longest
                share, settled = longest / length if length > longest else 1.0, True
                for j in range(reactions):
                    last[j] = share * system[j, reactions]
                    rates[j] += last[j]
                for s in range(species):
                    change = 0.0
                    for j in range(reactions):
                        change += changes[j, s] * last[j] * resistances[s, first + i]
                    wall[s] += change
                    settled &= not abs(change) > last_step * (abs(wall[s]) + 1e-3 * abs(y[starts[s] + i]))
                if settled:
                    break
            if for_slopes:
                for entry in range(pairs):
                    j = entries[entry, 0]
                    out[entry, i] = found[reactions + entry] / (1 + max(feedback[j], -0.5))
            else:
                for j in range(reactions):
                    out[j, i] = rates[j]
                    limited[j] |= capped[j] or not settled

    return solve
