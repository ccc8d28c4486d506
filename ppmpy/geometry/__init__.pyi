from .band import NarrowBand
from .image import LabelImage
from .levelset import LevelSet
from .membrane import Membrane
from .reticulum import Reticulum
from .sampling import sample
from .shapes import Ball, Cuboid, Cylinder
from .surface import Surface

__all__ = [
    "Ball",
    "Cuboid",
    "Cylinder",
    "LabelImage",
    "LevelSet",
    "Membrane",
    "NarrowBand",
    "Reticulum",
    "Surface",
    "sample",
]
