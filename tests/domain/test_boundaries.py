"""One family of conditions means the same to fields, molecules, hybrids and models."""

import numpy as np
import pytest

import ppmpy as ppm
from ppmpy.methods import Brownian, Hybrid

LINE = ppm.Box(0, 1)


def molecules(walls):
    solver = Brownian(LINE, {"a": 1.0}, dt=0.01, walls=walls)
    solver.scatter("a", 200)
    solver.run(0.1)
    return solver.particles.x.tolist()


def hybrid(walls):
    solver = Hybrid(LINE, {"a": 1.0}, shape=20, molecules=ppm.Box(0.5, 1), dt=0.01, walls=walls)
    solver.add("a", 200.0)
    solver.run(0.1)
    return solver.field("a").tolist()


def field(walls):
    particles = ppm.Particles(ppm.Topology(LINE))
    particles.add((np.arange(20) + 0.5) / 20, u=1.0)
    return ppm.operators.PSE(particles, spacing=0.05, walls=walls)("u").tolist()


def model(condition):
    description = ppm.Model(
        compartments={"cell": ppm.geometry.Cuboid((0, 0, 0), (1, 1, 1))},
        species={"a": ppm.Species(diffusivity=1.0)},
        boundaries=[ppm.Boundary(species="a", condition=condition)],
        time={"end": 0.01, "record": []},
        solver={"spacing": 0.25},
    )
    return ppm.prepare(description).run().curves["a.total"].tolist()


@pytest.mark.parametrize("run", [molecules, hybrid, field, model])
def test_every_spelling_of_a_wall_gives_the_same(run):
    closed, absorbed = run("reflecting"), run("absorbing")
    assert closed == run("neumann") == run(ppm.Neumann()) != absorbed
    assert absorbed == run("dirichlet") == run(ppm.Dirichlet(0.0)) == run(ppm.Reservoir(0.0))
    if run is not molecules:
        assert run(ppm.Dirichlet(300.0)) == run(ppm.Reservoir(300.0)) != absorbed


@pytest.mark.parametrize(
    ("run", "walls", "words"),
    [
        (molecules, ppm.Dirichlet(1.0), "not Dirichlet"),
        (molecules, "free", "for molecules a wall is"),
        (hybrid, ppm.Neumann(1.0), "not Neumann"),
        (hybrid, ppm.Dirichlet(np.sin), "use Reservoir"),
        (field, ppm.Influx(1.0), "use Dirichlet or Neumann"),
        (field, ppm.Reservoir(np.sin), "use Dirichlet or Neumann"),
        (field, ppm.Adsorbing(1.0, 3), "use Dirichlet or Neumann"),
        (model, 2.0, "takes Dirichlet"),
    ],
)
def test_a_condition_that_a_method_cannot_meet_is_refused(run, walls, words):
    with pytest.raises(ppm.InputError, match=words):
        run(walls)
