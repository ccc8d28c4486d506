import math
import re
import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import erf

from ppmpy import Box, InputError
from ppmpy.methods import Adsorbing, Hybrid, Influx, Reaction, Reservoir, StepWarning, ensemble
from ppmpy.methods.hybrid.spreading import jump_weights
from ppmpy.runtime.mpi import MPI

LINE, RIGHT = Box(-1, 1), Box(0, 1)


def line(seed=0, comm=None, **options):
    defaults = {"species": {"a": 1.0}, "shape": 200, "molecules": RIGHT, "overlap": 0.1, "dt": 1e-3}
    return Hybrid(LINE, seed=seed, comm=comm, **defaults | options)


def assert_near(found, expected, allowance=0.0):
    assert (np.abs(found.mean - expected) <= 4 * found.error + allowance).all(), (
        found.mean,
        found.error,
        expected,
    )


@given(st.floats(0.01, 30.0))
def test_the_field_jumps_with_the_variance_of_a_molecule(width):
    weights = jump_weights(width)
    assert weights @ (np.arange(len(weights)) - len(weights) // 2) ** 2 == pytest.approx(width**2, rel=1e-9)


def counts_of_franz(overlap, runs):
    def simulate(seed, comm):
        model = line(seed, comm, overlap=overlap)
        model.add("a", lambda x: 5000.0 * (np.abs(x + 0.95) < 0.01))
        model.run(0.2)
        assert model.total("a") == pytest.approx(100, abs=1e-10)
        assert model.field("a").min() >= 0
        return model.histogram("a", [0, 1])[0]

    return ensemble(simulate, runs)


@pytest.mark.parametrize("runs", [600, pytest.param(6000, marks=pytest.mark.validate)])
@pytest.mark.validate
def test_franz_figures_3_3_and_4_2(runs):
    a, b = counts_of_franz(0.0, runs), counts_of_franz(0.1, runs)
    print(
        f"A: {a.mean:.3f} +- {a.error:.3f}, {a.variance:.2f}; B: {b.mean:.3f} +- {b.error:.3f}, {b.variance:.2f}"
    )
    assert_near(a, 11.497)
    assert_near(b, 11.497)
    assert b.variance == pytest.approx(10.175, rel=0.2)
    assert a.variance > 1.4 * 10.175


@pytest.mark.parametrize("count", [1, 3, 20_000])
@pytest.mark.parametrize("overlap", [0, 0.1])
def test_mass_is_exact_and_the_field_not_negative_at_every_step(count, overlap):
    model = line(overlap=overlap)
    model.add("a", lambda x: count * 10.0 * (np.abs(x) < 0.05))
    for _ in range(300):
        model.step()
        assert model.total("a") == pytest.approx(count, rel=1e-12)
        assert model.field("a").min() >= 0
        assert not model.field("a")[101:].any()
    assert (model.x >= -overlap).all()


def test_a_uniform_state_stays_so_with_hundreds_of_crossings_in_a_step():
    model = line(overlap=0, shape=60)
    model.add("a", 2e5)
    model.run(0.15)
    assert model.histogram("a", [0.1, 1])[0] == pytest.approx(1.8e5, abs=4 * 1e5**0.5)
    assert model.field("a")[:27].mean() == pytest.approx(2e5, rel=0.006)


@pytest.mark.parametrize("d", [2, 3])
def test_a_box_of_molecules_follows_the_diffusion_equation(d):
    n, cells, centre, width, end = 3e5, 40, np.array([0.35, 0.5, 0.55])[:d], 0.06, 0.008
    inner = Box([0.45] * d, [0.75] * d)
    model = Hybrid(Box([0] * d, [1] * d), {"a": 1.0}, shape=cells, molecules=inner, overlap=0.075, dt=5e-4)

    def exact(time, edges):
        """The amount in each bin, with the images in the walls."""
        amounts, s = n, math.sqrt(2 * width**2 + 4 * time)
        for c in centre:
            along = sum(np.diff(erf((edges - image) / s)) / 2 for image in (c, -c, 2 - c))
            amounts = np.multiply.outer(amounts, along)
        return amounts

    faces, bins = np.linspace(0, 1, cells + 1), np.linspace(0.45, 0.75, 4)
    model.add("a", exact(0, faces) * cells**d)
    model.run(end)
    expected = exact(end, bins)
    assert (np.abs(model.histogram("a", *[bins] * d) - expected) < 4 * expected**0.5 + 0.01 * expected).all()
    whole = model.field("a") / cells**d + model.histogram("a", *[faces] * d)
    np.testing.assert_allclose(whole[:14], exact(end, faces)[:14], atol=0.03 * whole[:14].max())
    assert model.total("a") == pytest.approx(exact(0, faces).sum(), rel=1e-12)


@pytest.mark.parametrize("wall", ["x-", "x+"])
def test_an_influx_adds_exactly_its_amount(wall):
    model = line(walls={wall: Influx(lambda t: 4e4 * t)})
    model.add("a", 50.0)
    model.run(0.1)
    assert model.total("a") == pytest.approx(100 + 200, rel=1e-9)


def test_reservoirs_in_both_descriptions_give_a_straight_profile():
    model = line(walls={"x-": Reservoir(3e4), "x+": Reservoir(1e4)}, species={"a": 4.0}, overlap=0.2)
    model.run(0.8)
    np.testing.assert_allclose(model.field("a")[:60], 2e4 - 1e4 * np.linspace(-0.995, -0.405, 60), rtol=0.02)
    np.testing.assert_allclose(model.histogram("a", [0, 0.5, 0.9, 1]), [8750, 5200, 1050], atol=4 * 8750**0.5)
    assert model.histogram("a", [0.9, 1])[0] == pytest.approx(1050, abs=4 * 1050**0.5)


def test_reactions_follow_their_rate_equations_in_both_descriptions():
    reactions = [
        Reaction([], "a", rate=2e4),
        Reaction("a", ["a", "b"], rate=3.0),
        Reaction("a", [], rate=5.0),
    ]

    def simulate(seed, comm):
        model = line(seed, comm, species={"a": 1.0, "b": 0.5}, reactions=reactions)
        model.run(0.3)
        return [[model.histogram(s, [0, 1])[0], model.total(s) / 2] for s in "ab"]

    a = 4e3 * (1 - math.exp(-1.5))
    b = 3 * (4e3 * 0.3 - a / 5)
    assert_near(ensemble(simulate, 12), [[a, a], [b, b]], allowance=0.005 * a)


def mixed(comm, d):
    box = Box([0] * d, [1] * d, periodic=[False, True, False][:d])
    surface, reactions = (
        Adsorbing(20.0, (12, 12)),
        [Reaction([], "a", rate=2e4), Reaction("a", "b", rate=20.0)],
    )
    walls = {"x-": surface, "x+": Reservoir({"a": 3e3})}
    options = {
        "shape": (15, 14, 14)[:d],
        "molecules": Box([0] * d, [0.4, 1, 1][:d]),
        "overlap": 0.2,
        "dt": 3e-3,
    }
    model = Hybrid(box, {"a": 1.0, "b": 1.5}, walls=walls, reactions=reactions, comm=comm, **options)
    model.add("a", lambda x, *others: 2000 * x)
    model.run(0.03)
    return model, surface


@pytest.mark.parametrize("d", [1, 2, 3])
def test_a_run_is_the_same_on_any_rank_count(comm, d):
    (model, surface), (alone, lone_surface) = mixed(comm, d), mixed(MPI.COMM_SELF, d)
    edges = [np.linspace(0, 1, 31)] * d
    for name in "ab":
        np.testing.assert_array_equal(model.histogram(name, *edges), alone.histogram(name, *edges))
        np.testing.assert_allclose(model.field(name), alone.field(name), rtol=1e-10)
    np.testing.assert_array_equal(surface.bound, lone_surface.bound)
    assert model.absorbed()["x-"] == surface.bound.sum() > 0


@pytest.mark.filterwarnings("ignore::ppmpy.methods.StepWarning")
def test_more_ranks_than_cells(comm):
    model, alone = (line(comm=ranks, shape=2, overlap=0, dt=2.0) for ranks in (comm, MPI.COMM_SELF))
    for one in (model, alone):
        one.add("a", 50.0)
        one.run(6.0)
    assert model.histogram("a", [0, 1]) == alone.histogram("a", [0, 1])
    assert model.total("a") == pytest.approx(100)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"overlap": 0.05}, "overlap 0.05"),
        ({"reactions": [Reaction("a", [], rate=300.0)]}, "rate 300"),
        ({"shape": 42}, "too short"),
    ],
)
def test_a_step_that_does_not_fit_gets_a_warning_with_one_that_does(options, words):
    with pytest.warns(StepWarning, match=words) as caught:
        line(**options)
    with warnings.catch_warnings(action="error"):
        line(**options | {"dt": float(re.search(r"dt = (\S+) would do", str(caught[0].message))[1])})


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: line(molecules=Box(0.003, 1)), "faces of cells"),
        (lambda: line(molecules=Box(0, 2)), "outside"),
        (lambda: line(molecules=LINE), "leaves no field"),
        (lambda: line(overlap=-1), "overlap"),
        (lambda: line(walls={"x-": 0.5}), "must cover it"),
        (lambda: line(walls={"x-": Influx(-1)}), "not negative"),
        (lambda: line(reactions=[Reaction(["a", "a"], [], rate=1, radius=1)]), "order 0 and 1"),
        (lambda: line().add("a", lambda x: x), "not negative"),
        (lambda: line().add("a", np.ones(7)), "shape"),
    ],
)
def test_bad_input_is_named(make, words):
    with pytest.raises(InputError, match=words):
        make()
