"""The one place where a fit has diffusion simulated. All is against the spread D t, in µm², and is collective."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from ppmpy.geometry.sampling.region import Region
from ppmpy.operators.lattice.exchange import Exchange
from ppmpy.operators.lattice.leaky import LeakyExchange
from ppmpy.operators.lattice.multigrid.multigrid import Multigrid
from ppmpy.runtime.mpi import allreduce
from ppmpy.stepping.chebyshev import Chebyshev, level_and_depth, series_fields
from ppmpy.stepping.costs import levels_cost, saving, series_cost
from ppmpy.stepping.multilevel import Projection, ProjectionError

#: Gauss's rule on [-1, 1]. In the logarithm of the spread, it integrates any decay over a factor e to 1e-9.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(6)


class Propagator:
    """Diffusion by an ``operator``: by the series, or by a projection where that is cheaper.

    A projection that fails leaves the work to the series from then on, and a notice in ``warnings``.
    """

    def __init__(self, operator: Exchange, warnings: list[str]) -> None:
        self.operator, self.warnings = operator, warnings
        self._count = float(allreduce(operator.ghosts.comm, len(operator.sizes)))
        self._may_project, self._setting_up = True, levels_cost(self._count)

    def with_losses(self, rates: np.ndarray) -> "Propagator":
        """The same, where each particle also loses what it holds at its rate, in 1/µm²."""
        leaky = LeakyExchange(self.operator, rates)
        if self.operator.losses is not None:  # Multigrid must see those of an open border too.
            leaky.losses = self.operator.losses + self.operator.sizes * rates
        other = Propagator(leaky, self.warnings)
        other._may_project = self._may_project
        return other

    def amounts_of(
        self, field: np.ndarray, regions: Sequence[Region], tolerance: float
    ) -> Callable[[np.ndarray, Callable[[float], None]], np.ndarray]:
        """A function that gives, at rising spreads, the amount of ``field`` in all and in each region.

        It reports the share done to its second argument. Called again, it goes on from where it was: by
        the series at first, and by one projection for all that lies beyond once that is cheaper.
        """
        operator, leaks = self.operator, self.operator.losses is not None
        series = Chebyshev(operator, field, regions, tolerance, leaks=leaks)
        is_squared = not leaks and bool(level_and_depth(operator, field, regions)[1])
        projection: Projection | None = None
        reached = 0.0  # by the series

        def amounts(spreads: np.ndarray, progress: Callable[[float], None]) -> np.ndarray:
            nonlocal projection, reached
            goes_on = projection is None and 0 < reached < spreads[-1]
            if goes_on and self._pays(saving(operator, reached, spreads[-1], tolerance, is_squared)):
                projection = Projection(self._multigrid, field, regions, tolerance)
            if projection:
                try:
                    for share in projection.extend(reached, spreads[-1]):
                        progress(share)
                    early = spreads <= reached
                    return np.r_[series.amounts(spreads[early]), projection.amounts(spreads[~early])]
                except ProjectionError as error:
                    projection = None
                    self._give_way(error)
            for share in series.extend(spreads[-1]):
                progress(share)
            reached = max(reached, spreads[-1])
            return series.amounts(spreads)

        return amounts

    def evolve(
        self, field: np.ndarray, spreads: np.ndarray, tolerance: float, *, as_source: bool = False
    ) -> np.ndarray:
        """As ``series_fields``. The series takes the early spreads, and one basis all later ones if that pays."""
        operator, cuts = self.operator, range(as_source, len(spreads))

        def gain(cut: int) -> float:
            """With the series for the spreads before ``cut``. A source's integral goes on from the last of them."""
            stiffness = spreads[cut - 1] * operator.bound if cut else 0.0
            early = series_cost(self._count, operator, stiffness, tolerance, False)
            return saving(operator, spreads[cut - as_source], spreads[-1], tolerance, False) - early

        # Most lattices are so small that even a projection for nothing would not pay for its levels.
        whole = series_cost(self._count, operator, spreads[-1] * operator.bound, tolerance, False)
        if cuts and self._pays(whole) and self._pays(gain(cut := max(cuts, key=gain))):
            try:
                return self._project(field, spreads, cut, tolerance, as_source)
            except ProjectionError as error:
                self._give_way(error)
        return series_fields(operator, field, spreads, tolerance, as_source=as_source)

    def _project(
        self, field: np.ndarray, spreads: np.ndarray, cut: int, tolerance: float, as_source: bool
    ) -> np.ndarray:
        # The basis is tested on the first field, which is the roughest. Its shifts cover the later ones alike.
        first = spreads[cut - as_source]
        projection = Projection(self._multigrid, field.astype(float), [], tolerance, first)
        list(projection.extend(first, spreads[-1]))
        found = np.empty((len(spreads), len(field)))
        if cut:
            found[:cut] = series_fields(self.operator, field, spreads[:cut], tolerance, as_source=as_source)
        for k in range(cut, len(spreads)):
            if as_source:
                found[k] = found[k - 1] + _integral(projection.field, spreads[k - 1], spreads[k])
            else:
                found[k] = projection.field(spreads[k])
        return found

    def _pays(self, gain: float) -> bool:
        return self._may_project and gain > self._setting_up

    @cached_property
    def _multigrid(self) -> Multigrid:
        self._setting_up = min(self._setting_up, 0.0)
        return Multigrid(self.operator)

    def _give_way(self, error: ProjectionError) -> None:
        notice = f"the multilevel stepper gives way to the slower series, since {error}"
        self.warnings += [notice] * (notice not in self.warnings)
        self._may_project = False


def _integral(field_at: Callable[[float], np.ndarray], first: float, last: float) -> np.ndarray:
    """Of a field over the spread, in pieces that span no more than a factor e."""
    ends, step = np.linspace(np.log(first), np.log(last), int(np.log(last / first)) + 2, retstep=True)
    spreads = np.exp(ends[:-1, None] + step * (_NODES + 1) / 2)
    weights = spreads * _WEIGHTS * step / 2
    return sum(
        (weight * field_at(one) for weight, one in zip(weights.flat, spreads.flat, strict=True)), np.zeros(1)
    )
