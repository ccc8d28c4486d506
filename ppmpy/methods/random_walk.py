"""Diffusion by the random walk of particles that keep their strength.

Section 7.1 of Sbalzarini, "Spatiotemporal Modeling and Simulation in Biology".
"""

import numpy as np
from numpy.typing import ArrayLike

from ppmpy.domain.boundaries import Conditions, reflect
from ppmpy.domain.layers import PAST_LOWER, PAST_UPPER
from ppmpy.operators.diffusivity import diffusivities
from ppmpy.operators.scattered.images import Images
from ppmpy.particles import Particles
from ppmpy.runtime import random
from ppmpy.runtime.checks import positive
from ppmpy.runtime.errors import InputError
from ppmpy.runtime.jit import jit


def random_walk_step(
    particles: Particles,
    diffusivity: str | ArrayLike,
    dt: float,
    *,
    seed: int,
    step: int,
    walls: Conditions = "neumann",
    strength: str = "strength",
) -> None:
    """Move each particle by a normal step of covariance 2 D dt, and migrate. Collective.

    The step depends only on ``seed``, ``step`` and the particle's id. D is a number, a tensor or its diagonal,
    or a property that holds one of those, which then belongs to the particle and not to its place.
    Closed walls reflect. A "dirichlet" wall also turns the sign of ``strength``, which is the method of images.
    """
    box, dt = particles.topology.box, positive("the step", dt)
    images = Images(box, walls, "neumann")
    images.require_zero("a random walk")
    if not all(images.mirrors.values()):
        raise InputError("a random walk cannot have a 'free' wall; make the box large enough instead")
    values = diffusivities(particles, diffusivity)
    signed = particles[strength] if (images.sign < 0).any() else None
    noise = random.normals(random.key(seed, "random walk", step), particles.ids, box.dimension)
    if values.ndim == 1:
        particles.x += np.sqrt(2 * dt * values)[:, None] * noise
    else:
        rates, axes = np.linalg.eigh(values)
        particles.x += (axes @ (np.sqrt(2 * dt * rates.clip(0)) * noise)[..., None])[..., 0]
    signs = _reflect(particles.x, box.lower, box.upper, box.periodic, images.sign)
    if signed is not None:
        signed[signs < 0] *= -1
    particles.migrate()


@jit
def _reflect(
    x: np.ndarray, lower: np.ndarray, upper: np.ndarray, periodic: np.ndarray, sign: np.ndarray
) -> np.ndarray:
    """Returns each particle's sign. Unfolded, the walls alternate, so a long step meets each several times."""
    signs = np.ones(len(x))
    for p in range(len(x)):
        for axis in range(x.shape[1]):
            if not (periodic[axis] or lower[axis] <= x[p, axis] <= upper[axis]):
                x[p, axis], turns = reflect(x[p, axis], lower[axis], upper[axis])
                signs[p] *= sign[PAST_LOWER, axis] ** (turns // 2) * sign[PAST_UPPER, axis] ** (
                    (turns + 1) // 2
                )
    return signs
