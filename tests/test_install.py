"""The committed project, installed into clean environments outside the checkout. It needs the package index."""

import os
import subprocess
import sys

import numpy as np
import pytest
import tifffile
import zarr

from tests.support import ROOT

pytestmark = pytest.mark.validate

VTK_CASE = 'compartments.er={file="er.vtp", unit="um"}'
TIFF_CASE = 'compartments.er={file="er.tif", voxel=0.01}'
ZARR_CASE = 'compartments.er={file="er.zarr", voxel=0.01}'


def environment(folder):
    """Make one, and return a function that runs its programs there, with no other Python or MPI in sight."""
    subprocess.run([sys.executable, "-m", "venv", folder / "env"], check=True)
    variables = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    variables["PATH"] = f"{folder / 'env' / 'bin'}:/usr/bin:/bin"

    def run(*words, status=0):
        done = subprocess.run(
            list(map(str, words)), cwd=folder, env=variables, capture_output=True, text=True
        )
        assert done.returncode == status, done.stdout + done.stderr
        return done.stdout + done.stderr

    return run


def assert_the_demo_runs(run, folder):
    run("ppmpy", "init", "demo")
    said = run("mpirun", "-n", 2, "ppmpy", "run", "demo/case.toml", "--set", "solver.spacing=20nm")
    assert "on 2 ranks" in said
    assert (folder / "demo" / "results" / "report.png").exists()
    assert str(folder / "env") in run("python", "-c", "import ppmpy; print(ppmpy.__file__, ppmpy.Box(0, 1))")


def test_from_a_git_url(tmp_path):
    run = environment(tmp_path)
    run("pip", "install", f"ppmpy[mpich] @ git+file://localhost{ROOT}")  # older pips need the host
    assert_the_demo_runs(run, tmp_path)


def test_from_a_wheel_which_says_what_is_missing(tmp_path):
    run = environment(tmp_path)
    run("pip", "wheel", "--no-deps", f"git+{ROOT.as_uri()}")
    (wheel,) = tmp_path.glob("*.whl")
    run("pip", "install", wheel)
    if subprocess.run(
        [tmp_path / "env/bin/python", "-c", "from mpi4py import MPI"], capture_output=True
    ).returncode:
        for words in (["init"], ["doctor"]):
            (line,) = run("ppmpy", *words, status=1).splitlines()
            assert "pip install mpich" in line

    run("pip", "install", f"{wheel}[mpich]")
    assert_the_demo_runs(run, tmp_path)
    (tmp_path / "demo" / "er.vtp").write_text("<VTKFile></VTKFile>")
    zarr.save_array(tmp_path / "demo" / "er.zarr", np.ones((4, 4, 4), "u1"))
    tifffile.imwrite(
        tmp_path / "demo" / "er.tif", np.eye(8, dtype="u1")[None].repeat(8, 0), compression="jpeg2000"
    )
    for setting, package in ((VTK_CASE, "vtk"), (ZARR_CASE, "zarr"), (TIFF_CASE, "imagecodecs")):
        (line,) = run(
            "mpirun", "-n", 2, "ppmpy", "check", "demo/case.toml", "--set", setting, status=1
        ).splitlines()
        assert f"pip install {package}" in line
    assert "pip install imagecodecs vtk zarr" in run("ppmpy", "doctor")
    assert "needs PETSc" in run("python", "-c", "import ppmpy; ppmpy.Mesh(ppmpy.Box(0, 1), 4)", status=1)
