"""Deterministic kinetics, from the case file, against closed forms and SciPy."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from ppmpy.methods.continuum.system import System
from ppmpy.stepping.stabilised import stable_reach, stages, third_order_stages
from tests.reactions.cases import Run, reaction, slab, vessel


@pytest.fixture
def sweeps(monkeypatch):
    """A list that grows by one with each stage."""
    calls = []
    for name in ("stage", "slope", "slope_and_squares"):
        method = getattr(System, name)
        monkeypatch.setattr(System, name, lambda *given, method=method: calls.append(1) or method(*given))
    return calls


@pytest.mark.parametrize(
    ("table", "reach", "order"),
    [(third_order_stages(reach), reach, 3) for reach in (2.2, 5.1)]
    + [(stages(n, implicit=kind), stable_reach(n), 2) for n in (2, 3, 10, 57, 498) for kind in (False, True)],
)
def test_the_stages_are_stable_and_have_their_order(table, reach, order):
    z = np.r_[-1e-2, -2e-2, np.linspace(-reach, -0.1, 4000)]
    first, *rest = table
    before, last = np.ones_like(z), 1 + first.start_slope * z
    for one in rest:
        before, last = (
            last,
            (one.slope * z + one.last) * last + one.before * before + one.start + one.start_slope * z,
        )
    assert np.abs(last).max() < 1
    errors = last[:2] - np.exp(z[:2])
    assert errors[1] / errors[0] == pytest.approx(2 ** (order + 1), rel=0.02)
    assert rest[-1].time == pytest.approx(1)


def test_decay_follows_the_exponential_between_records_half_a_lifetime_apart():
    run = Run(vessel({"a": 2.0}, [reaction("a ->", "5 / s")], records=10))
    np.testing.assert_allclose(run["a.total"], 2 * np.exp(-5 * run.times), atol=1e-4)


def test_the_error_falls_with_the_tolerance():
    runs = [Run(vessel({"a": 1.0}, [reaction("a ->", 1)], solver={"tolerance": t})) for t in (1e-5, 1e-8)]
    coarse, fine = (abs(run["a.total"][-1] - np.exp(-1)) for run in runs)
    assert fine < min(coarse / 50, 2e-6)


def test_binding_reaches_its_closed_form_equilibrium():
    binding = reaction("a + b <-> c", "2 / uM / s", reverse="1 / s")
    initial = {"a": "6 * x", "b": "4 * (y < 0.5)", "c": 0}
    run = Run(vessel(initial, [binding], end=20, diffusivity=1, solver={"spacing": 0.125}))
    middle = (3 + 2 + 1 / 2) / 2
    bound = middle - np.sqrt(middle**2 - 3 * 2)
    np.testing.assert_allclose(run.field("c"), bound, atol=1e-5)
    np.testing.assert_allclose(run["a.total"] + run["c.total"], 3, rtol=1e-12)


def test_one_problem_in_three_systems_of_units_has_one_answer():
    def answer(size, spacing, diffusivity, initial, rate, reverse):
        binding = reaction("a + b <-> c", rate, reverse=reverse)
        species = {"a": initial, "b": "2 * x", "c": 0}
        case = vessel(
            species, [binding], diffusivity=diffusivity, size=[size] * 3, solver={"spacing": spacing}
        )
        return Run(case)["c.total"]

    plain = answer(1, 0.25, 0.1, 3, 2, 1)
    metres = answer("1e-6 m", "2.5e-7 m", "1e-13 m^2/s", "3e-3 mol/m^3", "2000 m^3/mol/s", "60 / min")
    nanometres = answer("1000 nm", "250 nm", "100 nm^2/ms", "3000 nM", "2e-6 / nM / ms", "1 Hz")
    counted = answer(1, 0.25, 0.1, "1806.642228 / um^3", f"{2 / 602.214076} um^3/s", 1)
    for other in (metres, nanometres, counted):
        np.testing.assert_allclose(other, plain, rtol=1e-10)


def test_a_dimer_forms_at_twice_the_rate_and_names_may_hold_signs():
    run = Run(vessel({"Ca2+": 1.0, "2x": 0}, [reaction("2 Ca2+ -> 2x", 1.5)]))
    np.testing.assert_allclose(run["Ca2+.total"], 1 / (1 + 3 * run.times), atol=5e-5)
    np.testing.assert_allclose(run["Ca2+.total"] + 2 * run["2x.total"], 1, rtol=1e-12)


def test_a_rate_law_with_parameters_agrees_with_scipy():
    parameters = {"vmax": "180 uM/min", "km": "400 nM", "n": 2.5}
    law = reaction("s -> p", law="vmax * s^n / (km^n + s^n) * (1 + sin(9 * t) / 2)")
    run = Run(vessel({"s": 2.0, "p": 0}, [law], parameters=parameters))

    def slope(t, s):
        return -3 * s**2.5 / (0.4**2.5 + s**2.5) * (1 + np.sin(9 * t) / 2)

    exact = solve_ivp(slope, (0, 1), [2.0], t_eval=run.times, rtol=1e-10, atol=1e-12).y[0]
    np.testing.assert_allclose(run["s.total"], exact, atol=1e-4)


@pytest.mark.parametrize(
    ("rate", "made"),
    [
        ("1e4 * (0.7 < t < 0.7001)", 1.0),
        pytest.param("10 * (t % 0.1 < 0.01)", 1.0, marks=pytest.mark.validate),
        pytest.param("1e4 * exp(-((t - 0.6) / 1e-4)^2)", np.sqrt(np.pi), marks=pytest.mark.validate),
    ],
)
def test_no_pulse_is_stepped_over(rate, made):
    run = Run(vessel({"a": 0}, [reaction("-> a", rate)], records=1))
    assert run["a.total"][-1] == pytest.approx(made, rel=2e-4)


def test_a_reaction_in_a_region_counts_particles_by_their_share():
    run = Run(vessel({"a": 0}, [reaction("0 -> a", "2 uM/s", region="left")], regions={"left": slab(0, 0.3)}))
    np.testing.assert_allclose(run["a.total"], 0.6 * run.times, rtol=1e-6)
    assert not run.field("a")[run.x("a")[:, 0] > 0.5].any()


def test_robertsons_stiff_kinetics_take_few_stages(sweeps):
    network = [reaction("a -> b", 0.04), reaction("2 b -> b + c", 3e7), reaction("b + c -> a + c", 1e4)]
    run = Run(vessel({"a": 1, "b": 0, "c": 0}, network, end=4e4, records=1))

    def slope(t, y):
        slow, fast, back = 0.04 * y[0], 3e7 * y[1] ** 2, 1e4 * y[1] * y[2]
        return [back - slow, slow - fast - back, fast]

    exact = solve_ivp(slope, (0, 4e4), [1, 0, 0], method="Radau", rtol=1e-9, atol=1e-14).y[:, -1]
    np.testing.assert_allclose([run[f"{name}.total"][-1] for name in "abc"], exact, rtol=3e-3)
    assert len(sweeps) < 20_000  # explicit Euler needs 2e8


def test_a_very_fast_buffer_slows_diffusion_by_its_bound_share(sweeps):
    case = vessel(
        {"a": "1 + cos(pi * x)", "b": 0}, [reaction("a <-> b", 3e9, reverse=1e9)], size=(1, 0.1, 0.1)
    )
    case["species"]["a"]["diffusivity"] = 1.0
    run = Run(case, settings={"solver.spacing": 0.05})
    rate = (2 * np.sin(np.pi * 0.025) / 0.05) ** 2 / 4
    exact = (1 + np.cos(np.pi * run.x("a")[:, 0]) * np.exp(-rate)) / 4
    np.testing.assert_allclose(run.field("a"), exact, atol=2e-5)
    np.testing.assert_allclose(run["a.total"] + run["b.total"], 0.01, rtol=1e-11)
    assert len(sweeps) < 5000


def fast_front(rate, b):
    initial = {"a": "1.0 * (x < 0.5)", "b": b, "c": 0}
    options = {"size": (1, 0.1, 0.05), "diffusivity": 1, "solver": {"spacing": 0.05, "tolerance": 1e-4}}
    snapshots = {"snapshots": np.geomspace(1e-8, 1, 17).tolist()}
    return vessel(initial, [reaction("a + b -> c", rate)], output=snapshots, **options)


@pytest.mark.parametrize("rate", [1e4, 1e9])
@pytest.mark.parametrize("b", ["2.0 * (x > 0.5)", 1.0])
def test_fast_annihilation_stays_non_negative_and_loses_no_mass(rate, b, sweeps):
    run = Run(fast_front(rate, b))
    assert run.lowest >= 0
    np.testing.assert_allclose(run["a.total"] + run["c.total"], 0.0025, rtol=1e-11)
    np.testing.assert_allclose(run["b.total"] + run["c.total"], 0.005, rtol=1e-11)
    assert run["c.total"][-1] == pytest.approx(0.0025, rel=1e-4)
    assert len(sweeps) < 20_000


def test_a_sink_that_ignores_its_species_is_followed_below_zero():
    run = Run(vessel({"a": 0.5}, [reaction("a ->", law=1)]))
    np.testing.assert_allclose(run["a.total"], 0.5 - run.times, atol=1e-9)


def test_the_fisher_front_approaches_its_speed():
    """With Bramson's lag, it is at 2 sqrt(D k) t - 1.5 sqrt(D / k) ln t."""
    options = {
        "end": 20,
        "records": 4,
        "diffusivity": 0.5,
        "size": (48, 0.1, 0.1),
        "solver": {"spacing": 0.1},
    }
    run = Run(vessel({"a": "1.0 * (x < 1)", "b": "1.0 * (x > 1)"}, [reaction("a + b -> 2 a", 2)], **options))
    speeds = np.diff(run["a.total"] / 0.01) / 5
    assert (np.diff(speeds) > 0).all()
    assert speeds[-1] == pytest.approx(2, rel=0.025)
    assert speeds[-1] == pytest.approx(2 - 0.75 * np.log(20 / 15) / 5, rel=0.005)


@pytest.mark.parametrize(("stepper", "error"), [("euler", 1e-3), ("rk4", 1e-10), ("implicit", 1e-4)])
def test_every_stepper_takes_reactions(stepper, error):
    run = Run(vessel({"a": 1.0}, [reaction("a ->", 1)], diffusivity=1, solver={"stepper": stepper}))
    np.testing.assert_allclose(run["a.total"], np.exp(-run.times), atol=error)


@pytest.mark.parametrize("choice", [{"stepper": "stabilised"}, {"operator": "pse"}])
def test_other_choices_give_the_same_pure_diffusion(choice):
    case = vessel(
        {"a": "cos(pi * x)"}, end=0.1, diffusivity=1, size=(1, 0.1, 0.1), solver={"spacing": 0.025, **choice}
    )
    run = Run(case | {"output": {"snapshots": [0.1]}})
    exact = np.cos(np.pi * run.x("a")[:, 0]) * np.exp(-0.1 * np.pi**2)
    np.testing.assert_allclose(run.field("a"), exact, atol=5e-4)


@pytest.mark.parametrize("rate", [10.0, 1e8])
def test_kinetics_do_not_depend_on_the_ranks(comm, rate):
    case = fast_front(rate, 0.7) | {"time": {"end": 0.02}, "output": {}}
    case["solver"]["tolerance"] = 3e-3
    serial, parallel = Run(case), Run(case, comm)
    np.testing.assert_allclose(parallel.field("c"), serial.field("c"), atol=1e-10)
    np.testing.assert_allclose(parallel["a.total"], serial["a.total"], rtol=1e-10)
