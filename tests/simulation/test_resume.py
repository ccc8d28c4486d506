import shutil
from pathlib import Path

import numpy as np
import pytest

import ppmpy as ppm
from ppmpy.geometry.edition import using_edition
from ppmpy.io import archive
from ppmpy.runtime.mpi import MPI
from tests.cases import NETWORK, changed, read_curves, table

SMALL = changed(NETWORK, solver={"spacing": "25 nm"})
CASES = {
    "bleach": SMALL,
    "snapshots": changed(
        SMALL,
        species={"gfp": {"diffusivity": 10}, "slow": {"diffusivity": 3, "initial": "1 + x"}},
        output={"snapshots": [0, "1 ms"]},
    ),
    "euler": changed(SMALL, solver={"spacing": "25 nm", "stepper": "euler"}, time={"end": "0.2 ms"}),
    "membrane": changed(SMALL, species={"gfp": {"on": "er", "diffusivity": 10}}),
}


@pytest.mark.ranks(5)
@pytest.mark.parametrize("name", list(CASES))
def test_legs_on_changing_rank_counts_give_the_uninterrupted_curves(comm, shared_path, stop_after, name):
    stopped = 0
    for ranks, pauses in [(3, 2), (1, 3), (3, 1), (5, 2), (2, 0)]:
        stop_after(pauses)
        leg = comm.Split(comm.rank < ranks)
        if comm.rank < ranks:
            stopped += not ppm.run(CASES[name], shared_path / "legs", resume=True, comm=leg).finished
        comm.Barrier()
    if comm.rank == 0:
        assert stopped == 4
        whole = ppm.run(CASES[name], shared_path / "whole", comm=MPI.COMM_SELF)
        assert read_curves(shared_path / "legs") == pytest.approx(table(whole), rel=0, abs=1e-10)


@pytest.mark.parametrize("pauses", [0, 3])
def test_a_later_end_is_accepted(tmp_path, stop_after, pauses):
    later = {
        "time.end": "9 ms",
        "time.record": ["0.1 ms", "1 ms", "4 ms", "6 ms"],
        "output.snapshots": ["6 ms"],
    }
    stop_after(pauses)
    assert ppm.run(SMALL, tmp_path / "legs", resume=True).finished == (pauses == 0)
    stop_after(0)
    extended = ppm.run(SMALL, tmp_path / "legs", resume=True, settings=later)
    assert table(extended) == pytest.approx(
        table(ppm.run(SMALL, tmp_path / "whole", settings=later)), abs=1e-6
    )
    assert np.ptp(extended.curves["gfp.total"]) < 1e-12 * extended.curves["gfp.total"][0]
    assert (tmp_path / "legs" / "snapshot_0000.vtkhdf").exists()


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"species.gfp.diffusivity": 9}, "species.gfp.diffusivity was 10.0, and now is 9.0"),
        ({"compartments.er.seed": 4}, "compartments.er.seed was 3, and now is 4"),
        ({"time.end": "2 ms", "time.record": []}, "can only be raised"),
        ({"output.snapshots": ["1 ms"]}, "output.snapshots"),
    ],
)
def test_another_model_is_refused_by_name(tmp_path, settings, message):
    ppm.run(SMALL, tmp_path, walltime=1e-9, settings={"output.checkpoint_every": 1})
    before = contents(tmp_path)
    with pytest.raises(ppm.InputError, match=message):
        ppm.run(SMALL, tmp_path, resume=True, settings=settings)
    assert contents(tmp_path) == before


def test_a_moved_geometry_file_is_accepted_and_a_changed_one_is_not(tmp_path):
    def resume(name, mask):
        np.save(tmp_path / name, mask)
        image = {"file": str(tmp_path / name), "voxel": 0.1}
        return ppm.run(changed(NETWORK, compartments={"er": image}, solver={}), tmp_path / "out", resume=True)

    mask = np.pad(np.tri(5, dtype=np.uint8)[None].repeat(3, axis=0), 1)
    assert np.array_equal(table(resume("a.npy", mask)), table(resume("b.npy", mask)))
    with pytest.raises(ppm.InputError, match="the geometry of er has changed"):
        resume("a.npy", mask[:, ::-1])


@pytest.mark.parametrize("damage", ["flip", "cut"])
def test_a_damaged_checkpoint_is_named_and_the_one_before_still_serves(tmp_path, stop_after, damage):
    for _ in range(2):
        stop_after(2)
        ppm.run(SMALL, tmp_path / "legs", resume=True)
    stop_after(0)
    path = tmp_path / "legs" / "checkpoint.h5"
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 1
    path.write_bytes(content if damage == "flip" else content[: len(content) // 2])
    with pytest.raises(ppm.InputError, match=r"is damaged.*goes on from checkpoint.previous.h5"):
        ppm.run(SMALL, tmp_path / "legs", resume=True)
    path.unlink()
    resumed = ppm.run(SMALL, tmp_path / "legs", resume=True)
    assert table(resumed) == pytest.approx(table(ppm.run(SMALL, tmp_path / "whole")), abs=1e-10)
    ppm.run(SMALL, tmp_path / "legs", overwrite=True)
    assert not list((tmp_path / "legs").glob("checkpoint*"))


def test_finished_results_without_a_checkpoint_are_not_resumed_over(tmp_path):
    ppm.run(SMALL, tmp_path)
    with pytest.raises(ppm.InputError, match="no checkpoint"):
        ppm.run(SMALL, tmp_path, resume=True)


@pytest.mark.ranks(1, 3)
def test_a_stored_run_keeps_the_particles_of_its_edition_and_says_so(comm, shared_path, monkeypatch):
    monkeypatch.setattr("ppmpy.simulation.sampled.space._TRIAL_PARTICLES", 0)
    stored = Path(__file__).parents[1] / "fixtures" / "format-1" / "mended-files"
    if comm.rank == 0:
        shutil.copy(stored / "checkpoint.h5", shared_path)
    for end in ("10 ms", "20 ms"):  # the second leg reads what the first has written
        results = ppm.run(
            stored / "case.toml", shared_path, settings={"time.end": end}, resume=True, comm=comm
        )
    assert table(results) == pytest.approx(read_curves(stored), abs=1e-10)
    assert sum("goes on with a fault" in warning for warning in results.summary["warnings"]) == 5


@pytest.mark.ranks(1, 3)
@pytest.mark.parametrize("version", range(1, archive.FORMAT_VERSION + 1))
@pytest.mark.parametrize("solver", ["chebyshev", "euler", "stabilised", "gillespie", "brownian"])
def test_every_released_format_resumes(comm, shared_path, version, solver):
    stored = Path(__file__).parents[1] / "fixtures" / f"format-{version}" / solver
    if comm.rank == 0:
        shutil.copy(stored / "checkpoint.h5", shared_path)
    results = ppm.run(stored / "case.toml", shared_path, resume=True, comm=comm)
    assert table(results) == pytest.approx(read_curves(stored), abs=1e-10)


@pytest.mark.ranks(1, 3)
def test_an_own_solver_resumes_on_cells_that_are_now_split(comm, shared_path):
    class Spreading(ppm.Solver):
        def __init__(self):
            super().__init__(1e-3, comm=comm)
            self.er = ppm.geometry.sample(ppm.geometry.Reticulum(0.6, pitch=0.1), spacing=0.03, comm=comm)
            self.er.particles["u"] = self.er.particles.x[:, 0]
            self.diffusion = ppm.operators.Diffusion(self.er)

        def take_step(self):
            self.diffusion.advance("u", self.dt)

        def observe(self):
            particles = self.er.particles
            return {"amount": self.comm.allreduce(particles["u"] @ particles["volume"])}

    with using_edition(1):
        old = Spreading()
    ppm.Simulation(old, end=2e-3, out=shared_path, checkpoint_every="1 h").run()
    new = Spreading()
    ppm.Simulation(new, end=4e-3, out=shared_path, resume=True).run()
    assert new.er.particles.count() > old.er.particles.count()
    assert new.observe() == pytest.approx(old.observe(), rel=1e-7)
