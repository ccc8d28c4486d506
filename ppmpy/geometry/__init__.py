"""Shapes, label images and surfaces, sampled into particles."""

from ppmpy.runtime.exports import export

__all__, __getattr__, __dir__ = export(
    __name__,
    {
        "image": ["LabelImage"],
        "reticulum": ["Reticulum"],
        "sampling": ["sample"],
        "shapes": ["Ball", "Cuboid", "Cylinder"],
        "surface": ["Surface"],
    },
)
