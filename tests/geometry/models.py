"""Small files in the formats of Gmsh and IMOD, written from their specifications."""

import struct
from itertools import permutations, product

import numpy as np
import trimesh

#: Two unit cubes side by side, of six tetrahedra each.
NODES = np.array([(x, y, z) for x, y, z in product((0.0, 1.0, 2.0), (0.0, 1.0), (0.0, 1.0))])
LEFT = np.array([[0, a, a + b, 7] for a, b, _ in permutations((1, 2, 4))])
LEFT = np.where(np.linalg.det(NODES[LEFT[:, 1:]])[:, None] > 0, LEFT, LEFT[:, [0, 2, 1, 3]])
INTERFACE = np.array([[4, 5, 7], [4, 6, 7]])
#: The dimension, type of element, physical groups and elements of each entity.
TWO_CUBES = [(2, 2, [1], INTERFACE), (3, 4, [1, 3], LEFT), (3, 4, [2, 3], LEFT + 4)]
NAMES = '$PhysicalNames\n3\n2 1 "interface"\n3 1 "left cube"\n3 3 "both"\n$EndPhysicalNames\n'


def gmsh(version, order="", entities=TWO_CUBES, nodes=NODES):
    """As text, or in the byte order "<" or ">". The nodes' tags have gaps, and run backwards."""
    tags = 100 - 3 * np.arange(len(nodes))

    def row(kinds, *values):
        return struct.pack(order + kinds, *values) if order else (" ".join(map(str, values)) + "\n").encode()

    def section(name, *rows):
        return f"${name}\n".encode() + b"".join(rows) + f"{chr(10) * bool(order)}$End{name}\n".encode()

    text = section("MeshFormat", f"{version} {len(order)} 8\n".encode(), row("i", 1) * len(order))
    text += NAMES.encode()
    if version == "2.2":
        points = [row("i3d", tag, *x) for tag, x in zip(tags, nodes, strict=True)]
        cells = [
            row(f"{6 + len(one)}i", *([kind, 1, 2, 9] if order else [9, kind, 2]), group, 1, *tags[one])
            for _, kind, groups, block in entities
            for one in block
            for group in groups or [0]
        ]
        text += section("Nodes", b"%d\n" % len(points), *points)
        return text + section("Elements", b"%d\n" % len(cells), *cells)
    counts, described, cells = np.bincount([one[0] for one in entities], minlength=4), [], []
    for tag, (dimension, kind, groups, block) in enumerate(entities, 1):
        described.append(row(f"i6dQ{len(groups)}iQ", tag, *[0] * 6, len(groups), *groups, 0))
        cells.append(row("3iQ", dimension, tag, kind, len(block)))
        cells += [row(f"{1 + len(one)}Q", 9, *tags[one]) for one in block]
    text += section("Entities", row("4Q", *counts), *described)
    points = [
        row("3iQ", 3, 1, 0, len(nodes)),
        *(row("Q", tag) for tag in tags),
        *(row("3d", *x) for x in nodes),
    ]
    text += section("Nodes", row("4Q", 1, len(nodes), tags.min(), tags.max()), *points)
    return text + section(
        "Elements", row("4Q", len(entities), sum(len(one[3]) for one in entities), 9, 9), *cells
    )


def imod_mesh(lower, upper, *, pairs=False, flags=0, time=0):
    box = trimesh.creation.box(bounds=[lower, upper])
    points, corners = np.c_[box.vertices, box.vertex_normals].astype(">f4"), 2 * box.faces.ravel()
    listed = np.r_[[-23, *np.c_[corners + 1, corners].ravel()] if pairs else [-25, *corners], -22, -1]
    header = struct.pack(">iiIhh", 16, len(listed), flags, time, 0)
    return b"MESH" + header + points.tobytes() + listed.astype(">i4").tobytes()


def imod(objects, *, pixel=500.0, power=-9, z_scale=1.0):
    """``objects`` maps names to meshes. Each gets a contour and a chunk of colours too."""
    data = b"IMODV1.2" + struct.pack(">140xi32x3f20xfi16x", len(objects), 1, 1, z_scale, pixel, power)
    for name, meshes in objects.items():
        data += b"OBJT" + struct.pack(">64s64xi36xi4x", name.encode(), 1, len(meshes))
        data += b"CONT" + struct.pack(">i48x", 3) + b"".join(meshes) + b"IMAT" + struct.pack(">i16x", 16)
    return data + b"IEOF"


MODEL = imod(
    {"cell": [imod_mesh((0, 0, 0), (4, 2, 2))], "nucleus": [imod_mesh((1, 0.5, 0.5), (2, 1.5, 1.5))]}
)
FORK = b"""# A soma, and a dendrite that forks
1 1 0 0 0 0.5 -1
2 3 1 0.1 0 0.3 1
3 3 1 0.1 0 0.25 2
4 3 1.7 0.6 0.2 0.2 3
5 4 1.6 -0.5 0.1 0.2 2
"""
