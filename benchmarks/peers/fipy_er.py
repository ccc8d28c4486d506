"""FRAP by FiPy on the voxels in an .npz file: a mesh of only those cells, and implicit steps."""

import json
import sys
import time

import numpy as np
from fipy import CellVariable, DiffusionTerm, TransientTerm
from fipy.meshes.mesh import Mesh
from fipy.solvers.scipy import LinearPCGSolver

STEPS_PER_RECORD = 4  # few, since the error of whole voxels outweighs that of the steps


def voxel_mesh(cells, spacing):
    shape = cells.max(axis=0) + 2
    quads = []
    for axis in range(3):
        along, a, b = np.roll(np.eye(3, dtype=int), -axis, axis=0)
        for side in (0, 1):
            corners = cells[:, None] + side * along + np.array([0 * a, a, a + b, b])
            quads.append(np.ravel_multi_index(corners.reshape(-1, 3).T, shape).reshape(-1, 4))
    faces, cell_faces = np.unique(np.concatenate(quads), axis=0, return_inverse=True)
    vertices, faces = np.unique(faces, return_inverse=True)
    positions = np.array(np.unravel_index(vertices, shape)) * spacing
    return Mesh(positions, faces.reshape(-1, 4).T, cell_faces.reshape(6, -1))


given = np.load(sys.argv[1])
spot, times = given["spot"], given["times"]
u = CellVariable(mesh=voxel_mesh(given["cells"], 1.0), value=1 - spot)  # lengths in voxels
equation = TransientTerm() == DiffusionTerm(coeff=float(given["diffusivity"] / given["spacing"] ** 2))
solver = LinearPCGSolver(tolerance=1e-5, iterations=10_000)
curve, start = [], time.perf_counter()
for interval in np.diff(times, prepend=0):
    for _ in range(STEPS_PER_RECORD):
        equation.solve(var=u, dt=interval / STEPS_PER_RECORD, solver=solver)
    curve.append(float(u.value @ spot / spot.sum()))
print(json.dumps({"seconds": time.perf_counter() - start, "curve": curve}))
