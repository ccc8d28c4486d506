"""Readers of the surface and image files that laboratories save. Nothing here communicates."""

from ppmpy.geometry.files.image import Image, open_image
from ppmpy.geometry.files.stack import Label
from ppmpy.geometry.files.surfaces import is_surface_file, read_triangles

__all__ = ["Image", "Label", "is_surface_file", "open_image", "read_triangles"]
