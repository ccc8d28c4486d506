"""Small solvers of every kind. Each function makes one, and gives its end and what to compare at that end."""

from typing import NamedTuple

import numpy as np

import ppmpy as ppm
from ppmpy import methods

SQUARE = ppm.Box((0, 0), (1, 1))


class Decay(ppm.Solver):
    """Masses that halve in each step, and a count of what they have lost."""

    def __init__(self, comm=None, dt=0.1, factor=0.5):
        super().__init__(dt, comm=comm)
        self.factor, self.lost = factor, 0.0
        self.cloud = ppm.Particles(ppm.Topology(SQUARE, comm=comm))
        ids = np.arange(self.comm.rank, 64, self.comm.size)
        self.cloud.add(ppm.random.uniforms(1, ids, 2), ids=ids, mass=1.0)

    def take_step(self):
        self.lost += float(self.cloud.sum("mass")) * (1 - self.factor)
        self.cloud["mass"] *= self.factor

    def observe(self):
        return {"mass": self.cloud.sum("mass"), "lost": self.lost}


class Pair(NamedTuple):
    first: float
    second: tuple


class Mixed(ppm.Solver):
    """State of every kind that is found among attributes."""

    def __init__(self, comm):
        super().__init__(0.01, comm=comm)
        self.ball = ppm.geometry.sample(ppm.geometry.Ball((0, 0, 0), 1), spacing=0.3, comm=comm)
        self.ball.particles["u"] = self.ball.particles.x[:, 0]
        self.diffusion = ppm.operators.Diffusion(self.ball)
        self.inner = Decay(comm)
        self.sets = {"more": [Decay(comm).cloud]}
        self.pair, self.history = Pair(1.0, (2, 3)), []

    def take_step(self):
        self.diffusion.advance("u", self.dt, tolerance=1e-12)
        self.inner.step()
        self.sets["more"][0].x *= 0.9
        self.sets["more"][0].migrate()
        self.pair = self.pair._replace(first=self.pair.first + 1, second=self.pair.second + (0,))  # noqa: RUF005
        self.history.append(np.full(2, self.inner.time))

    def observe(self):
        self.ball.particles["square"] = self.ball.particles["u"] ** 2
        moved, plain = self.sets["more"][0].sum("x")[0], self.pair.first + np.sum(self.history)
        return {
            "square": self.ball.particles.sum("square"),
            "moved": moved,
            "plain": plain,
        } | self.inner.observe()


def mixed(comm):
    return Mixed(comm), 0.12, lambda solver: []


def brownian(comm):
    surface = ppm.Adsorbing(20.0, 30)
    reactions = [ppm.Reaction([], "a", rate=2e3), ppm.Reaction(["a", "a"], "b", rate=300.0, radius=0.07)]
    walls = {"x-": surface, "x+": "absorbing"}
    solver = methods.Brownian(
        SQUARE, {"a": 1, "b": 0.2}, dt=1e-3, walls=walls, reactions=reactions, comm=comm
    )
    solver.scatter("a", 200)
    return (
        solver,
        0.012,
        lambda one: [one.mean_squared_displacement(), *one.absorbed().values(), *surface.bound],
    )


def hybrid(comm):
    solver = methods.Hybrid(
        SQUARE,
        {"a": 1.0, "b": 1.0},
        shape=20,
        molecules=ppm.Box((0.5, 0), (1, 1)),
        dt=2e-3,
        walls={"x-": ppm.Reservoir({"a": lambda t: 500 + 1e3 * t}), "x+": 2.0},
        reactions=[ppm.Reaction("a", "b", rate=10.0)],
        comm=comm,
    )
    solver.add("a", 400.0)
    edges = np.linspace(0, 1, 30)
    return (
        solver,
        0.024,
        lambda one: [*one.field("b").ravel(), *one.histogram("a", edges), *one.absorbed().values()],
    )


def gradient_walk(comm):
    initial = methods.InitialGradient.step(count=300, left=0.2, right=0.9)
    solver = methods.GradientWalk(initial, dt=0.1, reaction=lambda u: u * (1 - u), rezone_every=5, comm=comm)
    return solver, 1.2, lambda one: one.at(np.linspace(-3, 3, 20))


def _chemotaxis(comm, chemical):
    cells = methods.Brownian(SQUARE, {"a": 0.1}, dt=1e-3, comm=comm)
    cells.scatter("a", 30)
    return methods.Chemotaxis(cells, chemical, sensitivity=1.0, secretion=1.0, uptake=0.01, every=2)


def chemotaxis_on_a_mesh(comm):
    solver = _chemotaxis(comm, methods.MeshChemical(ppm.Mesh(SQUARE, 16, comm=comm).field(0.0), 1.0))
    return solver, 0.024, lambda one: [one.cells.mean_squared_displacement(), *one.chemical.budget().values()]


def chemotaxis_by_green(comm):
    solver = _chemotaxis(comm, methods.GreenChemical(SQUARE, 1.0, bandwidth=0.05, comm=comm))
    return (
        solver,
        0.024,
        lambda one: [one.cells.mean_squared_displacement(), one.cells.particles.sum("concentration")],
    )


EVERY_KIND = [mixed, brownian, hybrid, gradient_walk, chemotaxis_on_a_mesh, chemotaxis_by_green]
