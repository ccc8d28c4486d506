"""Diffusion by the random walk of particles that keep their strength.

Section 7.1 of Sbalzarini, "Spatiotemporal Modeling and Simulation in Biology".
"""

import numpy as np
from numpy.typing import ArrayLike

from ppmpy.operators.diffusivity import diffusivities
from ppmpy.operators.kernel_operator import positive
from ppmpy.operators.walls import WallConditions, Walls
from ppmpy.particles import Particles
from ppmpy.runtime import random
from ppmpy.runtime.errors import InputError


def random_walk_step(
    particles: Particles,
    diffusivity: str | ArrayLike,
    dt: float,
    *,
    seed: int,
    step: int,
    walls: WallConditions = "neumann",
    strength: str = "strength",
) -> None:
    """Move each particle by a normal step of covariance 2 D dt, and migrate. Collective.

    The step depends only on ``seed``, ``step`` and the particle's id. D is a number, a tensor or its diagonal,
    or a property that holds one of those, which then belongs to the particle and not to its place.
    Closed walls reflect. A "dirichlet" wall also turns the sign of ``strength``, which is the method of images.
    """
    box, dt = particles.topology.box, positive("the step", dt)
    images = Walls(box, walls)
    images.require_zero("a random walk")
    if not (images.mirrors | box.periodic).all():
        raise InputError("a random walk cannot have an 'open' wall; make the box large enough instead")
    values = diffusivities(particles, diffusivity)
    signed = particles[strength] if (images.sign < 0).any() else None
    noise = random.normals(random.key(seed, "random walk", step), particles.ids, box.dimension)
    if values.ndim == 1:
        particles.x += np.sqrt(2 * dt * values)[:, None] * noise
    else:
        rates, axes = np.linalg.eigh(values)
        particles.x += (axes @ (np.sqrt(2 * dt * rates.clip(0)) * noise)[..., None])[..., 0]
    for axis in np.flatnonzero(~box.periodic):
        column, lower, upper = particles.x[:, axis], box.lower[axis], box.upper[axis]
        out = np.flatnonzero((column < lower) | (column > upper))
        # Unfolded, the walls alternate at every box length, so a long step meets each several times.
        folds, rest = np.divmod(column[out] - lower, box.lengths[axis])
        column[out] = np.where(folds % 2, upper - rest, lower + rest).clip(lower, upper)
        if signed is not None:
            turns = images.sign[1, axis] ** (folds // 2) * images.sign[2, axis] ** ((folds + 1) // 2)
            signed[out] = (signed[out].T * turns).T
    particles.migrate()
