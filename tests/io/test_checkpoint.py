from pathlib import Path

import h5py
import numpy as np
import pytest

import ppmpy as ppm
from ppmpy.io import Checkpoint, archive, write_checkpoint
from ppmpy.runtime.mpi import MPI

BOX = ppm.Box((0, 0), (1, 1), periodic=True)
X = np.random.default_rng(5).integers(0, 64, (200, 2)) / 64 * (0.25, 1)
IDS = 2**40 - 100 + np.arange(200)
FIXTURES = Path(__file__).parents[1] / "fixtures"


def cloud(comm):
    particles = ppm.Particles(ppm.Topology.slab(BOX, axis=0, comm=comm))
    mine = slice(comm.rank, None, comm.size)
    particles.add(X[mine], ids=IDS[mine], velocity=-X[mine], kind=IDS[mine] % 3)
    return particles


def check_cloud(particles, x=X):
    assert (particles.topology.owner(particles.x) == particles.comm.rank).all()
    assert particles.count() == len(X)
    for name, values in {"x": x, "velocity": -X, "kind": IDS % 3}.items():
        assert np.array_equal(particles[name], values[particles.ids - IDS[0]])


@pytest.mark.ranks(1, 3, 4, 5)
def test_particles_between_a_move_and_its_migration_load_on_any_rank_count(comm, shared_path, monkeypatch):
    monkeypatch.setattr(archive, "BLOCK_ROWS", 37)
    path, writers = shared_path / "it.h5", comm.Split(comm.rank < 4, -comm.rank)
    if comm.rank < 4:
        particles = cloud(writers)
        particles.x[:] += 3.5
        nothing = ppm.Particles(particles.topology)
        write_checkpoint(path, {"a/b": particles, "none": nothing, "step": 7, "log": {"e": np.eye(2)}})
    comm.Barrier()
    for readers in (comm, MPI.COMM_SELF, comm.Split(comm.rank < 3)):
        stored = Checkpoint(path, comm=readers)
        check_cloud(stored.particles("a/b"), (X + 3.5) % 1)
        assert stored.particles("none").count() == 0
        assert stored.values["step"] == 7
        assert np.array_equal(stored.values["log"]["e"], np.eye(2))


@pytest.mark.parametrize("shape", [(9,), (7, 5, 6)])
def test_fields_load_on_any_rank_count(comm, shared_path, shape, monkeypatch):
    monkeypatch.setattr(archive, "BLOCK_ROWS", 11)
    box = ppm.Box([0] * len(shape), [1] * len(shape))

    def wave(*x):
        return np.sin(x[0] + 3 * x[-1]), sum(x)

    for writers, readers in ((comm, MPI.COMM_SELF), (MPI.COMM_SELF, comm)):
        if writers is comm or comm.rank == 0:
            write_checkpoint(shared_path / "it.h5", {"wave": ppm.Mesh(box, shape, comm=writers).field(wave)})
        comm.Barrier()
        mesh, stored = ppm.Mesh(box, shape, comm=readers), Checkpoint(shared_path / "it.h5", comm=readers)
        assert stored.field("wave", mesh).values == pytest.approx(mesh.field(wave).values, abs=1e-15)
        with pytest.raises(ppm.InputError, match="was stored on"):
            stored.field("wave", ppm.Mesh(box, 8, comm=readers))
        comm.Barrier()


def test_no_flipped_byte_or_cut_is_misread(tmp_path):
    path = tmp_path / "it.h5"
    write_checkpoint(path, {"cloud": cloud(MPI.COMM_SELF), "step": 7})
    good, refused = path.read_bytes(), 0
    places = np.random.default_rng(0).choice(len(good), 400, replace=False)
    for place in places:
        path.write_bytes(good[:place] + bytes([good[place] ^ 0x10]) + good[place + 1 :])
        try:
            stored = Checkpoint(path)
            particles = stored.particles("cloud")
        except archive.DamagedError:
            refused += 1
            continue
        check_cloud(particles)  # the byte was padding
        assert stored.values == {"step": 7}
    assert refused > 0.7 * len(places)
    for length in (0, 50, len(good) // 2, len(good) - 1):
        path.write_bytes(good[:length])
        with pytest.raises(archive.DamagedError, match="is damaged"):
            Checkpoint(path)


def test_a_newer_format_and_other_files_are_refused(tmp_path):
    with h5py.File(tmp_path / "it.h5", "w"):
        pass
    with pytest.raises(ppm.InputError, match="not a ppmpy checkpoint"):
        Checkpoint(tmp_path / "it.h5")
    with h5py.File(tmp_path / "it.h5", "w") as file:
        file.attrs["ppmpy_checkpoint_version"] = archive.FORMAT_VERSION + 1
    with pytest.raises(ppm.InputError, match="newer ppmpy"):
        Checkpoint(tmp_path / "it.h5")


@pytest.mark.parametrize("version", range(1, archive.FORMAT_VERSION + 1))
def test_every_released_format_loads(comm, version):
    stored = Checkpoint(FIXTURES / f"format-{version}" / "items.h5", comm=comm)
    check_cloud(stored.particles("cloud"))
    assert stored.values == {"step": 7}
    mesh = ppm.Mesh(BOX, (8, 4), comm=comm)
    assert np.array_equal(stored.field("ramp", mesh).values, mesh.field(lambda x, y: x + 2 * y).values)


@pytest.mark.parametrize("locking", [None, True, False, "best-effort"])
def test_a_checkpoint_that_is_open_elsewhere_loads(tmp_path, locking):
    archive.write_archive(tmp_path / "it.h5", MPI.COMM_SELF, {}, {"step": 7})
    with h5py.File(tmp_path / "it.h5", locking=locking):
        assert archive.Archive(tmp_path / "it.h5", MPI.COMM_SELF).values == {"step": 7}
