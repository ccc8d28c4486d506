"""Real signals, kills and full disks, against real jobs."""

import contextlib
import os
import shutil
import signal
import subprocess
import time
from pathlib import Path

import numpy as np
import pytest

import ppmpy as ppm
from tests.cases import NETWORK, changed, ppmpy, read_curves, table, write_case
from tests.support import command, environment, launch

#: One stretch of a few thousand sweeps between two records.
LONG = changed(
    NETWORK, time={"end": 0.3, "record": [0.001, 0.01]}, solver={"spacing": "4 nm", "stepper": "chebyshev"}
)


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    return table(ppm.run(LONG, tmp_path_factory.mktemp("whole")))


def start(case, *words, ranks):
    """A job, once it has set up."""
    words = command("-m", "ppmpy", "run", case, "--resume", *words, ranks=ranks)
    job = subprocess.Popen(
        words, env=environment(), stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, text=True
    )
    assert "particles on" in job.stdout.readline()
    return job


def family(process):
    children = Path(f"/proc/{process}/task/{process}/children").read_text().split()
    return [process, *(one for child in children for one in family(int(child)))]


def test_walltime_and_signals_stop_with_75_and_lose_nothing(tmp_path, whole):
    case = write_case(tmp_path, LONG)
    assert "stopped at" in ppmpy("run", case, "--resume", "--walltime", "1s", ranks=3, status=75).stdout
    asking = launch("-X", "importtime", "-m", "ppmpy", "run", "--status", case)
    assert asking.stdout.startswith("stopped")
    assert "mpi4py" not in asking.stderr
    with start(case, ranks=2) as job:
        job.send_signal(signal.SIGUSR1)  # to mpirun, which passes it on
        assert job.wait(100) == 75
    with start(case, ranks=2) as job:
        os.kill(family(job.pid)[-1], signal.SIGTERM)  # to one rank alone
        assert job.wait(100) == 75
    ppmpy("run", case, "--resume", "--walltime", "1:00:00")
    assert read_curves(tmp_path / "results") == pytest.approx(whole, rel=0, abs=1e-10)


def test_a_full_disk_leaves_the_last_checkpoint(tmp_path, whole):
    case, out = write_case(tmp_path, LONG), tmp_path / "results"
    assert not ppm.run(case, walltime=1e-9).finished
    good = (out / "checkpoint.h5").read_bytes()
    script = (  # a limit on the size of files stands in for the disk
        "import resource, sys\nfrom mpi4py import MPI\nfrom ppmpy.cli.main import main\n"
        f"resource.setrlimit(resource.RLIMIT_FSIZE, ({len(good) // 2},) * 2)\nmain(sys.argv[1:])"
    )
    done = launch("-c", script, "run", case, "--resume", "--walltime=1s", ranks=2, status=1)
    assert done.stderr.startswith("ppmpy: error: cannot write")
    assert (out / "checkpoint.h5").read_bytes() == good
    assert not list(out.glob(".*"))


@pytest.mark.parametrize("kills", [2, pytest.param(50, marks=pytest.mark.validate)])
def test_kills_at_random_moments(tmp_path, kills):
    times = np.geomspace(1e-4, 0.3, 8).tolist()
    output = {"checkpoint_every": "1 ms", "snapshots": times[:-1]}
    case = write_case(tmp_path, changed(LONG, time={"end": 0.3, "record": times[:-1]}, output=output))
    expected = table(ppm.run(case, tmp_path / "whole", settings={"output": {"snapshots": times[:-1]}}))
    random, out, done, during_writes = np.random.default_rng(0), tmp_path / "results", 0, 0
    while done < kills:
        with start(case, ranks=random.integers(1, 4)) as job:
            processes, began = family(job.pid), time.time()
            time.sleep(random.uniform(0, 0.5))
            while done % 2 and job.poll() is None and not writing(out, began):
                time.sleep(0.0005)
            if job.poll() is None:
                for process in processes[::-1]:
                    with contextlib.suppress(ProcessLookupError):
                        os.kill(process, signal.SIGKILL)
                done, during_writes = done + 1, during_writes + writing(out, began)
        if job.returncode == 0 or done == kills:
            ppm.run(case, resume=True)
            assert read_curves(out) == pytest.approx(expected, rel=0, abs=1e-10)
            assert len(list(out.glob("*.vtkhdf"))) == 7
            shutil.rmtree(out)
    print(f"{done} kills, {during_writes} of them during a write")
    assert during_writes >= kills // 5


def writing(folder, since):
    with contextlib.suppress(FileNotFoundError):
        return any(path.stat().st_mtime > since for path in folder.glob(".*.partial"))
    return False
