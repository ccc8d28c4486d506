"""Tables that invite a confident wrong D. Each is a bleach of the middle of a rod, by a cosine series."""

import numpy as np
import pytest

from ppmpy.analysis.frap.columns import Layout
from ppmpy.analysis.frap.curves import read_curves
from ppmpy.analysis.frap.experiment import find_experiment
from ppmpy.analysis.frap.simulator import Simulator
from ppmpy.analysis.frap.table_fit import fit_table
from ppmpy.case.reader import read_case_to_fit
from ppmpy.cli.main import _parser, _with_negative_values
from ppmpy.runtime.mpi import MPI
from tests.reactions.cases import box, slab

TIMES, MODES = 0.2 * np.arange(70), np.pi / 10 * np.arange(1, 2000)
NOISE = 0.01 * np.random.default_rng(1).normal(size=(2, 70))


def curve(depth=0.7, d=1.0, delay=0.0):
    weights = 0.1 * ((np.sin(6 * MODES) - np.sin(4 * MODES)) / MODES) ** 2
    dark = 0.2 + np.exp(-d * np.outer(TIMES[:60] + delay, MODES**2)) @ weights
    return np.r_[np.ones(10), 1 - depth * (0.9 * dark + 0.1)]


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    tables = {"compartments": {"rod": box(10, 0.1, 0.1)}, "regions": {"spot": slab(4, 6)}}
    setup = find_experiment(
        read_case_to_fit(tables | {"bleach": {"region": "spot"}, "solver": {"spacing": 0.1}})[0]
    )
    simulator, path = Simulator(setup, MPI.COMM_SELF), tmp_path_factory.mktemp("traps") / "t.csv"

    def fitted(header, *columns, bleach_time=None):
        np.savetxt(path, np.c_[(TIMES, *columns)], "%.4f", ",", header=f"Time [s],{header}", comments="")
        (recovery,) = read_curves([path], Layout(), setup, bleach_time)
        found = simulator.serve(lambda: fit_table(recovery, simulator)).chosen
        return found.diffusivity, " ".join(found.warnings)

    return fitted


@pytest.mark.parametrize(("black", "bleach_time"), [(1, None), (1, 2.0), (2, None)])
def test_black_frames_from_a_shut_detector(fitted, black, bleach_time):
    values = curve() + NOISE[0]
    values[10 - black : 10] = 0
    (_, lower, upper), said = fitted("Mean", values, bleach_time=bleach_time)
    assert "detector was shut" in said
    if black == 1:
        assert lower < 1 < upper
    else:  # which leave a gap that a bleach could have filled
        assert lower < 1 < upper or "bleach.duration" in said


@pytest.mark.validate
def test_a_black_frame_from_a_complete_bleach_is_kept(fitted):
    (value, _, _), said = fitted("Mean", curve(depth=1.0) + NOISE[0] / 5)
    assert value == pytest.approx(1, rel=0.03)
    assert "left out" not in said


@pytest.mark.parametrize("row", [0, 1])
def test_fading_without_a_reference(fitted, row):
    (_, lower, upper), said = fitted("Mean", curve() * np.exp(-0.002 * np.arange(70)) + NOISE[row])
    assert lower < 1 < upper
    assert "fading rate is fitted" in said


def test_a_normalised_copy_is_no_second_recording(fitted):
    values = curve() + NOISE[0]
    assert "is a copy" in fitted("FRAP raw,FRAP normalised", 1000 * values, values)[1]


def test_a_guessed_reference_that_changes_d(fitted):
    rising = 1 + 0.003 * np.arange(70)
    assert "'Pinhole' is the reference" in fitted("Mean,Pinhole", curve() + NOISE[0], rising)[1]


def test_more_than_all_cannot_be_bleached(fitted):
    values = curve(depth=1.5, d=10, delay=0.15) + NOISE[0] / 3
    assert "is impossible, as no more than all" in fitted("Mean", values, bleach_time=1.85)[1]


def test_a_negative_value_may_follow_its_flag_after_a_space():
    options = _parser().parse_args(
        _with_negative_values(["fit", "c", "t", "--bleach-time", "-0.05s", "--origin", "-1,2"])
    )
    assert (options.bleach_time, options.origin) == ("-0.05s", "-1,2")
