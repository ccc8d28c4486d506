"""The two-compartment problem that both programs solve: a protein leaves a nucleus, and decays in the cytosol.

In both shapes the solution depends on one coordinate, so the exact one is cheap. The "ball" is a round nucleus in a
round cell. The "slab" has a flat membrane on the voxels' faces, so that a solver that counts those has its true area.
Units are µm, s and µM.
"""

import numpy as np

VOXEL = 0.25
DIFFUSIVITY, PERMEABILITY, DECAY = 10.0, 0.05, 0.05
END, ROWS = 30.0, 10
CYTOSOL, NUCLEUS = 1, 2
#: How far the nucleus and the cell reach, from the centre or from the top, in voxels.
SHAPES = {"ball": (12, 29), "slab": (12, 48)}


def labels(shape):
    inner, outer = SHAPES[shape]
    if shape == "ball":
        distance = np.linalg.norm(np.indices((2 * outer + 2,) * 3) - outer - 0.5, axis=0)
    else:
        # The cytosol comes first, or Spatial Model Editor leaves out the flux through the membrane.
        distance = outer - 0.5 - np.indices((outer,) * 3)[0]
    return np.select([distance < inner, distance < outer], [NUCLEUS, CYTOSOL]).astype(np.uint8)


def exact(shape, cells_per_voxel=10):
    """The share of the protein in the cytosol and in the nucleus at each row, by finite volumes in one dimension."""
    from scipy.linalg import expm

    inner, outer = (cells_per_voxel * one for one in SHAPES[shape])
    width, power = VOXEL / cells_per_voxel, 2 * (shape == "ball")
    faces = width * np.arange(outer + 1)
    volumes, is_nucleus = np.diff(faces ** (power + 1)) / (power + 1), np.arange(outer) < inner
    resistances = width / DIFFUSIVITY + (np.arange(1, outer) == inner) / PERMEABILITY
    differences = np.diff(np.eye(outer), axis=0)
    exchange = differences.T * (faces[1:-1] ** power / resistances) @ differences
    step = expm(-END / ROWS * (exchange / volumes + np.diag(DECAY * ~is_nucleus)))
    amounts = [volumes * is_nucleus / volumes[is_nucleus].sum()]
    for _ in range(ROWS):
        amounts.append(step @ amounts[-1])
    return np.array([~is_nucleus, is_nucleus]) @ np.transpose(amounts)


def error(curves, shape):
    """The largest of either compartment's share of the protein, beside its peak."""
    shares, truth = np.array(curves) / curves[1][0], exact(shape)
    return float((np.abs(shares - truth).max(axis=1) / truth.max(axis=1)).max())
