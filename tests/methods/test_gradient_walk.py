import numpy as np
import pytest
from scipy.special import erf

import ppmpy as ppm
from ppmpy.methods import GradientWalk, InitialGradient
from ppmpy.nbody.line import step_sum
from ppmpy.runtime.mpi import MPI
from tests.support import ROOT, launch

TIMES = [5, 10, 15, 20, 25]
RADII = np.array([10.764, 12.037, 13.420, 14.851, 16.314])  # of Example 1, by radial finite differences


def nagumo(u):
    return u * (1 - u) * (u - 0.25)


def radial_solution(dimension, radius, time, h=0.1):
    """Nagumo's equation from a ball, by finite volumes."""
    faces = np.arange(0, 30, h)
    r, areas, volumes = faces[1:] - h / 2, faces ** (dimension - 1), np.diff(faces**dimension) / dimension
    u, dt = 1.0 * (r < radius), h * h / 10
    for _ in range(round(time / dt)):
        u = u + dt * (np.diff(areas * np.r_[0, np.diff(u), 0]) / h / volumes + nagumo(u))
    return r, u


def crossing(r, u):
    k = np.argmax(u < 0.5)
    return np.interp(0.5, u[[k, k - 1]], r[[k, k - 1]])


def profile(walk, r):
    """The mean of u over spheres of radii r."""
    rays = InitialGradient.ball(np.zeros(walk.particles.x.shape[1]), 1, count=100).place(np.arange(100))[0]
    return walk.at((r[:, None, None] * rays).reshape(len(r) * 100, -1)).reshape(-1, 100).mean(axis=1)


def table(path):
    return np.genfromtxt(path, delimiter=",", names=True)


def test_initial_data_give_back_their_functions():
    def u(initial, points):
        return GradientWalk(initial, dt=1e-4).at(points)

    square, hole = np.array([(-2, -2), (2, -2), (2, 2), (-2, 2)]), [(0, 0), (0, 1), (1, 0)]
    ring = InitialGradient.contours([square, hole], jumps=[3, -2], count=4000)
    np.testing.assert_allclose(u(ring, [(0.3, 0.3), (-1, 1), (3, 0)]), [1, 3, 0], atol=0.01)
    np.testing.assert_allclose(u(InitialGradient.step(2, left=3, right=1, count=10), [1, 2, 3]), [3, 2, 1])
    for dimension in (1, 2, 3):
        ball = InitialGradient.ball([1] * dimension, 2, jump=5, count=2001)
        np.testing.assert_allclose(u(ball, np.outer([0.5, 4], np.ones(dimension))), [5, 0], atol=0.01)
    corners = np.vstack([np.zeros(3), np.eye(3)])[[(0, 2, 1), (0, 1, 3), (0, 3, 2), (1, 2, 3)]]
    for triangles in (corners, corners[:, ::-1]):
        tetrahedron = InitialGradient.surface(triangles, count=4000)
        np.testing.assert_allclose(u(tetrahedron, [(0.2, 0.2, 0.2), (0.6, 0.6, 0.6)]), [1, 0], atol=0.01)


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_a_gaussian_from_a_grid_spreads(dimension):
    spacing = np.array([0.25, 0.2, 0.3])[:dimension]
    x = np.moveaxis(np.indices([51] * dimension), 0, -1) * spacing - 5
    initial = InitialGradient.grid(2 + np.exp(-(x**2).sum(-1) / 2), origin=-5, spacing=spacing, count=40_000)
    walk = GradientWalk(initial, dt=0.25, diffusivity=2, smoothing=0.2 * (dimension > 1))
    walk.run(0.25)
    r = np.array([0.5, 1, 2, 3])
    np.testing.assert_allclose(profile(walk, r), 2 + np.exp(-(r**2) / 4) / 2 ** (dimension / 2), atol=0.015)


@pytest.mark.parametrize("options", [{}, {"scheme": "grow", "rezone_every": 20}], ids=["replicate", "grow"])
def test_the_front_moves_at_its_exact_speed_in_1d(options):
    walk = GradientWalk(InitialGradient.step(count=20_000), dt=0.2, reaction=nagumo, **options)
    x, places = np.linspace(-30, 10, 801), []
    for time in (10, 40):
        walk.run(time)
        places.append(crossing(x, 1 - walk.at(x)))
    speed = (places[0] - places[1]) / 30
    print(f"speed {speed:.4f}")
    assert speed == pytest.approx(np.sqrt(2) * (0.5 - 0.25), rel=0.03)


def test_the_background_reacts_too():
    walk = GradientWalk(
        InitialGradient.step(left=1, right=3, count=10), dt=0.01, reaction=np.negative, scheme="grow"
    )
    walk.run(1)
    np.testing.assert_allclose(walk.at([-50, 50]), np.array([1, 3]) / np.e, rtol=1e-4)


@pytest.mark.parametrize("dimension", [1, 2])
def test_a_wall_reflects(dimension):
    count, square = 40_000, [(0, -1), (2.5, -1), (2.5, 1), (0, 1)]  # the wall at x = 1 cuts it
    initial = InitialGradient.contours([square], count=count)
    if dimension == 1:
        initial = InitialGradient.ball(1.25, 1.25, count=count)
    walk = GradientWalk(initial, dt=0.25, wall=1, smoothing=0.1)
    walk.run(1)
    x = np.linspace(1, 6, 11)
    exact = (erf((x + 0.5) / 2) - erf((x - 2.5) / 2)) / 2 * erf(0.5) ** (dimension - 1)
    np.testing.assert_allclose(walk.at(np.outer(x, [1, 0][:dimension])), exact, atol=0.015)
    assert walk.particles.x[:, 0].min() >= 1


def test_rezoning_cancels_particles_and_keeps_u():
    walk = GradientWalk(InitialGradient.ball((0, 0), 1, count=40_000), dt=2, smoothing=0.3)
    walk.run(2)
    r = np.linspace(0.5, 5, 10)
    before = profile(walk, r)
    walk.rezone(spacing=0.5)
    ids = walk.particles.ids
    assert len(np.unique(ids)) == len(ids) < 15_000
    np.testing.assert_allclose(profile(walk, r), before, atol=0.03 * before.max())


@pytest.mark.parametrize("options", [{}, {"max_particles": 9000}], ids=["free", "capped"])
def test_a_disc_follows_its_radial_solution(options):
    initial = InitialGradient.ball((0, 0), 6, count=10_000)
    walk = GradientWalk(initial, dt=0.25, reaction=nagumo, smoothing=0.3, **options)
    walk.run(8)
    r, u = radial_solution(2, 6, 8)
    assert crossing(r, profile(walk, r)) == pytest.approx(crossing(r, u), rel=0.02)
    assert (walk.particles.count() <= 9000) == bool(options)


@pytest.mark.parametrize(
    ("count", "time"),
    [(12_000, 3), pytest.param(60_000, 15, marks=pytest.mark.validate)],
    ids=["short", "long"],
)
def test_a_ball_follows_its_radial_solution(count, time):
    initial = InitialGradient.ball((0, 0, 0), 8, count=count)
    walk = GradientWalk(initial, dt=0.25, reaction=nagumo, smoothing=0.5, tolerance=1e-2)
    walk.run(time)
    r, u = radial_solution(3, 8, time)
    found = profile(walk, r)
    print(f"radius {crossing(r, found):.3f} for {crossing(r, u):.3f}; u within {np.abs(found - u).max():.3f}")
    assert crossing(r, found) == pytest.approx(crossing(r, u), rel=0.02)
    assert np.abs(found - u)[r > 2].max() < 0.04


def test_a_walk_that_dies_out_goes_on():
    initial = InitialGradient.ball((0, 0), 1, count=100)
    walk = GradientWalk(initial, dt=1, reaction=lambda u: -20 * u, rezone_every=1)
    walk.run(3)
    assert walk.particles.count() == 0
    assert walk.at([(0, 0)]) == 0


@pytest.mark.parametrize(
    ("dimension", "options"),
    [
        (1, {"wall": -3.5, "smoothing": 0.2}),
        (1, {"scheme": "grow", "rezone_every": 2}),
        (2, {"max_particles": 590}),
        (2, {"wall": -3.5, "scheme": "grow", "rezone_every": 2}),
        (3, {"method": "barnes-hut", "tolerance": 1e-2}),
    ],
)
def test_the_rank_count_changes_only_rounding(comm, dimension, options):
    initial = InitialGradient.ball([0] * dimension, 3, count=600)
    walks = [GradientWalk(initial, dt=0.5, reaction=nagumo, comm=c, **options) for c in (MPI.COMM_SELF, comm)]
    walks[0].run(2)
    walks[1].run(1)
    walks[1].run(2)
    points = np.random.default_rng(0).uniform(-4, 4, (20, dimension))
    mine = slice(None) if comm.rank == comm.size - 1 else slice(0)
    np.testing.assert_allclose(walks[1].at(points[mine]), walks[0].at(points)[mine], atol=1e-11)
    for name in ("ids", "x", "mass"):
        serial, parallel = (walk.particles.gather(name) for walk in walks)
        if comm.rank == 0:
            np.testing.assert_allclose(parallel, serial, rtol=0, atol=1e-11)


@pytest.mark.parametrize("smoothing", [0, 1.5])
def test_the_sorted_sum_is_the_plain_one(comm, smoothing):
    random = np.random.default_rng(comm.rank)
    x, jumps = random.integers(0, 20, 50 * comm.size * (comm.rank != 1)) * 1.0, random.normal(size=200)
    jumps, targets = jumps[: len(x)], random.integers(-5, 25, 30) * 1.0
    apart = targets[:, None] - np.concatenate(comm.allgather(x))
    steps = (1 + (apart / max(smoothing, 1e-9)).clip(-1, 1)) / 2
    found = step_sum(comm, x, jumps, targets, smoothing)
    np.testing.assert_allclose(found, steps @ np.concatenate(comm.allgather(jumps)), atol=1e-11)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"dt": 0}, "dt must be"),
        ({"scheme": "replicat"}, "did you mean 'replicate'"),
        ({"reaction": "u * u"}, "function of u"),
        ({"reaction": lambda u: 50 * u}, "keep dt well below 0.0139"),
        ({"reaction": lambda u: np.sqrt(u - 5)}, "not finite near u"),
        ({"wall": 9}, "no initial particle"),
        ({"max_particles": 0}, "max_particles"),
        ({"seed": 0.5}, "seed"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ppm.InputError, match=message):
        GradientWalk(InitialGradient.step(count=10), **{"dt": 0.1} | options).run(1)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: InitialGradient.ball((0, 0), -1, count=9), "radius"),
        (lambda: InitialGradient.ball((0, np.nan), 1, count=9), "center must be finite"),
        (lambda: InitialGradient.step(count=1e3), "whole number"),
        (lambda: InitialGradient.contours([[(0, 0), (1, 1)]], count=9), "polygon 0"),
        (lambda: InitialGradient.surface([np.eye(3)], count=9), "close the surface"),
        (lambda: InitialGradient.grid(np.eye(4), origin=0, spacing=1, count=9), "must be level"),
        (lambda: InitialGradient.grid(np.ones((4, 4)), origin=0, spacing=1, count=9), "no gradient"),
    ],
)
def test_bad_initial_data_are_named(make, message):
    with pytest.raises(ppm.InputError, match=message):
        make()


@pytest.mark.validate
def test_the_nagumo_example_runs(tmp_path):
    launch(ROOT / "examples/nagumo_front.py", "--small", "--out", tmp_path, ranks=2)
    front = table(tmp_path / "front.csv")
    assert front["time"].tolist() == TIMES
    np.testing.assert_allclose(front["radius"], RADII, rtol=0.05)
    assert (tmp_path / "front.png").stat().st_size > 10_000


@pytest.mark.parametrize(
    "size", [["--small"], pytest.param([], marks=pytest.mark.validate)], ids=["small", "full"]
)
def test_the_heat_examples_error_falls_with_the_root_of_the_count(tmp_path, size):
    launch(ROOT / "examples/gradient_heat.py", *size, "--out", tmp_path, ranks=2 if size else None)
    errors = table(tmp_path / "errors.csv")
    slope = np.polyfit(np.log(errors["particles"]), np.log(errors["error"]), 1)[0]
    print(f"slope {slope:.3f}, errors {errors['error']}")
    assert slope == pytest.approx(-0.5, abs=0.1 if size else 0.05)


@pytest.mark.validate
@pytest.mark.parametrize("seed", range(4))
def test_the_circle_of_sherman_and_mascagni(tmp_path, seed):
    launch(ROOT / "examples/nagumo_front.py", "--seed", seed, "--out", tmp_path)
    misses = table(tmp_path / "front.csv")["radius"] / RADII - 1
    print(f"radii off by {np.round(100 * misses, 2)} %")
    assert np.abs(misses).max() < 0.02


@pytest.mark.validate
@pytest.mark.parametrize("shape", ["square", "wall"])
def test_the_square_and_the_wall_follow_finite_differences(shape):
    h, wall = 0.25, -13 if shape == "wall" else None
    x, y = np.meshgrid(np.arange(wall or -30, 30, h) + h / 2, np.arange(-30, 30, h) + h / 2, indexing="ij")
    u = 1.0 * (np.hypot(x, y) < 10 if wall else np.maximum(abs(x), abs(y)) < 10)
    for _ in range(2500):
        edged = np.pad(u, 1, mode="edge")
        around = edged[2:, 1:-1] + edged[:-2, 1:-1] + edged[1:-1, 2:] + edged[1:-1, :-2]
        u = u + 0.01 * ((around - 4 * u) / h**2 + nagumo(u))
    initial = InitialGradient.contours([[(-10, -10), (10, -10), (10, 10), (-10, 10)]], count=10_000)
    initial = InitialGradient.ball((0, 0), 10, count=10_000) if wall else initial
    walk = GradientWalk(initial, dt=0.1, reaction=nagumo, smoothing=0.3, wall=wall)
    walk.run(25)
    found = walk.at(np.column_stack([x.ravel(), y.ravel()]))
    area, error = (
        (found > 0.5).sum() / (u > 0.5).sum() - 1,
        np.linalg.norm(found - u.ravel()) / np.linalg.norm(u),
    )
    print(f"{shape}: excited area off by {area:.2%}, L2 error {error:.3f}")
    assert abs(area) < 0.04
    assert error < 0.06


@pytest.mark.validate
@pytest.mark.parametrize(
    "options",
    [{"rezone_every": 10}, {"max_particles": 10_000}, {"scheme": "grow", "rezone_every": 10}],
    ids=str,
)
def test_the_circle_with_rezoning(options):
    initial = InitialGradient.ball((0, 0), 10, count=10_000)
    walk, r = GradientWalk(initial, dt=0.1, reaction=nagumo, smoothing=0.3, **options), np.arange(5, 22, 0.2)
    misses = []
    for time, radius in zip(TIMES, RADII, strict=True):
        walk.run(time)
        misses.append(crossing(r, profile(walk, r)) / radius - 1)
    print(f"{options}: {walk.particles.count()} particles, radii within {np.abs(misses).max():.2%}")
    assert np.abs(misses).max() < 0.02
    assert walk.particles.count() <= options.get("max_particles", 17_000)  # 19,000 without rezoning
