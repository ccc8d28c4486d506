"""One pass of a pair kernel over neighbour lists: fetching its values, running it, and checking it."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from ppmpy.particles import cells, loops
from ppmpy.particles.kernels import PairKernel
from ppmpy.particles.links import Links
from ppmpy.particles.lists import PairLists
from ppmpy.particles.pair_state import PairState
from ppmpy.particles.particles import Particles
from ppmpy.particles.reflections import Reflections
from ppmpy.particles.sides import Side, kept_values
from ppmpy.runtime import checking
from ppmpy.runtime.errors import InputError
from ppmpy.runtime.jit.small_arrays import type_of
from ppmpy.runtime.timers import timers

#: With fewer listed pairs than this for each slot, lists are short, and a loop works on the particles' own arrays.
FEW_PARTNERS = 8
_NONE = np.empty(0)


class PairPass:
    """Fetches what ``kernel`` needs into the slots of lists that are up to date. Collective, as is ``run``."""

    def __init__(
        self,
        kernel: PairKernel,
        found: PairLists,
        sets: Sequence[Particles],
        cutoff: float,
        cutoffs: Sequence[np.ndarray],
        reflections: Reflections,
        state: PairState | None,
    ) -> None:
        self._kernel, self._found, self._cutoff = kernel, found, cutoff
        self._comm, box, alone = sets[0].comm, sets[0].topology.box, len(sets) == 1
        mirrored = bool(found.mirrors.any())
        weighed = alone and mirrored
        if weighed and kernel.totals:
            raise InputError(
                f"the totals of {kernel.title} would count mirror images; use Neighbours without mirrors"
            )
        if kernel.keeps and state is None:
            raise InputError(
                f"{kernel.title} keeps {kernel.keeps[0]!r}; give the pairs that value, as in "
                f"Neighbours(..., state={{{kernel.keeps[0]!r}: 0.0}})"
            )
        self._table = state.table() if state and kernel.keeps else Links({})
        pair, self._kept = kept_values(kernel, self._table, "state")
        self._fresh = tuple(state.fresh(name, 1) for name in kernel.keeps) if state else ()
        short = len(found.lists.partners) < FEW_PARTNERS * len(found.halos[0])
        self._owners = found.owners() if short else found.lists.partners[:0]
        # Mirror images need values of their own, and checks must see a kernel's shares before anyone has them.
        in_place = short and not (mirrored or checking.ENABLED or (alone and kernel.is_one_sided))
        self._sides, self._places, self._ids = [], [], []
        for k, (particles, halo) in enumerate(zip(sets, found.halos, strict=True)):
            particles.agree_on_properties(f"apply({kernel.name})")
            options: Any = {
                "in_place": in_place,
                "changed": kernel.symmetric or k == 0,
                "reflect": partial(reflections.applied, box, halo),
            }
            self._sides.append(Side(kernel, particles, halo, "pq" if alone else "pq"[k], **options))
            self._places.append(
                (
                    halo.positions(particles.x, pad=True),
                    halo.get(cutoffs[k]) if cutoffs else _NONE,
                    halo.sources,
                )
            )
            self._ids.append(halo.get(particles.ids) if checking.ENABLED else particles.ids)
        mode = loops.AS_LISTED
        if alone and kernel.symmetric == (found.scheme == cells.ONE_SIDED):
            mode = loops.OWN_SHARE if kernel.symmetric else loops.BOTH_ORDERS
        second = self._sides[-1].kind if kernel.symmetric else self._sides[-1].unchanging_kind
        position = type_of((box.dimension,), float)
        self._shape = loops.PairLoop(
            mode,
            found.rule,
            weighed,
            kernel.symmetric,
            short,
            in_place,
            position,
            self._sides[0].kind,
            second,
            pair,
        )
        self._weights = 1.0 - found.halos[0].mirrored if weighed else _NONE

    def run(self, bound: dict[str, Any]) -> float:
        """Run the kernel with these parameters, and give what it changes to the owners."""
        kernel = self._kernel

        def work(arguments: tuple[Any, ...]) -> float:
            with timers("pairs"):
                total = self._loop(self._shape, [side.shares for side in self._sides], arguments)
            if len(self._sides) == 1:  # only now, so that a kernel that does not compile says that first
                kernel.refuse_one_sidedness()
            if checking.ENABLED:
                for side, ids in zip(self._sides, self._ids, strict=True):
                    side.refuse_nan(ids)
                for name, values in zip(kernel.keeps, self._kept, strict=True):
                    checking.refuse_nan(f"{name!r} after {kernel.title}", values, self._table["ids"])
                if len(self._sides) == 1 and kernel.symmetric and not kernel.keeps:
                    self._refuse_asymmetry(bound)
            return total

        total = kernel.run(self._comm, work, bound, visits=2 if self._shape.mode == loops.OWN_SHARE else 1)
        for side in self._sides:
            side.give_back()
        return total

    def _loop(self, shape: loops.PairLoop, shares: list[Any], arguments: tuple[Any, ...]) -> float:
        p, q = ((*self._places[k], self._sides[k].reads, shares[k]) for k in (0, -1))
        loop = self._kernel.loop(loops.pair_loop, shape)
        starts, partners = self._found.lists
        return loop(
            starts,
            self._owners,
            partners,
            self._cutoff,
            p,
            q,
            self._kept,
            self._fresh,
            self._weights,
            arguments,
        )

    def _refuse_asymmetry(self, bound: dict[str, Any]) -> None:
        """Run the kernel on every pair in each order, and compare all that comes of it."""
        kernel, side, outcomes = self._kernel, self._sides[0], []
        for mode in (loops.AS_LISTED, loops.SWAPPED):
            shares, arguments = side.no_shares(), kernel.arguments(bound)
            total = self._loop(self._shape._replace(mode=mode), [shares], tuple(arguments.values()))
            outcomes.append([*shares, *(arguments[name].values for name in kernel.totals), np.array([total])])
        labels = [*map(repr, side.kind.changes), *map(repr, kernel.totals), "the result"]
        for number, (label, one, other) in enumerate(zip(labels, *outcomes, strict=True)):
            size = np.abs(one[np.isfinite(one)]).max(initial=0) if one.dtype.kind == "f" else 0
            if (differs := ~np.isclose(one, other, rtol=0, atol=1e-6 * size)).any():
                slot = np.argwhere(differs)[0, 0]
                where = f" of particle {self._ids[0][slot]}" if number < len(side.shares) else ""
                raise InputError(
                    f"{kernel.title} is not symmetric: {label}{where} changes when p and q are swapped; check the "
                    "signs of q's share, or pass symmetric=False and change p alone"
                )
