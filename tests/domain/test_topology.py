import numpy as np
import pytest

import ppmpy as ppm
from ppmpy.domain.hilbert import hilbert_order
from tests.particles.scenes import DECOMPOSITIONS, unit_box


@pytest.mark.parametrize(("dimension", "side"), [(1, 8), (2, 16), (3, 8)])
def test_the_hilbert_curve_steps_from_each_cell_to_one_beside_it(dimension, side):
    cells = np.indices([side] * dimension).reshape(dimension, -1).T
    order = hilbert_order(unit_box(dimension), (cells + 0.5) / side)
    assert (np.abs(np.diff(cells[order], axis=0)).sum(axis=1) == 1).all()


@pytest.mark.ranks(1, 3, 4, 8)
def test_subdomains_tile_the_box_in_the_shapes_asked_for(comm):
    box, x = ppm.Box((0, 0, 0), (2, 1, 1.5)), np.random.default_rng(comm.rank).random((50, 3))
    made = {name: make(box, x, comm) for name, make in DECOMPOSITIONS.items()}
    for topology in made.values():
        assert (topology.upper - topology.lower).prod(axis=1).sum() == pytest.approx(3)
        assert np.array_equal(topology.owner((topology.lower + topology.upper) / 2), topology.ranks)
        assert set(topology.ranks) == set(range(comm.size))
    shapes = {name: [len(set(column)) for column in topology.lower.T] for name, topology in made.items()}
    assert shapes["slab"] == [1, 1, comm.size]
    assert shapes["pencil"] == {1: [1, 1, 1], 3: [1, 1, 3], 4: [1, 2, 2], 8: [1, 2, 4]}[comm.size]
    assert shapes["cartesian"] == {1: [1, 1, 1], 3: [3, 1, 1], 4: [2, 1, 2], 8: [2, 2, 2]}[comm.size]


def test_many_subdomains_are_dealt_out_by_cost(comm):
    box, x = unit_box(2), np.random.default_rng(comm.rank).random((3000, 2)) ** 1.5
    weights = 1 + 9 * x[:, 0]
    for topology in (
        ppm.Topology.curve(box, x, weights=weights, comm=comm),
        ppm.Topology.cartesian(box, shape=(16, 12), comm=comm).reassigned(x, weights=weights),
    ):
        loads = comm.allreduce(np.bincount(topology.owner(x), weights, comm.size))
        assert loads.max() < 1.05 * loads.mean()


@pytest.mark.ranks(2)
def test_bad_decompositions_are_named_on_all_ranks(comm):
    box = unit_box(2, False)
    for make, message in [
        (lambda: ppm.Topology.slab(box, axis=2, comm=comm), "no axis 2"),
        (lambda: ppm.Topology.cartesian(box, shape=(2, 0), comm=comm), r"not \(2, 0\)"),
        (lambda: ppm.Topology.bisection(box, [[0.5, 3.0 * comm.rank]], comm=comm), r"\[0.5, 3.0\]"),
        (lambda: ppm.Topology.curve(box, [[0.5, 0.5]], weights=[-comm.rank], comm=comm), "not -1"),
    ]:
        with pytest.raises(ppm.InputError, match=message):
            make()
