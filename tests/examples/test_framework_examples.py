import math
import re

import numpy as np
import pytest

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


@pytest.mark.validate
def test_the_dam_breaks_as_ritter_found(tmp_path):
    passed, ritter = figures("dam_break", tmp_path, "--rows", 16, ranks=2)
    counts, edges = np.histogram(
        np.loadtxt(tmp_path / "water.csv", delimiter=",", skiprows=1)[:, 0], 9, (0, 9)
    )
    error = np.abs(counts / 16**2 - dam_break.ritter(edges[1:] - 0.5)).max()
    print(passed, ritter, error)
    # Shallow water ignores the first moments, in which the water falls as much as it flows. It also gives the wave
    # in the reservoir a corner that real water rounds off, so depths are compared past the dam.
    assert passed == pytest.approx(8 / 27 * dam_break.END, rel=0.06)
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
