"""VTK surfaces, legacy or XML, read by the VTK library. A volume mesh gives its boundary."""

import re
import tempfile
from pathlib import Path
from typing import Any

from ppmpy.geometry.files.polygons import Triangles, triangulate
from ppmpy.geometry.files.stream import damaged, optional_module
from ppmpy.runtime.errors import InputError

_BEST_COMPRESSION = 1100  # zlib cannot pack tighter than 1,032 to 1.


def read_vtk(data: bytes, path: Path) -> Triangles:
    """The vertices and faces of a .vtk, .vtp or .vtu file."""

    def module(name: str) -> Any:
        return optional_module(f"vtkmodules.{name}", path)

    _check_counts(data, path)
    if data.startswith(b"# vtk"):
        reader = module("vtkIOLegacy").vtkDataSetReader()
    elif b"</VTKFile>" in data[-1000:]:
        reader = module("vtkIOXML").vtkXMLGenericDataObjectReader()
    else:
        raise damaged(path, "it is not a complete VTK file")

    # VTK reports a failure by printing it, and carries on with what it has.
    core = module("vtkCommonCore")
    complaints, window = core.vtkStringOutputWindow(), core.vtkOutputWindow.GetInstance()
    core.vtkOutputWindow.SetInstance(complaints)
    core.vtkLogger.SetStderrVerbosity(core.vtkLogger.VERBOSITY_OFF)
    try:
        with tempfile.NamedTemporaryFile() as unpacked:
            unpacked.write(data)
            unpacked.flush()
            reader.SetFileName(unpacked.name)
            reader.Update()
    finally:
        core.vtkOutputWindow.SetInstance(window)
    if text := complaints.GetOutput().strip():
        cause = text.split("\n\n")[0].splitlines()[-1]
        raise damaged(path, re.sub(r"^vtk\w+ \(\w+\): | for file.*", "", cause))

    mesh = reader.GetOutput()
    if mesh is None or not (mesh.IsA("vtkPolyData") or mesh.IsA("vtkUnstructuredGrid")):
        raise InputError(f"{path} holds no surface; save an image as TIFF, MRC or NIfTI")
    as_array = module("util.numpy_support").vtk_to_numpy
    is_surface = mesh.IsA("vtkPolyData")
    for cells in (mesh.GetPolys(), mesh.GetStrips()) if is_surface else (mesh.GetCells(),):
        corners = as_array(cells.GetConnectivityArray())
        if corners.size and (corners.min() < 0 or corners.max() >= mesh.GetNumberOfPoints()):
            raise damaged(path, "a cell uses a point that it does not hold")
    boundary = module("vtkFiltersGeometry").vtkGeometryFilter()
    boundary.SetInputData(mesh)
    triangles = module("vtkFiltersCore").vtkTriangleFilter()
    triangles.SetInputConnection(boundary.GetOutputPort())
    triangles.Update()
    surface = triangles.GetOutput()
    if not surface.GetNumberOfPolys():
        return triangulate([], [], [])
    corners = as_array(surface.GetPolys().GetConnectivityArray())
    return triangulate(as_array(surface.GetPoints().GetData()), corners, [3] * (corners.size // 3))


def _check_counts(data: bytes, path: Path) -> None:
    """Refuse counts that the file cannot hold, as VTK allocates before it reads."""
    room = len(data) * (_BEST_COMPRESSION if b"compressor=" in data[:1000] else 1)
    counts = rb'(?:POINTS |POLYGONS \d+ |CELLS \d+ |STRIPS \d+ |NumberOf\w+=")(\d+)'
    for match in re.finditer(counts, data):
        if int(match[1]) > room:
            raise damaged(path, f"it promises {int(match[1]):,} entries in {len(data):,} bytes")
