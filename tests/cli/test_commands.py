import json
import os
import pty
import subprocess
import termios

import numpy as np
import pytest
import trimesh

from ppmpy.cli.main import main
from ppmpy.simulation import progress
from tests.cases import NETWORK, changed, ppmpy, read_curves, write_case
from tests.support import command, environment, launch


def call(capsys, *arguments):
    """The command in this process: its status, output and messages."""
    with pytest.raises(SystemExit) as caught:
        main(list(map(str, arguments)))
    return caught.value.code, *capsys.readouterr()


def test_init_check_and_run(tmp_path, capsys):
    case, coarse = tmp_path / "new" / "case.toml", "--set=solver.spacing=20 nm"
    assert call(capsys, "init", case.parent)[0] == 0
    assert call(capsys, "init", case.parent)[0] == 2
    status, report, _ = call(capsys, "check", case, coarse)
    assert status == 0
    assert all(word in report for word in ("volume", "particles", "memory", "expected time"))
    assert sorted(path.name for path in case.parent.iterdir()) == ["case-geometry.png", "case.toml"]

    log = ppmpy("run", case, coarse, ranks=2).stdout
    out = case.parent / "results"
    assert "\r" not in log
    assert f"{json.loads((out / 'summary.json').read_text())['particles']:,}" in report
    assert (out / "report.png").read_bytes().startswith(b"\x89PNG")
    assert len(list(out.glob("*.vtkhdf"))) == 3
    recovery = read_curves(out)[:, 1]
    assert recovery[0] == 0
    assert (np.diff(recovery) > 0).all()


def test_results_are_replaced_only_on_request_and_only_by_a_good_case(tmp_path, capsys):
    case, out = write_case(tmp_path, changed(NETWORK, output={"snapshots": [0]})), tmp_path / "results"
    assert call(capsys, "run", case)[0] == 0
    (out / "notes.txt").write_text("mine")
    before = {path: path.read_bytes() for path in out.iterdir()}
    assert "--overwrite" in call(capsys, "run", case)[2]
    assert call(capsys, "run", case, "--overwrite", "--set", "species.gfp.initial=log(-x)")[0] == 2
    endless = "--set=time.end=1e11", "--set=solver.stepper=chebyshev"
    assert "sweeps" in call(capsys, "run", case, "--overwrite", *endless)[2]
    assert {path: path.read_bytes() for path in out.iterdir()} == before
    assert call(capsys, "run", case, "--overwrite", "--set", "output.snapshots=[]")[0] == 0
    assert {path.name for path in out.iterdir()} == {"curves.csv", "summary.json", "report.png", "notes.txt"}


@pytest.fixture
def files(tmp_path):
    ball = trimesh.creation.icosphere(1)
    (tmp_path / "cut.stl").write_bytes(ball.export(file_type="stl")[:-70])
    trimesh.Trimesh(ball.vertices, ball.faces[1:]).export(tmp_path / "hole.stl")
    np.save(tmp_path / "labels.npy", np.arange(27, dtype=np.uint8).reshape(3, 3, 3) % 3 * 4)
    return write_case(tmp_path, NETWORK)


BAD = {
    "compartments.er={file='none.stl', unit='um'}": "none.stl",
    "compartments.er={file='cut.stl', unit='um'}": "cut.stl",
    "compartments.er={file='hole.stl', unit='um'}": "not closed: 3 open edges",
    "compartments.er={file='labels.npy'}": "voxel",
    "compartments.er={file='labels.npy', voxel=0.1, labels=[5]}": "4, 8",
    "regions.spot.box={lower=[5, 5, 5], upper=[6, 6, 6]}": "misses the compartment",
    "solver.spacing=0.01 nm": "GB of memory",
    "solver={}": "solver.spacing is needed",
    "solver={spacing=0.02, stepper='euler', step='1 ms'}": "stability limit",
    "species.gpf.diffusivity=1": "did you mean 'gfp'",
    "time.edn=1": "did you mean 'end'",
}


@pytest.mark.parametrize("setting", list(BAD))
def test_bad_input_gets_status_2_and_one_message(files, capsys, setting):
    status, _, message = call(capsys, "run", files, "--set", setting)
    assert (status, message.count("\n")) == (2, 1)
    assert BAD[setting] in message
    assert not (files.parent / "results").exists()


@pytest.mark.parametrize("words", [["--set", next(iter(BAD))], ["--owerwrite"]])
def test_under_mpirun_the_message_comes_once(files, words):
    done = ppmpy("run", files, *words, ranks=3, status=2)
    assert (done.stdout + done.stderr).count("error:") == 1
    assert "Traceback" not in done.stderr


def test_an_exception_on_one_rank_ends_the_job(files):
    script = (
        "import sys\nfrom ppmpy.cli.main import main\nfrom ppmpy.operators.lattice import strips\n"
        "from mpi4py import MPI\nif MPI.COMM_WORLD.rank == 1: strips.sweep = None\nmain(sys.argv[1:])"
    )
    assert launch("-c", script, "run", files, ranks=2, status=1).stderr.count("Traceback") == 1


def test_a_terminal_behind_mpirun_gets_a_bar():
    script = (
        "import time\nfrom mpi4py import MPI\nfrom ppmpy.simulation.progress import Progress\n"
        "bar = Progress(MPI.COMM_WORLD.rank == 0)\nfor k in range(4): bar.update(k / 4); time.sleep(0.15)"
    )
    screen, terminal = pty.openpty()
    subprocess.run(
        command("-c", script, ranks=2), stdin=subprocess.DEVNULL, stdout=terminal, env=environment()
    )
    os.close(terminal)
    shown = os.read(screen, 10000).decode()
    assert "\rsolving  75% |" in shown
    assert "left" in shown


def test_the_terminal_that_open_mpi_gives_a_far_rank_gets_no_bar():
    script = "from ppmpy.simulation.progress import Progress\nProgress(True).update(0.5)\nprint('end')"
    for variables, has_bar in (({}, True), ({"OMPI_COMM_WORLD_RANK": "0"}, False)):
        screen, terminal = pty.openpty()
        termios.tcsetwinsize(terminal, (24, 80))
        subprocess.run(command("-c", script), stdout=terminal, env=environment(**variables), check=True)
        os.close(terminal)
        assert ("solving" in os.read(screen, 10000).decode()) == has_bar


def test_a_log_gets_plain_lines(capsys, monkeypatch):
    now = [0.0]
    monkeypatch.setattr(progress.time, "monotonic", lambda: now[0])
    log = progress.Progress(True)
    for now[0] in range(11):
        log.update(now[0] / 20)
    assert capsys.readouterr().out.splitlines()[0] == "solving: 10% done, 18 s left"


def test_the_wrong_launcher_is_refused(files):
    for variable in ("OMPI_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS"):
        message = ppmpy("run", files, env={variable: "4"}, status=2).stderr
        assert f"started 4 processes ({variable})" in message
    assert not (files.parent / "results").exists()


def test_without_mpi_the_message_says_what_to_install(files):
    assert "pip install mpich" in ppmpy("run", files, env={"MPI4PY_LIBMPI": "/none.so"}, status=1).stderr


def test_doctor(tmp_path):
    report = ppmpy("doctor", cwd=tmp_path).stdout
    assert [line.split()[1] for line in report.splitlines()] == ["ok"] * 7
    assert "starts 2 ranks as one job" in report
    assert "32-bit indices" in report
    assert not list(tmp_path.iterdir())
    assert (
        "launcher PROBLEM"
        in ppmpy("doctor", cwd=tmp_path, env={"OMPI_COMM_WORLD_SIZE": "2"}, status=1).stdout
    )
