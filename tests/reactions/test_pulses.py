"""No stepper passes over a pulse."""

import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ppmpy.reactions.pulses.course import follow
from ppmpy.reactions.pulses.intervals import enclose
from ppmpy.runtime.expression import Expression, evaluate
from tests.reactions.cases import PER_AMOUNT, Run, reaction, vessel

STEPPERS = {name: {"stepper": name} for name in ("stabilised", "implicit", "euler", "rk4")} | {
    "gillespie": {"method": "gillespie"}
}
#: Each lasts a ten-thousandth of a run of 10 s, and delivers 100 at every place.
PULSES = {
    "box": "1e5 * (4.37 < t < 4.371)",
    "bell": "1e5 / sqrt(pi) * exp(-((t - 2.37) / 1e-3)^2)",
    "wave": "1e5 * (4.37 < t - x / 1000 < 4.371)",
}
OTHER_PULSES = {
    "slow wave": "1e5 * (4.37 < t - x < 4.371)",
    "travelling bell": "1e5 / sqrt(pi) * exp(-((t - 2.37 - x) / 1e-3)^2)",
    "product": "1e5 * ((t - 3.3) * (t - 3.301) < 0)",
    "Lorentzian": "1e5 / pi / (1 + (t - 6.1) * (t - 6.1) * 1e6)",
    "alpha": "1e8 * max(t - 1.7, 0) * exp(-max(t - 1.7, 0) / 1e-3)",
    "tail": "1e5 * (t > 1.7) * exp(-abs(t - 1.7) / 1e-3)",
    "tanh": "5e4 * (tanh((t - 7.3) / 1e-4) - tanh((t - 7.301) / 1e-4))",
    "triangle": "1e5 * max(0, 1 - abs(t - 6.1) * 1000)",
    "lopsided triangle": "51200 * max(0, min((t - 5) * 1024, (5 + 1 / 256 - t) * 1024 / 3))",
    "trapezium": "1e5 * max(0, min(1, 2.5 - abs(t - 6.1) * 4000))",
    "travelling triangle": "1e5 * max(0, 1 - abs(t - 6.1 - x) * 1000)",
    "train": "1e4 * (t % 1 > 0.999)",
}
FORMULAS = [
    *PULSES.values(),
    *OTHER_PULSES.values(),
    "sin(3 * t) * cos(x * t) + tan(t)",
    "(t - 2)^2 + (t - 2)^3 + (t - x)^-1 + (t - 3)^-2 + abs(t)^x + 2^t",
    "log(t) + sqrt(t) + log10(t) + asin(t / 9) + acos(t / 9) + atan(t) + sinh(t) - cosh(t)",
    "atan2(t - 1, x) + atan2(x, t) + hypot(t, x) + floor(t) + sign(t - 1) + (+t) % 0.7 + 5 % t",
    "where(t > x, t, -t) + (t == 1) + (t != x) + (not t) + (t <= 1 or t >= 2) + min(t, 1) + x / t",
]


@pytest.mark.parametrize("formula", FORMULAS)
@settings(max_examples=3)
@given(seed=st.integers(0, 1000))
def test_bounds_hold_every_value(formula, seed):
    random, tree = np.random.default_rng(seed), Expression(formula, "tx").tree
    lows = {"t": random.uniform(-3, 8, 300), "x": random.uniform(-1, 1, 300)}
    bounds = {name: (low, low + 10 ** random.uniform(-4, 1, 300)) for name, low in lows.items()}
    low, high, _ = enclose(tree, bounds)
    values = evaluate(tree, {name: random.uniform(*pair, (200, 300)) for name, pair in bounds.items()})
    slack = 1e-12 * np.abs(values)
    assert not ((values < low - slack) | (values > high + slack)).any()
    assert (np.isfinite(low) & np.isfinite(high)).mean() > 0.4


def test_a_course_has_its_jumps_and_turns():
    course = follow(Expression("(1 < t < 1.0001) + exp(-(t - 5) * (t - 5) * 1e8)", "t").tree, {}, 10)
    np.testing.assert_allclose(course.jumps, [1, 1.0001], rtol=1e-15)
    np.testing.assert_allclose(course.turns, [5], atol=2e-5)
    assert not course.unresolved


@pytest.mark.parametrize("tip", [5, 6.1])  # on the edge of a cell at every depth, and at none
def test_a_course_has_its_corners(tip):
    course = follow(Expression(f"max(0, 1 - abs(t - {tip}) * 1024)", "t").tree, {}, 10)
    wanted = tip + np.array([-1, 0, 1]) / 1024
    landings = np.r_[course.corners, course.limits.start]
    assert (np.abs(landings - wanted[:, None]).min(axis=1) < 1e-5).all()
    assert len(course.corners) < 12
    assert course.finest[0] <= 1 / 8192


def delivered(rate, stepper, comm=None, **solver):
    case = vessel({"a": 0}, [reaction("-> a", rate)], end=10, solver=STEPPERS[stepper] | solver)
    return Run(case, *[comm] * (comm is not None))


def assert_delivered(run, stepper, error):
    if stepper == "gillespie":
        assert run["a.total"][-1] == pytest.approx(100, abs=4 * np.sqrt(100 / PER_AMOUNT))
    else:
        np.testing.assert_allclose(run.field("a"), 100, rtol=error)
    assert run.solver.warnings == []


#: Each pulse compiles kernels of its own, so most are left to the validations.
QUICK = {("wave", "stabilised"), ("bell", "gillespie"), ("bell", "euler"), ("triangle", "rk4")}


@pytest.mark.parametrize(
    ("pulse", "stepper"),
    [
        pytest.param(*pair, marks=() if pair in QUICK else pytest.mark.validate)
        for pair in itertools.product(PULSES | OTHER_PULSES, STEPPERS)
    ],
)
def test_a_pulse_delivers_its_integral(pulse, stepper):
    assert_delivered(delivered((PULSES | OTHER_PULSES)[pulse], stepper), stepper, 1e-3)


@pytest.mark.parametrize("stepper", ["euler", "rk4"])
@pytest.mark.parametrize("start", [0, 37.123])
def test_a_pulse_in_a_rate_constant_delivers_its_integral(stepper, start):
    network = [reaction("a ->", f"100 * ({start} < t < {start + 0.01})")]
    run = Run(vessel({"a": 1}, network, end=100, solver=STEPPERS[stepper]))
    assert -np.log(run["a.total"][-1]) == pytest.approx(1, rel=1.1e-3)


def test_no_fixed_step_spans_the_flank_of_a_bell():
    """At this time, one stretch of the analysis has the point of inflection at its middle."""
    course = follow(Expression("exp(-((t - 37.123) / 0.01)^2)", "t").tree, {}, 100)
    assert course.limits.longest[np.abs(course.limits.start - 37.123) < 0.015].max() < 0.004


@pytest.mark.validate
@pytest.mark.parametrize("stepper", STEPPERS)
@pytest.mark.parametrize(
    "rate",
    [
        "1e5 * max(0, 1 - abs(t - 6.1 - (x + 0.31 * y + 0.17 * z) / 50) * 1000)",
        "1e5 * (4.37 < t - (x + 0.31 * y + 0.17 * z) / 50 < 4.371)",
        OTHER_PULSES["travelling bell"].replace("x)", "hypot(x, y + 0.1 * z) / 50)"),
    ],
)
def test_a_wave_that_reaches_each_particle_at_another_time_delivers_its_integral(rate, stepper):
    run = delivered(rate, stepper, spacing=0.2, tolerance=3e-4)
    assert_delivered(run, stepper, 0.02)
    assert run["a.total"][-1] == pytest.approx(100, rel=0.02 if stepper == "gillespie" else 2e-3)


@pytest.mark.validate
def test_the_edges_of_a_wave_may_stand_apart():
    law = "1e5 * b * (t - x / 20 - y / 70 - z / 310 > 4.37) * (t - x / 20 - y / 70 - z / 310 < 4.371)"
    case = vessel(
        {"a": 0, "b": 1}, [reaction("-> a", law=law)], end=10, solver={"spacing": 0.2, "stepper": "euler"}
    )
    assert_delivered(Run(case), "euler", 0.02)


@pytest.mark.ranks(3)
def test_the_steps_through_a_wave_do_not_depend_on_the_ranks(comm):
    rate = "1e5 * (4.37 < t - (x + 0.31 * y + 0.17 * z) / 1000 < 4.371)"
    serial, parallel = (delivered(rate, "euler", one, spacing=0.125, step=0.5) for one in (None, comm))
    np.testing.assert_allclose(parallel.field("a"), serial.field("a"), rtol=1e-12)
    np.testing.assert_allclose(serial.field("a"), 100, rtol=0.02)


@pytest.mark.validate
@pytest.mark.parametrize("stepper", ["stabilised", "implicit", "rk4"])
def test_a_pulse_whose_time_is_a_species_is_sampled_with_a_warning(stepper):
    network = [reaction("-> a", law="1e4 * (delay < t < delay + 0.01)"), reaction("-> delay", 0.1)]
    case = vessel({"a": 0, "delay": 3}, network, end=10, solver=STEPPERS[stepper])
    run = Run(case)
    assert run["a.total"][-1] == pytest.approx(100 / 0.9, rel=0.05)
    (warning,) = run.solver.warnings
    assert warning.startswith("reactions[0]: its timing depends on a species")
    assert Run(case, settings={"solver.max_step": "5 ms"}).solver.warnings == []


@pytest.mark.validate
def test_a_rate_that_varies_too_often_to_be_analysed_is_sampled_with_a_warning(monkeypatch):
    monkeypatch.setattr("ppmpy.reactions.pulses.course._MOST_CELLS", 100)
    (warning,) = delivered("1 + sin(300 * t)", "euler").solver.warnings
    assert "varies too often to be analysed, so the steps sample it every 156 ms" in warning


@pytest.mark.validate
@pytest.mark.parametrize("stepper", [*STEPPERS, "brownian"])
def test_max_step_bounds_every_stepper(stepper):
    solver = STEPPERS.get(stepper, {"method": "brownian", "molecules": 10}) | {"max_step": "0.4 ms"}
    network = [reaction("a ->", 1)] * (stepper != "brownian")
    run = Run(vessel({"a": 1}, network, end=0.5, diffusivity=1e-3, solver=solver))
    if stepper in ("stabilised", "implicit"):
        assert 1250 <= run.summary["steppers"][stepper]["steps"] < 1400
    else:
        assert run.solver.dt == 4e-4
