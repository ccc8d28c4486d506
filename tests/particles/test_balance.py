import numpy as np
import pytest

import ppmpy as ppm
from ppmpy.runtime.timers import timers
from tests.particles.scenes import distribute, everywhere, unit_box


def cloud(comm):
    return distribute(comm, unit_box(2), np.random.default_rng(0).normal(0.3, 0.08, (3000, 2)), "bisection")


def excess(comm, cost):
    costs = comm.allgather(cost)
    return max(costs) / np.mean(costs) - 1


@pytest.mark.ranks(2, 3, 4)
@pytest.mark.parametrize("decompose", [ppm.Topology.bisection, ppm.Topology.curve])
def test_a_cloud_that_drifts_across_the_box_stays_in_balance(comm, decompose):
    particles = cloud(comm)
    balancer = ppm.Balancer(particles, decompose=decompose)
    for _ in range(25):
        particles.x += (0.04, 0.014)
        particles.migrate()
        balancer.update(weights=1)
        assert excess(comm, len(particles)) < 0.1
    assert np.array_equal(everywhere(particles, "ids"), np.arange(3000))
    assert balancer.rebalances > 10
    assert not balancer.update(weights=1)


@pytest.mark.ranks(2, 4)
def test_measured_cost_is_evened_out_but_only_when_that_pays(comm):
    particles = cloud(comm)
    balancer = ppm.Balancer(particles, phases="work")

    def work(seconds, slow_rank):
        cost = seconds * len(particles) * (2 if comm.rank == slow_rank else 1)
        timers.add("work", cost)
        balancer.update()
        return excess(comm, cost)

    imbalances = [work(1e-12, 0) for _ in range(2)] + [work(1, 0) for _ in range(8)]
    assert imbalances[0] > 0.3
    assert imbalances[-1] < 0.1
    while balancer.rebalances < 2 or not balancer.update(weights=1):
        work(1, 0)
    del timers.local_seconds["work"]
    balancer.update()
    before = balancer.rebalances
    assert min(work(1e-12, 1) for _ in range(5)) > 0.3
    assert balancer.rebalances == before


@pytest.mark.ranks(3)
def test_an_imbalance_that_no_cut_can_mend_is_tried_once(comm):
    balancer = ppm.Balancer(distribute(comm, unit_box(2), np.full((30, 2), 0.2)))
    assert [balancer.update(weights=1) for _ in range(3)] == [True, False, False]
