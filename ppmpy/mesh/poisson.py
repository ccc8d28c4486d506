"""Poisson and screened Poisson solves on a mesh."""

from math import prod

import numpy as np

from ppmpy.domain.boundaries import Conditions
from ppmpy.mesh.field import Field
from ppmpy.mesh.fourier import Convolution
from ppmpy.mesh.green import green_symbol, padded_shape
from ppmpy.mesh.mesh import Mesh
from ppmpy.mesh.multigrid import Multigrid
from ppmpy.runtime.checks import one_of
from ppmpy.runtime.errors import InputError
from ppmpy.runtime.jit import FAST, jit
from ppmpy.runtime.mpi import allreduce
from ppmpy.runtime.timers import timers

_METHODS = ("auto", "fft", "multigrid")
_BALANCED = 1e-6  # the largest mean that is put down to rounding, relative to the root mean square


class Poisson:
    """Solves -laplace(u) + screening^2 u = density, for any number of densities. Collective.

    Args:
        walls: As for ``Mesh``, whose walls are the default. "free" is open space with no source beyond.
        method: "fft" has spectral accuracy, and needs each axis periodic or free at both ends. "multigrid"
            has second order, and takes all but free walls. "auto" is the FFT, the faster, where it applies.
        tolerance: The factor by which multigrid reduces the error.
        neutralise: Where only a balanced density has a solution, subtract its mean instead of refusing it.
        options_prefix: Put before the names of the PETSc options that this solver reads.

    Attributes:
        method: The method in use.
        iterations: Those of the last multigrid solve.
    """

    def __init__(
        self,
        mesh: Mesh,
        *,
        walls: Conditions | None = None,
        screening: float = 0.0,
        method: str = "auto",
        tolerance: float = 1e-10,
        neutralise: bool = False,
        options_prefix: str = "",
    ) -> None:
        if not 0 <= screening < np.inf:
            raise InputError(f"the screening is an inverse length, finite and at least 0, not {screening}")
        if not 0 < tolerance < 1:
            raise InputError(f"the tolerance must lie between 0 and 1, not {tolerance}")
        self.mesh, self.walls, self.iterations = mesh, mesh.walls_with(walls), 0
        parities = {condition.mirror_sign for condition in self.walls.values()}
        self.method = _choose(method, parities)
        self._singular, self._neutralise = not screening and parities <= {1}, neutralise
        if self.method == "fft":
            free = ~mesh.box.periodic
            padded = padded_shape(mesh.shape, mesh.spacing, free)
            self._convolution = Convolution(mesh.layout, padded)
            self._symbol = self._convolution.tabulate(green_symbol(padded, mesh.spacing, free, screening))
        else:
            self._multigrid = Multigrid(
                mesh, self.walls, screening, tolerance=tolerance, prefix=options_prefix
            )

    def solve(self, density: Field, *, guess: Field | None = None) -> Field:
        """The solution, per component; its mean is zero where nothing else fixes it. Collective.

        ``guess``, such as the solution of the step before, saves multigrid some iterations.
        """
        source = self._values(density)
        start = None if guess is None else self._values(guess)
        if start is not None and start.shape != source.shape:
            raise InputError("the guess and the density have different numbers of components")
        with timers("poisson"):
            if not all(condition.homogeneous for condition in self.walls.values()):
                # The Laplacian of zeros is what the values on the walls add to the nodes beside them.
                source = source + Field(self.mesh, np.zeros(source.shape), self.walls).laplacian().values
            parts = [
                self._solve(source[..., *part], None if start is None else start[..., *part])
                for part in np.ndindex(density.components)
            ]
            values = np.stack(parts, axis=-1).reshape(source.shape) if density.components else parts[0]
        return Field(self.mesh, values, self.walls)

    def _values(self, field: Field) -> np.ndarray:
        if not isinstance(field, Field) or (
            field.mesh is not self.mesh and repr(field.mesh) != repr(self.mesh)
        ):
            found = f"one on {field.mesh}" if isinstance(field, Field) else type(field).__name__
            raise InputError(
                f"the solver needs a field on {self.mesh}, not {found}; make one with mesh.field"
            )
        return field.values

    def _solve(self, source: np.ndarray, guess: np.ndarray | None) -> np.ndarray:
        mean = self._checked_mean(source)
        if self.method == "fft":
            return self._convolution.apply(source, self._symbol)
        result = self._multigrid.solve(source - mean if self._singular else source, guess)
        self.iterations = self._multigrid.iterations
        if self._singular:
            result -= allreduce(self.mesh.comm, result.sum()) / prod(self.mesh.shape)
        return result

    def _checked_mean(self, source: np.ndarray) -> float:
        count = prod(self.mesh.shape)
        mean, square = allreduce(self.mesh.comm, _sums(source.reshape(-1))) / count
        if not np.isfinite(square):
            raise InputError("the density has values that are not finite")
        if self._singular and not self._neutralise and abs(mean) > _BALANCED * np.sqrt(square):
            raise InputError(
                f"the source is unbalanced: with the flux through the walls it sums to "
                f"{mean * count * self.mesh.cell_volume:.6g}, and no wall is Dirichlet or free, so there "
                "is no solution; balance it, pass neutralise=True to subtract its mean, or change a wall"
            )
        return float(mean)


@jit(fastmath=FAST)
def _sums(values: np.ndarray) -> tuple[float, float]:
    total = squares = 0.0
    for k in range(len(values)):
        total += values[k]
        squares += values[k] * values[k]
    return total, squares


def _choose(method: str, parities: set[int]) -> str:
    one_of("method", method, _METHODS)
    mirrors = bool(parities - {0})
    if mirrors and 0 in parities:
        raise InputError("free walls combine with periodic axes only, not with Dirichlet or Neumann ones")
    if method == "fft" and mirrors:
        raise InputError('the FFT needs periodic axes or walls="free"; otherwise use method="multigrid"')
    if method == "multigrid" and 0 in parities:
        raise InputError('multigrid cannot solve in free space; use method="fft"')
    return "multigrid" if mirrors or method == "multigrid" else "fft"
