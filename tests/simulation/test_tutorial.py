"""The manual's own method is short, and gets all that a simulation offers."""

import signal
import subprocess
import time

import numpy as np
import pytest

from tests.cases import read_curves
from tests.support import ROOT, command, environment, launch, read_vtk, script_of


def test_the_flock_forms_on_any_rank_count(tmp_path):
    script = script_of(ROOT / "docs" / "own-method.md", tmp_path)
    assert len(script.read_text().splitlines()) < 40
    for name, ranks in (("serial", None), ("parallel", 2)):
        (tmp_path / name).mkdir()
        launch(script, ranks=ranks, cwd=tmp_path / name)
    serial, parallel = (read_curves(tmp_path / name / "flock") for name in ("serial", "parallel"))
    assert serial[0, 1] < 0.2 < 0.8 < serial[-1, 1]
    np.testing.assert_allclose(parallel, serial, atol=1e-8)
    at, cells, arrays = read_vtk(tmp_path / "parallel" / "flock" / "snapshot_0004.vtkhdf")
    assert (at, cells) == (200, 2000)
    np.testing.assert_allclose(np.linalg.norm(arrays["heading"].mean(axis=0)), serial[-1, 1])


@pytest.mark.validate
def test_the_flock_stops_on_a_signal_and_goes_on_with_other_ranks(tmp_path):
    script = script_of(ROOT / "docs" / "own-method.md", tmp_path)
    text = script.read_text()
    (tmp_path / "whole").mkdir()
    launch(script, cwd=tmp_path / "whole")
    # Slow steps leave time for the signal.
    script.write_text(
        "import time\n"
        + text.replace("self.neighbours.update()", "self.neighbours.update(); time.sleep(0.1)")
    )
    with subprocess.Popen(
        command(script, ranks=2), cwd=tmp_path, env=environment(), stdout=subprocess.PIPE, text=True
    ) as job:
        while job.poll() is None and not (tmp_path / "flock" / "snapshot_0001.vtkhdf").exists():
            time.sleep(0.05)
        job.send_signal(signal.SIGUSR1)
        assert "with a checkpoint" in job.communicate(timeout=100)[0]
    assert 50 <= read_curves(tmp_path / "flock")[-1, 0] < 200
    script.write_text(text)
    assert "on 3 ranks, Flock stepper, resumed" in launch(script, ranks=3, cwd=tmp_path).stdout
    np.testing.assert_allclose(
        read_curves(tmp_path / "flock"), read_curves(tmp_path / "whole" / "flock"), atol=1e-8
    )
