import subprocess

import pytest

from ppmpy.mesh.petsc import check_same_mpi
from ppmpy.runtime.errors import InstallError
from tests.support import launch

MESH = "import ppmpy as ppm; ppm.Mesh(ppm.Box(0, 1), 4).field().ghosted()"


def test_without_petsc_the_error_gives_the_install_command():
    done = launch("-c", f"import sys; sys.modules['petsc4py'] = None; {MESH}", status=1)
    assert "InstallError: this needs PETSc" in done.stderr
    assert "make env" in done.stderr


@pytest.mark.parametrize(
    ("source", "message"),
    [("int serial;", "built without MPI"), ("void PMPI_Comm_dup(void) {}", "built against another MPI")],
)
def test_a_library_with_the_wrong_mpi_is_refused(tmp_path, source, message):
    library = tmp_path / "stand_in.so"
    subprocess.run(["cc", "-shared", "-fPIC", "-xc", "-", "-o", library], input=source, text=True, check=True)
    with pytest.raises(InstallError, match=f"{message}.*make env"):
        check_same_mpi(str(library))


def test_petsc_leaves_sigterm_to_the_program():
    catch = "import os, signal; signal.signal(signal.SIGTERM, lambda *_: print('caught'))"
    assert launch("-c", f"{catch}; {MESH}; os.kill(os.getpid(), signal.SIGTERM)").stdout == "caught\n"
