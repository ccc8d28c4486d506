"""Implicit steps with rates, against SciPy, closed forms and the stabilised stepper."""

import numpy as np
import pytest
from mpi4py import MPI
from scipy.integrate import solve_ivp
from scipy.special import erfc

import ppmpy as ppm
from ppmpy.methods.continuum.switching import Prices
from ppmpy.stepping import bdf
from ppmpy.stepping.blocks import invert_each, multiply_each
from tests.reactions.cases import Run, ball, box, nested, reaction, slab, vessel
from tests.reactions.test_kinetics import fast_front
from tests.reactions.test_stochastic import crossing

IMPLICIT = {"solver.stepper": "implicit"}


def steps(run):
    return run.summary["steppers"]["implicit"]["steps"]


def cycles_per_step(run):
    return run.solver.newton_work()["cycles"] / steps(run)


def assert_balanced(run, share=1e-11):
    for name, one in run.summary["balance"].items():
        largest = max(abs(one["initial"]), abs(one["final"]), *one["came"].values())
        assert abs(one["unaccounted"]) <= share * largest, name


@pytest.mark.parametrize("order", range(1, bdf.HIGHEST_ORDER + 1))
def test_a_formula_on_uneven_steps_has_its_order(order):
    def error(step):
        ages = step * np.cumsum(np.random.default_rng(order).uniform(0.5, 1.5, order + 1))
        gamma, weights = bdf.formula(ages[:order])
        new = weights @ np.exp(-ages[:order]) / (1 - gamma)
        return new - 1, bdf.error_weights(ages, order) @ np.r_[1, np.exp(-ages)]

    (coarse, _), (fine, estimate) = error(0.02), error(0.01)
    assert coarse / fine == pytest.approx(2 ** (order + 1), rel=0.05)
    assert 0.95 < estimate / fine < 3


def test_small_matrices_are_inverted_for_each_particle():
    random = np.random.default_rng(0)
    matrices, u, out = (
        random.random((4, 4, 700)) + 4 * np.eye(4)[..., None],
        random.random((4, 700)),
        np.zeros(2800),
    )
    expected = np.linalg.solve(matrices.transpose(2, 0, 1), u.T[..., None])[..., 0].T
    invert_each(matrices, 700)
    multiply_each(matrices, 700, 700 * np.arange(4), u.ravel(), out)
    np.testing.assert_allclose(out, expected.ravel(), atol=1e-14)


def test_robertsons_problem_agrees_with_radau_over_twelve_decades():
    network = [reaction("a -> b", 0.04), reaction("2 b -> b + c", 3e7), reaction("b + c -> a + c", 1e4)]
    times = {"time": {"end": 4e7, "record": (4 * np.logspace(-5, 6, 12)).tolist()}}
    run = Run(vessel({"a": 1, "b": 0, "c": 0}, network) | times, settings=IMPLICIT)

    def slope(t, y):
        slow, fast, back = 0.04 * y[0], 3e7 * y[1] ** 2, 1e4 * y[1] * y[2]
        return [back - slow, slow - fast - back, fast]

    exact = solve_ivp(slope, (0, 4e7), [1, 0, 0], "Radau", run.times, rtol=1e-9, atol=1e-16).y
    np.testing.assert_allclose([run[f"{name}.total"] for name in "abc"], exact, rtol=2e-4)
    assert steps(run) < 800
    assert_balanced(run)


@pytest.mark.validate
def test_a_buffer_a_billion_times_faster_than_its_leak_agrees_with_radau():
    network = [reaction("a + b <-> c", 1e9, reverse=1e9), reaction("a ->", 1)]
    run = Run(vessel({"a": 5, "b": 10, "c": 0}, network, end=20, records=10), settings=IMPLICIT)

    def slope(t, y):
        binding = 1e9 * (y[0] * y[1] - y[2])
        return [-binding - y[0], -binding, binding]

    def jacobian(t, y):
        return np.outer([-1e9, -1e9, 1e9], [y[1], y[0], -1]) - np.diag([1, 0, 0])

    exact = solve_ivp(slope, (0, 20), [5, 10, 0], "Radau", run.times, jac=jacobian, rtol=1e-8, atol=1e-12).y
    np.testing.assert_allclose([run[f"{name}.total"] for name in "abc"], exact, rtol=5e-5)
    assert steps(run) < 400
    assert_balanced(run)


@pytest.mark.validate
def test_the_work_grows_slowly_as_the_error_falls():
    case = vessel({"a": 1.0}, [reaction("a ->", 1)], end=3, solver={"stepper": "implicit"})
    coarse, fine = (Run(case, settings={"solver.tolerance": tolerance}) for tolerance in (1e-4, 1e-10))
    assert np.abs(coarse["a.total"] - np.exp(-coarse.times)).max() < 3e-4
    assert np.abs(fine["a.total"] - np.exp(-fine.times)).max() < 3e-9
    assert steps(fine) < 15 * steps(coarse)  # at order 2 it would be 100 times


@pytest.mark.validate
@pytest.mark.parametrize("rate", [1e4, 1e9])
def test_fast_annihilation_stays_non_negative_and_loses_no_mass(rate):
    run = Run(fast_front(rate, "2.0 * (x > 0.5)"), settings=IMPLICIT)
    assert run.lowest >= 0
    assert min(curve.min() for curve in run.curves.values()) >= 0
    np.testing.assert_allclose(run["a.total"] + run["c.total"], 0.0025, rtol=1e-11)
    np.testing.assert_allclose(run["b.total"] + run["c.total"], 0.005, rtol=1e-11)
    assert run["c.total"][-1] == pytest.approx(0.0025, rel=1e-4)


@pytest.mark.validate
def test_a_sink_that_ignores_its_species_is_followed_below_zero():
    case = vessel(
        {"a": "x"}, [reaction("a ->", law=1)], diffusivity=0.01, solver={"max_step": 0.01, "tolerance": 0.01}
    )
    run = Run(case, settings=IMPLICIT)
    np.testing.assert_allclose(run["a.total"], 0.5 - run.times, atol=1e-9)
    assert run.field("a").max() < 0


@pytest.mark.validate
def test_nothing_is_seeded_ahead_of_a_front():
    options = {
        "end": 20,
        "diffusivity": 0.5,
        "size": (48, 0.2, 0.2),
        "solver": {"spacing": 0.1, "tolerance": 1e-4},
    }
    case = vessel({"a": "1.0 * (x < 1)", "b": "1.0 * (x > 1)"}, [reaction("a + b -> 2 a", 2)], **options)
    exact = Run(case, settings={"solver.tolerance": 1e-7, "solver.stepper": "stabilised"})
    np.testing.assert_allclose(Run(case, settings=IMPLICIT)["a.total"], exact["a.total"], rtol=0.01)


@pytest.mark.validate
def test_a_buffered_point_source_meets_its_closed_form():
    """A mobile buffer in excess: one mode diffuses with all the calcium, and one is captured within a length λ."""
    free, bound, on, off, flux, end = 200.0, 20.0, 2e4, 2e3, 1.0, 0.002
    case = {
        "compartments": {"cell": box(1.6, 1.6, 1.6)},
        "species": {"ca": {"diffusivity": free, "initial": 0}, "cab": {"diffusivity": bound, "initial": 0}},
        "regions": {"mouth": {"box": {"lower": [0, 0, 0], "upper": [0.025] * 3}}},
        "reactions": [
            reaction("-> ca", flux / 8 / 0.025**3, region="mouth"),
            reaction("ca <-> cab", on, reverse=off),
        ],
        "time": {"end": end, "record": []},
        "solver": {"spacing": 0.025, "tolerance": 1e-4, "stepper": "implicit"},
    }
    run = Run(case)
    r = np.linalg.norm(run.x("ca"), axis=1)
    near = (r > 0.2) & (r < 0.6)
    # The closed form is in Fourier space, where each wave obeys two linear equations.
    k, dk = np.linspace(0.01, 400, 20000, retstep=True)
    rates = np.array([[-on - free * k**2, off + 0 * k], [on + 0 * k, -off - bound * k**2]]).transpose(2, 0, 1)
    values, vectors = np.linalg.eig(rates)
    waves = np.einsum(
        "kj,kj,kj->k", vectors[:, 0], np.expm1(values * end) / values, np.linalg.inv(vectors)[:, :, 0]
    )
    radii = np.linspace(0.19, 0.61, 200)
    rest = (waves - 1 / (free * k**2)) * k @ np.sin(np.outer(k, radii)) * dk / (2 * np.pi**2)
    exact = np.interp(r[near], radii, flux * (rest + 1 / (4 * np.pi * free)) / radii)
    error = np.abs(run.field("ca")[near] / exact - 1).max()
    print(f"off by {error:.2g} in {steps(run)} steps")
    assert error < 0.02


@pytest.mark.validate
def test_a_point_source_in_a_fast_buffer_spreads_at_the_effective_diffusivity():
    case = vessel({"ca": 0, "cab": 0}, end=0.02, records=1, size=(1.2, 1.2, 1.2), diffusivity=1.0)
    case["regions"] = {"mouth": {"box": {"lower": [0, 0, 0], "upper": [0.05] * 3}}}
    case["reactions"] = [
        reaction("-> ca", 1 / 8 / 0.05**3, region="mouth"),
        reaction("ca <-> cab", 9e9, reverse=1e9),
    ]
    settings = {"solver.spacing": 0.05, "solver.tolerance": 1e-3, "species.ca.diffusivity": 41}
    run = Run(case, settings=IMPLICIT | settings)
    r, effective = np.linalg.norm(run.x("ca"), axis=1), (41 + 9 * 1) / 10
    near = (r > 0.3) & (r < 0.7)
    exact = erfc(r / np.sqrt(4 * effective * 0.02)) / (4 * np.pi * 10 * effective * r)
    np.testing.assert_allclose(run.field("ca")[near], exact[near], rtol=0.02)
    assert cycles_per_step(run) < 8


@pytest.mark.validate
def test_separate_bodies_keep_their_own_amounts():
    level = "min(hypot(hypot(x - 0.6, y), z), hypot(hypot(x + 0.6, y), z)) - 0.5"
    case = vessel(
        {"a": "1 + 3 * (x > 0) + y", "b": 0}, [reaction("a <-> b", "50 * (1 + z)", reverse=9)], diffusivity=1
    )
    case["compartments"] = {
        "cell": {"shape": "levelset", "function": level, "lower": [-2, -1, -1], "upper": [2, 1, 1]}
    }
    case["regions"] = {"left": slab(-2, 0)}
    run = Run(case, settings=IMPLICIT | {"solver.spacing": 0.1, "solver.tolerance": 0.01})
    np.testing.assert_allclose(run["a.left"] + run["b.left"], run["a.left"][0], rtol=1e-12)


@pytest.mark.parametrize(
    "settings",
    [
        {},
        pytest.param({"species.b.diffusivity": "0.3 + x^2"}, marks=pytest.mark.validate),
        pytest.param(
            {"species.a.diffusivity": [[1, 0.4, 0], [0.4, 1, 0], [0, 0, 0.5]]}, marks=pytest.mark.validate
        ),
        pytest.param({"species.r.diffusivity": 0, "species.br.diffusivity": 0}, marks=pytest.mark.validate),
        pytest.param({"solver.operator": "pse"}, marks=pytest.mark.validate),
    ],
)
def test_walls_and_membranes_agree_with_the_stabilised_stepper(settings):
    exact = Run(crossing(), settings=settings | {"solver.stepper": "stabilised", "solver.tolerance": 1e-7})
    run = Run(crossing(), settings=settings | IMPLICIT | {"solver.tolerance": 1e-5})
    for column, values in exact.curves.items():
        np.testing.assert_allclose(run[column], values, atol=1e-4 * values.max())
    assert_balanced(run)


@pytest.mark.validate
@pytest.mark.parametrize("varying", [30, "30 + 20 * x", "300 * (x > 0) + 3"])
def test_fast_kinetics_everywhere_leave_the_steps_long_and_cheap(varying):
    species = {
        "store": ("in er", 100, 10),
        "ca": ("in cell", 200, 0.1),
        "buf": ("in cell", varying, 20),
        "cabuf": ("in cell", varying, 2),
        "r": ("on er", 0.1, 1),
        "car": ("on er", 0.1, 0),
    }
    reactions = [
        reaction("ca + buf <-> cabuf", 1e7, reverse=1e7),
        reaction("ca + r <-> car", 1e6, reverse=1e6),
    ]
    tables = {
        "transport": [{"across": "er", "between": ["store", "ca"], "permeability": 1e5}],
        "boundaries": [{"species": "ca", "flux": "-0.1 * ca * (1 + x)"}],
    }
    case = nested(species, end=100, spacing=0.05, reactions=reactions, solver={"tolerance": 1e-4}, **tables)
    run = Run(case, settings=IMPLICIT)
    print(f"{steps(run)} steps of {cycles_per_step(run):.1f} cycles")
    assert steps(run) < 400
    assert cycles_per_step(run) < 12
    assert_balanced(run, 1e-10)


@pytest.fixture
def changeable(monkeypatch):
    """Makes "auto" find a change of steppers worth while on small cases too."""
    prices = {"stage": 1, "cycle": 3, "residual": 1, "matrix": 3, "levels": 10}
    monkeypatch.setattr(Prices, "of", lambda model: Prices(**prices, bound=model.bound))


def pulsed():
    """Quiet and stiff, but for a burst of fast oscillations."""
    network = [reaction("-> a", "(1 + sin(2000 * t)) * (1 < t < 1.03)", region="left"), reaction("a ->", 1)]
    options = {"end": 20, "diffusivity": 30, "size": (1, 0.2, 0.2), "regions": {"left": slab(0, 0.3)}}
    return vessel({"a": 0.01}, network, solver={"spacing": 0.1, "tolerance": 1e-4}, **options)


@pytest.mark.validate
def test_auto_changes_to_implicit_steps_and_back(changeable):
    simulation, used = ppm.prepare(ppm.load_case(pulsed())), []
    simulation.add(lambda _: used.append(simulation.solver.method_name), ppm.At([0, 0.9, 1.029, 19]))
    results, exact = (
        simulation.run(),
        Run(pulsed(), settings={"solver.stepper": "implicit", "solver.tolerance": 1e-8}),
    )
    assert used == ["stabilised", "implicit", "stabilised", "implicit"]
    np.testing.assert_allclose(
        results.curves["a.total"], exact["a.total"], atol=2e-4 * exact["a.total"].max()
    )
    assert results.summary["stepper"] == "implicit"
    assert sum(one["simulated_s"] for one in results.summary["steppers"].values()) == pytest.approx(20)
    assert_balanced(results)


@pytest.mark.validate
def test_auto_stays_with_stabilised_steps_where_memory_is_short(changeable, monkeypatch):
    monkeypatch.setattr("ppmpy.methods.continuum.reacting.available_bytes", lambda comm: 1e3)
    run = Run(pulsed(), settings={"time": {"end": 0.9}})
    assert list(run.summary["steppers"]) == ["stabilised"]
    assert "implicit steps would be faster" in run.summary["warnings"][0]


@pytest.mark.ranks(3)
def test_the_steps_do_not_depend_on_the_ranks(comm):
    settings = IMPLICIT | {"solver.tolerance": 1e-2}
    serial, parallel = Run(crossing(), settings=settings), Run(crossing(), comm, settings)
    assert steps(parallel) == steps(serial)
    for name in serial.model.layout:
        np.testing.assert_allclose(parallel.field(name), serial.field(name), atol=1e-8)
    assert_balanced(parallel)


@pytest.mark.validate
def test_varying_diffusivities_and_empty_ranks_do_not_change_the_steps(comm):
    case = vessel({"a": "1 + x", "b": 0}, [reaction("a <-> b", 1e6, reverse=2e6)], diffusivity=1, end=0.1)
    case["species"]["b"]["diffusivity"] = "1 + y"
    for shape, spacing in ((ball(0.5), 0.07), (box(0.5, 0.5, 1), 0.5)):
        settings = IMPLICIT | {
            "solver.tolerance": 1e-3,
            "solver.spacing": spacing,
            "compartments.cell": shape,
        }
        serial, parallel = Run(case, settings=settings), Run(case, comm, settings)
        np.testing.assert_allclose(parallel.field("b"), serial.field("b"), atol=1e-8)


@pytest.mark.validate
@pytest.mark.ranks(3)
@pytest.mark.parametrize("stepper", ["implicit", "auto"])
def test_legs_on_other_rank_counts_take_the_same_steps(comm, shared_path, stop_after, changeable, stepper):
    case = pulsed() | {"output": {"snapshots": [0.5]}}
    settings = {"solver.stepper": stepper, "solver.tolerance": 1e-2}
    whole = Run(case, settings=settings)
    for ranks, pauses in ((2, 12), (1, 60 if stepper == "auto" else 25)):
        stop_after(pauses)
        if part := comm.Split(0 if comm.rank < ranks else MPI.UNDEFINED):
            assert not ppm.run(case, shared_path, settings=settings, resume=True, comm=part).finished
        comm.Barrier()
    stop_after(0)
    results = ppm.run(case, shared_path, settings=settings, resume=True, comm=comm)
    np.testing.assert_allclose(results.curves["a.left"], whole["a.left"], rtol=1e-7, atol=1e-13)
    assert steps(results) == steps(whole)
    assert results.summary["balance"]["a"]["came"] == pytest.approx(whole.summary["balance"]["a"]["came"])
    assert_balanced(results)


def test_a_failure_of_newtons_method_shortens_the_step(monkeypatch):
    from ppmpy.methods.continuum.newton import Newton

    solve = Newton.solve
    monkeypatch.setattr(Newton, "solve", lambda *given: solve(*given) if given[4] < 0.01 else None)
    run = Run(vessel({"a": 1.0}, [reaction("a ->", 1)], solver={"tolerance": 1e-4}), settings=IMPLICIT)
    np.testing.assert_allclose(run["a.total"], np.exp(-run.times), atol=2e-3)
    assert steps(run) > 50


@pytest.mark.validate
@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize(
    ("law", "message"),
    [
        (
            "sign(a - 0.5)",
            r"Newton's method fails at t = 0.(49|50?)\d* s.* changes too abruptly .* at \(0.25, ",
        ),
        pytest.param(
            "1 + 0 * log(a - 0.5)", r".*t = 0.(49|50?)\d* s.* at \(0.25, ", marks=pytest.mark.validate
        ),
        pytest.param(
            "-2 * a^2", r"the solution blows up at t = 0.49\d* s.* at \(0.25, ", marks=pytest.mark.validate
        ),
    ],
)
def test_if_that_does_not_help_the_reaction_is_named_and_the_results_are_kept(
    comm, shared_path, law, message
):
    network = [reaction("a ->", 1e-9), reaction("a ->", law=law, region="left")]
    case = vessel(
        {"a": 1}, network, end=2, records=10, regions={"left": slab(0, 0.5)}, solver={"stepper": "implicit"}
    )
    with pytest.raises(ppm.InputError, match=r"reactions\[1\]: " + message):
        ppm.run(case, shared_path, comm=comm)
    comm.Barrier()
    assert np.loadtxt(shared_path / "curves.csv", delimiter=",", skiprows=1)[:, 0].tolist() == [0, 0.2, 0.4]
