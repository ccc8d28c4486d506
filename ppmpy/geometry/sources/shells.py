"""From a soup of triangles to closed shells that face outwards."""

import math

import numpy as np

from ppmpy.geometry.components import component_roots
from ppmpy.runtime.errors import InputError
from ppmpy.runtime.jit import jit

_WELD = 1e-6  # of the surface's size: how far apart the two sides of a seam may be
_PROBES = 7


def close_shells(vertices: np.ndarray, faces: np.ndarray, name: str) -> tuple[np.ndarray, np.ndarray, int]:
    """Merge equal vertices, refuse holes, and turn every triangle to face out of the enclosed space.

    Returns the vertices, the faces and the number of bodies. A shell inside a body bounds a cavity.
    """
    vertices, faces = _merge(vertices, faces, vertices)
    if len(_open_edges(faces)):
        size = np.ptp(vertices, axis=0).max()
        vertices, faces = _merge(
            vertices, faces, np.round((vertices - vertices.min(axis=0)) / (_WELD * size))
        )
    if len(holes := _open_edges(faces)):
        x, y, z = vertices[holes[0]].mean(axis=0)
        raise InputError(
            f"{name} is not closed: {len(holes)} open edges, one near ({x:.4g}, {y:.4g}, {z:.4g}) um; "
            "fill the hole in a mesh editor, or use the label image"
        )
    if not len(faces):
        raise InputError(f"{name} encloses no volume: none of its triangles has an area")
    faces, shell = _orient_alike(faces, name)
    corners = vertices[faces] - vertices[:1]
    volumes = np.bincount(shell, np.linalg.det(corners)) / 6
    solid = np.abs(volumes) > 1e-12 * np.abs(volumes).sum()
    if not solid.any() or np.abs(volumes).sum() < 1e-15 * np.ptp(vertices, axis=0).max() ** 3:
        raise InputError(f"{name} encloses no volume")
    cavity = _depths(corners, shell, np.abs(volumes)) % 2 == 1
    inverted = ((volumes < 0) != cavity)[shell]
    faces[inverted] = faces[inverted, ::-1]
    return vertices, faces[solid[shell]], int((solid & ~cavity).sum())


def _merge(vertices: np.ndarray, faces: np.ndarray, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    order = np.lexsort(places.T)
    new = np.r_[True, (np.diff(places[order], axis=0) != 0).any(axis=1)]
    number = np.empty(len(order), np.int64)
    number[order] = new.cumsum() - 1
    faces = number[faces]
    faces = faces[(faces != np.roll(faces, 1, axis=1)).all(axis=1)]
    used, faces = np.unique(faces, return_inverse=True)
    return vertices[order[new][used]], faces.reshape(-1, 3)


def _half_edges(faces: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For side ``3 * face + corner``: a key that both directions of its edge share, and its direction, ±1."""
    tail, head = faces.ravel(), np.roll(faces, -1, axis=1).ravel()
    return np.minimum(tail, head) << 32 | np.maximum(tail, head), np.where(tail < head, 1, -1)


def _open_edges(faces: np.ndarray) -> np.ndarray:
    keys, counts = np.unique(_half_edges(faces)[0], return_counts=True)
    return np.c_[keys >> 32, keys & 0xFFFFFFFF][counts % 2 == 1]


def _orient_alike(faces: np.ndarray, name: str) -> tuple[np.ndarray, np.ndarray]:
    """Make neighbouring triangles agree on their side, and number the shells."""
    keys, direction = _half_edges(faces)
    _, edge, counts = np.unique(keys, return_inverse=True, return_counts=True)
    sides = np.argsort(edge, kind="stable")
    pairs = sides[counts[edge[sides]] == 2].reshape(-1, 2)
    # Node 2f is face f as it is, and 2f + 1 is its mirror image; nodes that agree across an edge are joined.
    clash = direction[pairs[:, 0]] == direction[pairs[:, 1]]
    one, other = 2 * (pairs[:, 0] // 3), 2 * (pairs[:, 1] // 3) + clash
    group = component_roots(2 * len(faces), [(one, other), (one ^ 1, other ^ 1)])
    patch, flip = group[::2] // 2, group[::2] % 2 == 1
    flip ^= (2 * np.bincount(patch, flip) > np.bincount(patch))[patch]  # most triangles keep their side
    direction = direction * np.where(flip, -1, 1).repeat(3)
    if np.bincount(edge, direction).any():
        raise InputError(
            f"{name} has no consistent inside and outside; recompute its normals in a mesh editor"
        )

    # Where more than two triangles share an edge, patches that are not closed alone belong together.
    crowded = sides[counts[edge[sides]] > 2]
    meetings, meeting = np.unique(np.c_[edge[crowded], patch[crowded // 3]], axis=0, return_inverse=True)
    loose = meetings[np.bincount(meeting.ravel(), direction[crowded]) != 0]
    same_edge = loose[1:, 0] == loose[:-1, 0]
    shell = component_roots(len(faces), [(loose[1:, 1][same_edge], loose[:-1, 1][same_edge])])[patch]
    return np.where(flip[:, None], faces[:, ::-1], faces), np.unique(shell, return_inverse=True)[1]


def _depths(corners: np.ndarray, shell: np.ndarray, volumes: np.ndarray) -> np.ndarray:
    """How many other shells enclose each one. A shell that only overlaps another is not inside it."""
    members = np.split(corners[np.argsort(shell, kind="stable")], np.bincount(shell).cumsum()[:-1])
    lower = np.array([triangles.min(axis=(0, 1)) for triangles in members])
    upper = np.array([triangles.max(axis=(0, 1)) for triangles in members])
    depths = np.zeros(len(members), int)
    for inner, triangles in enumerate(members):
        around = (lower <= lower[inner]).all(1) & (upper >= upper[inner]).all(1) & (volumes > volumes[inner])
        middles = triangles.mean(axis=1)
        chosen = np.r_[
            middles.argmin(0), middles.argmax(0), np.linspace(0, len(middles) - 1, _PROBES, dtype=int)
        ]
        for outer in np.flatnonzero(around):
            depths[inner] += all(abs(_winding(members[outer], probe)) > 0.25 for probe in middles[chosen])
    return depths


@jit
def _winding(corners: np.ndarray, point: np.ndarray) -> float:
    """The solid angle of the triangles seen from a point, over 4π (Van Oosterom and Strackee's formula)."""
    total = 0.0
    for t in corners:
        ax, ay, az = t[0, 0] - point[0], t[0, 1] - point[1], t[0, 2] - point[2]
        bx, by, bz = t[1, 0] - point[0], t[1, 1] - point[1], t[1, 2] - point[2]
        cx, cy, cz = t[2, 0] - point[0], t[2, 1] - point[1], t[2, 2] - point[2]
        a, b = math.sqrt(ax * ax + ay * ay + az * az), math.sqrt(bx * bx + by * by + bz * bz)
        c = math.sqrt(cx * cx + cy * cy + cz * cz)
        triple = ax * (by * cz - bz * cy) + ay * (bz * cx - bx * cz) + az * (bx * cy - by * cx)
        ab, bc, ca = ax * bx + ay * by + az * bz, bx * cx + by * cy + bz * cz, cx * ax + cy * ay + cz * az
        total += math.atan2(triple, a * b * c + ab * c + bc * a + ca * b)
    return total / (2 * math.pi)
