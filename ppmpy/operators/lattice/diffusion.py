"""Diffusion on the particles of a compartment or of a membrane."""

import numpy as np
from numpy.typing import ArrayLike

from ppmpy.geometry.membrane.membrane import Membrane
from ppmpy.geometry.sampling.compartment import SampledCompartment
from ppmpy.operators.diffusivity import diffusivities
from ppmpy.operators.lattice.choice import exchange_on
from ppmpy.operators.scattered.kernel_operator import checked_rows, columns_of, floats_to_diffuse
from ppmpy.runtime.checks import not_negative, one_of, positive
from ppmpy.runtime.errors import InputError
from ppmpy.runtime.mpi import allreduce
from ppmpy.stepping.chebyshev import Chebyshev
from ppmpy.stepping.explicit import Stepper, longest_step, rk2


class Diffusion:
    """div(D grad u) within a compartment's closed walls, or along a membrane. Collective, as are its methods.

    >>> diffusion = Diffusion(sample(ball, spacing=0.05), 10.0)
    >>> rate = diffusion("u")
    >>> diffusion.advance("u", 0.2)

    Args:
        diffusivity: A number, a tensor or its diagonal, or the name of a property that holds one of those.
            It is read once. On a membrane, only the part of a tensor within the tangent plane counts.
        operator: "compact", or for one number in a compartment the wider kernel "pse".
    """

    def __init__(
        self,
        home: SampledCompartment | Membrane,
        /,
        diffusivity: str | ArrayLike = 1.0,
        *,
        operator: str = "compact",
    ) -> None:
        if not isinstance(home, SampledCompartment | Membrane):
            raise InputError(
                f"diffusion needs what sample(geometry) returns, or a Membrane of that, not a {type(home).__name__}"
            )
        self.particles, self._diffusivity, self._operator = home.particles, diffusivity, operator
        self._require_unmoved()
        values = diffusivities(self.particles, diffusivity)
        varying = values if isinstance(diffusivity, str) else values[0] if values.ndim > 1 else None
        if one_of("operator", operator, ("compact", "pse")) == "pse" and (
            varying is not None or isinstance(home, Membrane)
        ):
            raise InputError('operator="pse" needs a compartment, and one number as its diffusivity')
        self._exchange = exchange_on(home, varying, operator)
        self._scale = float(values[0]) if varying is None else 1.0

    def __call__(self, u: str | np.ndarray) -> np.ndarray:
        """Apply the operator to a property, or to an array with a row for each owned particle."""
        self._require_unmoved()
        values = checked_rows(self.particles, u)
        rates = [self._scale * self._exchange(column) for column in columns_of(values)]
        return np.stack(rates, axis=-1).reshape(values.shape)

    def max_step(self, *, stepper: Stepper = rk2) -> float:
        """The longest step that Gershgorin's bound proves stable."""
        return longest_step(stepper, self._scale * self._exchange.bound)

    def advance(self, name: str, duration: float, *, tolerance: float = 1e-6) -> None:
        """Let the property ``name`` diffuse for ``duration``, by one Chebyshev series.

        The root-mean-square error is at most ``tolerance`` times the standard deviation of the start.
        """
        self._require_unmoved()
        u = floats_to_diffuse(self.particles, name)
        tau = self._scale * not_negative("the duration", duration)
        if not 1e-14 <= positive("the tolerance", tolerance) <= 0.1:
            raise InputError(f"the tolerance must lie between 1e-14 and 0.1, not {tolerance}")
        columns = np.array(columns_of(u), float, order="C")
        for column in columns:
            for _ in Chebyshev(self._exchange, column, [], tolerance, tau).extend(tau):
                pass
        u[...] = columns.T.reshape(u.shape)

    def _require_unmoved(self) -> None:
        if allreduce(self.particles.comm, self.particles.revision):
            raise InputError(
                "sampled particles must keep their ranks and order; to move or add some, use PSE on a set of your own"
            )
