"""The balance in a run's summary, and each species' error against its own size."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import ppmpy as ppm
from ppmpy.reactions.invariants import conserved_sums
from tests.reactions.cases import Run, reaction, slab, vessel
from tests.reactions.test_implicit import assert_balanced
from tests.reactions.test_kinetics import fast_front
from tests.reactions.test_pulses import STEPPERS
from tests.reactions.test_stochastic import crossing


@pytest.mark.parametrize(
    ("changes", "sums"),
    [
        ([[-1, -1, 1]], [[1, 0, 1], [0, 1, 1]]),
        ([[-2, 1, 0]], [[0, 0, 1], [1, 2, 0]]),
        ([[-1, -1, 1, 0], [1, 0, -1, 1]], [[1, 0, 1, 0], [0, 1, 1, 1]]),
        ([[-1, 1], [2, -1]], []),
    ],
)
def test_the_smallest_conserved_sums_are_found(changes, sums):
    assert conserved_sums(np.array(changes)).tolist() == sums


@pytest.mark.ranks(2)
@pytest.mark.parametrize(
    "stepper",
    [pytest.param(one, marks=() if one == "stabilised" else pytest.mark.validate) for one in STEPPERS],
)
def test_every_stepper_accounts_for_all_that_came_and_went(comm, stepper):
    run = Run(crossing(**STEPPERS[stepper], tolerance=1e-2), comm)
    balance = run.summary["balance"]
    assert list(balance) == ["r + br", "a + b + br"]
    assert_balanced(run)
    ligand = balance["a + b + br"]
    assert ligand["initial"] == pytest.approx(run["a.total"][0], rel=1e-12)
    assert ligand["final"] == pytest.approx(
        sum(run[f"{name}.total"][-1] for name in ("a", "b", "br")), rel=1e-12
    )
    assert (ligand["came"], list(ligand["went"])) == ({}, ["reactions[1]", "events[0]"])
    assert ligand["moved"]["reactions[0]"] == pytest.approx(run["br.total"][-1], rel=1e-6)
    assert ligand["moved"]["transport[0]"] + ligand["went"]["events[0]"] == pytest.approx(
        -np.diff(run["a.total"]).sum()
    )


@pytest.mark.validate
@pytest.mark.parametrize("decay", [2, 2e9])
def test_a_source_a_sink_and_an_operation_get_their_own_shares(decay):
    simulation = ppm.prepare(ppm.load_case(vessel({"a": 1}, [reaction("-> a", 3), reaction("a ->", decay)])))
    simulation.add(lambda _: simulation.solver.concentration("a").__iadd__(5), ppm.At([1]))
    results = simulation.run()
    balance, left = results.summary["balance"]["a"], 3 / decay + (1 - 3 / decay) * np.exp(-decay)
    assert balance["came"] == pytest.approx({"reactions[0]": 3, "operations": 5})
    assert balance["went"] == pytest.approx({"reactions[1]": 4 - left}, rel=1e-4)
    assert_balanced(results, 1e-9)


def test_amounts_that_fast_kinetics_move_are_counted():
    run = Run(fast_front(1e8, 0.7) | {"time": {"end": 0.02}, "output": {}})
    assert run.summary["balance"]["a + c"]["moved"]["reactions[0]"] == pytest.approx(
        run["c.total"][-1], rel=1e-4
    )


@pytest.mark.validate
@pytest.mark.parametrize("solver", [{}, {"method": "brownian", "molecules": 100}])
def test_light_is_booked_without_any_rate(solver, tmp_path):
    light = {"region": "left", "species": "dark", "fraction": 0.5}
    events = [light | {"kind": "activate", "into": "lit", "at": 0.5}]
    tables = {"regions": {"left": slab(0, 0.5)}, "bleach": light, "events": events}
    ppm.run(vessel({"dark": 4, "lit": 0}, diffusivity=1, solver=solver, **tables), tmp_path)
    (name, balance), *others = json.loads((tmp_path / "summary.json").read_text())["balance"].items()
    assert (name, others, balance["came"]) == ("dark + lit", [], {})
    assert balance["went"] == pytest.approx({"bleach": 1}, rel=0.5 if solver else 1e-12)
    assert abs(balance["unaccounted"]) < 1e-12


def test_an_amount_that_vanishes_unbooked_shows(monkeypatch):
    monkeypatch.setattr("ppmpy.simulation.sampled.balance.Balance.book", lambda *_: None)
    run = Run(vessel({"a": 4}, regions={"left": slab(0, 0.5)}, bleach={"region": "left"}))
    assert run.summary["balance"]["a"]["unaccounted"] == pytest.approx(-2)


@pytest.mark.parametrize("stepper", ["chebyshev", "stabilised"])
def test_a_checkpoint_without_a_balance_begins_one(stepper, tmp_path):
    stored = Path(__file__).parents[1] / "fixtures" / "format-1" / stepper
    shutil.copy(stored / "checkpoint.h5", tmp_path)
    results = ppm.run(stored / "case.toml", tmp_path, resume=True)
    assert all(one["since_s"] > 0 for one in results.summary["balance"].values())
    assert_balanced(results)


@pytest.mark.parametrize("stepper", ["stabilised", "implicit"])
@pytest.mark.parametrize("ligand", [1e-5, 1e-20])
def test_an_abundant_bystander_does_not_loosen_the_error_of_a_trace(stepper, ligand):
    case = vessel(
        {"a": ligand, "potassium": "150 mM"}, [reaction("a ->", 5)], records=1, solver=STEPPERS[stepper]
    )
    assert Run(case)["a.total"][-1] == pytest.approx(ligand * np.exp(-5), rel=3e-4, abs=0)


@pytest.mark.validate
@pytest.mark.parametrize("stepper", ["stabilised", "implicit"])
def test_nor_that_of_a_trace_that_is_made_from_nothing(stepper):
    network = [reaction("-> a", "1e-7 * (t < 0.2)"), reaction("a ->", 5)]
    case = vessel({"a": 0, "potassium": "150 mM"}, network, records=1, solver=STEPPERS[stepper])
    run = Run(case)
    assert run["a.total"][-1] == pytest.approx(2e-8 * (1 - np.exp(-1)) * np.exp(-4), rel=3e-3, abs=0)
    assert run.solver.warnings == []
    (warning,) = Run(case, settings={"reactions.0.rate": "1e-14 * (t < 0.2)"}).solver.warnings
    assert warning.startswith("species.a: it stays below")
