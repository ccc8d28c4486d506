"""Bleaching and photoactivation in time."""

import numpy as np
import pytest

from ppmpy.case.reader import read_case
from tests.reactions.cases import Run, reaction, slab, vessel

REGIONS = {"spot": slab(0, 0.25), "far": slab(0.75, 1), "odd": slab(0.3, 0.6)}
ROD = {"size": (1, 0.25, 0.25), "regions": REGIONS}


@pytest.mark.parametrize("stepper", ["chebyshev", "stabilised"])
def test_flip_of_a_well_mixed_rod_takes_the_same_share_each_time(stepper):
    bleach = {"region": "spot", "species": "a", "fraction": 0.8, "at": 0.1, "every": "100 ms", "until": 0.7}
    solver = {"spacing": 0.125, "stepper": stepper}
    run = Run(vessel({"a": 1, "b": 1}, diffusivity=20, records=10, bleach=bleach, solver=solver, **ROD))
    bleaches = np.minimum(np.arange(11), 7)
    np.testing.assert_allclose(run["a.total"], 0.8**bleaches / 16, rtol=1e-5)
    np.testing.assert_allclose(run["a.spot"][1:8], 0.2 * 0.8 ** bleaches[:7], rtol=1e-5)
    np.testing.assert_allclose(run["b.total"], 1 / 16, rtol=1e-12)


def test_activation_moves_an_amount_between_species_that_then_react():
    light = {
        "kind": "activate",
        "region": "odd",
        "species": "dark",
        "into": "lit",
        "fraction": 0.5,
        "at": [0.5],
    }
    case = vessel(
        {"dark": 2, "lit": 0}, [reaction("lit -> dark", 2)], events=[light], solver={"spacing": 0.125}, **ROD
    )
    run = Run(case)
    np.testing.assert_allclose(
        run["lit.total"], 0.3 / 16 * np.exp(1 - 2 * run.times) * (run.times >= 0.5), rtol=1e-4
    )
    np.testing.assert_allclose(run["lit.total"] + run["dark.total"], 2 / 16, rtol=1e-12)
    assert run["lit.odd"][2] == pytest.approx(1)


def test_two_bleaches_at_once_both_leave_their_regions_empty():
    events = [{"kind": "bleach", "region": "far"}]
    run = Run(vessel({"a": 1}, bleach={"region": "odd"}, events=events, solver={"spacing": 0.125}, **ROD))
    assert (run["a.odd"][0], run["a.far"][0], run["a.spot"][0]) == (0, 0, 1)


def test_only_plain_diffusion_lets_time_be_rescaled():
    def obstacle(**keys):
        return read_case(
            vessel({"a": 1}, **({"bleach": {"region": "spot"}} | ROD | keys))
        ).rescaling_obstacle("a")

    assert obstacle() is None
    assert obstacle(bleach={"region": "spot", "fraction": 0.5}) is None
    assert "reactions[0]" in obstacle(reactions=[reaction("a ->", 1)])
    assert "boundaries[0]" in obstacle(boundaries=[{"species": "a", "flux": 1}])
    assert "bleach" in obstacle(bleach={"region": "spot", "every": 0.1})
    assert "diffusivity" in obstacle(diffusivity=[1, 2, 3])
    assert "random" in obstacle(solver={"method": "gillespie"})
