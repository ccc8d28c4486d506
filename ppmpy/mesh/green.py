"""The symbol of 1 / (-laplace + screening^2), where each axis is periodic or open to free space.

The Green's function is the integral over t of exp(-screening^2 t) times the heat kernel. The part with
t < tau has a short range, and its transform is known. The rest is smooth on the mesh, so it can be sampled,
and it is a product over the axes, so that 1D transforms do. The result has spectral accuracy.
"""

from collections.abc import Sequence

import numpy as np

from ppmpy.mesh.fourier import Symbol, wavenumbers

_DECAY = 28.0  # what is neglected is below exp(-28), or 1e-12


def _split(spacing: np.ndarray, free: np.ndarray) -> float:
    """tau: the heat kernel that far on has nothing left at the shortest wavelength."""
    return _DECAY * (spacing[free].max(initial=0) / np.pi) ** 2


def padded_shape(shape: Sequence[int], spacing: np.ndarray, free: np.ndarray) -> list[int]:
    """Twice the nodes along a free axis, or more, so that no image comes within the short range."""
    from scipy.fft import next_fast_len

    reach = np.sqrt(4 * _DECAY * _split(spacing, free)) / spacing
    return [
        next_fast_len(n + max(n, int(reach[a]) + 1), real=True) if free[a] else n for a, n in enumerate(shape)
    ]


def green_symbol(padded: Sequence[int], spacing: np.ndarray, free: np.ndarray, screening: float) -> Symbol:
    """The symbol on the padded mesh. With no free axis and no screening, the mean is dropped."""
    squares = [wavenumbers(n, h) ** 2 for n, h in zip(padded, spacing, strict=True)]
    tau = _split(spacing, free)
    smooth = _SmoothPart(padded, spacing, free, screening) if free.any() else None

    def symbol(modes: Sequence[np.ndarray]) -> np.ndarray:
        rate = sum(
            (square[mode] for square, mode in zip(squares, modes, strict=True)), np.float64(screening**2)
        )
        short = -np.expm1(-rate * tau) if smooth else 1.0
        values = np.divide(short, rate, out=np.full(rate.shape, tau), where=rate > 0)
        return values + smooth(modes) if smooth else values

    return symbol


class _SmoothPart:
    def __init__(
        self, padded: Sequence[int], spacing: np.ndarray, free: np.ndarray, screening: float
    ) -> None:
        tau, opened = _split(spacing, free), int(free.sum())
        longest = (spacing * padded).max() ** 2 * np.exp(2 * _DECAY / opened)
        t, weights = _quadrature(tau, _DECAY / screening**2 if screening else longest)
        weights = weights * np.exp(-(screening**2) * t) * (4 * np.pi * t) ** (-opened / 2)
        at_origin = weights.sum() if screening else _at_origin(opened, tau)
        self._factors, log_mean = [], np.zeros(len(t))
        for n, h, is_free in zip(padded, spacing, free, strict=True):
            if is_free:
                # The Gaussian less 1, which keeps its digits where t is large.
                dip = np.expm1(-((np.fft.fftfreq(n, 1 / n) * h) ** 2) / (4 * t[:, None]))
                factor = h * np.fft.fft(dip).real
                factor[:, 0] += h * n
                log_mean += np.log1p(dip.mean(axis=1))
            else:
                factor = np.exp(-(wavenumbers(n, h) ** 2) * t[:, None])
            self._factors.append(factor)
        self._factors[0] = self._factors[0] * weights[:, None]
        # The integral for the mean diverges in 1D and 2D; its difference from the origin's does not.
        self._mean = (spacing * padded)[free].prod() * (at_origin + weights @ np.expm1(log_mean))

    def __call__(self, modes: Sequence[np.ndarray]) -> np.ndarray:
        across = np.ones((len(self._factors[0]), 1))
        for factor, mode in zip(self._factors[1:], modes[1:], strict=True):
            across = across * factor[:, mode]
        values = self._factors[0].T @ across
        values[sum(modes) == 0] = self._mean
        return values


def _quadrature(first: float, last: float) -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Legendre points and weights on panels of unit width in log t."""
    points, weights = np.polynomial.legendre.leggauss(8)
    panels = np.arange(max(np.log(last / first), 1))[:, None]
    t = first * np.exp(panels + (points + 1) / 2)
    return t.ravel(), (t * weights / 2).ravel()


def _at_origin(dimension: int, tau: float) -> float:
    """The smooth part at r = 0, for the Green's functions -|x| / 2, -log(r) / (2 pi) and 1 / (4 pi r)."""
    if dimension == 1:
        return -np.sqrt(tau / np.pi)
    if dimension == 2:
        return (np.euler_gamma - np.log(4 * tau)) / (4 * np.pi)
    return 1 / (4 * np.pi * np.sqrt(np.pi * tau))
