"""Checking what a user hands to a sum or a query."""

import numpy as np
from numpy.typing import ArrayLike

from ppmpy.nbody.blocks import Sources
from ppmpy.particles import Particles
from ppmpy.runtime.checks import real_array
from ppmpy.runtime.errors import InputError
from ppmpy.runtime.mpi import MPI, Comm, allreduce, world

Points = Particles | ArrayLike
Strengths = str | ArrayLike | None


def communicator(sources: Points, targets: Points | None, comm: Comm | None) -> Comm:
    """The particles' communicator, or for plain arrays ``comm``."""
    given = [points.comm for points in (sources, targets) if isinstance(points, Particles)]
    given += [] if comm is None else [comm]
    if any(other != given[0] for other in given):
        raise InputError("the sources, the targets and comm= must all be on one communicator")
    return world(given[0] if given else None)


def agree(comm: Comm, numbers: list[float]) -> None:
    """Refuse a call whose form differs between ranks, since their messages would not match. Collective."""
    most, least = allreduce(comm, np.outer([1.0, -1.0], numbers), MPI.MAX)
    if (most != -least).any():
        raise InputError(
            "the dimension, the options and which arguments are given must be the same on all ranks; "
            "a rank without points gives arrays of length 0"
        )


def positions(points: Points, name: str, dimensions: tuple[int, ...] = (2, 3)) -> np.ndarray:
    """Finite positions, with one row per axis."""
    x = real_array(f"the {name}", points.x if isinstance(points, Particles) else points)
    if x.ndim != 2 or x.shape[1] not in dimensions:
        shapes = " or ".join(f"(n, {dimension})" for dimension in dimensions)
        raise InputError(f"the {name} must have the shape {shapes}, not {x.shape}")
    return np.ascontiguousarray(_finite(x, points, f"position among the {name}").T)


def source_table(sources: Points, charges: Strengths, dipoles: Strengths) -> Sources:
    x = positions(sources, "sources")
    if charges is None and dipoles is None:
        raise InputError("the sources have no strength; give charges, dipoles or both")
    rows = [x]
    if charges is not None:
        rows.append(_strengths(sources, charges, "charge", x.shape[1:]))
    if dipoles is not None:
        rows.append(_strengths(sources, dipoles, "dipole", x.shape[::-1]).T)
    return Sources(np.ascontiguousarray(np.vstack(rows)), len(x), charges is not None, dipoles is not None)


def _strengths(sources: Points, given: str | ArrayLike, name: str, shape: tuple[int, ...]) -> np.ndarray:
    if isinstance(given, str):
        if not isinstance(sources, Particles):
            raise InputError(
                f"{given!r} names a property, but the sources are an array; give the {name}s too"
            )
        given = sources[given]
    values = real_array(f"the {name}s", given)
    if values.shape not in (shape, shape[1:]):
        raise InputError(f"the {name}s must have the shape {shape}, or be one for all, not {values.shape}")
    return _finite(np.broadcast_to(values, shape), sources, name)


def _finite(values: np.ndarray, points: Points, name: str) -> np.ndarray:
    if not np.isfinite(values).all():
        row = np.argwhere(~np.isfinite(values))[0, 0]
        place = f"particle {points.ids[row]}" if isinstance(points, Particles) else f"row {row}"
        raise InputError(f"{place} has a {name} that is not finite: {values[row].tolist()}")
    return values
