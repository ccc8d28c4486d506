import numpy as np
import pytest

import ppmpy as ppm
from ppmpy.runtime import route
from tests.support import read_vtk


@pytest.mark.parametrize("count", [0, 300])
def test_vtk_reads_what_all_ranks_wrote(comm, shared_path, count, monkeypatch):
    monkeypatch.setattr(route, "MAX_MESSAGE_BYTES", 1000)
    x = np.random.default_rng(0).random((count, 2)) * (0.6, 1)  # the last of three or four slabs stays empty
    ids, mine = 2**40 + np.arange(count), slice(comm.rank, None, comm.size)
    particles = ppm.Particles(ppm.Topology.slab(ppm.Box((0, 0), (1, 1)), axis=0, comm=comm))
    particles.add(x[mine], ids=ids[mine], velocity=-x[mine], charge=x[mine, 0])
    folder = shared_path / "12:30"
    folder.mkdir(exist_ok=True)
    ppm.io.write_snapshot(folder / "it.vtkhdf", particles, ["velocity", "charge"], time=2.5)
    if comm.rank == 0:
        assert [path.name for path in folder.iterdir()] == ["it.vtkhdf"]
        time, cells, arrays = read_vtk(folder / "it.vtkhdf")
        assert (time, cells) == (2.5, count)
        if count:
            order = np.argsort(arrays["particle_id"])
            assert np.array_equal(arrays["particle_id"][order], ids)
            assert np.array_equal(arrays["x"][order], np.c_[x, np.zeros(count)])
            assert np.array_equal(arrays["velocity"][order], -x)
