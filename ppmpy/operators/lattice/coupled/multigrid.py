"""A multigrid cycle for s V + D K + R, where R ties the species of a particle together, and particles across walls.

The levels are those of diffusion alone, and R is summed over their aggregates. Each level takes a step of block Jacobi
before and after its correction, which solves the species of a particle together, however fast they react. The
coarsest level is solved directly, with all compartments and membranes in one matrix.
"""

import math
from collections.abc import Callable, Sequence
from itertools import pairwise

import numpy as np

from ppmpy.operators.lattice.coupled.sparse import SparseTerms
from ppmpy.operators.lattice.coupled.tier import Member, Tier
from ppmpy.operators.lattice.exchange import Exchange
from ppmpy.operators.lattice.multigrid.multigrid import Multigrid
from ppmpy.runtime.mpi import allreduce

_WEIGHT = 0.85  # of a Jacobi step
#: On the links, from each level to the next: piecewise constants are about twice too stiff.
_SOFTENING = 0.55
#: A level is visited twice if it is this many times smaller than the last one that was.
_SHRINK_FOR_TWO_VISITS = 3.0


class CoupledMultigrid:
    """For species with their ``operators`` and ``diffusivities``. Collective, as are all methods.

    Args:
        groups: The species that share their particles and react with each other, by their numbers.
        rooms: Where each species lies, with its ghosts, in a vector of some ``length``.
        wall_entries: The rows and the columns of the entries between different groups, as ``Numbering`` counts them.

    Attributes:
        blocks: For each group, [row, column, particle], where a caller puts R before each ``prepare``.
    """

    def __init__(
        self,
        operators: Sequence[Exchange],
        diffusivities: Sequence[float],
        groups: Sequence[Sequence[int]],
        rooms: Sequence[slice],
        length: int,
        wall_entries: tuple[np.ndarray, np.ndarray],
    ) -> None:
        self._members = members = _members(operators, diffusivities, groups)
        self._tiers = [finest := Tier(members, groups, 0, rooms, length)]
        self.blocks = finest.blocks
        for one, owned in zip(members, finest.owned, strict=True):
            finest.sizes[owned] = one.operator.sizes
        finest.walls = SparseTerms(finest.numbering, *wall_entries)
        rows, columns, values = self._guest_entries()
        finest.guests = SparseTerms(finest.numbering, rows, columns)
        finest.guests.fill(values)
        for depth in range(1, max(len(one.multigrid.levels) for one in members)):
            self._add_tier(depth)
        for tier in self._tiers:
            self._set_diagonal(tier)
        sizes = allreduce(finest.numbering.comm, [sum(tier.counts) for tier in self._tiers])
        self._visits, last = [1], sizes[0]
        for size in sizes[1:-1]:
            self._visits.append(2 if size * _SHRINK_FOR_TWO_VISITS <= last else 1)
            last = size if self._visits[-1] == 2 else last
        self._visits.append(1)
        self._coarsest = _Coarsest(members, self._tiers[-1])

    def prepare(self, shift: float, wall_values: np.ndarray) -> None:
        """Take up s, ``blocks``, and the values of the wall's entries."""
        for depth, (fine, coarse) in enumerate(pairwise(self._tiers)):
            for group, block, sums in zip(fine.groups, fine.blocks, coarse.blocks, strict=True):
                for row, column in np.ndindex(block.shape[:2]):
                    self._restrict_one(group[0], depth, block[row, column], sums[row, column])
        for tier in self._tiers:
            tier.walls.fill(wall_values)
            wall_values = tier.walls.values
            tier.add_shift(shift)
        for tier in self._tiers[:-1]:
            tier.invert()
        self._direct = self._coarsest.factorise()

    def solve_roughly(self, b: np.ndarray, out: np.ndarray) -> None:
        """One cycle from 0. ``b`` holds amounts per time, and ``out`` concentrations."""
        self._cycle(0, b, None, out)

    def leave_of(self, error: np.ndarray, out: np.ndarray) -> None:
        """What one cycle leaves of an error."""
        self._cycle(0, None, error, out)

    def clear(self) -> None:
        """Be rid of what is no number, which the sweeps would keep in the rows that they do not use."""
        for tier in self._tiers:
            for vector in (tier.source, tier.residual, tier.b, tier.x):
                vector[:] = 0.0

    def _cycle(self, depth: int, b: np.ndarray | None, start: np.ndarray | None, x: np.ndarray) -> None:
        """None stands for zeros. After the step x = B⁻¹ t, the residual is b - t + N x, which needs no B."""
        tier = self._tiers[depth]
        source, residual, share = tier.source, tier.residual, float(b is not None)
        if tier is self._tiers[-1]:
            x[:] = self._direct(tier.b)
            return
        if start is None:
            assert b is not None
            tier.solve_blocks(b, x)
            tier.apply_rest(x, residual, 0.0, x)
        else:
            tier.apply_rest(start, source, share, start if b is None else b)
            tier.solve_blocks(source, x)
            tier.apply_rest(x, residual, -1.0, source)
            if b is not None:
                residual += b
        coarse = self._tiers[depth + 1]
        self._restrict(depth, residual, coarse.b)
        for visit in range(self._visits[depth + 1]):
            self._cycle(depth + 1, coarse.b, coarse.x if visit else None, coarse.x)
        self._prolong(depth, coarse.x, x)
        tier.apply_rest(x, source, share, x if b is None else b)
        tier.solve_blocks(source, x)

    def _restrict(self, depth: int, values: np.ndarray, out: np.ndarray) -> None:
        for k, (fine, coarse) in enumerate(
            zip(*(tier.rooms for tier in self._tiers[depth:][:2]), strict=True)
        ):
            self._restrict_one(k, depth, values[fine], out[coarse])

    def _restrict_one(self, species: int, depth: int, values: np.ndarray, out: np.ndarray) -> None:
        multigrid = self._members[species].multigrid
        if depth < len(multigrid.transfers):
            multigrid.restrict(depth, values, out)
        else:
            out[:] = values

    def _prolong(self, depth: int, values: np.ndarray, out: np.ndarray) -> None:
        for one, fine, coarse in zip(
            self._members, *(tier.rooms for tier in self._tiers[depth:][:2]), strict=True
        ):
            if depth < len(one.multigrid.transfers):
                one.multigrid.prolong(depth, values[coarse], out[fine])
            else:
                out[fine] += values[coarse]

    def _add_tier(self, depth: int) -> None:
        members, fine = self._members, self._tiers[-1]
        last = [len(one.multigrid.transfers) for one in members]
        widths = [
            len(one.multigrid.vector(min(depth, k), bool)) for one, k in zip(members, last, strict=True)
        ]
        ends = np.cumsum([0, *widths]).tolist()
        tier = Tier(members, fine.groups, depth, [slice(*pair) for pair in pairwise(ends)], ends[-1])
        self._tiers.append(tier)
        self._restrict(depth - 1, fine.sizes, tier.sizes)
        self._prolong(depth - 1, tier.numbering.own(), parents := np.zeros(len(fine.sizes)))
        tier.walls, tier.guests = (
            terms.coarser(parents.astype(np.int64), tier.numbering) for terms in (fine.walls, fine.guests)
        )
        softening = np.ones(len(fine.sizes))
        for room, k in zip(fine.rooms, last, strict=True):
            softening[room] = _SOFTENING if depth <= k else 1.0
        tier.guests.fill(fine.guests.values * softening[fine.guests.rows])

    def _guest_entries(self) -> tuple[np.ndarray, ...]:
        """The rows, columns and values of D K."""
        tier, entries = self._tiers[0], [(np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0))]
        for one, owned in zip(self._members, tier.owned, strict=True):
            if one.is_guest:
                numbers = one.operator.ghosts.extended(
                    tier.numbering.first + np.arange(owned.start, owned.stop)
                )
                links = one.operator.matrix().tocoo()
                entries.append((numbers[links.row], numbers[links.col], -one.diffusivity * links.data))
        return tuple(map(np.concatenate, zip(*entries, strict=True)))

    def _set_diagonal(self, tier: Tier) -> None:
        links = tier.guests
        is_link = links.columns != links.rows + tier.numbering.first
        of_guests = np.bincount(links.rows, np.abs(links.values) * is_link, len(tier.sizes))
        for one, level, owned in zip(self._members, tier.levels, tier.owned, strict=True):
            own = of_guests[owned] / one.diffusivity if one.is_guest else level.diagonal[: level.ghosts.owned]
            tier.diagonal[owned] = own / _WEIGHT


class _Coarsest:
    """The matrix of the last tier, which the first rank holds whole."""

    def __init__(self, members: Sequence[Member], tier: Tier) -> None:
        self._tier = tier
        entries = [(tier.guests.rows, tier.guests.columns, tier.guests.values)]
        for one, level, room in zip(members, tier.levels, tier.rooms, strict=True):
            for row, other, weight in level.edges() if one.diffusivity and not one.is_guest else ():
                row, other = row + room.start, other + room.start
                weight = one.diffusivity * level.unit * weight.astype(float)
                entries += [(row, other, -weight), (row, row, weight)]
        self._diffusion = np.concatenate([values for _, _, values in entries])
        places = [entry[:2] for entry in entries] + [(tier.walls.rows, tier.walls.columns)]
        numbers = [np.arange(owned.start, owned.stop) for owned in tier.owned]
        places += [
            (numbers[row], numbers[column]) for group in tier.groups for row in group for column in group
        ]
        self._unknowns = np.concatenate(numbers)
        self._places = tuple(
            np.searchsorted(self._unknowns, np.concatenate(one)) for one in zip(*places, strict=True)
        )

    def factorise(self) -> Callable[[np.ndarray], np.ndarray]:
        """What solves with it. A singular one gives NaN."""
        from scipy import sparse
        from scipy.sparse.linalg import splu

        tier, unknowns = self._tier, self._unknowns
        if not len(unknowns):
            return np.zeros_like
        blocks = [
            one[..., : tier.counts[group[0]]] for one, group in zip(tier.blocks, tier.groups, strict=True)
        ]
        values = np.concatenate([self._diffusion, tier.walls.values, *map(np.ravel, blocks)])
        matrix = sparse.csc_array((values, self._places), (len(unknowns),) * 2)
        try:
            factors = splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0.01, options={"SymmetricMode": True})
        except RuntimeError:
            return lambda b: np.full_like(b, np.nan)

        def solve(b: np.ndarray) -> np.ndarray:
            x = np.zeros_like(b)
            x[unknowns] = factors.solve(b[unknowns])
            return x

        return solve


def _members(
    operators: Sequence[Exchange], diffusivities: Sequence[float], groups: Sequence[Sequence[int]]
) -> list[Member]:
    """A group follows the levels of one of its species: one that diffuses, and evenly if there is such a one."""
    multigrids, hosts = dict[Exchange, Multigrid](), dict[int, Multigrid]()
    unknowns = float(allreduce(operators[0].ghosts.comm, sum(len(one.sizes) for one in operators)))
    # Each step factorises the coarsest level anew, which must cost little beside a cycle.
    coarsest = int(np.clip(math.sqrt(unknowns) / max(map(len, groups)), 30, 1000))
    for group in groups:
        host = operators[min(group, key=lambda k: (not diffusivities[k], operators[k].sweep_cost))]
        if host not in multigrids:
            multigrids[host] = Multigrid(host, coarsest, _SOFTENING)
        hosts |= dict.fromkeys(group, multigrids[host])
    return [Member(*pair, hosts[k]) for k, pair in enumerate(zip(operators, diffusivities, strict=True))]
