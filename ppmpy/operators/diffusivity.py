"""A diffusivity in its forms: a number or a tensor, the same everywhere or a property of the particles."""

import numpy as np
from numpy.typing import ArrayLike

from ppmpy.particles import Particles
from ppmpy.runtime.errors import InputError, collective


def diffusivities(particles: Particles, given: str | ArrayLike) -> np.ndarray:
    """Numbers of shape (n,) or tensors of shape (n, d, d), where n is 1 unless a property is named. Collective.

    A tensor may be given by its diagonal.
    """
    dimension = particles.topology.box.dimension
    particles.conform()
    with collective(particles.comm):
        values = np.asarray(particles[given] if isinstance(given, str) else [given], float)
        if values.shape[1:] == (dimension,):
            values = values[:, None] * np.eye(dimension)
        if values.shape[1:] not in ((), (dimension, dimension)):
            raise InputError(
                f"a diffusivity is a number, {dimension} of them or a {dimension} × {dimension} tensor, "
                f"not of shape {values.shape[1:]}"
            )
        for row in np.flatnonzero(~_physical(values))[:1]:
            where = f" at particle {particles.ids[row]}" if isinstance(given, str) else ""
            raise InputError(
                "a diffusivity must be finite, not negative in any direction and, as a tensor, symmetric; "
                f"it is {values[row].tolist()}{where}"
            )
    return values


def _physical(values: np.ndarray) -> np.ndarray:
    if values.ndim == 1:
        return np.isfinite(values) & (values >= 0)
    finite = np.isfinite(values).all(axis=(1, 2))
    values = np.where(finite[:, None, None], values, 0)
    slack = 1e-12 * np.abs(values).max(axis=(1, 2))
    symmetric = np.abs(values - values.swapaxes(1, 2)).max(axis=(1, 2)) <= slack
    return finite & symmetric & (np.linalg.eigvalsh(values)[:, 0] >= -slack)
