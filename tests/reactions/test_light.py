"""Bleaches that last, blur and fading in a run, against a cosine series."""

import numpy as np
import pytest

import ppmpy as ppm
from tests.frap import FlatCell, experiment, flat_case, means
from tests.reactions.cases import Run, slab, vessel

CELL = FlatCell(4.0, 64)
DISC = CELL.disc()
TIMES = [0.05, 0.1, 0.2, 0.4]


def case(**tables):
    return flat_case(4.0, time={"end": 0.4, "record": TIMES}, **tables)


def test_a_blurred_bleach_that_lasts_seen_through_a_blur(comm):
    bleach = {"duration": "100 ms", "blur": 0.2, "fraction": 0.9}
    imaging = {"blur": [0.15, 0.15, 0.4], "fading": "0.5 / s"}
    run = Run(case(bleach=bleach, imaging=imaging), comm, {"solver.tolerance": 3e-5})
    fields = experiment(CELL, CELL.blur(DISC, 0.2), TIMES, d=1, dose=np.log(10), duration=0.1)
    expected = means(CELL, fields, CELL.blur(DISC, 0.15)) * np.exp(-0.5 * np.array(TIMES))
    np.testing.assert_allclose(run["gfp.spot"], [1, *expected], atol=1e-3)


def test_pulses_take_their_fraction_from_molecules_at_rest_even_in_cut_cells():
    pulses = {"region": "odd", "fraction": 0.99, "duration": 0.05, "at": 0.1, "every": 0.25, "until": 0.4}
    regions = {"odd": slab(0.25, 0.5625), "inner": slab(0.25, 0.5)}
    run = Run(vessel({"a": 1}, bleach=pulses, regions=regions, solver={"spacing": 0.125}))
    np.testing.assert_allclose(run["a.inner"], [1, 1e-2, 1e-4, 1e-4, 1e-4], rtol=0.02)
    assert run["a.total"][1] == pytest.approx(1 - 0.99 * 0.3125, rel=1e-4)


def test_a_fraction_of_one_keeps_the_region_dark():
    bleach, rod = {"region": "end", "duration": 0.02}, {"size": (2, 0.01, 0.01), "solver": {"spacing": 0.01}}
    run = Run(
        vessel({"a": 1}, diffusivity=1, end=0.02, bleach=bleach, regions={"end": slab(-1, 0.505)}, **rod)
    )
    assert run["a.end"][1:].max() < 1e-3
    lost = 2 - run["a.total"][1:] / 1e-4
    np.testing.assert_allclose(lost, 0.505 + 2 * np.sqrt(run.times[1:] / np.pi), atol=0.002)


@pytest.mark.parametrize("solver", [{}, {"method": "gillespie"}])
def test_activation_that_lasts(solver):
    light = {
        "kind": "activate",
        "region": "all",
        "species": "a",
        "into": "b",
        "fraction": 0.75,
        "duration": 0.5,
    }
    run = Run(vessel({"a": 100, "b": 0}, events=[light], regions={"all": slab(-1, 2)}, solver=solver))
    np.testing.assert_allclose(run["b.total"], [0, 50, 75, 75, 75], rtol=0.015 if solver else 1e-4)


@pytest.mark.parametrize("spot", ["effective_radius", "profile"])
def test_a_spot_as_it_was_measured(spot):
    radii = np.linspace(0, 3, 100)
    keys = {"effective_radius": 1.2, "fraction": 1 - np.exp(-2)}
    if spot == "profile":
        keys = {"profile": np.c_[radii, np.exp(-2 * np.exp(-2 * radii**2 / 1.44))].tolist()}
    run = Run(case(bleach=keys, imaging={"blur": 0.5}))
    beam = np.exp(-2 * ((CELL.x[:, None] - 2) ** 2 + (CELL.x - 2) ** 2) / 1.44)
    expected = means(CELL, experiment(CELL, beam, [0, *TIMES], d=1, dose=2), DISC)
    np.testing.assert_allclose(run["gfp.spot"], expected, atol=2e-3)


def test_brownian_molecules_are_bleached_and_seen_through_the_blurs():
    solver = {"method": "brownian", "molecules": 40_000, "step": 0.01}
    run = Run(case(bleach={"blur": 0.3, "fraction": 0.95}, imaging={"blur": 0.3}, solver=solver))
    soft = CELL.blur(DISC, 0.3)
    expected = means(CELL, experiment(CELL, soft, [0, *TIMES], d=1, dose=np.log(20)), soft)
    np.testing.assert_allclose(run["gfp.spot"], expected, atol=0.025)


def test_the_end_of_the_bleach_and_the_first_frame_get_rows():
    tables = vessel({"a": 1}, regions={"s": slab(0, 0.5)}, imaging={"delay": "7 ms"})
    run = Run(tables | {"time": {"end": 1}, "bleach": {"region": "s", "duration": 0.123}})
    assert {0.123, 0.13} <= set(run.times)
    assert "refine solver.spacing" in run.solver.warnings[0]


@pytest.mark.parametrize(
    ("bleach", "solver", "message"),
    [
        (
            {"duration": 0.1},
            {"method": "brownian", "molecules": 9},
            'bleach.duration for gfp: method = "brownian"',
        ),
        ({"duration": 0.1}, {"stepper": "chebyshev"}, "the case has bleach.duration"),
        ({"duration": 0.1, "effective_radius": 2}, {}, "no room for duration"),
        ({"duration": 0.2, "every": 0.1}, {}, "outlasts"),
        ({"profile": [[0, 300], [1, 900]]}, {}, "share of the light"),
        ({"blur": [1, 2]}, {}, "three values"),
    ],
)
def test_what_cannot_be_is_refused_by_name(bleach, solver, message):
    with pytest.raises(ppm.InputError, match=message):
        ppm.load_case(case(bleach=bleach, solver=solver))
