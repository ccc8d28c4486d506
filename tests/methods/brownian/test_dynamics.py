import math
import re
import warnings

import numpy as np
import pytest
from scipy.spatial import cKDTree
from scipy.special import erfcx

from ppmpy import Box, InputError
from ppmpy.methods import Adsorbing, Brownian, Potential, Reaction, StepWarning
from ppmpy.runtime import random
from ppmpy.runtime.mpi import MPI

SQUARE, TORUS = Box((0, 0), (1, 1)), Box((0, 0), (1, 1), periodic=True)
long_steps = pytest.mark.filterwarnings("ignore::ppmpy.methods.StepWarning")


def assert_binomial(count, trials, chance):
    assert abs(count - trials * chance) < 4 * math.sqrt(trials * chance * (1 - chance))


def grid(count, dimension, pitch=1.0):
    return (np.indices((count,) * dimension).reshape(dimension, -1).T + 0.5) * pitch


@pytest.mark.parametrize("d", [1, 2, 3])
def test_mean_squared_displacement_is_2dDt_plus_the_drift_squared(d):
    n, velocity = 20_000, np.arange(1.0, d + 1)
    model = Brownian(
        Box([0] * d, [1] * d, periodic=True), {"a": 0.5, "b": 2.0}, dt=0.1, drift={"b": velocity}
    )
    model.scatter("a", n)
    model.scatter("b", n)
    model.run(2.0)
    for name, variance, way2 in (("a", 2.0, 0.0), ("b", 8.0, 4 * velocity @ velocity)):
        error = math.sqrt((2 * d * variance**2 + 4 * variance * way2) / n)
        assert abs(model.mean_squared_displacement(name) - d * variance - way2) < 4 * error
    assert ((model.particles.x >= 0) & (model.particles.x < 1)).all()


def test_reflection_follows_the_cosine_mode_even_in_a_step_that_spans_the_box():
    model = Brownian(Box(0, 1), {"a": 1.0}, dt=0.1)
    model.add("a", np.full(50_000, 0.1))
    model.step()
    expected = math.cos(0.1 * math.pi) * math.exp(-0.1 * math.pi**2)
    assert np.cos(math.pi * model.particles.x).mean() == pytest.approx(expected, abs=4 * 0.71 / 50_000**0.5)


@pytest.mark.parametrize("dt", [1.0, 0.02])
@pytest.mark.parametrize("wall", ["absorbing", 0.7, 1e4])
def test_walls_absorb_exactly_at_any_step(wall, dt):
    n, start, d = 40_000, 0.4, 0.5
    model = Brownian(Box((0, -30), (1, 0)), {"a": d}, dt=dt, walls={"y+": wall})
    model.add("a", np.tile([0.5, -start], (n, 1)))
    model.run(1.0)
    s, k = start / math.sqrt(4 * d), np.inf if wall == "absorbing" else wall / math.sqrt(d)
    assert_binomial(model.counts()["a"], n, math.erf(s) + math.exp(-s * s) * erfcx(s + k))
    assert model.absorbed() == {"x-": 0, "x+": 0, "y-": 0, "y+": n - model.counts()["a"]}


def test_adsorption_jams_at_the_known_coverage_with_no_two_neighbours():
    surface = Adsorbing(np.inf, (60, 60))
    model = Brownian(Box((0, 0, 0), (1, 1, 0.01)), {"a": 1.0}, dt=1e-5, walls={"z-": surface})
    model.scatter("a", 10_000)
    model.run(2e-4)
    bound = surface.bound
    assert not any((bound & np.roll(bound, 1, axis)).any() for axis in (0, 1))
    assert bound.sum() == model.absorbed()["z-"] == 10_000 - model.counts()["a"]
    assert bound.mean() == pytest.approx(
        0.3641, abs=0.012
    )  # random sequential adsorption on a square lattice


POTENTIALS = {
    "exponential": (Potential.exponential(0.3, strength=3.0), lambda r: 3 * np.exp(-r / 0.3)),
    "morse": (
        Potential.morse(1.0, 0.4, 0.3),
        lambda r: np.exp(2 * (0.4 - r) / 0.3) - 2 * np.exp((0.4 - r) / 0.3),
    ),
    "lennard-jones": (Potential.lennard_jones(1.0, 1.0), lambda r: 4 * (r**-12.0 - r**-6.0)),
    "spring": (Potential(lambda r, k: -k * r, 4.0, cutoff=3.0), lambda r: 2 * r**2),
}


@pytest.mark.parametrize("name", POTENTIALS)
def test_two_particles_sample_the_boltzmann_distribution(name):
    """Many pairs, far apart. A spring on each particle keeps its pair together, and adds r² to the energy."""
    potential, energy = POTENTIALS[name]
    homes, dt = grid(500, 1, 20.0), 5e-4 if name == "lennard-jones" else 2e-3
    model = Brownian(
        Box(0, 1e4),
        {"a": 1.0},
        dt=dt,
        potential=potential,
        scheme="tamed",
        drift=lambda p: 4 * (p["home"] - p.x),
    )
    model.add("a", np.r_[homes - 0.6, homes + 0.6], home=np.r_[homes, homes])
    gaps = []
    for k in range(2, 9):
        model.run(0.25 * k)
        gaps.append(np.abs(np.diff(model.particles.gather("x").reshape(2, -1), axis=0)))
    r = np.linspace(1e-3, 5, 5000)
    cumulative = np.exp(-energy(r) - r**2).cumsum()
    ranks = np.interp(np.sort(gaps, axis=None), r, cumulative / cumulative[-1])
    assert np.abs(ranks - np.linspace(0, 1, len(ranks))).max() < 1.95 / math.sqrt(
        len(ranks) / 2
    )  # Kolmogorov


def test_taming_bounds_a_move_and_a_potential_acts_only_between_its_species():
    potential = {("a", "b"): POTENTIALS["lennard-jones"][0]}
    model = Brownian(Box(0, 20), {"a": 0, "b": 0}, dt=0.01, potential=potential, scheme="tamed", taming=0.5)
    model.add("a", [5.0, 15.0, 15.1])
    model.add("b", [5.1])
    model.run(0.01)
    np.testing.assert_allclose(model.particles.gather("x").ravel(), [4.5, 15, 15.1, 5.6])


@pytest.mark.parametrize("collisions", ["correction", "elastic"])
def test_spheres_share_a_collision_by_their_diffusivities(collisions):
    """The left one would end 0.25 too deep: 0.5 in all to undo, of which it takes three quarters."""
    species = {"a": 3e-30, "b": 1e-30}
    model = Brownian(Box(0, 10), species, dt=1.0, diameters=1.0, collisions=collisions, drift={"a": 1.25})
    model.add("a", [3.0])
    model.add("b", [5.0])
    model.run(1.0)
    np.testing.assert_allclose(model.particles.gather("x").ravel(), [4.25 - 0.375, 5.125], atol=1e-8)


def test_elastic_collisions_pass_a_long_move_along_a_row():
    model = Brownian(
        Box(0, 20), {"a": 1e-30, "b": 1e-30}, dt=1, diameters=1, collisions="elastic", drift={"a": 6}
    )
    model.add("a", [1.0])
    model.add("b", [3.0, 5.0, 7.0])
    model.run(1.0)
    np.testing.assert_allclose(model.particles.gather("x").ravel(), [2, 4, 6, 10], atol=1e-8)


@pytest.mark.parametrize("collisions", ["correction", "elastic"])
def test_hard_discs_never_overlap_and_crowd_at_contact_as_theory_says(collisions):
    side, packing = 30, 0.3
    length = side * math.sqrt(math.pi / 4 / packing)
    model = Brownian(
        Box((0, 0), (length,) * 2, periodic=True), {"a": 1.0}, dt=4e-3, diameters=1.0, collisions=collisions
    )
    model.add("a", grid(side, 2, length / side))
    close = []
    for k in range(3, 13):
        model.run(0.1 * k)
        tree = cKDTree(model.particles.x, boxsize=length)
        assert not tree.query_pairs(1.0)
        close.append(len(tree.query_pairs(1.1)))
    contact = (1 - 7 * packing / 16) / (1 - packing) ** 2  # Henderson's; it falls by 4 % over half the shell
    assert np.mean(close) / (side**2 * 2 * packing * 0.21) == pytest.approx(0.96 * contact, rel=0.09)


@long_steps
def test_first_order_reactions_are_exact_at_a_long_step_and_compete():
    reactions = [Reaction("a", [], rate=2.0), Reaction("a", "b", rate=3.0)]
    model = Brownian(SQUARE, {"a": 1.0, "b": 1.0}, dt=0.1, reactions=reactions)
    model.scatter("a", 40_000)
    model.run(0.3)
    assert_binomial(model.counts()["a"], 40_000, math.exp(-1.5))
    assert_binomial(model.counts()["b"], 40_000, 0.6 * (1 - math.exp(-1.5)))


def test_a_rate_follows_a_field():
    reaction = Reaction("a", "b", rate=lambda p: 4 * p.x[:, 0])
    model = Brownian(SQUARE, {"a": 0, "b": 0}, dt=0.02, reactions=[reaction])
    model.scatter("a", 20_000)
    model.run(0.5)
    assert_binomial(model.counts()["a"], 20_000, (1 - math.exp(-2)) / 2)


def test_production_is_poisson_within_its_region():
    source = Reaction([], "a", rate=800.0, region=Box((0.5, 0), (1, 0.25)))
    model, counts = Brownian(SQUARE, {"a": 0}, dt=0.1, reactions=[source]), [0]
    for _ in range(400):
        model.step()
        counts.append(model.counts()["a"])
    assert np.diff(counts).mean() == pytest.approx(10, abs=4 * (10 / 400) ** 0.5)
    assert np.diff(counts).var() == pytest.approx(10, rel=4 * (2.1 / 400) ** 0.5)
    np.testing.assert_allclose(
        [model.particles.x.min(0), model.particles.x.max(0)], [[0.5, 0], [1, 0.25]], atol=2e-3
    )


def test_daughters_lie_apart_and_inherit():
    model = Brownian(
        TORUS, {"a": 0}, dt=0.05, reactions=[Reaction("a", ["a", "a"], rate=2.0, separation=0.004)]
    )
    model.add("a", grid(80, 2, 1 / 80), family=np.arange(6400))
    model.run(0.05)
    assert_binomial(model.counts()["a"] - 6400, 6400, 1 - math.exp(-0.1))
    pairs = cKDTree(model.particles.x).query_pairs(0.0041, output_type="ndarray")
    assert len(pairs) == model.counts()["a"] - 6400
    np.testing.assert_allclose(np.linalg.norm(np.diff(model.particles.x[pairs], axis=1), axis=2), 0.004)
    np.testing.assert_array_equal(*model.particles["family"][pairs].T)


def test_a_close_pair_reacts_at_its_rate():
    reactions = [
        Reaction(["a", "a"], "b", rate=3.0, radius=0.2),
        Reaction(["a", "a"], [], rate=9.0, radius=0.05),
    ]
    model = Brownian(Box(0, 5000), {"a": 0, "b": 0}, dt=0.1, reactions=reactions)
    model.add("a", np.r_[grid(5000, 1), grid(5000, 1) + 0.1])
    model.run(0.3)
    assert_binomial(model.counts()["b"], 5000, 1 - math.exp(-0.9))
    assert model.counts()["a"] + 2 * model.counts()["b"] == 10_000


@pytest.mark.parametrize("axis", [0, 1, 2])
def test_a_pair_reacts_once_across_ranks_and_periodic_edges(comm, axis):
    """Each a has two b in reach, on the other side of a face, an edge or a corner of the subdomains."""
    places = grid(12, 3, 1 / 12) - 1 / 24
    step = 0.004 * np.eye(3)[axis]
    binding = Reaction(["a", "b"], "c", rate=np.inf, radius=0.02)
    model = Brownian(
        Box([0] * 3, [1] * 3, periodic=True), dict.fromkeys("abc", 0), dt=1, reactions=[binding], comm=comm
    )
    model.add("a", (places - step)[comm.rank :: comm.size])
    model.add("b", np.r_[places + step, places + step - 0.001][comm.rank :: comm.size])
    model.run(2)
    assert model.counts() == {"a": 0, "b": 12**3, "c": 12**3}


def everything(comm, **options):
    reactions = [
        Reaction([], "a", rate=2e4),
        Reaction("a", ["a", "b"], rate=30.0, separation=0.02),
        Reaction("c", [], rate=lambda p: 100 * p.x[:, 1]),
        Reaction(["a", "b"], ["c", "c"], rate=500.0, radius=0.05, separation=0.02),
    ]
    walls = {"y-": Adsorbing(30.0, 40), "y+": 5.0}
    box, species = Box((0, 0), (1, 1), periodic=(True, False)), {"a": 0.2, "b": 0.1, "c": 0.05}
    model = Brownian(
        box, species, dt=2e-4, seed=5, walls=walls, drift=(3, -9), reactions=reactions, comm=comm, **options
    )
    model.scatter("a", 300)
    model.scatter("b", 200, region=Box((0, 0), (0.4, 0.4)))
    model.run(1e-3)
    model.run(2.4e-3)
    return model


@pytest.mark.parametrize(
    "options",
    [
        {"potential": Potential.exponential(0.02, strength=0.1)},
        {"diameters": 0.014},
        {"diameters": 0.014, "collisions": "elastic"},
    ],
    ids=["soft", "hard", "elastic"],
)
def test_a_run_is_the_same_on_any_rank_count(comm, options):
    model, alone = everything(comm, **options), everything(MPI.COMM_SELF, **options)
    assert (model.counts(), model.absorbed()) == (alone.counts(), alone.absorbed())
    assert min(*model.counts().values(), model.absorbed()["y-"]) > 0
    for name in ("ids", "x", "displacement"):
        found = model.particles.gather(name)
        if comm.rank == 0:
            np.testing.assert_allclose(found, alone.particles.gather(name), rtol=0, atol=1e-9)


def test_no_molecules_and_then_all_in_one_corner(comm):
    reactions = [Reaction(["a", "a"], [], rate=np.inf, radius=0.1), Reaction("a", [], rate=lambda p: 0.0)]
    model = Brownian(
        SQUARE, {"a": 1e-6}, dt=1e-3, diameters=1e-3, collisions="elastic", reactions=reactions, comm=comm
    )
    model.run(2e-3)
    assert math.isnan(model.mean_squared_displacement())
    model.add("a", 0.05 * random.uniforms(1, np.arange(11 * (comm.rank == 0)), 2))
    model.run(4e-3)
    assert model.counts() == {"a": 1}


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"potential": Potential.exponential(0.02)}, "interaction range 0.02"),
        ({"diameters": 0.03}, "contact distance 0.03"),
        ({"reactions": [Reaction("a", [], rate=700.0)]}, "rate 700 of a -> nothing"),
        ({"reactions": [Reaction("a", [], rate=lambda p: 700.0)]}, "rate 700 of a -> nothing"),
        ({"reactions": [Reaction(["a", "a"], [], rate=1.0, radius=0.01)]}, "reaction radius 0.01"),
    ],
)
def test_a_long_step_gets_a_warning_with_a_step_that_does(options, words):
    def step(dt):
        model = Brownian(SQUARE, {"a": 1.0}, dt=dt, **options)
        model.scatter("a", 2)
        model.step()

    with pytest.warns(StepWarning, match=words) as caught:
        step(1e-3)
    advised = float(re.search(r"dt = (\S+) would do", str(caught[0].message))[1])
    with pytest.warns(StepWarning):
        step(1.2 * advised)
    with warnings.catch_warnings(action="error"):
        step(advised)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: Brownian(SQUARE, {"a": -1}, dt=1), "diffusivity of a"),
        (lambda: Brownian(SQUARE, {"a": 1}, dt=0), "dt must be"),
        (lambda: Brownian(SQUARE, {"a": 1}, dt=1, walls="sticky"), "'sticky'"),
        (lambda: Brownian(TORUS, {"a": 1}, dt=1, walls={"x": "absorbing"}), "periodic"),
        (lambda: Brownian(SQUARE, {"a": 1}, dt=1, walls=Adsorbing(1, 5)), "one wall"),
        (lambda: Brownian(SQUARE, {"a": 1}, dt=1, drift=[1, 2, 3]), "2 finite numbers"),
        (lambda: Brownian(SQUARE, {"a": 1}, dt=1, scheme="tame"), "did you mean 'tamed'"),
        (lambda: Brownian(SQUARE, {"alpha": 1}, dt=1).scatter("alpah", 3), "did you mean 'alpha'"),
        (lambda: Brownian(SQUARE, {"a": 1}, dt=0.3).run(1), "0.9 and 1.2"),
        (lambda: Brownian(SQUARE, {"a": 1}, dt=1, reactions=[Reaction(["a", "a"], [], rate=1)]), "radius"),
        (lambda: Reaction("a", "b", rate=np.inf), "finite"),
    ],
)
def test_bad_input_is_named(make, words):
    with pytest.raises(InputError, match=words):
        make()
