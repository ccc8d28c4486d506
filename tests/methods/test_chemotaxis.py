import math

import numpy as np
import pytest

from ppmpy import Box, InputError, Mesh
from ppmpy.methods import Brownian, Chemotaxis, GreenChemical, MeshChemical, Reaction
from ppmpy.methods.chemotaxis.density import gaussian_density
from ppmpy.runtime import random
from ppmpy.runtime.mpi import MPI

SQUARE = Box((-0.5, -0.5), (0.5, 0.5))


@pytest.mark.parametrize("d", [1, 2, 3])
def test_the_gaussian_density_is_the_sum_over_images(comm, d):
    box = Box([0] * d, [1] * d, periodic=[False, True, False][:d])
    mesh, x = Mesh(box, (20, 16, 18)[:d], comm=comm), random.uniforms(2, np.arange(9), d)
    x[0] = 0
    mine = x[comm.rank :: comm.size]
    expected = 0
    for point in x:
        term = 1
        for nodes, c, periodic in zip(mesh.coordinates(), point, box.periodic, strict=True):
            images = (c, c - 1, c + 1) if periodic else (c, -c, 2 - c)
            term = term * sum(np.exp(-((nodes - i) ** 2) / 0.02) for i in images) / math.sqrt(0.02 * math.pi)
        expected = expected + term
    found = gaussian_density(mesh, mine, np.ones((len(mine), 1)), 0.1)
    np.testing.assert_allclose(found[..., 0], expected, atol=1e-4 * 4**d)


def colony(comm, bandwidth, uptake=0.5):
    reactions = [
        Reaction("alpha", "beta", rate=10.0),
        Reaction("beta", "alpha", rate=lambda p: 20 * p["concentration"]),
    ]
    cells = Brownian(SQUARE, {"alpha": 0.1, "beta": 1.0}, dt=5e-4, reactions=reactions, comm=comm)
    cells.scatter("alpha", 100, region=Box((-0.5, 0), (0, 0.5)))
    cells.scatter("beta", 100)
    chemical = MeshChemical(Mesh(SQUARE, 24, comm=comm).field(), 1.0, decay=8.0, bandwidth=bandwidth)
    return Chemotaxis(
        cells, chemical, sensitivity={"beta": 3.0}, secretion={"alpha": 0.1}, uptake={"beta": uptake}, every=2
    )


@pytest.mark.parametrize("bandwidth", [None, 0.005, 0.04])
def test_the_chemical_obeys_its_balance_law(bandwidth):
    """dC/dt = secretion N_alpha - uptake Σ c(X_beta) - decay C, summed here from what can be seen outside."""
    model = colony(None, bandwidth, uptake=0.05)
    cells, expected, totals = model.cells, np.zeros(3), [0.0]
    for k in range(1, 61):
        secreting, takers = cells.counts()["alpha"], cells.particles.x[cells.particles["species"] == 1]
        before = model.chemical.sense(takers)[0].sum()
        model.run(1e-3 * k)
        totals.append(model.chemical.field.integral())
        sensed = (before + model.chemical.sense(takers)[0].sum()) / 2
        expected += 1e-3 * np.array([0.1 * secreting, 0.05 * sensed, 8 * np.mean(totals[-2:])])
        assert model.chemical.field.values.min() >= 0
    budget = model.chemical.budget()
    assert budget["secreted"] == pytest.approx(expected[0], rel=1e-12)
    assert budget["taken up"] == pytest.approx(expected[1], rel=0.03)
    assert budget["decayed"] == pytest.approx(expected[2], rel=1e-3)
    assert totals[-1] == pytest.approx(budget["secreted"] - budget["taken up"] - budget["decayed"], rel=1e-12)
    assert sum(cells.counts().values()) == 200


def test_cells_drift_up_a_gradient_by_their_sensitivity():
    cells = Brownian(SQUARE, {"up": 0, "down": 0, "blind": 0}, dt=0.01)
    for name in cells.species:
        cells.add(name, [0.013, -0.02])
    chemical = MeshChemical(Mesh(SQUARE, 20).field(lambda x, y: 3 + x + 2 * y), 0.0)
    Chemotaxis(cells, chemical, sensitivity={"up": 1.0, "down": -0.5}).run(0.1)
    np.testing.assert_allclose(
        cells.particles["displacement"], [[0.1, 0.2], [-0.05, -0.1], [0, 0]], atol=1e-12
    )
    np.testing.assert_allclose(cells.particles["concentration"], 3 + cells.particles.x @ [1, 2])


def test_the_mesh_agrees_with_the_greens_function(comm):
    def follow(chemical):
        cells = Brownian(SQUARE, {"alpha": 0.05, "beta": 0.05}, dt=2.5e-4, comm=comm)
        for name in cells.species:
            cells.scatter(name, 10, region=Box((-0.1, -0.1), (0.1, 0.1)))
        Chemotaxis(
            cells, chemical, sensitivity={"beta": 0.5}, secretion={"alpha": 5.0}, uptake={"beta": 0.1}
        ).run(0.01)
        return [cells.particles.gather(name) for name in ("concentration", "gradient", "displacement")]

    shared = {"decay": 20.0, "bandwidth": 0.04}
    found = follow(MeshChemical(Mesh(SQUARE, 160, comm=comm).field(), 0.5, **shared))
    expected = follow(GreenChemical(SQUARE, 0.5, comm=comm, **shared))
    for ours, theirs in zip(found, expected, strict=True) if comm.rank == 0 else ():
        np.testing.assert_allclose(ours, theirs, atol=0.02 * np.abs(theirs).max())


@pytest.mark.parametrize("bandwidth", [None, 0.04])
def test_a_run_is_the_same_on_any_rank_count(comm, bandwidth):
    model, alone = colony(comm, bandwidth), colony(MPI.COMM_SELF, bandwidth)
    model.run(0.01)
    alone.run(0.01)
    assert model.cells.counts() == alone.cells.counts()
    x, field = model.cells.particles.gather("x"), model.chemical.field.gather()
    if comm.rank == 0:
        np.testing.assert_allclose(x, alone.cells.particles.gather("x"), atol=1e-12)
        np.testing.assert_allclose(field, alone.chemical.field.values, atol=1e-12)


def test_a_chemical_in_another_box_is_refused():
    cells = Brownian(SQUARE, {"a": 1}, dt=1)
    with pytest.raises(InputError, match="same box"):
        Chemotaxis(cells, GreenChemical(Box((0, 0), (1, 1)), 1.0, bandwidth=0.1))
