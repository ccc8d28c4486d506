"""Diffusion by the random walk of particles that keep their strength.

Section 7.1 of Sbalzarini, "Spatiotemporal Modeling and Simulation in Biology".
"""

import numpy as np
from numpy.typing import ArrayLike

from ppmpy.domain.boundaries import Conditions
from ppmpy.domain.layers import PAST_LOWER, PAST_UPPER
from ppmpy.methods.brownian.walls import Walls
from ppmpy.operators.diffusivity import diffusivities
from ppmpy.operators.scattered.images import Images
from ppmpy.particles import Particles
from ppmpy.runtime import random
from ppmpy.runtime.checks import positive
from ppmpy.runtime.errors import InputError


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
    if values.ndim == 1:
        widths = np.sqrt(2 * dt * values)
    else:
        rates, axes = np.linalg.eigh(values)
        widths = axes * np.sqrt(2 * dt * rates.clip(0))[:, None]
    key, turns = (
        random.key(seed, "random walk", step),
        None if signed is None else np.zeros(particles.x.shape),
    )
    mirrors = Walls(box, "reflecting", dt, particles.comm)
    mirrors.step(key, particles.x, particles.ids, np.arange(len(particles)), widths, turns=turns)
    if signed is not None and turns is not None:
        # Unfolded, the two walls of an axis alternate, so a long step meets each several times.
        signs = images.sign[PAST_LOWER] ** (turns // 2) * images.sign[PAST_UPPER] ** ((turns + 1) // 2)
        signed[signs.prod(axis=1) < 0] *= -1
    particles.migrate()
