"""A first look at a surface, mesh or skeleton file, for a user who has not yet said what it means."""

from os import PathLike
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ppmpy.geometry.files.contents import Label
from ppmpy.geometry.files.surfaces import read_surface, surface_format
from ppmpy.geometry.files.swc import read_swc
from ppmpy.geometry.sources.skeleton import Skeleton
from ppmpy.geometry.sources.surface import Surface


class SurfaceSurvey(NamedTuple):
    """``bounds`` (2, 3), ``volume`` and ``area`` are in the file's own unit, with all labels and holes filled.

    For a skeleton, the volume and area are sums over its cones and somas.

    Attributes:
        unit: In µm, if the file or its format states it.
        labels: Those that can be a compartment: of a Gmsh mesh with volumes, only the groups of volumes.
    """

    unit: float | None
    labels: list[Label]
    open_edges: int
    bounds: np.ndarray
    volume: float
    area: float


def survey_surface(path: str | PathLike[str]) -> SurfaceSurvey:
    """Read the whole file. It does not communicate."""
    path = Path(path)
    if surface_format(path) == "SWC":
        tree, skeleton = read_swc(path), Skeleton(path, unit=1)
        return SurfaceSurvey(
            tree.unit, tree.labels, 0, skeleton.bounds, skeleton.rough_volume, skeleton.rough_area
        )
    found = read_surface(path)
    whole = Surface(found.vertices, found.faces, name=path.name, holes="fill", parts=found.parts)
    return SurfaceSurvey(
        found.unit, list(found.labels), whole.open_edges, whole.bounds, whole.volume, whole.area
    )
