"""Models that are built, changed and watched from Python."""

import numpy as np
import pytest

import ppmpy as ppm
from ppmpy.geometry import Ball, Cuboid, Cylinder
from ppmpy.runtime.mpi import MPI
from tests.cases import table

ORIGIN = (0, 0, 0)
CASE = {
    "parameters": {"k": "3 / s"},
    "compartments": {
        "er": {"shape": "ball", "radius": 0.5},
        "cell": {"shape": "box", "lower": [-0.7] * 3, "upper": [0.7] * 3, "exclude": "er"},
    },
    "species": {
        "a": {"in": "er", "diffusivity": 1, "initial": "1 + noise"},
        "b": {"in": "cell", "diffusivity": [1, 2, 3], "initial": "10 nM"},
        "c": {"in": "cell", "diffusivity": "2 um^2/s"},
        "r": {"on": "er", "diffusivity": 0.1},
    },
    "regions": {"rod": {"cylinder": {"start": [0, 0, -1], "end": [0, 0, 1], "radius": 0.3}}},
    "reactions": [
        {"equation": "2 b <-> c", "rate": 3, "reverse": "k"},
        {"equation": "r + c -> r", "law": "r * c", "on": "er", "region": "rod"},
    ],
    "transport": [{"across": "er", "between": ["a", "b"], "permeability": 2}],
    "boundaries": [{"species": "c", "value": "2 uM"}, {"species": "b", "flux": 0.1, "region": "rod"}],
    "bleach": {"region": "rod", "at": "10 ms", "fraction": 0.5},
    "events": [{"kind": "activate", "region": "rod", "species": "c", "into": "b", "every": 0.02}],
    "imaging": {"fading": 0.5},
    "time": {"end": 0.03, "record": [0.01, 0.02]},
    "solver": {"spacing": 0.175, "tolerance": 1e-4},
    "output": {"snapshots": [0.02]},
}


def from_objects():
    return ppm.Model(
        parameters={"k": "3 / s"},
        compartments={
            "er": Ball(ORIGIN, 0.5),
            "cell": ppm.Compartment(Cuboid([-0.7] * 3, [0.7] * 3), exclude="er"),
        },
        imaging={"fading": 0.5},
        species={
            "a": ppm.Species(inside="er", diffusivity=1, initial="1 + noise"),
            "b": ppm.Species(inside="cell", diffusivity=np.arange(1, 4), initial="10 nM"),
            "c": ppm.Species(inside="cell", diffusivity="2 um^2/s"),
            "r": ppm.Species(on="er", diffusivity=0.1),
        },
        regions={"rod": Cylinder((0, 0, -1), (0, 0, 1), 0.3)},
        reactions=[
            ppm.Reaction(["b", "b"], "c", rate=3, reverse="k"),
            ppm.Reaction(["r", "c"], "r", law="r * c", on="er", region="rod"),
        ],
        transport=[ppm.Transport(across="er", between=["a", "b"], permeability=2)],
        boundaries=[
            ppm.Boundary(species="c", condition=ppm.Dirichlet("2 uM")),
            ppm.Boundary(species="b", condition=ppm.Influx(0.1), region="rod"),
        ],
        bleach=ppm.Bleach(region="rod", at="10 ms", fraction=0.5),
        events=[ppm.Event(kind="activate", region="rod", species="c", into="b", every=0.02)],
        time={"end": 0.03, "record": np.array([0.01, 0.02])},
        solver={"spacing": 0.175, "tolerance": 1e-4},
        output={"snapshots": [0.02]},
    )


def vessel(**keys):
    keys = {"species": {"a": ppm.Species(diffusivity=1.0)}, "time": {"end": 1, "record": [0.25, 0.5]}} | keys
    solver = {"spacing": 0.25} | keys.pop("solver", {})
    return ppm.Model(compartments={"cell": Cuboid(ORIGIN, (1, 1, 1))}, solver=solver, **keys)


@pytest.mark.ranks(1, 2)
def test_objects_say_all_that_a_case_file_does(comm, shared_path):
    assert set(CASE) == set(ppm.Model.known_keys())
    stated = ppm.run(CASE, shared_path / "case", comm=comm)
    built = ppm.run(from_objects(), shared_path / "objects", comm=comm)
    assert built.summary["case"] == stated.summary["case"]
    np.testing.assert_array_equal(table(built), table(stated))
    without_files = ppm.prepare(ppm.load_case(built.summary["case"], comm=comm), comm=comm).run()
    np.testing.assert_array_equal(table(without_files), table(stated))


def test_a_loaded_case_runs_and_is_recorded_as_it_was_changed(tmp_path):
    model = ppm.load_case(CASE)
    model.parameters["k"] = "5 / s"
    model.species["c"].diffusivity = "4e-8 cm^2/s"
    model.reactions[0].reactants = ["b"]
    model.compartments["er"].geometry = Ball(ORIGIN, 0.4)
    model.compartments["er"].exclude = []
    model.solver.stepper = "rk4"
    settings = {
        "parameters.k": "5 / s",
        "species.c.diffusivity": 4,
        "reactions.0.equation": "b <-> c",
        "compartments.er.radius": 0.4,
        "solver.stepper": "rk4",
    }
    changed, stated = (
        ppm.run(model, tmp_path / "a", resume=True),
        ppm.run(CASE, tmp_path / "b", settings=settings),
    )
    assert changed.summary["case"] == stated.summary["case"]
    np.testing.assert_array_equal(table(changed), table(stated))
    model.reactions[0].rate = 4
    with pytest.raises(ppm.InputError, match=r"reactions\[0\].rate was 3.0, and now is 4.0"):
        ppm.run(model, tmp_path / "a", resume=True)


@pytest.mark.parametrize("stepper", ["chebyshev", "implicit", "stabilised", "rk4"])
def test_an_operation_sets_and_sees_the_concentrations(comm, stepper):
    def wave(simulation):
        x = simulation.solver.particles("a").x[:, 0]
        simulation.solver.concentration("a")[:] += 1 + np.cos(np.pi * x)

    def measure(simulation):
        x = simulation.solver.particles("a").x[:, 0]
        amplitudes.append(comm.allreduce(simulation.solver.concentration("a") @ np.cos(np.pi * x)) / 32)

    model = vessel(
        species={"a": ppm.Species(diffusivity=0.1)}, solver={"stepper": stepper, "tolerance": 1e-8}
    )
    model.solver.step = 0.005 if stepper == "rk4" else None
    amplitudes, simulation = [], ppm.prepare(model, comm=comm)
    simulation.add(wave, ppm.At(0.25))
    simulation.add(measure, ppm.At(0.6))
    np.testing.assert_allclose(simulation.run().curves["a.total"], [1, 2, 2, 2])
    measure(simulation)
    rate = 0.1 * (2 - 2 * np.cos(np.pi / 4)) / 0.25**2  # of this mode on four cells
    np.testing.assert_allclose(amplitudes, np.exp(-rate * np.array([0.35, 0.75])), rtol=1e-5)


def write(simulation):
    simulation.solver.concentration("a")[:] = 2


@pytest.mark.parametrize(
    ("solver", "operation", "trigger", "words"),
    [
        ({"method": "gillespie"}, write, ppm.At(0), "read-only"),
        ({"method": "brownian", "molecules": 10}, write, ppm.At(0), "read-only"),
        ({"stepper": "stabilised"}, write, ppm.WallClock(0), "read-only"),
        ({}, lambda one: one.solver.observe(), ppm.WallClock(0), "halfway through a Chebyshev series"),
        ({}, lambda one: one.solver.particles("a").reorder(), ppm.At(0.5), "must stay as they were sampled"),
        ({}, lambda one: one.solver.particles("a").__setitem__("a", 2.0), ppm.At(1), "write to solver.conc"),
        ({}, lambda one: one.solver.concentration("a").fill(np.nan), ppm.At(1), "a that are not numbers"),
    ],
)
def test_an_operation_that_could_not_work_is_refused(stop_after, solver, operation, trigger, words):
    simulation = ppm.prepare(vessel(solver=solver))
    simulation.add(operation, trigger)
    with pytest.raises(ValueError, match=words):
        simulation.run()


def test_a_resumed_run_says_which_new_operations_came_too_late(tmp_path):
    first = ppm.prepare(vessel(solver={"stepper": "euler"}), tmp_path)
    first.add(lambda one: one.time > 0.3 and one.stop(), ppm.WallClock(0))
    assert not first.run().finished
    second = ppm.prepare(vessel(solver={"stepper": "euler"}), tmp_path, resume=True)
    second.add(write, ppm.At([0.1, 1]))
    results = second.run()
    np.testing.assert_allclose(results.curves["a.total"], [1, 1, 1, 2])
    assert "t = 0.1 is left out" in results.summary["warnings"][0]


def test_an_ensemble_of_a_random_model(comm):
    model = vessel(reactions=[ppm.Reaction("a", [], rate=2.0)], solver={"method": "gillespie", "step": 0.05})
    model.species["a"].diffusivity, model.species["a"].initial = 0, 0.2

    def simulate(seed, comm):
        model.solver.seed = seed
        return ppm.prepare(model, comm=comm)

    found = ppm.ensemble(simulate, 12, comm=comm)["a.total"]
    assert (abs(found.mean - 0.2 * np.exp(-2 * np.array([0, 0.25, 0.5, 1]))) < 4 * found.error).all()


@pytest.mark.ranks(2)
def test_a_model_that_differs_between_ranks_is_refused(comm):
    model = vessel()
    model.species["a"].initial = comm.rank
    with pytest.raises(ppm.InputError, match="species differ between ranks"):
        ppm.prepare(model, comm=comm)


def test_a_run_of_an_ensemble_has_one_rank_by_default(comm):
    def simulate(seed, comm):
        case = vessel().describe()
        return ppm.load_case(case, settings={"solver.seed": seed % 1000}).solver.seed

    alone = ppm.ensemble(simulate, 5, keep=True, comm=MPI.COMM_SELF).samples
    assert len(set(alone)) == 5
    np.testing.assert_array_equal(ppm.ensemble(simulate, 5, keep=True, comm=comm).samples, alone)


def test_a_changed_region_with_the_same_bounds_is_not_resumed(tmp_path):
    def leg(radius):
        region = Cuboid(ORIGIN, (1, 1, 1)) - Ball(ORIGIN, radius)
        return ppm.prepare(vessel(regions={"shell": region}), tmp_path, resume=True).run()

    assert leg(0.5).finished
    with pytest.raises(ppm.InputError, match=r"regions\.shell was"):
        leg(0.6)


def test_numpys_numbers_are_numbers():
    model = vessel(
        species={"a": ppm.Species(diffusivity=1, initial=np.float32(2))}, solver={"seed": np.int64(3)}
    )
    assert (model.species["a"].initial, model.solver.seed) == (2, 3)


def misspelt():
    model = vessel(reactions=[ppm.Reaction("a", [], rate=1)])
    model.reactions[0].rates = 2
    return ppm.prepare(model)


def changed(**keys):
    model = vessel()
    for key, value in keys.items():
        setattr(model.species["a"], key, value)
    return ppm.prepare(model)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: ppm.Species(difusivity=1), "Species: unknown key 'difusivity'; did you mean 'diffusivity'"),
        (lambda: ppm.Species(1.0), "only keywords"),
        (misspelt, "no 'rates'; did you mean 'rate'"),
        (lambda: setattr(Ball(ORIGIN, 1), "radius", 2), "radius of a Ball cannot be changed"),
        (lambda: changed(diffusivity="1 um/s"), "species.a.diffusivity: '1 um/s' has the dimension"),
        (lambda: changed(inside="cel"), "did you mean 'cell'"),
        (
            lambda: vessel(reactions=[ppm.Reaction("b", [], rate=1)]),
            r"reactions\[0\]: there is no species 'b'",
        ),
        (
            lambda: vessel(reactions=[ppm.Reaction("a", [], rate=len)]),
            "a number, a quantity or an expression",
        ),
        (lambda: vessel(reactions=[ppm.Reaction(["a", "a"], [], rate=1, radius=1)]), "no radius"),
        (lambda: vessel(regions={"spot": ppm.Box(0, 1)}), "regions.spot: a region is a geometry"),
        (lambda: ppm.Compartment("er.stl"), "expected a geometry"),
        (lambda: ppm.Boundary(species="a", condition=ppm.Neumann(1)), "Dirichlet.* or Influx"),
        (lambda: ppm.run(vessel(), settings={"time.end": 2}), "change a Model itself"),
        (lambda: ppm.Simulation(vessel(), end=1), "use ppmpy.prepare"),
    ],
)
def test_bad_input_is_named(make, words):
    with pytest.raises(ppm.InputError, match=words):
        make()
