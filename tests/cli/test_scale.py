import json
import subprocess

import numpy as np
import pytest

from ppmpy.analysis.plan import decompose
from ppmpy.geometry import Reticulum, sample
from ppmpy.runtime.launcher import find_mpirun, usable_cores
from ppmpy.runtime.mpi import MPI
from tests.cases import NETWORK, ppmpy, write_case
from tests.support import environment


@pytest.mark.validate
def test_a_weak_series_run_here(tmp_path):
    case = write_case(tmp_path, NETWORK)
    report = ppmpy("scale", case, "--ranks", "1,3", "--weak").stdout
    one, three = json.loads((tmp_path / "scaling" / "scaling.json").read_text())["rows"]
    assert three["particles"] / one["particles"] == pytest.approx(3, rel=0.35)
    assert (one["efficiency"], one["bytes_sent"]) == (1, 0)
    assert three["bytes_sent"] > 0
    assert ("outnumber" in report) == (usable_cores() < 3)
    assert (tmp_path / "scaling" / "scaling.png").exists()
    assert "--overwrite" in ppmpy("scale", case, "--ranks", "1", status=2).stderr


def test_jobs_keep_text_as_text_and_are_collected_later(tmp_path):
    folder = tmp_path / "it's $(touch made) `touch made`\n; touch made"
    folder.mkdir()
    case = write_case(folder, NETWORK)
    ppmpy("scale", case, "--ranks", "2,64", "--slurm", "--launcher", find_mpirun())
    job = ["bash", folder / "scaling" / "ranks-2.sbatch"]
    subprocess.run(job, cwd=tmp_path, env=environment(), stdin=subprocess.DEVNULL, check=True)
    assert "64 ranks has not finished" in ppmpy("scale", case, "--collect").stdout
    assert (folder / "scaling" / "scaling.csv").read_text().splitlines()[1].startswith("2,")
    assert not list(tmp_path.rglob("made"))


def test_a_plan_is_labelled_as_a_projection(tmp_path):
    report = ppmpy("scale", write_case(tmp_path, NETWORK), "--ranks", "1,16", "--plan").stdout
    one, many = json.loads((tmp_path / "scaling" / "plan.json").read_text())["rows"]
    assert "projection" in report
    assert 0 < many["projected_efficiency"] < one["projected_efficiency"] == 1


def test_a_plan_is_the_decomposition_of_a_real_run(comm):
    real, alone = (sample(Reticulum(0.6), spacing=0.02, comm=c) for c in (comm, MPI.COMM_SELF))
    planned = np.array(decompose(alone.particles.ids, alone.lattice, comm.size, MPI.COMM_SELF))[:, comm.rank]
    assert planned.tolist() == [len(real.particles), real.ghosts.count, len(set(real.ghosts.route.sources))]


@pytest.mark.parametrize(
    ("content", "words"), [('{"format_version": 99}', "newer ppmpy"), ("[1,", "damaged")]
)
def test_a_series_that_cannot_be_read_is_named(tmp_path, content, words):
    (tmp_path / "series.json").write_text(content)
    assert words in ppmpy("scale", "case.toml", "--collect", "--out", tmp_path, status=2).stderr
