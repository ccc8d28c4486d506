"""Point sets, and sums over them by a formula that shares no code with ppmpy."""

import numpy as np

SHAPES = ["uniform", "clustered", "surface", "coincident"]


def cloud(shape, count, dimension, seed=0):
    """Positions, charges and dipoles."""
    random = np.random.default_rng(seed)
    x = random.random((count, dimension))
    directions = random.normal(size=x.shape)
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    if shape == "clustered":
        blob = np.arange(count) % 3
        x = x[blob] + directions * (random.pareto(2, count) * np.array([0.1, 0.01, 1e-4])[blob])[:, None]
    elif shape == "surface":
        x = directions
    elif shape == "coincident":
        x[: count // 5] = x[-1]
        x[count // 5 : count // 2] = x[random.integers(count // 2, count, count // 2 - count // 5)]
    return x, random.normal(size=count), random.normal(size=x.shape)


def laplace(targets, x, charges=None, dipoles=None, smoothing=0.0):
    """Potentials and gradients. A smoothed source is a uniform ball or disc."""
    dimension = x.shape[1]
    apart = targets[:, None] - x
    r = np.linalg.norm(apart, axis=2)
    outer = np.maximum(r, smoothing)
    counted = outer > 0
    outer[~counted] = 1
    weight = counted / (2 * (dimension - 1) * np.pi * outer**dimension)
    potential, gradient = np.zeros(len(targets)), np.zeros(targets.shape)
    if charges is not None:
        outside = outer**2 if dimension == 3 else -np.log(outer) * outer**2
        potential += (weight * (outside + (outer**2 - r**2) / 2)) @ charges
        gradient -= np.einsum("ij,ija->ia", weight * charges, apart)
    if dipoles is not None:
        along = weight * np.einsum("ija,ja->ij", apart, dipoles)
        potential += along.sum(axis=1)
        gradient += weight @ dipoles
        gradient -= np.einsum("ij,ija->ia", dimension * along * (r >= smoothing) / outer**2, apart)
    return potential, gradient


def error(found, exact):
    return np.linalg.norm(found - exact) / np.linalg.norm(exact)


def worst(found, exact):
    """The larger of two sums' relative differences, in the potential and in the gradient."""
    return max(error(found.potential, exact.potential), error(found.gradient, exact.gradient))
