import numpy as np
import pytest

import ppmpy as ppm


def test_vtk_reads_each_value_at_its_place(comm, shared_path):
    for shape in [(7,), (5, 9), (6, 5, 7), (9, 4, 2)]:
        d = len(shape)
        mesh = ppm.Mesh(ppm.Box([-1, 0, 2][:d], [1, 3, 3][:d]), shape, comm=comm)
        fields = {"sum": mesh.field(lambda *x: sum(x)), "place": mesh.field(lambda *x: x)}
        ppm.io.write_fields(shared_path / f"{d}.vtkhdf", fields, time=2.5)
        if comm.rank > 0:
            continue
        from vtkmodules.util.numpy_support import vtk_to_numpy
        from vtkmodules.vtkIOHDF import vtkHDFReader

        reader = vtkHDFReader()
        reader.SetFileName(str(shared_path / f"{d}.vtkhdf"))
        reader.Update()
        image = reader.GetOutput()
        assert image.GetDimensions() == (*shape, 1, 1)[:3]
        points = np.array([image.GetPoint(k) for k in range(image.GetNumberOfPoints())])
        total, place = (vtk_to_numpy(image.GetPointData().GetArray(name)) for name in fields)
        np.testing.assert_allclose(total, points.sum(axis=1), atol=1e-14)
        np.testing.assert_allclose(place, points if d > 1 else points[:, 0], atol=1e-14)


def test_fields_of_two_meshes_are_refused(tmp_path):
    fields = {name: ppm.Mesh(ppm.Box(0, 1), n).field() for name, n in (("a", 4), ("b", 5))}
    with pytest.raises(ppm.InputError, match="fields of one mesh"):
        ppm.io.write_fields(tmp_path / "both.vtkhdf", fields)
    assert not list(tmp_path.iterdir())
