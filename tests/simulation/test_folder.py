from contextlib import closing

import pytest

import ppmpy as ppm
from ppmpy import InputError
from ppmpy.simulation.folder import Claim
from ppmpy.simulation.status import status
from tests.cases import NETWORK, changed


def test_a_second_run_is_kept_out_while_the_first_lasts(tmp_path, monkeypatch):
    monkeypatch.setattr("ppmpy.io.lease._PATIENCE_SECONDS", 0.1)
    first, second = (Claim(tmp_path / "out", overwrite=True, resume=False) for _ in range(2))
    with closing(first), closing(second):
        first.check("a"), second.check("b")
        first.start_afresh("a")
        with pytest.raises(InputError, match="another run is writing"):
            second.start_afresh("b")


def test_a_run_that_died_early_starts_again_only_over_its_own_files(tmp_path):
    with closing(Claim(tmp_path, overwrite=False, resume=True)) as claim:
        claim.start_afresh("a")
        (tmp_path / "curves.csv").touch()
        with pytest.raises(InputError, match="no checkpoint"):
            claim.start_afresh("b")
        claim.start_afresh("a")
    assert not (tmp_path / "curves.csv").exists()


def test_a_run_that_has_lost_its_folder_writes_no_more(tmp_path):
    simulation = ppm.prepare(ppm.load_case(NETWORK), tmp_path)
    simulation.add(lambda _: (tmp_path / ".lease").write_text("another run"), ppm.At(0))
    with pytest.raises(ppm.RunError, match="lost its hold"):
        simulation.run()
    assert {path.name for path in tmp_path.iterdir()} == {".lease", ".started"}


@pytest.mark.parametrize("stepper", ["chebyshev", "multilevel"])
def test_the_status_changes_with_the_stored_state_alone(tmp_path, stop_after, stepper):
    case, seen = changed(NETWORK, solver=NETWORK["solver"] | {"stepper": stepper}), [status(tmp_path)]
    for _ in range(2):
        stop_after(2)
        simulation = ppm.prepare(ppm.load_case(case), tmp_path, resume=True)
        simulation.run()
        seen.append(status(tmp_path))
    simulation.output.write_checkpoint()
    assert status(tmp_path) == seen[2] != seen[1]
    stop_after(0)
    ppm.run(case, tmp_path, resume=True)
    assert [one[:8] for one in (*seen, status(tmp_path))] == ["no check", "stopped ", "stopped ", "finished"]
    (tmp_path / "summary.json").unlink()
    (tmp_path / "checkpoint.h5").write_bytes((tmp_path / "checkpoint.h5").read_bytes()[:900])
    assert status(tmp_path) == "damaged checkpoint"
