from .levelset.band import NarrowBand
from .levelset.levelset import LevelSet
from .membrane.membrane import Membrane
from .sampling.sampling import sample
from .sources.base import Geometry
from .sources.drawn import Polygon
from .sources.image import LabelImage
from .sources.reticulum import Reticulum
from .sources.shapes import Ball, Cuboid, Cylinder
from .sources.skeleton import Skeleton
from .sources.surface import Surface

__all__ = [
    "Ball",
    "Cuboid",
    "Cylinder",
    "Geometry",
    "LabelImage",
    "LevelSet",
    "Membrane",
    "NarrowBand",
    "Polygon",
    "Reticulum",
    "Skeleton",
    "Surface",
    "sample",
]
