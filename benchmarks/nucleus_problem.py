"""The two-compartment problem that both programs solve: a protein leaves a nucleus, and decays in the cytosol.

The nucleus is a box of whole voxels, so that both programs see the same membrane area. Units are µm, s and µM.
"""

import numpy as np

VOXELS, VOXEL = 48, 0.25
DIFFUSIVITY, PERMEABILITY, DECAY = 10.0, 0.05, 0.05
END, ROWS = 30.0, 10
CYTOSOL, NUCLEUS = 1, 2


def labels():
    image = np.full((VOXELS,) * 3, CYTOSOL, np.uint8)
    image[8:28, 12:32, 16:36] = NUCLEUS
    return image
