"""Steady states, against closed forms and long runs."""

import h5py
import numpy as np
import pytest
from mpi4py import MPI

import ppmpy as ppm
from tests.cases import ppmpy, read_curves, write_case
from tests.reactions.cases import Run, ball, reaction, slab, vessel
from tests.reactions.test_stochastic import crossing


def at_rest(case, comm=MPI.COMM_SELF, **settings):
    """A run that is too short to leave its steady start."""
    return Run(
        case, comm, {"time": {"end": 1e-12, "record": [], "start": "steady"}, "events": [], **settings}
    )


@pytest.mark.validate
def test_a_morphogen_gradient_meets_its_closed_form_to_second_order():
    def error(spacing):
        tables = {
            "regions": {"pole": slab(-1, 0)},
            "boundaries": [{"species": "a", "flux": 3, "region": "pole"}],
        }
        case = vessel({"a": 0}, [reaction("a ->", 0.02)], diffusivity=0.5, size=(20, 1, 1), **tables)
        run, length = at_rest(case, **{"solver.spacing": spacing}), np.sqrt(0.5 / 0.02)
        exact = 3 * length / 0.5 * np.cosh((20 - run.x("a")[:, 0]) / length) / np.sinh(20 / length)
        assert run["a.total"][0] == pytest.approx(3 / 0.02, rel=1e-5)
        return np.abs(run.field("a") / exact - 1).max()

    coarse, fine = error(0.5), error(0.25)
    assert fine < 4.5e-4  # the seven-point stencil errs by (h / λ)² L / (24 λ) at the far end
    assert coarse / fine == pytest.approx(4, rel=0.05)


@pytest.mark.validate
def test_a_kinase_on_the_wall_of_a_sphere_meets_its_closed_form(comm):
    """Brown and Kholodenko's gradient: p = A sinh(r / λ) / r, with D p' = k (1 - p) on the wall."""
    reactions = [reaction("u -> p", 4, on="cell"), reaction("p -> u", 9)]
    case = vessel({"u": 1, "p": 0}, reactions, diffusivity=1, solver={"spacing": 0.04})
    run = at_rest(case | {"compartments": {"cell": ball(1)}}, comm)
    r = np.linalg.norm(run.x("p") - ball(1)["center"], axis=1)
    amplitude = 4 / (3 * np.cosh(3) - np.sinh(3) + 4 * np.sinh(3))
    errors = (run.field("p") / (amplitude * np.sinh(3 * r) / r) - 1)[r < 0.95]
    shells = (r[r < 0.95] / 0.1).astype(int)
    profile = np.abs(np.bincount(shells, errors) / np.bincount(shells)).max()
    print(f"the profile is off by {profile:.2g}, and single particles by {np.abs(errors).max():.2g}")
    assert profile < 0.003
    assert np.abs(errors).max() < 0.04  # beside the wall, where its patches fall unevenly on the particles
    assert run["p.total"][0] == pytest.approx(
        4 * np.pi * amplitude * (3 * np.cosh(3) - np.sinh(3)) / 9, rel=0.003
    )
    np.testing.assert_allclose(run.field("p") + run.field("u"), 1, atol=1e-6)


@pytest.mark.ranks(2)
def test_amounts_are_held_across_walls_and_membranes(comm):
    run = at_rest(crossing(), comm, **{"reactions.1.rate": 0})
    start = Run(crossing(), settings={"time": {"end": 1e-12}, "events": []})
    for names in (["a", "b", "br"], ["r", "br"]):
        now, then = (sum(one[f"{name}.total"][0] for name in names) for one in (run, start))
        assert now == pytest.approx(then, rel=1e-12)
    level = run.field("b").mean()
    np.testing.assert_allclose(np.r_[run.field("a"), run.field("b")], level, rtol=1e-6)
    assert run["br.total"][0] / run["r.total"][0] == pytest.approx(8 * level / 2, rel=1e-4)


@pytest.mark.validate
def test_what_cannot_move_keeps_its_amount_in_each_particle():
    case = vessel({"a": "6 * x", "b": "4 * y", "c": 0}, [reaction("a + b <-> c", 2, reverse=1)])
    run = at_rest(case, **{"species.a.diffusivity": 1, "solver.spacing": 0.125})
    np.testing.assert_allclose(run.field("b") + run.field("c"), 4 * run.x("b")[:, 1], rtol=1e-6)
    np.testing.assert_allclose(run.field("c"), 2 * run.field("a").mean() * run.field("b"), rtol=1e-6)


@pytest.mark.validate
def test_each_body_comes_to_its_own_rest(comm):
    level = "min(hypot(hypot(x - 0.6, y), z), hypot(hypot(x + 0.6, y), z)) - 0.5"
    shape = {"shape": "levelset", "function": level, "lower": [-2, -1, -1], "upper": [2, 1, 1]}
    case = vessel({"a": "1 + 3 * (x > 0) + y"}, diffusivity=1, solver={"spacing": 0.1})
    run = at_rest(case | {"compartments": {"cell": shape}}, comm)
    (x, y, _), sizes = run.x("a").T, run.sizes("a")
    for body, level in ((x < 0, 1), (x > 0, 4)):
        np.testing.assert_allclose(
            run.field("a")[body], level + np.average(y[body], weights=sizes[body]), rtol=1e-7
        )


@pytest.mark.validate
@pytest.mark.parametrize(
    ("law", "initial", "expected"),
    [
        ("a * (1 - a)", 1e-9, 1),
        ("a * (1 - a) * (a - 0.3)", 0.31, 1),
        ("a * (1 - a) * (a - 0.3)", 0.29, 0),
        ("a * (1 - a) * (a - 0.3)", 0.301, 1),
        ("1e-7 * (2 - a)", 1, 2),
        ("1e9 * (2 - a^2)", 0, np.sqrt(2)),
        ("-a^2", 1, 0),
        ("-1 - a", 1, -1),
    ],
)
def test_it_is_the_state_that_the_initial_values_lead_to(law, initial, expected):
    run = at_rest(vessel({"a": initial}, [reaction("-> a", law=law)], diffusivity=1))
    assert run["a.total"][0] == pytest.approx(expected, abs=2e-6)


@pytest.mark.validate
def test_a_fast_cycle_beside_a_slow_leak_comes_to_rest():
    cycle = [
        reaction("a -> b", 1e9),
        reaction("b -> c", 2e9),
        reaction("c -> a", 4e9),
        reaction("a <-> d", 1, reverse=1),
    ]
    run = at_rest(vessel({"a": "22 * x", "b": 0, "c": 0, "d": 0}, cycle, diffusivity=1))
    np.testing.assert_allclose([run[f"{name}.total"][0] for name in "abcd"], [4, 2, 1, 4], rtol=1e-6)


@pytest.mark.validate
def test_a_source_without_a_sink_is_named():
    with pytest.raises(ppm.InputError, match=r"no steady state.*a still changes.*look in reactions\[0\]"):
        at_rest(vessel({"a": 0}, [reaction("-> a", 1)]))


def stimulated(**solver):
    network = [reaction("-> a", "20 + 20 * (t >= 0)"), reaction("a ->", 1)]
    return vessel({"a": 0}, network, solver=solver) | {"time": {"end": 1, "record": [0.5], "start": "steady"}}


@pytest.mark.validate
def test_a_run_starts_from_rest_before_its_stimulus_and_resumes_without_resting_again(tmp_path):
    assert ppm.run(stimulated(), tmp_path, resume=True).summary["balance"]["a"]["initial"] == pytest.approx(
        20
    )
    curves = ppm.run(stimulated(), tmp_path, settings={"time.end": 2}, resume=True).curves
    np.testing.assert_allclose(curves["a.total"], 40 - 20 * np.exp(-curves["time_s"]), rtol=1e-4)
    with pytest.raises(ppm.InputError, match=r"time\.start was steady"):
        ppm.run(stimulated(), tmp_path, settings={"time.end": 2, "time.start": "initial"}, resume=True)


@pytest.mark.validate
def test_molecules_start_from_rest_too_and_the_microscope_is_not_yet_on():
    run = Run(stimulated(method="gillespie") | {"imaging": {"fading": 1}})
    assert run["a.total"][0] == pytest.approx(20, abs=0.01)
    assert run["a.total"][-1] == pytest.approx(20, rel=0.04)


@pytest.mark.validate
def test_the_command_writes_one_row_and_one_snapshot(tmp_path):
    case = stimulated()
    del case["time"]
    ppmpy("steady", path := write_case(tmp_path, case))
    assert read_curves(tmp_path / "steady") == pytest.approx(np.array([[0, 20]]))
    with h5py.File(tmp_path / "steady" / "snapshot_0000.vtkhdf") as file:
        np.testing.assert_allclose(file["VTKHDF/PointData/a"], 20, rtol=1e-6)
    assert "--overwrite" in ppmpy("steady", path, status=2).stderr
    assert ppm.steady(ppm.load_case(stimulated()), tmp_path / "own").summary["stepper"] == "steady"
