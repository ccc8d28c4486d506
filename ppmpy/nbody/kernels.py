"""Radial kernels: a user's own, and the Laplace kernel."""

import math
from collections.abc import Callable

import numpy as np

from ppmpy.nbody.blocks import Blocks, Sources
from ppmpy.nbody.laplace import pair_loop
from ppmpy.runtime.errors import InputError
from ppmpy.runtime.jit import jit
from ppmpy.runtime.rows import ranges

Radial = Callable[[np.ndarray], np.ndarray]

_PAIRS_AT_ONCE = 1 << 14  # keeps numpy's temporaries in the cache
_NAMES = ("function", "derivative", "second_derivative")


class Kernel:
    """A kernel K(r), as functions that take an array of distances, such as ``lambda r: np.exp(-r) / r``.

    With R = x - y, a charge q and a dipole p at y add q K - (p · R) K' / r to the potential at x.
    Dipoles or gradients need ``derivative``, and both together ``second_derivative``. K must be smooth
    for r > 0. Where K(0) is not finite, coincident points are left out of the sum.
    """

    #: Whether a change of scale only multiplies K and adds a constant.
    _scale_free = False

    def __init__(
        self, function: Radial, *, derivative: Radial | None = None, second_derivative: Radial | None = None
    ) -> None:
        self._functions = (function, derivative, second_derivative)
        for name, given in zip(_NAMES, self._functions, strict=True):
            if not callable(given) and (given is not None or name == "function"):
                raise InputError(f"a kernel's {name} must be a function of the distance, not {given!r}")

    def _require(self, *, dipoles: bool, gradient: bool, smoothing: float) -> None:
        """Refuse a sum that needs a derivative which was not given."""
        uses = {"dipoles": dipoles, "gradients": gradient, "smoothing": smoothing > 0}
        for order in range(1, max(dipoles + gradient, smoothing > 0) + 1):
            if self._functions[order] is None:
                wanted = " and ".join(name for name, used in uses.items() if used)
                raise InputError(f"a sum with {wanted} needs the kernel's {_NAMES[order]}; give it to Kernel")

    def _at(self, r: np.ndarray, order: int = 0) -> np.ndarray:
        function = self._functions[order]
        assert function is not None
        try:
            with np.errstate(all="ignore"):
                values = np.asarray(function(r))
            values = values if values.shape == r.shape else np.broadcast_to(values, r.shape)
        except (TypeError, ValueError) as error:
            raise InputError(
                f"the kernel's {_NAMES[order]} must map an array of distances to one of values, as np.exp does "
                f"and math.exp does not: {error}"
            ) from error
        if np.iscomplexobj(values):
            raise InputError(f"the kernel's {_NAMES[order]} is complex; sum its two parts as two kernels")
        return values

    def _matrix(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """K between the columns of ``x`` and those of ``y``."""
        return self._at(_distances(np.ascontiguousarray(x), np.ascontiguousarray(y)))

    def _add(
        self, x: np.ndarray, sources: Sources, blocks: Blocks, smoothing: float, out: np.ndarray
    ) -> None:
        """Add the blocks' potentials to ``out[0]``, and their gradients to any further rows."""
        for (start, stop), first, last in zip(
            blocks.targets, blocks.offsets[:-1], blocks.offsets[1:], strict=True
        ):
            spans = blocks.sources[first:last]
            columns = ranges(spans[:, 0], spans[:, 1] - spans[:, 0])
            for begin in range(0, len(columns), _PAIRS_AT_ONCE):
                near = sources._replace(table=sources.table.take(columns[begin : begin + _PAIRS_AT_ONCE], 1))
                step = _PAIRS_AT_ONCE // near.table.shape[1]
                for row in range(start, stop, step):
                    rows = slice(row, min(row + step, stop))
                    self._add_all(x[:, rows], near, smoothing, out[:, rows])

    def _add_all(self, x: np.ndarray, sources: Sources, smoothing: float, out: np.ndarray) -> None:
        r, gradient = _distances(np.ascontiguousarray(x), sources.x), len(out) > 1
        apart = x[:, :, None] - sources.x[:, None, :] if gradient or sources.has_dipoles else r
        value, slope, bend = self._factors(r, sources.has_dipoles + gradient, smoothing)
        radial = 0.0
        if sources.has_charges:
            out[0] += value @ sources.charges[0]
            radial = slope * sources.charges[0] if gradient else 0.0
        if sources.has_dipoles:
            along = np.einsum("aij,aj->ij", apart, sources.dipoles)
            out[0] -= np.einsum("ij,ij->i", slope, along)
            if gradient:
                radial = radial - bend * along
                out[1:] -= sources.dipoles @ slope.T
        if gradient:
            out[1:] += np.einsum("aij,ij->ai", apart, radial)

    def _factors(self, r: np.ndarray, derivatives: int, smoothing: float) -> tuple[np.ndarray, ...]:
        """K, K' / r and (K' / r)' / r, as far as they are needed."""
        outer = np.maximum(r, smoothing) if smoothing else r
        value = slope = bend = self._at(outer)
        with np.errstate(all="ignore"):
            if derivatives or smoothing:
                slope = self._at(outer, 1) / outer
            if derivatives == 2:
                bend = np.where(r < smoothing, 0.0, (self._at(outer, 2) - slope) / outer**2)
        if smoothing:
            return value + slope * (r * r - outer * outer) / 2, slope, bend
        if r.all():
            return value, slope, bend
        limits = np.zeros(3)
        if np.isfinite(self._at(limits)[0]):
            limits[:2] = self._at(limits)[0], self._at(limits, 2)[0] if derivatives == 2 else 0.0
        limits[~np.isfinite(limits)] = 0.0
        return tuple(np.where(r > 0, *pair) for pair in zip((value, slope, bend), limits, strict=True))


@jit
def _distances(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    r = np.empty((x.shape[1], y.shape[1]))
    for i in range(x.shape[1]):
        xi, yi, zi = x[0, i], x[1, i], x[-1, i]
        for j in range(y.shape[1]):
            third = (zi - y[-1, j]) ** 2 if len(x) == 3 else 0.0
            r[i, j] = math.sqrt((xi - y[0, j]) ** 2 + (yi - y[1, j]) ** 2 + third)
    return r


class _Laplace(Kernel):
    _scale_free = True

    def _require(self, *, dipoles: bool, gradient: bool, smoothing: float) -> None:
        """The compiled loop has every derivative."""

    def _add(
        self, x: np.ndarray, sources: Sources, blocks: Blocks, smoothing: float, out: np.ndarray
    ) -> None:
        loop = pair_loop(sources.dimension, sources.has_charges, sources.has_dipoles, len(out) > 1)
        loop(x, sources.table, blocks, smoothing**2, out)


#: The free-space Green's function of minus the Laplacian, by dimension.
LAPLACE: dict[int, Kernel] = {
    2: _Laplace(lambda r: np.log(r) / (-2 * np.pi)),
    3: _Laplace(lambda r: 1 / (4 * np.pi) / r),
}
