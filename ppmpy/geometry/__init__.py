"""Shapes, label images and surfaces, sampled into particles."""

from ppmpy.runtime.exports import export

__all__, __getattr__, __dir__ = export(
    __name__,
    {
        "band": ["NarrowBand"],
        "combine": ["find_overlap"],
        "image": ["LabelImage"],
        "levelset": ["LevelSet"],
        "membrane": ["Membrane"],
        "reticulum": ["Reticulum"],
        "sampling": ["sample", "sample_together"],
        "shapes": ["Ball", "Cuboid", "Cylinder"],
        "surface": ["Surface"],
    },
)
