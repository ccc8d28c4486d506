"""From the voxels of an image to walls: the parts of `ppmpy.geometry.sources.image.LabelImage`."""
