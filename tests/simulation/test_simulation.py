"""The loop, its triggers and its files, on solvers that have no model."""

import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest

import ppmpy as ppm
from ppmpy.runtime.mpi import MPI
from tests.cases import read_curves, table
from tests.simulation.solvers import EVERY_KIND, Decay, brownian, chemotaxis_on_a_mesh, hybrid
from tests.support import read_vtk


def test_curves_follow_the_closed_form(comm):
    results = ppm.Simulation(Decay(comm), end=0.7, record=ppm.Every(0.2)).run()
    assert results.curves["time"].tolist() == [0, 0.2, 0.4, 0.6, 0.7]
    np.testing.assert_allclose(results.curves["mass"], 64 * 0.5 ** np.array([0, 2, 4, 6, 7]))
    assert (results.finished, results.folder, results.summary["particles"]) == (True, None, 64)


def test_a_simulation_starts_at_the_solvers_time():
    solver = Decay()
    solver.run(0.3)
    curves = ppm.Simulation(solver, end=0.1 * 6).run().curves
    np.testing.assert_allclose([curves["time"], curves["mass"]], [[0.3, 0.4, 0.5, 0.6], [8, 4, 2, 1]])


def test_operations_run_in_order_and_rows_and_snapshots_show_their_changes(comm, shared_path):
    def refill(simulation):
        simulation.solver.cloud["mass"] = 2.0

    seen, simulation = [], ppm.Simulation(Decay(comm), end=0.4, snapshots=[0.2], out=shared_path)
    simulation.add(refill, ppm.At([0, 0.2]))
    simulation.add(
        lambda one: seen.append((one.time, one.curves["mass"][-1])), ppm.Every(0.1, start=0.1, until=0.3)
    )
    assert simulation.run().curves["mass"].tolist() == [128, 64, 128, 64, 32]
    assert seen == [(0.1, 64), (0.2, 128), (0.3, 64)]
    assert read_vtk(shared_path / "snapshot_0000.vtkhdf")[2]["mass"].tolist() == [2.0] * 64


def test_the_wall_clock_is_due_on_all_ranks_together(comm, monkeypatch):
    monkeypatch.setattr("ppmpy.simulation.simulation._SECONDS_BETWEEN_PAUSES", 0)
    often, never, simulation = [], [], ppm.Simulation(Decay(comm), end=0.3)
    simulation.add(lambda one: often.append(one.time), ppm.WallClock("1 h" if comm.rank else 0))
    simulation.add(never.append, ppm.WallClock("1 h"))
    simulation.run()
    assert (often, never) == ([0.1, 0.2, 0.3], [])


@pytest.mark.parametrize("at", [0, 0.2])
def test_one_rank_can_stop_all(comm, shared_path, at):
    first = ppm.Simulation(Decay(comm), end=0.5, out=shared_path)
    first.add(lambda one: one.stop() if comm.rank == comm.size - 1 else None, ppm.At(at))
    stopped = first.run()
    assert (stopped.finished, stopped.curves["time"][-1]) == (False, at)
    resumed = ppm.Simulation(Decay(comm), end=0.5, out=shared_path, resume=True).run()
    np.testing.assert_allclose(resumed.curves["lost"], 64 - 64 * 0.5 ** np.arange(6))


def test_checkpoints_come_by_the_clock_and_outlast_an_error(tmp_path, monkeypatch):
    monkeypatch.setattr("ppmpy.simulation.simulation._SECONDS_BETWEEN_PAUSES", 0)
    simulation = ppm.Simulation(Decay(), end=0.5, out=tmp_path, checkpoint_every=1e-9)
    simulation.add(lambda one: 1 / 0, ppm.At(0.3))
    with pytest.raises(ZeroDivisionError):
        simulation.run()
    assert read_curves(tmp_path)[-1].tolist() == [0.3, 8, 56]
    assert ppm.io.Checkpoint(tmp_path / "checkpoint.h5").particles("cloud").sum("mass") == 8


@pytest.mark.ranks(4)
@pytest.mark.parametrize("make", EVERY_KIND)
def test_legs_on_changing_rank_counts_give_the_uninterrupted_run(comm, shared_path, stop_after, make):
    for ranks, pauses in [(3, 2), (1, 3), (2, 2), (4, 0)]:
        stop_after(pauses)
        leg = comm.Split(comm.rank < ranks)
        if comm.rank < ranks:
            solver, end, look = make(leg)
            results = ppm.Simulation(solver, end=end, out=shared_path, resume=True).run()
            assert results.finished == (pauses == 0)
        comm.Barrier()
    whole, _, look_at_whole = make(MPI.COMM_SELF)
    np.testing.assert_allclose(
        table(results), table(ppm.Simulation(whole, end=end).run()), rtol=1e-9, atol=1e-12
    )
    np.testing.assert_allclose(look(solver), look_at_whole(whole), rtol=1e-9, atol=1e-12)


@pytest.mark.ranks(1, 3)
@pytest.mark.parametrize("make", EVERY_KIND)
def test_the_released_checkpoint_of_every_solver_resumes(comm, shared_path, make):
    stored = Path(__file__).parents[1] / "fixtures" / "format-1" / "solvers"
    if comm.rank == 0:
        shutil.copy(stored / f"{make.__name__}.h5", shared_path / "checkpoint.h5")
    (solver, end, look), (whole, _, look_at_whole) = make(comm), make(MPI.COMM_SELF)
    simulation, times = ppm.Simulation(solver, end=end, out=shared_path, resume=True), []
    simulation.add(lambda one: times.append(one.time), ppm.At([0, end]))
    simulation.run()
    whole.run(end)
    assert times == [end]
    np.testing.assert_allclose(
        [*look(solver), *solver.observe().values()],
        [*look_at_whole(whole), *whole.observe().values()],
        rtol=1e-9,
        atol=1e-12,
    )


def test_snapshots_hold_every_set_and_field(tmp_path):
    solver, end, _ = hybrid(MPI.COMM_SELF)
    ppm.Simulation(solver, end=end, snapshots=[end], out=tmp_path / "sets").run()
    arrays = read_vtk(tmp_path / "sets" / "snapshot_0000.vtkhdf")[2]
    molecules = arrays["set_index"] == 0
    assert np.isnan(arrays["amounts"][molecules]).all()
    assert (arrays["species"][molecules] == 1).sum() + arrays["amounts"][
        ~molecules, 1
    ].sum() == pytest.approx(solver.total("b"))
    solver, end, _ = chemotaxis_on_a_mesh(MPI.COMM_SELF)
    ppm.Simulation(solver, end=end, snapshots=[0, end], out=tmp_path / "field").run()
    with h5py.File(tmp_path / "field" / "fields_0001.vtkhdf") as file:
        np.testing.assert_array_equal(
            file["VTKHDF/PointData/chemical-field"][:].T, solver.chemical.field.values
        )


def test_an_ensemble_averages_the_curves_of_simulations(comm):
    def decay(seed, comm):
        reactions = [ppm.Reaction("a", [], rate=1.0)]
        solver = ppm.methods.Brownian(
            ppm.Box(0, 1), {"a": 1}, dt=0.1, seed=seed, reactions=reactions, comm=comm
        )
        solver.scatter("a", 50)
        return ppm.Simulation(solver, end=1, record=[0.5])

    found = ppm.ensemble(decay, 40, comm=comm)["a.total"]
    assert (abs(found.mean - 50 * np.exp([0, -0.5, -1])) <= 4 * found.error).all()
    assert found.error[1:].all()


def test_another_solver_is_refused_by_name(tmp_path):
    ppm.Simulation(Decay(), end=0.2, out=tmp_path / "a", resume=True).run()
    with pytest.raises(ppm.InputError, match=r"factor was 0\.5, and now is 0\.4"):
        ppm.Simulation(Decay(factor=0.4), end=0.3, out=tmp_path / "a", resume=True).run()
    solver, end, _ = brownian(MPI.COMM_SELF)
    ppm.Simulation(solver, end=end, out=tmp_path / "b", resume=True).run()
    solver = brownian(MPI.COMM_SELF)[0]
    solver.seed = 5
    with pytest.raises(ppm.InputError, match="seed was 0, and now is 5"):
        ppm.Simulation(solver, end=end, out=tmp_path / "b", resume=True).run()


def test_times_that_differ_by_rounding_are_one_time():
    solver = variant(take_step=lambda self: None, observe=lambda self: {"calls": len(calls)})()
    calls, simulation = [], ppm.Simulation(solver, end=0.6, record=[0.3, 6 * 0.1])
    simulation.add(calls.append, ppm.At(np.arange(1, 7) * 0.1))
    assert simulation.run().curves["calls"].tolist() == [0, 3, 6]


@pytest.mark.ranks(2)
@pytest.mark.parametrize("trigger", [ppm.At(0.2), ppm.At(1), ppm.WallClock(1)])
def test_an_operation_on_one_rank_only_is_refused(comm, trigger):
    simulation = ppm.Simulation(Decay(comm), end=1)
    if comm.rank == 0:
        simulation.add(print, trigger)
    with pytest.raises(ppm.InputError, match="add each operation on all ranks"):
        simulation.run()


def decay_with(**attributes):
    solver = Decay()
    vars(solver).update(attributes)
    return solver


def variant(**methods):
    return type("Variant", (Decay,), methods)


@pytest.mark.ranks(3)
@pytest.mark.parametrize(
    ("kind", "words"),
    [
        (
            variant(observe=lambda self: {"mass": self.cloud["mass"].sum()}),
            "'mass' another value on each rank",
        ),
        (
            variant(take_step=lambda self: setattr(self, "here", len(self.cloud))),
            "'here' of Variant differs between",
        ),
    ],
)
def test_what_holds_on_one_rank_only_is_refused(comm, shared_path, kind, words):
    with pytest.raises(ppm.InputError, match=words):
        ppm.Simulation(kind(comm), end=1, out=shared_path).run()


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda out: ppm.Simulation(Decay(), end=0.25), "do not land on 0.25"),
        (lambda out: ppm.Simulation(Decay(), end=1, record=[0.25], out=out), "do not land on 0.25"),
        (lambda out: ppm.Simulation(Decay(), end=1, snapshots=[2], out=out), "snapshots: 2 is after the end"),
        (lambda out: ppm.Simulation(Decay(), end=1, resume=True), "need a folder"),
        (lambda out: ppm.Simulation(Decay(), end="1 um"), "end: .* expected a time"),
        (lambda out: ppm.Simulation(Decay(), end=1).add(print, 0.1), "At, Every or WallClock"),
        (lambda out: ppm.Simulation(Decay, end=1), "runs a Solver"),
        (lambda out: ppm.Simulation(decay_with(step=0), end=1), "Decay.step: every Solver uses this name"),
        (lambda out: ppm.Simulation(decay_with(warnings=0), end=1), "Decay.warnings: every Solver"),
        (lambda out: ppm.Simulation(ppm.Solver(0.1), end=1), "needs a method take_step"),
        (lambda out: ppm.Simulation(variant(step=lambda self: None)(), end=1), "define take_step"),
        (
            lambda out: ppm.Simulation(variant(observe=lambda self: {"v": [1, 2]})(), end=1),
            "one real number for 'v'",
        ),
        (
            lambda out: ppm.Simulation(variant(observe=lambda self: {"=1": 1})(), end=1, out=out),
            "header '=1'",
        ),
        (
            lambda out: ppm.Simulation(variant(observe=lambda self: {f"c{self.steps}": 1})(), end=1),
            "at first",
        ),
    ],
)
def test_bad_input_is_named_before_anything_is_written(tmp_path, make, words):
    with pytest.raises(ppm.InputError, match=words):
        make(tmp_path / "out").run()
    assert not (tmp_path / "out").exists()
