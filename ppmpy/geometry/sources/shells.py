"""From a soup of triangles to closed shells, within each of which all triangles face the same way."""

import numpy as np

from ppmpy.geometry.components import component_roots
from ppmpy.geometry.vectors import unit
from ppmpy.runtime.errors import InputError

_WELD = 1e-6  # of the surface's size: how far apart the two sides of a seam may be
_SAME_ANGLE = 1e-3  # radians, between triangles at one edge that lie on each other
_ASKEW = np.array([0.5377, 0.8339, -0.1249])  # a direction that no edge is likely to have


def weld(vertices: np.ndarray, faces: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Merge equal vertices. Where edges stay open, close seams and drop stray copies of triangles.

    A fourth column of ``vertices`` keeps apart those that differ in it. Also returns the open edges.
    """
    vertices, faces = _merge(vertices, faces, vertices)
    if len(gaps := _open_edges(faces)):
        points = vertices[:, :3] - vertices[:, :3].min(axis=0)
        vertices, faces = _merge(
            vertices, faces, np.c_[np.round(points / (_WELD * points.max())), vertices[:, 3:]]
        )
        gaps = _open_edges(faces)
    if len(gaps):
        once = faces[np.sort(np.unique(np.sort(faces, axis=1), axis=0, return_index=True)[1])]
        if len(fewer := _open_edges(once)) < len(gaps):
            faces, gaps = once, fewer
    return vertices, faces, gaps


def rims(faces: np.ndarray) -> list[list[int]]:
    """The vertices around each hole, in the order of a polygon that closes it."""
    keys, edge, direction, *_ = _patches(faces)
    surplus = np.bincount(edge, direction).astype(int)
    following: dict[int, list[int]] = {}
    for key, count in zip(keys[surplus != 0].tolist(), surplus[surplus != 0].tolist(), strict=True):
        tail, head = divmod(key, 1 << 32)[:: -1 if count > 0 else 1]
        following.setdefault(tail, []).extend([head] * abs(count))
    found = []
    for start in following:
        path, places = [start], {start: 0}
        while following[path[-1]]:
            if (vertex := following[path[-1]].pop()) in places:  # Holes that share a vertex are cut apart.
                found.append(path[places[vertex] :])
                while path[-1] != vertex:
                    del places[path.pop()]
            else:
                places[vertex] = len(path)
                path.append(vertex)
    return found


def orient_alike(faces: np.ndarray) -> np.ndarray:
    """Make neighbouring triangles agree on their side."""
    return np.where(_patches(faces)[4][:, None], faces[:, ::-1], faces)


def find_shells(vertices: np.ndarray, faces: np.ndarray, name: str) -> tuple[np.ndarray, np.ndarray]:
    """The faces of a closed surface, oriented alike, and the number of each one's shell."""
    keys, edge, direction, patch, flip = _patches(faces)
    if np.bincount(edge, direction).any():
        raise InputError(
            f"{name} has no consistent inside and outside; recompute its normals in a mesh editor"
        )
    # Where more than two triangles share an edge, patches that are not closed alone need a partner.
    sides = np.flatnonzero(np.bincount(edge)[edge] > 2)
    meeting = np.unique(edge[sides] << 32 | patch[sides // 3], return_inverse=True)[1]
    sides = sides[np.bincount(meeting, direction[sides])[meeting] != 0]
    if len(sides):
        tail, head = (vertices[end] for end in np.divmod(keys[edge[sides]], 1 << 32))
        axis, wing = unit(head - tail), vertices[faces[sides // 3, (sides + 2) % 3]] - tail
        across = np.cross(axis, _ASKEW)
        angle = np.arctan2((wing * np.cross(axis, across)).sum(axis=1), (wing * across).sum(axis=1))
        hinge = _runs(faces)[sides // 3] << 32 | edge[sides]
        partners = _partners(hinge, angle, -direction[sides], patch[sides // 3])
        patch = component_roots(len(faces), [partners])[patch]
    return np.where(flip[:, None], faces[:, ::-1], faces), np.unique(patch, return_inverse=True)[1]


def _runs(faces: np.ndarray) -> np.ndarray:
    """Number the runs of faces that are closed as they are stored, since files list one body after another.

    Each side adds a random number and its opposite takes it away, so a run ends where the sum is back at 0.
    """
    tail, head = np.random.default_rng(0).integers(-(2**63), 2**63, (2, faces.max() + 1))[:, faces]
    sums = (tail * np.roll(head, 1, axis=1) - head * np.roll(tail, 1, axis=1)).sum(axis=1).cumsum()
    return np.r_[0, sums[:-1] == 0].cumsum()


def _partners(
    edge: np.ndarray, angle: np.ndarray, step: np.ndarray, patch: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Pair patches like brackets: on the way round an edge, one enters a body (``step`` 1) and one leaves it.

    Among those that lie on each other, leaving comes first, so that touching bodies stay apart, and copies
    are nested by their number, so that they are paired alike at all of their edges.
    """
    order = np.lexsort((angle, edge))
    edge, angle, step, patch = edge[order], angle[order], step[order], patch[order]
    layer = np.r_[0, (np.diff(edge) != 0) | (np.diff(angle) > _SAME_ANGLE)].cumsum()
    order = np.lexsort((step * patch, step, layer))
    step, patch = step[order], patch[order]
    depth = step.cumsum() + (step < 0)
    order = np.lexsort((depth, edge))
    step, patch, depth = step[order], patch[order], depth[order]
    starts = np.flatnonzero(np.r_[True, (np.diff(edge) != 0) | (np.diff(depth) != 0)])
    after = np.arange(1, len(edge) + 1)
    after[np.r_[starts[1:], len(edge)] - 1] = starts
    return patch[step > 0], patch[after[step > 0]]


def _merge(vertices: np.ndarray, faces: np.ndarray, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    order = np.lexsort(places.T)
    new = np.r_[True, (np.diff(places[order], axis=0) != 0).any(axis=1)]
    number = np.empty(len(order), np.int64)
    number[order] = new.cumsum() - 1
    faces = number[faces]
    faces = faces[(faces != np.roll(faces, 1, axis=1)).all(axis=1)]
    used = np.bincount(faces.ravel(), minlength=np.count_nonzero(new)) > 0
    return vertices[order[new][used]], (used.cumsum() - 1)[faces]


def _half_edges(faces: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For side ``3 * face + corner``: a key that both directions of its edge share, and its direction, ±1."""
    tail, head = faces.ravel(), np.roll(faces, -1, axis=1).ravel()
    return np.minimum(tail, head) << 32 | np.maximum(tail, head), np.where(tail < head, 1, -1)


def _open_edges(faces: np.ndarray) -> np.ndarray:
    keys, counts = np.unique(_half_edges(faces)[0], return_counts=True)
    return np.c_[keys >> 32, keys & 0xFFFFFFFF][counts % 2 == 1]


def _patches(faces: np.ndarray) -> tuple[np.ndarray, ...]:
    """Join triangles across the edges that only two share, and find those that must flip to agree.

    Returns the edges' keys, each side's edge and direction after the flips, and each face's patch and flip.
    """
    keys, direction = _half_edges(faces)
    keys, edge, counts = np.unique(keys, return_inverse=True, return_counts=True)
    sides = np.argsort(edge, kind="stable")
    pairs = sides[counts[edge[sides]] == 2].reshape(-1, 2)
    # Node 2f is face f as it is, and 2f + 1 is its mirror image; nodes that agree across an edge are joined.
    clash = direction[pairs[:, 0]] == direction[pairs[:, 1]]
    one, other = 2 * (pairs[:, 0] // 3), 2 * (pairs[:, 1] // 3) + clash
    group = component_roots(2 * len(faces), [(one, other), (one ^ 1, other ^ 1)])
    patch, flip = group[::2] // 2, group[::2] % 2 == 1
    flip ^= (2 * np.bincount(patch, flip) > np.bincount(patch))[patch]  # most triangles keep their side
    return keys, edge, direction * np.where(flip, -1, 1).repeat(3), patch, flip
