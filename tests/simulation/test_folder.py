from contextlib import closing

import pytest

from ppmpy import InputError
from ppmpy.simulation.folder import Claim


def test_a_second_run_is_kept_out_while_the_first_lasts(tmp_path, monkeypatch):
    monkeypatch.setattr("ppmpy.simulation.folder._PATIENCE_SECONDS", 0.1)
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
