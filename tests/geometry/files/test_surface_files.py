import gzip
import struct

import numpy as np
import pytest

from ppmpy.geometry.files import is_surface_file, read_triangles, surfaces
from ppmpy.runtime.errors import InputError

# A square pyramid of volume 2: one quadrilateral and four triangles.
POINTS = [(0, 0, 0), (2, 0, 0), (2, 1, 0), (0, 1, 0), (1, 0.5, 3)]
POLYGONS = [(3, 2, 1, 0), (0, 1, 4), (1, 2, 4), (2, 3, 4), (3, 0, 4)]
TRIANGLES = [(3, 2, 1), (3, 1, 0), *POLYGONS[1:]]


def volume(path):
    vertices, faces = read_triangles(path)
    assert (vertices.dtype, faces.dtype) == (np.float64, np.int64)
    return np.linalg.det(vertices[faces]).sum() / 6


def rows(items, prefix=""):
    return "".join(prefix + " ".join(map(str, item)) + "\n" for item in items)


def ply(layout, polygons=POLYGONS):
    header = (
        f"ply\nformat {layout} 1.0\nelement vertex 5\nproperty float x\nproperty float y\n"
        f"property double z\nelement face {len(polygons)}\n"
        "property list uchar int vertex_indices\nproperty uchar red\nend_header\n"
    ).encode()
    if layout == "ascii":
        return header + (rows(POINTS) + rows((len(p), *p, 7) for p in polygons)).encode()
    order = ">" if "big" in layout else "<"
    body = [struct.pack(f"{order}ffd", *point) for point in POINTS]
    body += [struct.pack(f"{order}B{len(p)}iB", len(p), *p, 7) for p in polygons]
    return header + b"".join(body)


def stl_text():
    loops = (rows([POINTS[i] for i in face], "  vertex ") for face in TRIANGLES)
    facets = "".join(f"facet normal 0 0 0\n outer loop\n{v} endloop\nendfacet\n" for v in loops)
    return f"solid vertex test\n{facets}endsolid\n".encode()


def stl_binary():
    corners = np.array(POINTS, float)[np.array(TRIANGLES)]
    facets = b"".join(struct.pack("<12x9f2x", *face.ravel()) for face in corners)
    return b"solid, yet binary".ljust(80) + struct.pack("<I", 6) + facets


COUNTED = rows((len(p), *p) for p in POLYGONS)
OBJ = rows(POINTS, "v ") + "vn 0 0 1\n" + rows(([f"{i + 1}//1" for i in p] for p in POLYGONS), "f ")
FILES = {
    "text.stl": stl_text(),
    "binary.STL": stl_binary(),
    "text.ply": ply("ascii"),
    "little.ply": ply("binary_little_endian"),
    "big.ply": ply("binary_big_endian"),
    "uniform.ply": ply("binary_big_endian", TRIANGLES),
    "a.off": f"OFF\n# pyramid\n5 5 0\n{rows(POINTS)}{COUNTED}".encode(),
    "joined.off": f"OFF5 5 0\n{rows(POINTS)}{COUNTED}".encode(),
    "a.obj": OBJ.encode(),
    "a.vtk": (
        "# vtk DataFile Version 3.0\npyramid\nASCII\nDATASET POLYDATA\nPOINTS 5 float\n"
        f"{rows(POINTS)}POLYGONS 5 21\n{COUNTED}"
    ).encode(),
}


@pytest.mark.parametrize("name", FILES)
def test_each_format_gives_the_pyramid_plain_or_gzipped(tmp_path, name):
    for path, data in [(name, FILES[name]), (name + ".gz", gzip.compress(FILES[name]))]:
        (tmp_path / path).write_bytes(data)
        assert is_surface_file(path)
        assert volume(tmp_path / path) == pytest.approx(2)


@pytest.mark.parametrize("name", ["text.stl", "text.ply", "a.off", "a.obj", "a.vtk"])
def test_text_saved_on_windows(tmp_path, name):
    (tmp_path / name).write_bytes(b"\xef\xbb\xbf" + FILES[name].replace(b"\n", b"\r\n"))
    assert volume(tmp_path / name) == pytest.approx(2)


@pytest.mark.parametrize("suffix", [".stl", ".obj", ".ply", ".off"])
def test_files_written_by_trimesh(tmp_path, suffix):
    import trimesh

    ball = trimesh.creation.icosphere(2)
    ball.export(tmp_path / f"ball{suffix}")
    assert volume(tmp_path / f"ball{suffix}") == pytest.approx(ball.volume, rel=1e-6)


def test_xml_surface_written_by_vtk(tmp_path):
    from vtkmodules.vtkFiltersSources import vtkCubeSource
    from vtkmodules.vtkIOXML import vtkXMLPolyDataWriter

    cube, writer, path = vtkCubeSource(), vtkXMLPolyDataWriter(), tmp_path / "cube.vtp"
    writer.SetInputConnection(cube.GetOutputPort())
    writer.SetFileName(str(path))
    writer.Write()
    assert volume(path) == pytest.approx(1)
    path.write_bytes(path.read_bytes()[:-100])
    with pytest.raises(InputError, match="truncated"):
        read_triangles(path)


def test_negative_obj_indices_count_from_the_latest_vertex(tmp_path):
    faces = rows(([i - 5 for i in p] for p in POLYGONS), "f ")
    text = rows(POINTS, "v ") + faces + rows(2 * np.array(POINTS) + 9, "v ") + faces
    (tmp_path / "two.obj").write_text(text)
    assert volume(tmp_path / "two.obj") == pytest.approx(2 + 16)


@pytest.mark.parametrize("name", [name for name in FILES if name != "a.obj"])
def test_a_file_cut_anywhere_is_refused(tmp_path, name, capfd):
    for length in range(0, len(FILES[name]) - 3, 7):
        (tmp_path / name).write_bytes(FILES[name][:length])
        with pytest.raises(InputError, match=name):
            read_triangles(tmp_path / name)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("name", "data", "cause"),
    [
        ("a.stl", bytes(80) + b"\xff" * 104, "header needs 214,748,364,834 bytes"),
        ("a.ply", ply("ascii").replace(b"vertex 5", b"vertex 9999999999"), "9,999,999,999"),
        ("a.off", b"OFF\n9999999999 1 0\n0 0 0\n", "9,999,999,999"),
        ("a.vtk", FILES["a.vtk"].replace(b"POINTS 5", b"POINTS 9999999999"), "9,999,999,999"),
        ("a.obj", OBJ.encode() + b"f 1 2 9\n", "not among its 5"),
        ("a.obj", OBJ.encode() + b"f 1 2", "lacks corners"),
        ("a.obj", OBJ.replace("0.5", "nan").encode(), "finite"),
        ("a.obj", OBJ.replace("0.5", "0,5").encode(), "decimal points"),
        ("a.obj", b"v 0 0 0\n", "no faces"),
        ("a.stl.gz", gzip.compress(stl_binary())[:-20], "truncated"),
        ("a.stl", b"version https://git-lfs.github.com/spec/v1\n", "git lfs pull"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_files_name_their_cause(tmp_path, name, data, cause):
    (tmp_path / name).write_bytes(data)
    with pytest.raises(InputError, match=cause):
        read_triangles(tmp_path / name)


def test_missing_file(tmp_path):
    with pytest.raises(InputError, match="does not exist"):
        read_triangles(tmp_path / "er.stl")


@pytest.mark.parametrize(("name", "pack"), [("a.stl", bytes), ("a.stl.gz", gzip.compress)])
def test_size_limit(tmp_path, monkeypatch, name, pack):
    monkeypatch.setattr(surfaces, "MAX_SURFACE_BYTES", 100)
    (tmp_path / name).write_bytes(pack(stl_binary()))
    with pytest.raises(InputError, match="limit"):
        read_triangles(tmp_path / name)
