"""A reacting run that is stopped again and again, on changing rank counts, gives the uninterrupted result."""

import h5py
import numpy as np
import pytest
from mpi4py import MPI

import ppmpy
from tests.reactions.cases import Run
from tests.reactions.test_kinetics import fast_front
from tests.reactions.test_stochastic import crossing

CASES = {
    "explicit": crossing(tolerance=1e-3),
    "implicit": fast_front(1e8, 0.7) | {"time": {"end": 0.02}, "output": {}},
    "gillespie": crossing(method="gillespie", step=1.25e-3),
}


@pytest.mark.ranks(4)
@pytest.mark.parametrize("name", CASES)
def test_legs_on_other_rank_counts_give_the_same_curves(comm, shared_path, stop_after, name):
    """The pauses fall between the stages of a step too."""
    whole = Run(CASES[name])
    for ranks, pauses in ((3, 17), (1, 41)):
        stop_after(pauses)
        part = comm.Split(0 if comm.rank < ranks else MPI.UNDEFINED)
        if part:
            assert not ppmpy.run(CASES[name], shared_path, resume=True, comm=part).finished
        comm.Barrier()
    stop_after(0)
    for column, values in ppmpy.run(CASES[name], shared_path, resume=True, comm=comm).curves.items():
        np.testing.assert_allclose(values, whole[column], rtol=1e-10, atol=1e-14)


def test_snapshots_and_the_summary_hold_the_membranes(tmp_path):
    results = ppmpy.run(CASES["explicit"] | {"output": {"snapshots": [0.1]}}, tmp_path)
    with h5py.File(tmp_path / "snapshot_0000.vtkhdf") as file:
        arrays = {name: values[:] for name, values in file["VTKHDF/PointData"].items()}
    assert len(arrays["a"]) == results.summary["particles"]
    for name, size in (("a", "volume_um3"), ("b", "volume_um3"), ("br", "area_um2")):
        assert np.nansum(arrays[name] * arrays[size]) == pytest.approx(results.curves[f"{name}.total"][-1])
