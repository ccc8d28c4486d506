"""VTK surfaces, legacy or XML, read by the VTK library. A volume mesh gives its boundary."""

import re
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ppmpy.geometry.edition import keeps_fault
from ppmpy.geometry.files.cells import solids
from ppmpy.geometry.files.contents import Contents
from ppmpy.geometry.files.polygons import Triangles, are_concave, triangulate
from ppmpy.geometry.files.stream import optional_module
from ppmpy.geometry.files.text import plain
from ppmpy.runtime.errors import InputError

_BEST_COMPRESSION = 1100  # zlib cannot pack tighter than 1,032 to 1.
_SOLID = "ppmpy solid"

_Module = Callable[[str], Any]


def read_vtk(data: bytes, path: Path) -> Contents:
    """The vertices and faces of a .vtk, .vtp or .vtu file."""

    def module(name: str) -> Any:
        return optional_module(f"vtkmodules.{name}", path)

    data = plain(data)
    _check_counts(data)
    if data.startswith(b"# vtk"):
        reader = module("vtkIOLegacy").vtkDataSetReader()
    elif b"</VTKFile>" in data[-1000:]:
        reader = module("vtkIOXML").vtkXMLGenericDataObjectReader()
    else:
        raise ValueError("it is not a complete VTK file")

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
        raise ValueError(re.sub(r"^vtk\w+ \(\w+\): | for file.*", "", cause))

    mesh = reader.GetOutput()
    if mesh is None or not (mesh.IsA("vtkPolyData") or mesh.IsA("vtkUnstructuredGrid")):
        raise InputError(f"{path} holds no surface; save an image as TIFF, MRC or NIfTI")
    as_array = module("util.numpy_support").vtk_to_numpy
    is_surface = mesh.IsA("vtkPolyData")
    for cells in (mesh.GetPolys(), mesh.GetStrips()) if is_surface else (mesh.GetCells(),):
        corners = as_array(cells.GetConnectivityArray())
        if corners.size and (corners.min() < 0 or corners.max() >= mesh.GetNumberOfPoints()):
            raise ValueError("a cell uses a point that it does not hold")
    if not mesh.GetNumberOfPoints():
        return Contents(*triangulate([], [], []))
    if not is_surface:
        mesh = _keep_volumes(mesh, module)
    boundary = module("vtkFiltersGeometry").vtkGeometryFilter()
    boundary.SetInputData(mesh)
    boundary.Update()
    surface = boundary.GetOutput()
    if not surface.GetNumberOfPolys() + surface.GetNumberOfStrips():
        return Contents(*triangulate([], [], []))
    vertices, faces = _triangles(surface, module)
    solid = surface.GetPointData().GetArray(_SOLID)
    return Contents(vertices, faces, None if solid is None else as_array(solid)[faces[:, 0]])


def _listed(cells: Any, module: _Module) -> tuple[np.ndarray, np.ndarray]:
    """The corners of all cells in turn, and how many each has."""
    as_array = module("util.numpy_support").vtk_to_numpy
    return as_array(cells.GetConnectivityArray()), np.diff(as_array(cells.GetOffsetsArray()))


def _keep_volumes(mesh: Any, module: _Module) -> Any:
    """If the mesh has volumes, only those, with their solids numbered: faces beside them just mark places."""
    volumes, arrays = module("vtkFiltersExtraction").vtkExtractCellsByType(), module("util.numpy_support")
    kinds, cell = (
        arrays.vtk_to_numpy(mesh.GetDistinctCellTypesArray()),
        module("vtkCommonDataModel").vtkGenericCell(),
    )
    solid = []
    for kind in kinds.tolist():
        cell.SetCellType(kind)
        solid += [kind] * (cell.GetCellDimension() == 3)
    if not solid:
        return mesh
    if len(solid) < len(kinds):
        if keeps_fault("faces that are stored beside volumes count as wall", mended_in=2):
            return mesh
        for kind in solid:
            volumes.AddCellType(kind)
        volumes.SetInputData(mesh)
        volumes.Update()
        mesh = volumes.GetOutput()
    numbers = solids(arrays.vtk_to_numpy(mesh.GetPoints().GetData()), *_listed(mesh.GetCells(), module))
    column = arrays.numpy_to_vtk(numbers, deep=True)
    column.SetName(_SOLID)
    mesh.GetPointData().AddArray(column)
    return mesh


def _triangles(surface: Any, module: _Module) -> Triangles:
    """VTK cuts strips and convex polygons. It folds or drops some concave ones, so those are cut here."""
    vertices = module("util.numpy_support").vtk_to_numpy(surface.GetPoints().GetData())
    corners, sizes = _listed(surface.GetPolys(), module)
    concave = are_concave(vertices, corners, sizes) if (sizes > 3).any() else np.zeros(len(sizes), bool)
    if concave.any() and keeps_fault("VTK cuts the concave polygons", mended_in=2):
        concave[:] = False
    if concave.any():
        as_ids = partial(module("util.numpy_support").numpy_to_vtkIdTypeArray, deep=True)
        convex = module("vtkCommonDataModel").vtkCellArray()
        offsets, kept = np.r_[0, sizes[~concave].cumsum()], corners[~concave.repeat(sizes)]
        convex.SetData(as_ids(offsets.astype(np.int64)), as_ids(kept.astype(np.int64)))
        surface.SetPolys(convex)
    cutter = module("vtkFiltersCore").vtkTriangleFilter()
    cutter.SetInputData(surface)
    cutter.Update()
    cut, threes = _listed(cutter.GetOutput().GetPolys(), module)
    return triangulate(vertices, np.r_[cut, corners[concave.repeat(sizes)]], np.r_[threes, sizes[concave]])


def _check_counts(data: bytes) -> None:
    """Refuse counts that the file cannot hold, as VTK allocates before it reads."""
    room = len(data) * (_BEST_COMPRESSION if b"compressor=" in data[:1000] else 1)
    counts = rb'(?:POINTS |POLYGONS \d+ |CELLS \d+ |STRIPS \d+ |NumberOf\w+=")(\d+)'
    for match in re.finditer(counts, data):
        if int(match[1]) > room:
            raise ValueError(f"it promises {int(match[1]):,} entries in {len(data):,} bytes")
