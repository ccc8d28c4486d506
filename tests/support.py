"""What tests in several folders share."""

import re
import subprocess
import sys
from pathlib import Path

from hypothesis import given, settings

from ppmpy.runtime.launcher import child_environment, find_mpirun

ROOT = Path(__file__).parents[1]


def examples(comm, strategy, count=20):
    """Seeded draws from a Hypothesis strategy, the same on every rank."""
    drawn = []

    @settings(max_examples=count)
    @given(strategy)
    def draw(value):
        drawn.append(value)

    if comm.rank == 0:
        draw()
    return comm.bcast(drawn)


def command(*arguments, ranks=None):
    """The words that start ``python ARGUMENTS``, under mpirun if ``ranks`` is given."""
    return [*([find_mpirun(), "-n", str(ranks)] if ranks else []), sys.executable, *map(str, arguments)]


def environment(**changes):
    return child_environment() | {"PYTHONPATH": str(ROOT)} | changes


def launch(*arguments, ranks=None, status=0, cwd=None, env=None, timeout=400):
    """Run ``python ARGUMENTS`` as a user would, from a serial test, and check its exit status."""
    done = subprocess.run(
        command(*arguments, ranks=ranks),
        cwd=cwd,
        env=environment(**env or {}),
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        timeout=timeout,
    )
    assert done.returncode == status, f"status {done.returncode}\n{done.stdout}\n{done.stderr}"
    return done


def script_of(page, folder):
    """The Python blocks of a page of the manual, as one script in ``folder``."""
    blocks = re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)
    (folder / "page.py").write_text("\n".join(blocks))
    return folder / "page.py"


def read_vtk(path):
    """The time of a snapshot, its number of cells, and its arrays with the points as ``x``, as VTK reads them."""
    from vtkmodules.util.numpy_support import vtk_to_numpy
    from vtkmodules.vtkIOHDF import vtkHDFReader

    reader = vtkHDFReader()
    reader.SetFileName(str(path))
    reader.Update()
    grid = reader.GetOutput()
    stored = grid.GetPointData()
    arrays = {
        stored.GetArrayName(k): vtk_to_numpy(stored.GetArray(k)) for k in range(stored.GetNumberOfArrays())
    }
    if grid.GetNumberOfPoints():
        arrays["x"] = vtk_to_numpy(grid.GetPoints().GetData())
    time = grid.GetFieldData().GetArray("TimeValue").GetValue(0)
    return time, grid.GetNumberOfCells(), arrays
