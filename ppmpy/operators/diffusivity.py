"""A diffusivity in its forms: a number or a tensor, the same everywhere or a property of the particles."""

import numpy as np
from numpy.typing import ArrayLike

from ppmpy.particles import Particles
from ppmpy.runtime.errors import InputError
from ppmpy.runtime.mpi import collective


def diffusivities(particles: Particles, given: str | ArrayLike) -> np.ndarray:
    """Numbers of shape (n,) or tensors of shape (n, d, d), where n is 1 unless a property is named. Collective.

    A tensor may be given by its diagonal.
    """
    dimension = particles.topology.box.dimension
    particles.agree_on_properties()
    with collective(particles.comm):
        values = np.asarray(particles[given] if isinstance(given, str) else [given], float)
        if values.shape[1:] == (dimension,):
            values = values[:, None] * np.eye(dimension)
        if values.shape[1:] not in ((), (dimension, dimension)):
            raise InputError(
                f"a diffusivity is a number, {dimension} of them or a {dimension} × {dimension} tensor, "
                f"not of shape {values.shape[1:]}"
            )
        _check(values, particles.x if isinstance(given, str) else None)
    return values


def per_particle(particles: Particles, given: ArrayLike) -> np.ndarray:
    """A number or a 3 × 3 tensor for each owned particle, from those or from one for all. Collective."""
    with collective(particles.comm):
        values, count = np.asarray(given, float), len(particles)
        if values.shape not in ((), (count,), (3, 3), (count, 3, 3)):
            raise InputError(
                f"a diffusivity is a number or a 3 x 3 tensor, or one for each of the {count} particles, "
                f"not an array of shape {values.shape}"
            )
        own = values.ndim % 2
        _check(values if own else values[None], particles.x if own else None)
    return np.broadcast_to(values, (count, 3, 3) if values.ndim > 1 else count).copy()


def _check(values: np.ndarray, x: np.ndarray | None) -> None:
    """Refuse the first of the numbers or tensors that is no diffusivity, with its place among ``x``."""
    tensors = values if values.ndim > 1 else values[:, None, None]
    fault, bad = "is not finite", ~np.isfinite(tensors).all(axis=(1, 2))
    if not bad.any():
        slack = 1e-9 * np.abs(tensors).max(axis=(1, 2))
        fault, bad = "is not symmetric", np.abs(tensors - tensors.swapaxes(1, 2)).max(axis=(1, 2)) > slack
    if not bad.any():
        fault = "has a negative eigenvalue" if values.ndim > 1 else "is negative"
        bad = (np.linalg.eigvalsh(tensors)[:, 0] if values.ndim > 1 else values) < -slack
    if bad.any():
        place = "" if x is None else f" at {x[bad.argmax()].round(6).tolist()}"
        raise InputError(f"the diffusivity {values[bad.argmax()].tolist()}{place} {fault}")
