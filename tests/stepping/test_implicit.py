import numpy as np
import pytest
from mpi4py import MPI
from scipy import sparse

import ppmpy as ppm
from ppmpy.domain.topology import GhostTargets
from ppmpy.operators.lattice.exchange import Exchange, Links
from ppmpy.particles.ghosts import GhostPlan
from ppmpy.stepping.implicit import Implicit


def network(count=400):
    """Two chains with cross-links, and a lone particle. Sizes and weights span decades."""
    rng, half = np.random.default_rng(0), count // 2
    i = np.concatenate([np.arange(half - 1), half + np.arange(half - 2), np.arange(half - 9)[::3]])
    j = i + np.where(np.arange(len(i)) < 2 * half - 3, 1, 9)
    weights = sparse.csr_array((10 ** rng.uniform(-1, 1, len(i)), (i, j)), shape=(count, count))
    return weights + weights.T, 10 ** rng.uniform(-2, 0, count)


def distribute(comm, weights, sizes):
    """The operator, with its rows in runs; of four ranks, the second owns none. Ghosts are all the rest."""
    cuts = np.linspace(0, len(sizes), comm.size + 1).astype(int)
    cuts[2:3] = cuts[1] if comm.size == 4 else cuts[2:3]
    own = np.arange(cuts[comm.rank], cuts[comm.rank + 1])
    others = np.delete(np.arange(comm.size), comm.rank)
    rows, ranks = np.tile(np.arange(len(own)), len(others)), np.repeat(others, len(own))
    ghosts = GhostPlan(comm, len(own), GhostTargets(rows, ranks))
    local = weights[own][:, np.concatenate([own, ghosts.fetch(own)])].tocsr()
    links = Links(local.indptr.astype(np.int64), local.indices.astype(np.int32), local.data)
    return Exchange(ghosts, sizes[own], links, None), own


def exact(weights, sizes, u, tau):
    root, dense = np.sqrt(sizes), weights.toarray()
    rates, modes = np.linalg.eigh((dense - np.diag(dense.sum(axis=1))) / np.outer(root, root))
    return modes @ (np.exp(np.where(rates < -1e-9, rates, 0) * tau) * (modes.T @ (root * u))) / root


def run(stepper, state, times):
    now = 0.0
    for time in times:
        while now < time * (1 - 1e-14):
            now += stepper.step(now, state, time - now)


def relative_error(found, expected, start):
    return np.sqrt(np.average((found - expected) ** 2, weights=SIZES)) / start.std()


WEIGHTS, SIZES = network()
START = np.random.default_rng(1).random(len(SIZES)) + (np.arange(len(SIZES)) % 200 < 50)


@pytest.mark.parametrize("tolerance", [1e-3, 1e-6, 1e-9])
@pytest.mark.parametrize(
    "times", [[300.0], np.geomspace(1e-4, 300, 12), np.linspace(3, 300, 100)], ids=["one", "growing", "many"]
)
def test_the_error_is_within_the_tolerance_whatever_the_steps(times, tolerance):
    state = START.copy()
    run(Implicit([(distribute(MPI.COMM_SELF, WEIGHTS, SIZES)[0], 1.0)], tolerance), state, times)
    assert relative_error(state, exact(WEIGHTS, SIZES, START, 300), START) < tolerance
    assert SIZES @ state == pytest.approx(SIZES @ START, rel=1e-13)


def test_several_species_on_any_rank_count(comm):
    operator, own = distribute(comm, WEIGHTS, SIZES)
    diffusivities, state = (2.0, 0.0, 0.01), np.tile(START[own], 3)
    run(Implicit([(operator, d) for d in diffusivities], 1e-7), state, [10.0])
    for found, d in zip(np.split(state, 3), diffusivities, strict=True):
        whole = np.concatenate(comm.allgather(found))
        assert relative_error(whole, exact(WEIGHTS, SIZES, START, 10 * d), START) < 1e-7


def test_neither_the_rank_count_nor_a_restart_shows_at_the_default_tolerance(comm):
    whole, (operator, own) = START.copy(), distribute(comm, WEIGHTS, SIZES)
    run(Implicit([(distribute(MPI.COMM_SELF, WEIGHTS, SIZES)[0], 1.0)], 1e-6), whole, [1.0, 4.0])
    state = START[own]
    for length in (1.0, 3.0):
        run(Implicit([(operator, 1.0)], 1e-6), state, [length])
    np.testing.assert_allclose(state, whole[own], rtol=0, atol=1e-10)


def test_separate_bodies_exchange_nothing_however_long_the_run():
    start = np.where(np.arange(len(SIZES)) < 200, START, 0.0)
    state = start.copy()
    stepper = Implicit([(distribute(MPI.COMM_SELF, WEIGHTS, SIZES)[0], 1.0)], 1e-6)
    run(stepper, state, [1e15])
    assert not state[200:].any()
    np.testing.assert_allclose(state[:200], np.average(start[:200], weights=SIZES[:200]), rtol=1e-9)
    assert stepper.solves < 30


def test_one_problem_in_any_unit_has_one_answer():
    answers = [START.copy() for _ in range(3)]
    for state, unit in zip(answers, (1e-9, 1, 1e6), strict=True):
        operator = distribute(MPI.COMM_SELF, WEIGHTS * unit, SIZES * unit**3)[0]
        run(Implicit([(operator, unit**2)], 1e-8), state, [5.0])
    np.testing.assert_allclose(answers, [answers[1]] * 3, atol=1e-7)


@pytest.mark.validate
@pytest.mark.ranks(2)
def test_the_recovery_curve_of_a_real_er(comm, shared_path, data):
    times, expected = np.loadtxt(data / "reference" / "er_lumen.csv", delimiter=",", skiprows=1).T
    case = {
        "compartments": {"er": {"file": str(data / "geometry/er_astrocyte_d1s15a32b1.stl"), "unit": "um"}},
        "species": {"gfp": {"diffusivity": 10, "initial": 1}},
        "regions": {"spot": {"box": {"lower": [-0.1, 0, -0.7], "upper": [0.15, 0.4, 0.2]}}},
        "bleach": {"region": "spot"},
        "time": {"end": 0.1, "record": times.tolist()},
        "solver": {"spacing": "4 nm", "stepper": "implicit"},
    }
    curves = ppm.run(case, out=shared_path / "all", comm=comm).curves
    serial = ppm.run(case, out=shared_path / str(comm.rank), comm=MPI.COMM_SELF).curves
    np.testing.assert_allclose(curves["gfp.spot"][1:], expected, rtol=0, atol=0.001)
    np.testing.assert_allclose(curves["gfp.spot"], serial["gfp.spot"], rtol=0, atol=1e-10)
    np.testing.assert_allclose(curves["gfp.total"], curves["gfp.total"][0], rtol=1e-12)
