import math

import numpy as np
import pytest

import ppmpy as ppm
from tests.particles.scenes import SCHEMES, distribute, everywhere, separations, unit_box


@ppm.pair_kernel(reads="charge", adds=["force", "contacts"])
def screened(p, q, dx, r2, decay=1.0):
    energy = p.charge * q.charge * math.exp(-decay * r2)
    p.force -= energy * dx
    q.force += dx * energy
    p.contacts += 1
    q.contacts += 1
    return energy


@ppm.pair_kernel(reads=["velocity", "kind"], adds="spin", symmetric=False)
def swirl(p, q, dx, r2, table):
    if p.kind == q.kind:
        return
    p.spin += table[q.kind] * ((q.velocity - p.velocity) @ ppm.vector(-dx[1], dx[0]))


@ppm.pair_kernel(reads="q.charge", adds=["p.field", "q.hits"])
def probe(p, q, dx, r2):
    p.field += q.charge * dx / r2
    q.hits += 1


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_symmetric_kernel_matches_the_direct_sum(comm, scheme):
    rng = np.random.default_rng(0)
    box, x, charge = unit_box(3, [True, False, True]), rng.random((150, 3)), rng.normal(size=150)
    particles = distribute(comm, box, x, "bisection", charge=charge, force=np.ones((150, 3)))
    particles["contacts"] = 0
    total = ppm.Neighbours(particles, 0.3, skin=0.1, scheme=scheme).apply(screened, decay=2.0)
    dx = separations(box, x, x)
    r2 = (dx**2).sum(axis=2)
    near = (r2 < 0.09) & (r2 > 0)
    energy = near * np.outer(charge, charge) * np.exp(-2 * r2)
    assert total == pytest.approx(energy.sum() / 2, rel=1e-12)
    assert np.allclose(everywhere(particles, "force"), 1 - (energy[..., None] * dx).sum(axis=1), atol=1e-13)
    assert np.array_equal(everywhere(particles, "contacts"), near.sum(axis=1))


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_one_sided_kernel_matches_the_direct_sum(comm, scheme):
    rng = np.random.default_rng(1)
    box, x, v, kind = unit_box(2), rng.random((100, 2)), rng.normal(size=(100, 2)), rng.integers(0, 3, 100)
    particles = distribute(comm, box, x, "curve", velocity=v, kind=kind, spin=np.zeros(100, np.float32))
    table = np.array([1.0, -2.0, 0.5])
    assert ppm.Neighbours(particles, 0.2, scheme=scheme).apply(swirl, table=table) == 0
    dx, dv = separations(box, x, x), v[None] - v[:, None]
    counted = ((dx**2).sum(axis=2) < 0.04) & (kind[None] != kind[:, None])
    expected = (counted * table[kind] * (dv[..., 1] * dx[..., 0] - dv[..., 0] * dx[..., 1])).sum(axis=1)
    assert np.allclose(everywhere(particles, "spin"), expected, atol=1e-6)


def test_a_kernel_between_two_sets_on_different_topologies(comm):
    rng = np.random.default_rng(2)
    box, x, y, charge = unit_box(2), rng.random((50, 2)), rng.random((70, 2)) ** 2, rng.normal(size=70)
    probes = distribute(comm, box, x, "slab", field=np.zeros((50, 2)))
    sources = distribute(comm, box, y, "curve", charge=charge, hits=np.zeros(70, int))
    ppm.Neighbours(probes, 0.25, other=sources).apply(probe)
    dx = separations(box, x, y)
    r2 = (dx**2).sum(axis=2)
    near = r2 < 0.25**2
    assert np.allclose(everywhere(probes, "field"), ((near * charge / r2)[..., None] * dx).sum(axis=1))
    assert np.array_equal(everywhere(sources, "hits"), near.sum(axis=0))


@pytest.mark.ranks(2)
def test_mistakes_in_a_kernel_are_named_on_all_ranks(comm):
    particles = distribute(
        comm, unit_box(1), [0.1, 0.15], mass=np.ones(2), heat=np.ones(2), n=np.ones(2, int)
    )
    neighbours = ppm.Neighbours(particles, 0.1)

    def heating(p, q, dx, r2):
        q.heat += p.mass

    def counting(p, q, dx, r2):
        p.n += r2

    for kernel, message in [
        (ppm.pair_kernel(adds="heat")(heating), "'mass' is not declared"),
        (ppm.pair_kernel(reads=["mass", "heat"])(heating), "'heat' is changed"),
        (ppm.pair_kernel(reads="mas", adds="heat")(heating), "no property 'mas'; did you mean 'mass'"),
        (ppm.pair_kernel(adds="n")(counting), "'n' holds whole numbers"),
        (heating, "not a pair kernel"),
    ]:
        with pytest.raises(ppm.InputError, match=message):
            neighbours.apply(kernel)
    with pytest.raises(ppm.InputError, match="decoy"):
        neighbours.apply(screened, decoy=1.0)
    with pytest.raises(ppm.InputError, match="both reads and adds to 'heat'"):
        ppm.pair_kernel(reads="heat", adds="heat")(heating)
