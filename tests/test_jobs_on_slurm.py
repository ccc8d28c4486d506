"""The job scripts on a real Slurm, whose nodes send their messages over TCP."""

import json
import os
import shutil
import sys
from contextlib import closing

import pytest

import ppmpy as ppm
from tests.cases import NETWORK, changed, read_curves, table, write_case
from tests.slurm import Cluster, wait_for
from tests.support import ROOT

pytestmark = [
    pytest.mark.validate,
    pytest.mark.skipif(
        os.geteuid() != 0 or not shutil.which("slurmd"),
        reason="needs root, and Debian's slurmctld, slurmd, slurm-client and iproute2",
    ),
]

LONG = changed(
    NETWORK, time={"end": 3, "record": [0.001, 0.01]}, solver={"spacing": "4 nm", "stepper": "chebyshev"}
)


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    return table(ppm.run(LONG, tmp_path_factory.mktemp("whole")))


@pytest.fixture
def cluster(tmp_path_factory, monkeypatch):
    monkeypatch.setenv("PATH", os.path.dirname(sys.executable), prepend=os.pathsep)
    with closing(Cluster(tmp_path_factory.mktemp("slurm"))) as started:
        started.start()
        yield started


def submit(cluster, folder, script, *arguments, options=()):
    words = ["sbatch", "--parsable", "--output=log", *options, ROOT / "jobs" / script, *arguments]
    (folder / "log").touch()
    return cluster.run(*words, cwd=folder).strip()


def ending(cluster, number):
    """The last state of a job, and how often it was requeued."""
    wait_for(lambda: not cluster.run("squeue", "--noheader"))
    job = cluster.job(number)
    return job["JobState"], int(job["Restarts"])


def test_a_stopped_job_is_requeued_though_slurm_kills_its_ranks(cluster, tmp_path, whole):
    number = submit(cluster, tmp_path, "run.sbatch", write_case(tmp_path, LONG))
    wait_for(lambda: "particles on 2 ranks" in (tmp_path / "log").read_text())
    cluster.run("scancel", "--signal=USR1", number)
    assert ending(cluster, number) == ("COMPLETED", 1)
    log = (tmp_path / "log").read_text()
    assert "Terminating StepId" in log
    assert "resumed" in log
    assert read_curves(tmp_path / "results") == pytest.approx(whole, rel=0, abs=1e-10)
    assert cluster.bytes_sent("node2") > 1e6


def test_a_job_outlives_the_node_that_held_its_folder(cluster, tmp_path, whole):
    case = write_case(tmp_path, changed(LONG, output={"checkpoint_every": "0.2 s"}))
    number = submit(cluster, tmp_path, "run.sbatch", case)
    wait_for((tmp_path / "results" / "checkpoint.h5").exists)
    cluster.cut_power(cluster.job(number)["BatchHost"])
    assert (tmp_path / "results" / ".lease").exists()
    state, restarts = ending(cluster, number)
    assert (state, restarts > 0) == ("COMPLETED", True)
    assert "resumed" in (tmp_path / "log").read_text()
    assert read_curves(tmp_path / "results") == pytest.approx(whole, rel=0, abs=1e-10)


def test_a_job_that_gets_nowhere_is_not_requeued(cluster, tmp_path):
    case = write_case(tmp_path, LONG)
    ppm.run(case, walltime=1e-9)
    number = submit(cluster, tmp_path, "run.sbatch", case, "--set=species.gfp.diffusivity=9")
    assert ending(cluster, number) == ("FAILED", 0)
    assert (tmp_path / "log").read_text().count("cannot resume") == 1


def test_an_array_and_a_scaling_series(cluster, tmp_path):
    case = write_case(tmp_path, NETWORK)
    (tmp_path / "list").write_text("time.end=5 ms\ntime.end=6 ms\n")
    submit(cluster, tmp_path, "array.sbatch", case, "list", options=["--array=1-2"])
    number = submit(cluster, tmp_path, "scale.sbatch", case, "--ranks=1,2", options=["--ntasks=2"])
    assert ending(cluster, number) == ("COMPLETED", 0)
    assert [read_curves(tmp_path / f"results-{k}")[-1, 0] for k in (1, 2)] == [0.005, 0.006]
    series = json.loads((tmp_path / "scaling" / "scaling.json").read_text())
    assert [run["ranks"] for run in series["rows"]] == [1, 2]
