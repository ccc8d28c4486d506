import math
import re

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import solveh_banded

import ppmpy as ppm
from examples import dam_break, granular_flow, scattered_poisson
from tests.support import ROOT, launch

NAMES = ["dam_break", "granular_flow", "polymer", "scattered_poisson"]


def figures(name, folder, *arguments, ranks=None):
    done = launch(ROOT / f"examples/{name}.py", "--out", folder, *arguments, ranks=ranks, timeout=1500)
    assert (folder / f"{name}.png").stat().st_size > 10_000
    return [float(number) for number in re.findall(r"\d+\.\d+(?:e-\d+)?", done.stdout)]


@pytest.mark.parametrize("name", NAMES)
def test_an_example_is_short_and_free_of_mpi_calls(name):
    text = (ROOT / f"examples/{name}.py").read_text()
    assert len(text.splitlines()) < 100
    assert not re.search(r"mpi4py|comm\.(?!rank|size)", text)


def test_the_poisson_example_converges_at_second_order():
    errors = [
        np.abs(u - scattered_poisson.exact(x)).max()
        for x, u in map(scattered_poisson.solved, (10, 20), (2, 2))
    ]
    assert math.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.3)


def test_a_grain_that_slides_throughout_a_collision_gets_coulombs_impulse():
    """It hits a fixed grain so briefly that the normal hardly turns."""
    grains, dt = ppm.Particles(ppm.Topology(ppm.Box([-2] * 3, [2] * 3))), 2e-7
    velocity, zeros = [[0, 0, 0], [0, 0, -1.0]], np.zeros((2, 3))
    grains.add([[0, 0, 0], [0, 0, 1]], mobility=[0, 1.0], velocity=velocity, force=zeros, torque=zeros)
    grains["spin"] = [[0, 0, 0], [0, 20.0, 0]]
    neighbours = ppm.Neighbours(grains, 1.0, skin=0.1, state={"shear": (0.0, 0.0, 0.0)})
    for _ in range(600):
        neighbours.apply(granular_flow.contact, dt=dt, stiffness=1e9, damping=0.0)
        grains.apply(granular_flow.leapfrog, kick=dt, drift=dt, slope=0.0)
    impulse = 2 * granular_flow.FRICTION
    assert grains["velocity"][1] == pytest.approx([impulse, 0, 1], abs=2e-3)
    assert grains["spin"][1] == pytest.approx([0, 20 - impulse * 0.5 / 0.1, 0], abs=1e-2)


@pytest.mark.validate
def test_the_poisson_example_has_its_orders_on_two_ranks(tmp_path):
    second, _, fourth, _ = figures("scattered_poisson", tmp_path, ranks=2)
    print(second, fourth)
    assert (second, fourth) == pytest.approx((2, 4), abs=0.2)


def serre_green_naghdi(edges, length, end, columns=700):
    """The mean depth between ``edges`` after a dam break, in shallow water with vertical inertia.

    The water is cut into columns of equal mass, whose sides move. A column of depth h pushes on them with
    h² (1/2 + h''/3). Without the term in h'', this gives Ritter's solution.
    """
    mass = length / columns

    def rates(t, state):
        x, v = np.split(state, 2)
        h, stretching = mass / np.diff(x, prepend=-length), np.diff(v, prepend=0) / mass
        # h'' = 2 h³ stretching² - h² stretching', of which the last part joins the unknown accelerations.
        push, inertia = h**2 * (1 / 2 + 2 / 3 * h**3 * stretching**2), h**4 / (3 * mass)
        diagonal = np.r_[np.full(columns - 1, mass), mass / 2] + inertia + np.r_[inertia[1:], 0]
        return np.r_[v, solveh_banded([-inertia, diagonal], -np.diff(push, append=0))]

    start = np.r_[np.linspace(mass - length, 0, columns), np.zeros(columns)]
    sides = np.r_[-length, solve_ivp(rates, (0, end), start, rtol=1e-7, atol=1e-9).y[:columns, -1]]
    return np.diff(np.interp(edges, sides, mass * np.arange(columns + 1))) / np.diff(edges)


@pytest.mark.validate
def test_the_reference_for_the_dam_break_tends_to_ritters_solution():
    edges = np.linspace(-70, 100, 18)  # ten times as long and as late as in the example
    depths = serre_green_naghdi(edges, 70, 10 * dam_break.END)
    assert np.abs(depths - dam_break.ritter((edges[1:] - 5) / 10)).max() < 0.01


@pytest.mark.validate
def test_the_dam_breaks_as_shallow_water_with_vertical_inertia_does(tmp_path):
    """Ritter's solution leaves that inertia out. Five time units in, its wave is too sharp and too far on."""
    passed, ritter = figures("dam_break", tmp_path, "--rows", 16, ranks=2)
    edges = np.arange(-dam_break.LENGTH, 11.0)
    along = np.loadtxt(tmp_path / "water.csv", delimiter=",", skiprows=1)[:, 0]
    depths = np.histogram(along, edges)[0] / 16**2
    expected = serre_green_naghdi(edges, dam_break.LENGTH, dam_break.END)
    error, ritters_error = (
        np.abs(depths - one).max() for one in (expected, dam_break.ritter(edges[1:] - 0.5))
    )
    print(passed, expected[dam_break.LENGTH :].sum(), ritter, error, ritters_error)
    assert passed == pytest.approx(ritter, rel=0.06)
    assert passed == pytest.approx(expected[dam_break.LENGTH :].sum(), rel=0.02)
    assert error < 0.03


@pytest.mark.validate
def test_grains_take_on_bagnolds_profile(tmp_path):
    top, scatter = figures("granular_flow", tmp_path)
    print(top, scatter)
    assert top > 5
    assert scatter < 0.015 * top


@pytest.mark.validate
def test_a_polymers_bonds_and_angles_have_boltzmanns_distribution(tmp_path):
    length, cosine = figures("polymer", tmp_path, "--steps", 10_000, ranks=2)
    r = np.linspace(0.7, 1.4, 2000)
    repulsion = np.where(r < 2 ** (1 / 6), 4 * (r**-12 - r**-6) + 1, 0)
    weights = r**2 * np.exp(15 * 1.5**2 * np.log(1 - (r / 1.5) ** 2) - repulsion)
    print(length, np.average(r, weights=weights), cosine)
    assert length == pytest.approx(np.average(r, weights=weights), abs=1e-3)
    assert cosine == pytest.approx(1 / math.tanh(5) - 1 / 5, abs=0.006)
