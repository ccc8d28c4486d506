"""A solver's attributes come back from a checkpoint as they were, or the run says that they will not."""

from collections import Counter, defaultdict
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest

import ppmpy as ppm
from tests.simulation.solvers import Decay


class Untidy(ppm.Solver):
    __slots__ = ("slot",)

    def __init__(self, comm):
        super().__init__(0.01, comm=comm)
        self.mesh = ppm.Mesh(ppm.Box(0, 1), 16, comm=comm)
        self.old = self.now = self.mesh.field(lambda x: np.cos(np.pi * x), walls=ppm.Dirichlet(0.0))
        self.slot, self.word, self.seen, self.lists = 0, np.uint64(1), Counter(), defaultdict(list)

    def take_step(self):
        new = self.mesh.field(0.0, walls=ppm.Dirichlet(self.time))
        new.values = 2 * self.now.values - self.old.values + self.dt**2 * self.now.laplacian().values
        self.old, self.now, self.slot = self.now, new, self.slot + 1
        with np.errstate(over="ignore"):
            self.word = self.word * np.uint64(6364136223846793005) + np.uint64(1)
        self.seen.update(["step"])
        self.lists[f"step {self.steps}"].append(1)

    def observe(self):
        counts = {"slot": self.slot, "seen": self.seen["step"], "lists": len(self.lists)}
        return counts | {"wave": self.now.integral(), "word": int(self.word) % 1000}


def test_untidy_state_resumes_exactly(comm, shared_path):
    whole = ppm.Simulation(Untidy(comm), end=0.1).run().curves
    for end in (0.05, 0.1):
        resumed = ppm.Simulation(Untidy(comm), end=end, out=shared_path, resume=True).run()
    assert resumed.summary["warnings"] == []
    for name, values in whole.items():
        np.testing.assert_array_equal(resumed.curves[name], values, name)


class Thermostat:
    def __call__(self):
        self.calls = 1


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda solver: np.random.default_rng(1), "leave out"),
        (lambda solver: np.random.default_rng(1).normal, "leave out"),
        (lambda solver: np.ma.array([1.0, 2.0], mask=[0, 1]), "leave out"),
        (lambda solver: Thermostat(), "leave out"),
        (lambda solver: SimpleNamespace(particles=solver.cloud, friction=0.0), "leave out"),
        (lambda solver: partial(np.sum, solver.array), "leave out"),
        (lambda solver: (lambda array: lambda: array.sum())(solver.array), "leave out"),
        (lambda solver: solver.array[1:3], "share their values"),
        (lambda solver: {"again": solver.array}, "share their values"),
        (lambda solver: solver.history, "share their values"),
        (lambda solver: solver.cloud["mass"], "share their values"),
    ],
)
def test_what_a_checkpoint_would_miss_gets_a_warning(tmp_path, make, words):
    solver = Decay()
    solver.array, solver.history = np.zeros(4), []
    solver.extra = make(solver)
    with pytest.warns(UserWarning, match=f"{words}.*'extra'|'extra'.*{words}"):
        ppm.Simulation(solver, end=1, out=tmp_path)


def test_draws_from_numpys_global_generator_get_a_warning(tmp_path):
    simulation = ppm.Simulation(Decay(), end=0.1, out=tmp_path, resume=True)
    simulation.add(lambda _: np.random.normal(), ppm.At(0))  # noqa: NPY002
    with pytest.warns(UserWarning, match=r"draws from np\.random"):
        simulation.run()


@pytest.mark.filterwarnings("error")
def test_functions_and_operators_get_no_warning(tmp_path):
    solver, scale = Decay(), 2.0
    solver.tools = [np.sin, np.sum, len, lambda x: scale * x, partial(np.round, decimals=2), solver.observe]
    solver.neighbours = ppm.Neighbours(solver.cloud, 0.1)
    assert ppm.Simulation(solver, end=0.1, out=tmp_path).run().finished


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (
            lambda solver, value: ppm.Neighbours(solver.cloud, value),
            r"extra\.cutoff was 0\.1, and now is 0\.2",
        ),
        (
            lambda solver, value: ppm.operators.Diffusion(
                ppm.geometry.sample(ppm.geometry.Ball((0, 0, 0), 1), spacing=0.5), value
            ),
            r"extra\.diffusivity was 0\.1",
        ),
        (
            lambda solver, value: ppm.Mesh(ppm.Box(0, 1), 8).field(0.0, walls=ppm.Dirichlet(value)),
            "the wall .* of extra",
        ),
    ],
)
def test_a_changed_parameter_of_an_operator_is_refused(tmp_path, make, words):
    def leg(value):
        solver = Decay()
        solver.extra = make(solver, value)
        return ppm.Simulation(solver, end=value, out=tmp_path, resume=True).run()

    leg(0.1)
    with pytest.raises(ppm.InputError, match=words):
        leg(0.2)


def test_changed_initial_values_are_reported(comm, shared_path):
    for value in (0.1, 0.2):
        solver = Decay(comm)
        solver.cloud["charge"] = value
        results = ppm.Simulation(solver, end=value, out=shared_path, resume=True).run()
    assert ["changed the initial charge of cloud" in one for one in results.summary["warnings"]] == [True]


class Swelling(ppm.Solver):
    """Its box, its cutoff and its bonds all change as it runs."""

    def __init__(self, comm):
        super().__init__(dt=0.1, comm=comm)
        cloud = ppm.Particles(ppm.Topology(ppm.Box(0, 1, periodic=True), comm=comm))
        cloud.add(np.arange(comm.rank, 20, comm.size) / 20, ids=np.arange(comm.rank, 20, comm.size))
        self.neighbours, self.bonds = ppm.Neighbours(cloud, 0.06), ppm.Bonds(cloud)

    def take_step(self):
        cloud = self.bonds.particles
        cloud.resize(ppm.Box(0, 1.1 * cloud.topology.box.upper, periodic=True))
        self.neighbours.cutoff *= 1.5
        self.bonds.add([0, self.steps + 1] if self.comm.rank == 0 else [])

    def observe(self):
        return {"pairs": self.comm.allreduce(len(self.neighbours.pairs()[0])), "bonds": self.bonds.count()}


@pytest.mark.ranks(1, 3)
def test_a_changed_box_cutoff_and_bonds_are_resumed(comm, shared_path):
    for end in (0.2, 0.4):
        curves = (
            ppm.Simulation(Swelling(comm), end=end, record=ppm.Every(0.1), out=shared_path, resume=True)
            .run()
            .curves
        )
    assert list(curves["bonds"]) == [0, 1, 2, 3, 4]
    assert list(curves["pairs"]) == [20 * int(1.2 * (1.5 / 1.1) ** step) for step in range(5)]
