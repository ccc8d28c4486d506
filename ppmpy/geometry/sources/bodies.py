"""From closed shells to the wall of the space that they enclose: bodies, their cavities, and their union."""

import math

import numpy as np

from ppmpy.geometry.components import component_roots
from ppmpy.geometry.edition import keeps_fault
from ppmpy.geometry.sources.union import Mesh, reaches_wall, unite
from ppmpy.geometry.vectors import triangle_normals, unit
from ppmpy.runtime.errors import InputError
from ppmpy.runtime.jit import jit

_ROUNDING = 1e-6  # of the largest coordinate: how far apart a file may put walls that touch
_PROBES = 7


def enclosed(
    vertices: np.ndarray, faces: np.ndarray, shell: np.ndarray, part: np.ndarray, name: str
) -> tuple[np.ndarray, np.ndarray, int, float]:
    """The vertices and outward faces of the wall, the number of bodies, and the area that was buried.

    A shell inside a body of the same ``part`` bounds a cavity. Shells that overlap no other keep their triangles.
    """
    size = np.ptp(vertices, axis=0).max()
    gap = min(_ROUNDING * np.abs(vertices).max(), 100 * _ROUNDING * size)
    rows = np.split(np.argsort(shell, kind="stable"), np.bincount(shell).cumsum()[:-1])
    corners = vertices[faces] - vertices[:1]
    normals = triangle_normals(corners)
    volumes = np.bincount(shell, np.einsum("ij,ij->i", normals, corners[:, 0])) / 6
    areas = np.bincount(shell, np.sqrt(np.einsum("ij,ij->i", normals, normals))) / 2
    solid = np.abs(volumes) > np.maximum(1e-12 * np.abs(volumes).sum(), 0.1 * gap * areas)
    if not solid.any():
        raise InputError(f"{name} encloses no volume")
    kept, rows, volumes = solid[shell], [rows[one] for one in np.flatnonzero(solid)], volumes[solid]

    def outwards(one: int) -> Mesh:
        return vertices, faces[rows[one], :: 1 if volumes[one] > 0 else -1]

    members, parts = [corners[one] for one in rows], part[[one[0] for one in rows]]
    close, inside = _relations(members, volumes, gap)
    cavity, cavities = np.zeros(len(rows), bool), {}
    for inner in np.argsort(-np.abs(volumes), kind="stable").tolist():
        around = [
            outer
            for outer in inside[inner]
            if parts[outer] == parts[inner]
            # A shell that reaches the wall around it is a cavity only if it faces the other way.
            and not (
                (min(inner, outer), max(inner, outer)) in close
                and volumes[inner] * volumes[outer] > 0
                and reaches_wall(outwards(inner), outwards(outer), gap, name)
            )
        ]
        cavity[inner] = bool(around) and not cavity[min(around, key=lambda one: abs(volumes[one]))]
        if cavity[inner]:
            cavities[inner] = [outer for outer in around if not cavity[outer]]
        close |= {(inner, outer) for outer in inside[inner] if outer not in around}
    wall = faces.copy()
    for one in np.flatnonzero((volumes < 0) != cavity).tolist():
        wall[rows[one]] = faces[rows[one], ::-1]

    bodies, buried, points, united = int((~cavity).sum()), 0.0, [vertices], []
    close |= {(one, outer) for one in cavities if len(cavities[one]) > 1 for outer in cavities[one]}
    links = np.array([*close, *((one, outer) for one in cavities for outer in cavities[one])], int).reshape(
        -1, 2
    )
    group = component_roots(len(rows), [(links[:, 0], links[:, 1])])
    for root in np.unique(group[links[: len(close), 0]]):
        shells = np.flatnonzero(group == root).tolist()
        hollows: dict[int, list[int]] = {one: [] for one in shells if not cavity[one]}
        for one in shells:
            for outer in cavities.get(one, []):
                hollows[outer].append(one)
        found = unite({one: outwards(one) for one in shells}, hollows, gap, name)
        if found and not keeps_fault("faces that are buried in another body count as wall", mended_in=2):
            kept[np.concatenate([rows[one] for one in shells])] = False
            united.append(found.faces + sum(map(len, points)))
            points.append(found.vertices)
            bodies, buried = bodies + found.bodies - len(hollows), buried + found.buried
    if not united:
        return vertices, wall[kept], bodies, 0.0
    used, wall = np.unique(np.concatenate([wall[kept], *united]), return_inverse=True)
    return np.concatenate(points)[used], wall.reshape(-1, 3), bodies, buried


def _relations(
    members: list[np.ndarray], volumes: np.ndarray, gap: float
) -> tuple[set[tuple[int, int]], list[list[int]]]:
    """The pairs of shells whose walls may meet, and for each shell those that lie around it."""
    inside: list[list[int]] = [[] for _ in members]
    if len(members) == 1:
        return set(), inside
    boxes = [_boxes(triangles, gap) for triangles in members]
    lower = np.array([[one[:, 0, axis].min() for axis in range(3)] for one in boxes])
    upper = np.array([[one[:, 1, axis].max() for axis in range(3)] for one in boxes])
    exposed = []
    for inner, triangles in enumerate(members):
        beside = (lower <= upper[inner]).all(axis=1) & (upper >= lower[inner]).all(axis=1)
        beside[inner] = False
        low, high = lower[beside].min(axis=0, initial=np.inf), upper[beside].max(axis=0, initial=-np.inf)
        exposed.append(((boxes[inner][:, 1] >= low) & (boxes[inner][:, 0] <= high)).all(axis=1))
        around = (lower <= lower[inner] + gap).all(axis=1) & (upper >= upper[inner] - gap).all(axis=1)
        around &= np.abs(volumes) > (1 + 1e-5) * abs(volumes[inner])  # A copy is not around its original.
        if around.any():
            middles = triangles.mean(axis=1)
            spread = np.linspace(0, len(middles) - 1, _PROBES, dtype=int)
            chosen = np.r_[middles.argmin(axis=0), middles.argmax(axis=0), spread]
            # The probes lie just within the shell, since its wall may lie on the other's.
            probes = middles[chosen] - np.sign(volumes[inner]) * gap * unit(
                triangle_normals(triangles[chosen])
            )
            for outer in np.flatnonzero(around).tolist():
                if all(abs(_winding(members[outer], probe)) > 0.25 for probe in probes):
                    inside[inner].append(outer)
    owners = np.repeat(np.arange(len(members)), [one.sum() for one in exposed])
    corners = np.concatenate([one[rows] for one, rows in zip(members, exposed, strict=True)])
    return _close_pairs(corners, owners, gap), inside


def _boxes(corners: np.ndarray, gap: float) -> np.ndarray:
    a, b, c = corners.transpose(1, 0, 2)
    return np.stack([np.minimum(np.minimum(a, b), c) - gap, np.maximum(np.maximum(a, b), c) + gap], axis=1)


def _close_pairs(corners: np.ndarray, owners: np.ndarray, gap: float) -> set[tuple[int, int]]:
    """The owners of triangles whose boxes meet, and each of which reaches the plane of the other."""
    if not len(owners) or owners[0] == owners[-1]:
        return set()
    from ppmpy.geometry.sources.nearest import meeting_boxes

    pairs, normals = meeting_boxes(_boxes(corners, gap), owners), unit(triangle_normals(corners))
    for one, other in (0, 1), (1, 0):
        offsets = corners[pairs[:, other]] - corners[pairs[:, one], :1]
        heights = np.einsum("ijk,ik->ij", offsets, normals[pairs[:, one]])
        pairs = pairs[(heights.min(axis=1) <= 2 * gap) & (heights.max(axis=1) >= -2 * gap)]
    return {
        divmod(key, 1 << 32) for key in np.unique(owners[pairs[:, 0]] << 32 | owners[pairs[:, 1]]).tolist()
    }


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
