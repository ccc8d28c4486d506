"""Geometries and measurements that the tests of walls and membranes share."""

import numpy as np
import tifffile
from scipy.spatial import ConvexHull

from ppmpy.geometry import Ball, Cuboid, Cylinder, LabelImage, LevelSet, Reticulum, Surface
from ppmpy.geometry.membrane.contact import contacts_of
from ppmpy.stepping.chebyshev import Chebyshev

CENTRE = np.array([0.013, 0.021, 0.007])
AXIS = np.array([1, 2, 3]) / 14**0.5
KINDS = ["ball", "box", "cylinder", "reticulum", "surface", "image", "level set"]


def globe(radius=1.0, centre=CENTRE, count=1500):
    """Vertices and faces of a sphere through evenly spread points."""
    z, angle = (2 * np.arange(count) + 1) / count - 1, np.arange(count) * np.pi * (3 - 5**0.5)
    points = np.c_[np.sqrt(1 - z * z) * np.cos(angle), np.sqrt(1 - z * z) * np.sin(angle), z]
    return centre + radius * points, ConvexHull(points).simplices


def image(folder, inside, voxel, comm=None, **options):
    if comm is None or comm.rank == 0:
        tifffile.imwrite(folder / "mask.tif", inside.T.astype("u1"), photometric="minisblack")
    if comm is not None:
        comm.barrier()
    return LabelImage(folder / "mask.tif", voxel=voxel, **options)


def voxel_ball(radius):
    """A mask, and its centre in voxels."""
    middle = radius + 2.3
    return ((np.indices([2 * radius + 5] * 3) + 0.5 - middle) ** 2).sum(axis=0) < radius**2, middle


def specimen(kind, folder, comm=None):
    """A geometry of each kind, about 2 µm across, for a spacing of 0.125 µm."""
    if kind == "image":
        return image(folder, voxel_ball(8)[0], 0.125, comm)
    return {
        "ball": lambda: Ball(CENTRE, 1),
        "box": lambda: Cuboid((0, 0, 0), (1, 1.5, 0.8)),
        "cylinder": lambda: Cylinder(CENTRE, 2 * AXIS, 0.5),
        "reticulum": lambda: Reticulum((2.5, 2.5, 1), radius=0.3, pitch=1.1, sheets=0.5),
        "surface": lambda: Surface(*globe(count=300)),
        "level set": lambda: LevelSet.of(Ball(CENTRE, 1)) - Ball((1, 0, 0), 0.7),
    }[kind]()


def evolve(operator, values, time):
    values = np.array(values, float)
    list(Chebyshev(operator, values, [], 1e-10, time).extend(time))
    return values


def decay_rate(operator, mode, time=0.01):
    """The rate at which a mode decays, once what is not smooth in it has gone."""
    early = evolve(operator, mode, time)
    late = evolve(operator, early, time)
    return np.log((operator.sizes * mode) @ early / ((operator.sizes * mode) @ late)) / time


def by_id(comm, ids, values):
    """The values of all ranks, in the order of their ids."""
    return np.concatenate(comm.allgather(values))[np.argsort(np.concatenate(comm.allgather(ids)))]


def contact_of(wall, compartment):
    return contacts_of(wall, [compartment]).sides[0]
