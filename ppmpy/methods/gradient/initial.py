"""Initial data for the gradient random walk: a function's gradient as particles of equal mass."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
from numpy.typing import ArrayLike

from ppmpy.runtime.checks import finite_array, positive, whole
from ppmpy.runtime.errors import InputError

_GOLDEN = (math.sqrt(5) - 1) / 2
_EVEN_STEPS = np.array([_GOLDEN, math.sqrt(2) - 1])  # their multiples, modulo 1, cover a square evenly


@dataclass(frozen=True)
class InitialGradient:
    """A recipe for ``count`` particles, from which each rank makes only its own share.

    ``place(numbers)`` returns the positions and the vector masses of the particles with those numbers.
    The masses point up the gradient. Far away (in 1D: to the left) the function equals ``background``.
    """

    count: int
    place: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
    background: float = 0.0

    @classmethod
    def step(
        cls, position: float = 0.0, *, count: int, left: float = 0.0, right: float = 1.0
    ) -> "InitialGradient":
        """In 1D, a step from ``left`` to ``right``."""
        position, left, right = finite_array("the position and levels of a step", [position, left, right])
        return cls._patches(
            np.array([[position]]), np.zeros((1, 1, 1)), np.array([[right - left]]), count, left
        )

    @classmethod
    def ball(cls, center: ArrayLike, radius: float, *, count: int, jump: float = 1.0) -> "InitialGradient":
        """``jump`` inside an interval, a disc or a ball, and 0 outside."""
        middle = np.atleast_1d(finite_array("the center", center))
        if middle.shape not in ((1,), (2,), (3,)):
            raise InputError(f"the center must have 1 to 3 coordinates, not {center!r}")
        radius, count, dimension = positive("the radius", radius), whole("count", count), len(middle)
        count += count % 2 if dimension == 1 else 0
        area = (2, 2 * math.pi * radius, 4 * math.pi * radius**2)[dimension - 1]
        mass = finite_array("the jump", jump) * area / count

        def place(numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            share = (numbers + 0.5) / count
            angle = 2 * np.pi * (share if dimension == 2 else numbers * _GOLDEN % 1)
            outward = np.column_stack([np.cos(angle), np.sin(angle)])
            if dimension == 1:
                outward = np.sign(share - 0.5)[:, None]
            elif dimension == 3:  # a Fibonacci spiral
                outward = np.column_stack(
                    [outward * 2 * np.sqrt(share * (1 - share))[:, None], 2 * share - 1]
                )
            return middle + radius * outward, -mass * outward

        return cls(count, place)

    @classmethod
    def contours(
        cls, curves: Sequence[ArrayLike], *, count: int, jumps: ArrayLike = 1.0
    ) -> "InitialGradient":
        """In 2D, a function that rises by its jump on entering each polygon, and is 0 outside all.

        A polygon lists its corners in either direction. ``jumps`` is one number, or one per polygon.
        """
        rises = finite_array("the jumps", jumps)
        if not len(curves) or rises.shape not in ((), (len(curves),)):
            raise InputError(
                f"give one or more polygons and a jump for each, not {len(curves)} and {rises.size}"
            )
        pieces = []
        for number, (curve, rise) in enumerate(zip(curves, np.broadcast_to(rises, len(curves)), strict=True)):
            corners = finite_array(f"the corners of polygon {number}", curve)
            if corners.ndim != 2 or corners.shape[1] != 2 or len(corners) < 3:
                raise InputError(f"polygon {number} must have the shape (3 or more, 2), not {corners.shape}")
            sides = np.roll(corners, -1, axis=0) - corners
            pieces.append((corners, sides, rise * _inward(corners, sides[:, ::-1] * [1, -1])))
        corners, sides, masses = map(np.concatenate, zip(*pieces, strict=True))
        return cls._patches(corners, sides[:, None], masses, count, 0.0)

    @classmethod
    def surface(cls, triangles: ArrayLike, *, count: int, jump: float = 1.0) -> "InitialGradient":
        """In 3D, ``jump`` inside a closed surface of triangles (n, 3, 3) that all turn the same way."""
        corners = finite_array("the triangles", triangles)
        if corners.shape[1:] != (3, 3) or not len(corners):
            raise InputError(f"the triangles must have the shape (n, 3, 3), not {corners.shape}")
        sides = corners[:, 1:] - corners[:, :1]
        areas = np.cross(sides[:, 0], sides[:, 1]) / 2
        if (gap := np.linalg.norm(areas.sum(axis=0))) > 1e-6 * np.abs(areas).sum():
            raise InputError(
                f"the triangles' vector areas add up to {gap:.3g}, not 0: close the surface, "
                "and turn all triangles the same way"
            )
        masses = finite_array("the jump", jump) * _inward(corners[:, 0], areas)
        return cls._patches(corners[:, 0], sides, masses, count, 0.0, triangles=True)

    @classmethod
    def grid(
        cls, values: ArrayLike, *, origin: ArrayLike, spacing: ArrayLike, count: int
    ) -> "InitialGradient":
        """A function with ``values[i, j, k]`` at ``origin + (i, j, k) * spacing``, in 1 to 3 dimensions.

        In 2D and 3D it must level out to one value all round the grid's edge.
        """
        u = finite_array("the values", values)
        if not 1 <= u.ndim <= 3 or min(u.shape) < 2:
            raise InputError(f"the values need 1 to 3 axes of 2 or more nodes, not the shape {u.shape}")
        corner, step = finite_array("the origin", origin), finite_array("the spacing", spacing)
        if not {corner.shape, step.shape} <= {(), (u.ndim,)} or (step <= 0).any():
            raise InputError(
                f"origin and spacing must be one number or {u.ndim}, and the spacing above 0, "
                f"not {origin!r} and {spacing!r}"
            )
        edge = (
            np.concatenate([u.take([0, -1], axis).ravel() for axis in range(u.ndim)]) if u.ndim > 1 else u[:1]
        )
        if np.ptp(edge) > 0.01 * np.ptp(u):
            raise InputError(
                f"the values on the grid's edge run from {edge.min():.3g} to {edge.max():.3g}, but must be "
                "level; widen the grid, and at a wall add the mirror image"
            )
        step, cells = np.broadcast_to(step, u.ndim), np.subtract(u.shape, 1)
        masses = np.zeros((*cells, u.ndim))
        for node in product((0, 1), repeat=u.ndim):
            at_node = u[tuple(slice(k, k + size) for k, size in zip(node, cells, strict=True))]
            masses += at_node[..., None] * (2 * np.array(node) - 1)
        sloped = masses.any(axis=-1)
        masses = masses[sloped] * step.prod() / step / 2 ** (u.ndim - 1)
        sides = np.broadcast_to(np.diag(step), (len(masses), u.ndim, u.ndim))
        return cls._patches(corner + np.argwhere(sloped) * step, sides, masses, count, edge.mean())

    @classmethod
    def _patches(
        cls,
        corners: np.ndarray,
        sides: np.ndarray,
        masses: np.ndarray,
        count: int,
        background: float,
        triangles: bool = False,
    ) -> "InitialGradient":
        """Spread the particles evenly by mass over the segments, triangles or cells that ``sides`` span."""
        count, sizes = whole("count", count), np.linalg.norm(masses, axis=1)
        if not sizes.any():
            raise InputError("the initial data are level everywhere, so there is no gradient to carry")
        ends = np.r_[0, sizes.cumsum()]

        def place(numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            along = (numbers + 0.5) / count * ends[-1]
            patch = np.searchsorted(ends, along, "right") - 1
            across = (numbers[:, None] + 0.5) * _EVEN_STEPS[: sides.shape[1] - 1] % 1
            shares = np.column_stack([(along - ends[patch]) / sizes[patch], across])
            if triangles:
                shares = np.where(shares.sum(axis=1, keepdims=True) > 1, 1 - shares, shares)
            x = corners[patch] + np.einsum("ns,nsa->na", shares, sides[patch])
            return x, masses[patch] / sizes[patch, None] * (ends[-1] / count)

        return cls(count, place, float(background))


def _inward(x: np.ndarray, normals: np.ndarray) -> np.ndarray:
    """Turn the normals of a closed boundary inwards, by the sign of the volume that they enclose."""
    return -np.sign(((x - x[0]) * normals).sum()) * normals
