"""Gmsh meshes, IMOD models and SWC files, and the polygons and cells of the older formats."""

import os
from contextlib import suppress

import numpy as np
import pytest
import trimesh
from hypothesis import given, settings
from hypothesis import strategies as st

from ppmpy import InputError
from ppmpy.geometry import Skeleton, Surface
from ppmpy.geometry.files import read_triangles, surfaces, swc
from ppmpy.geometry.files.gmsh import parse_gmsh
from ppmpy.geometry.files.polygons import triangulate
from ppmpy.geometry.sources.surface_survey import survey_surface
from tests.geometry.models import FORK, INTERFACE, LEFT, MODEL, NODES, gmsh, imod, imod_mesh

MESHES = {
    f"{version}{name}.msh": gmsh(version, order)
    for version in ("2.2", "4.1")
    for name, order in {"text": "", "little": "<", "big": ">"}.items()
}
FILES = MESHES | {"a.mod": MODEL, "a.swc": FORK}


@pytest.fixture
def saved(tmp_path):
    def save(name, data):
        (tmp_path / name).write_bytes(data if isinstance(data, bytes) else data.encode())
        return tmp_path / name

    return save


def size(path, **options):
    surface = Surface.read(path, **{"unit": 1} | options)
    return pytest.approx((surface.volume, surface.area))


def raw_sums(vertices, faces):
    mesh = trimesh.Trimesh(vertices, faces, process=False)
    with np.errstate(all="ignore"):  # A flat mesh has no centre of mass.
        return len(faces), mesh.area, mesh.volume


def rows(items, prefix=""):
    return "".join(prefix + " ".join(map(str, item)) + "\n" for item in items)


def polygon_file(suffix, points, polygons):
    n, m, counted = len(points), len(polygons), rows((len(one), *one) for one in polygons)
    ply = "".join(f"property double {axis}\n" for axis in "xyz") + f"element face {m}\n"
    return {
        "obj": rows(points, "v ") + rows((np.add(one, 1) for one in polygons), "f "),
        "off": f"OFF\n{n} {m} 0\n{rows(points)}{counted}",
        "ply": f"ply\nformat ascii 1.0\nelement vertex {n}\n{ply}property list uchar int vertex_indices\n"
        f"end_header\n{rows(points)}{counted}",
        "vtk": f"# vtk DataFile Version 3.0\nu\nASCII\nDATASET POLYDATA\nPOINTS {n} double\n{rows(points)}"
        f"POLYGONS {m} {len(counted.split())}\n{counted}",
    }[suffix]


@pytest.mark.parametrize("suffix", ["obj", "off", "ply", "vtk"])
@pytest.mark.parametrize("warp", [0, 0.02])
@pytest.mark.parametrize(
    ("outline", "base"),
    [
        ([(0, 0), (3, 0), (3, 3), (2, 3), (2, 1), (1, 1), (1, 3), (0, 3)], 7),
        ([(0, 0), (2, 1), (4, 0), (2, 3)], 4),
    ],
    ids=["U", "dart"],
)
def test_concave_faces_cover_only_themselves(saved, suffix, warp, outline, base):
    n, rim = len(outline), np.linalg.norm(outline - np.roll(outline, 1, axis=0), axis=1).sum()
    points = [(x, y, z + warp * (x - 1.5) * (y - 1.5)) for z in (0, 1) for x, y in outline]
    sides = [(i, (i + 1) % n, (i + 1) % n + n, i + n) for i in range(n)]
    for start in range(n):
        cap = np.roll(np.arange(n), start)
        path = saved(f"a.{suffix}", polygon_file(suffix, points, [cap[::-1], cap + n, *sides]))
        assert raw_sums(*read_triangles(path))[1:] == pytest.approx((2 * base + rim, base), rel=warp + 1e-12)


def test_convex_faces_stay_fans():
    points = [(0, 0, 0), (1, -0.1, 0.1), (2, 0, 0), (2, 1, 0.2), (0, 1, 0)]
    assert triangulate(points, range(5), [5])[1].tolist() == [[0, 1, 2], [0, 2, 3], [0, 3, 4]]


def vtk_cells(points, cells):
    counted = rows((len(one), *one) for one in cells)
    return (
        f"# vtk DataFile Version 2.0\nc\nASCII\nDATASET UNSTRUCTURED_GRID\nPOINTS {len(points)} double\n"
        f"{rows(points)}CELLS {len(cells)} {len(counted.split())}\n{counted}CELL_TYPES {len(cells)}\n"
    ) + rows([5 if len(one) == 3 else 10] for one in cells)


def test_vtk_faces_beside_volumes_are_no_wall(saved):
    path = saved("a.vtk", vtk_cells(NODES, [*INTERFACE - 4, *INTERFACE, *LEFT, *LEFT + 4]))
    assert raw_sums(*read_triangles(path)) == pytest.approx((20, 10, 2))


def test_a_volume_within_another_is_no_cavity(saved):
    nodes, cells = np.r_[NODES, NODES / 4 + 0.3], np.r_[LEFT, LEFT + 12]
    assert size(saved("a.vtk", vtk_cells(nodes, cells))) == (1, 6)
    assert size(saved("a.msh", gmsh("4.1", "", [(3, 4, [], cells)], nodes))) == (1, 6)


@pytest.mark.parametrize("name", MESHES)
def test_physical_groups(saved, name):
    path = saved(name, MESHES[name])
    assert size(path) == (2, 10)
    for labels, expected in [("both", (2, 10)), ([1, 2, 3], (2, 10)), ("left cube", (1, 6)), (2, (1, 6))]:
        assert size(path, labels=labels) == expected
    assert Surface.read(path, unit=0.5, labels=2).bounds.tolist() == [[0.5, 0, 0], [1, 0.5, 0.5]]
    for labels, cause in [
        ("interface", "is flat"),
        (["interface", 2], "both vol"),
        (7, r"1 \('left cube'\), 2, "),
    ]:
        with pytest.raises(InputError, match=cause):
            size(path, labels=labels)
    with pytest.raises(InputError, match='add unit = "um"'):
        Surface.read(path)


@pytest.mark.parametrize("version", ["2.2", "4.1"])
def test_other_elements(saved, version):
    cube, prisms = [[0, 4, 6, 2, 1, 5, 7, 3]], [[4, 8, 10, 5, 9, 11], [4, 10, 6, 5, 11, 7]]
    quads = [[0, 1, 3, 2], [4, 6, 7, 5], [0, 4, 5, 1], [2, 3, 7, 6], [0, 2, 6, 4], [1, 5, 7, 3]]
    for blocks, expected in [
        ([(3, 5, cube), (3, 6, prisms)], (2, 10)),
        ([(3, 7, [[0, 4, 6, 2, 1]])], (1 / 3, 2 + 2**0.5)),
        ([(2, 3, quads)], (1, 6)),
        ([(3, 11, np.c_[LEFT, np.full((6, 6), 11)])], (1, 6)),
    ]:
        path = saved("a.msh", gmsh(version, "<", [(d, kind, [], np.array(one)) for d, kind, one in blocks]))
        assert size(path) == expected
    assert "higher order" in Surface.read(path, unit=1).warnings[0]


def test_imod_objects_and_pixels(saved):
    path = saved("a.mod", MODEL)
    assert size(path, unit=None) == (2, 10)  # The nucleus is a part of the union, and no cavity.
    assert size(path, labels="nucleus") == size(path, labels=[2]).expected == (1, 6)
    meshes = [imod_mesh((0, 0, 0), (1, 1, 1), pairs=True), imod_mesh((0, 0, 0), (3, 3, 3), flags=1 << 20)]
    path = saved("b.mod", imod({"box": meshes, "traced": []}, pixel=1, power=-6, z_scale=2))
    assert size(path, unit=None) == (2, 10)
    assert "object 2 ('traced') has only contours" in Surface.read(path).warnings[0]
    with pytest.raises(InputError, match=r"only contours.*imodmesh"):
        Surface.read(path, labels=[1, 2])


@pytest.mark.parametrize(
    ("name", "data", "cause"),
    [
        ("a.msh", b"(0 Fluent)", "no Gmsh header"),
        ("a.msh", gmsh("4"), "version '4', not 2.2 or 4.1"),
        ("a.msh", gmsh("2.2").replace(b"$Nodes\n12", b"$Nodes\n9999999999"), "Gmsh, a section is too short"),
        ("a.msh", gmsh("2.2").replace(b"$Elements\n26", b"$Elements\n20"), "more than it promises"),
        ("a.msh", gmsh("4.1").replace(b"\n100\n", b"\n101\n"), "a node that it does not hold"),
        ("a.mod", b"imod 1\n", "not a binary IMOD model"),
        ("a.mod", imod({"a": []}), "only contours.*imodmesh -C"),
        ("a.mod", imod({"a": [imod_mesh((0, 0, 0), (1, 1, 1))]}, power=0), "size of a pixel"),
        ("a.mod", imod({"a": [imod_mesh((0, 0, 0), (1, 1, 1), time=t) for t in (1, 2)]}), "several times"),
        ("a.swc", FORK.replace(b"0.25", b"0,25"), "line 4 .* decimal points"),
        ("a.swc", FORK.replace(b"0.25", b"-1"), "line 4 .* radius -1"),
        ("a.swc", FORK.replace(b"0.2 3", b"0.2 9"), "point 4 has the parent 9"),
        ("a.swc", FORK.replace(b"0.3 1", b"0.3 4"), "circle"),
        ("a.swc", FORK.replace(b"5 4", b"4 4"), "two points have the number 4"),
        ("a.swc", FORK + b"12 3 2 2 2 1 5\n13 3 3 3 3 1 1", "cut short"),
        ("a.swc", b"1 0 0 0 0 0 -1\n2 0 1 0 0 0 1\n", "no radius"),
        ("a.swc", b"# units: voxels\n" + FORK, "add unit"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_files_name_their_cause(saved, name, data, cause):
    with pytest.raises(InputError, match=cause):
        (Skeleton if name == "a.swc" else Surface.read)(saved(name, data))


@pytest.mark.parametrize("name", FILES)
def test_a_file_cut_at_any_byte_is_refused(saved, name):
    data, path = FILES[name], saved(name, FILES[name])
    for length in range(len(data.rstrip()) - 1, 0, -1):
        os.truncate(path, length)
        if name == "a.swc" and b"\n" in data[length - 1 : length + 1] and length > data.index(b"-1"):
            continue  # It is a smaller skeleton.
        with pytest.raises(InputError, match=rf"(?s)(?=.*{name}).*{surfaces.surface_format(name)}.*; "):
            survey_surface(path)


@pytest.mark.parametrize("name", ["4.1text.msh", "a.mod", "a.swc"])
def test_size_limit(saved, monkeypatch, name):
    monkeypatch.setattr(surfaces, "MAX_SURFACE_BYTES", 100)
    monkeypatch.setattr(swc, "MAX_SKELETON_BYTES", 100)
    with pytest.raises(InputError, match="limit"):
        survey_surface(saved(name, FILES[name]))


JUNK = st.binary(max_size=4) | st.sampled_from(
    [b"-1", b"0", b"9" * 12, b"nan", b"1e300", b"\n", b"\x7f\xff\xff\xff"]
)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", FILES)
@settings(max_examples=int(os.environ.get("PPMPY_FUZZ", 40)))
@given(st.lists(st.tuples(st.integers(0, 9999), st.booleans(), JUNK), min_size=1, max_size=3))
def test_damage_gives_a_geometry_or_a_message(saved, name, edits):
    data = bytearray(FILES[name])
    for at, overwrite, junk in edits:
        data[at % len(data) : at % len(data) + (len(junk) if overwrite else 1)] = junk
    with suppress(InputError):
        assert 0 < survey_surface(saved(name, bytes(data))).volume < np.inf


@pytest.mark.parametrize(
    ("comment", "unit"),
    [
        ("", 1),
        ("# UNIT micrometer", 1),
        ("# Units: nm", 1e-3),
        ("# Units: 2 µm", 2),
        ('# Meta: {"id": 3, "units": "8 nanometer"}', 8e-3),
    ],
)
def test_the_unit_of_a_skeleton(saved, comment, unit):
    path = saved("a.swc", comment.encode("latin-1") + b"\n" + FORK)
    assert Skeleton(path).bounds == pytest.approx(unit * Skeleton(path, unit=1).bounds)


def test_a_survey_needs_no_unit_and_no_closed_surface(saved):
    found = survey_surface(saved("a.mod", MODEL))
    assert found[:3] == (0.5, [(1, "cell"), (2, "nucleus")], 0)
    assert (found.bounds.tolist(), found.volume, found.area) == ([[0, 0, 0], [4, 2, 2]], 16, 40)
    assert survey_surface(saved("a.msh", gmsh("2.2")))[:2] == (
        None,
        [(1, "left cube"), (2, None), (3, "both")],
    )
    assert survey_surface(saved("a.swc", FORK)).labels == [
        (1, "soma"),
        (3, "basal dendrite"),
        (4, "apical dendrite"),
    ]
    found = survey_surface(saved("a.obj", polygon_file("obj", NODES, [[0, 2, 4], [0, 4, 1], [0, 1, 2]])))
    assert (found.unit, found.labels, found.open_edges, found.volume) == (None, [], 3, pytest.approx(1 / 6))


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("astrocyte_open_d1s10a24b1.stl", (17_687, 6.20156, 0.342808)),
        ("astrocyte_open_d2s6a9b1.stl", (45_234, 10.3443, 0.506483)),
        ("astrocyte_d1s10a24b1_v22.msh", (18_186, 6.14167, 0.331471)),
        ("two_cubes_v41.msh", (664, 10, 2)),
        ("rectangle_v41_binary.msh", (1178, 30, 0)),
        ("rnp_tubes.mod", (13_296, 161_340, 460_204)),
        ("isosurface.mod", (10_536, 50_848, -124_421)),
    ],
)
def test_real_surfaces(data, name, expected):
    found = surfaces.read_surface(data / "formats" / name)
    nanometres = 1e3 * found.unit if found.unit else 1
    assert raw_sums(found.vertices * nanometres, found.faces) == pytest.approx(expected, rel=1e-5)
    assert name != "rnp_tubes.mod" or len(found.vertices) == 6782


@pytest.mark.parametrize(
    ("name", "nodes", "triangles", "tetrahedra", "groups"),
    [
        ("astrocyte_d1s10a24b1_v22.msh", 16_455, 0, 68_958, set()),
        ("two_cubes_v41.msh", 419, 132, 690 + 701, {"both", "interface", "boundary"}),
        ("rectangle_v41_binary.msh", 642, 1178, 0, set()),
    ],
)
def test_real_meshes(data, name, nodes, triangles, tetrahedra, groups):
    path = data / "formats" / name
    vertices, blocks, names = parse_gmsh(path.read_bytes(), path)
    counts = [sum(len(one.nodes) for one in blocks if one.dimension == d) for d in (2, 3)]
    assert (len(vertices), *counts, set(names.values())) == (nodes, triangles, tetrahedra, groups)
    if not tetrahedra:
        with pytest.raises(InputError, match="is flat"):
            Surface.read(path, unit=1, holes="fill")


@pytest.mark.parametrize(
    ("name", "counts", "sums"),
    [
        ("purkinje_branch.swc", (595, 48, 49, 100), (1098.72, 1662.73, 4499.64)),
        ("EBT7R.CNG.swc", (343, 34, 35, 0), (790.445, 308.284, 1631.98)),
    ],
)
def test_real_skeletons(data, name, counts, sums):
    tree = swc.read_swc(data / "formats" / name)
    lengths, children = (
        np.linalg.norm(tree.points - tree.points[tree.parents], axis=1),
        np.bincount(tree.parents[1:]),
    )
    assert (
        len(lengths),
        sum(children > 1),
        len(lengths) - sum(children > 0),
        sum(lengths[1:] == 0),
    ) == counts
    one, other = tree.radii, tree.radii[tree.parents]
    area = np.pi * np.hypot(lengths, one - other) @ (one + other)
    volume = survey_surface(data / "formats" / name).volume
    assert (lengths.sum(), volume, area) == pytest.approx(sums, rel=1e-5)
