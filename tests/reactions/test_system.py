"""Stages that are made in one pass, against the terms worked out one by one."""

import numpy as np
import pytest

from ppmpy.case.reader import read_case
from ppmpy.methods.continuum.system import System
from ppmpy.simulation.sampled.model import SampledModel
from tests.reactions.cases import nested, reaction

SPECIES = {
    "store": ("in er", 0.3, 1),
    "a": ("in cell", 2.0, 1),
    "b": ("in cell", 0.5, 1),
    "fixed": ("in cell", 0.0, 1),
}
CASE = nested(
    SPECIES,
    end=1,
    reactions=[reaction("2 a + b <-> fixed", "3 + x", reverse=2), reaction("b ->", law="t * b / (1 + a)")],
    transport=[{"across": "er", "between": ["store", "a"], "permeability": 2}],
)


@pytest.mark.parametrize("strips", [1, 21, 4096])
def test_one_pass_gives_the_stage_the_slope_and_the_error(comm, monkeypatch, strips):
    monkeypatch.setattr("ppmpy.operators.lattice.stages._STRIPS", strips)
    model = SampledModel(read_case(CASE), comm)
    system, random = System(model), np.random.default_rng(comm.rank)
    vectors = tuple(system.vector() for _ in range(4))
    for vector in vectors:
        vector[:] = random.random(len(vector))
    u, v, p, q = (np.concatenate(system.parts(vector)) for vector in vectors)
    slope = model.rates(0.7, u)

    system.stage(0.7, vectors, (0.01, 2.0, 3.0, -4.0, 5.0), np.ones(len(model.reactions), bool))
    expected = 0.01 * slope + 2 * u + 3 * v - 4 * p + 5 * q
    np.testing.assert_allclose(np.concatenate(system.parts(vectors[1])), expected, atol=1e-12)

    squares = system.slope_and_squares(0.7, vectors, (2.0, 0.01, -4.0, 5.0))
    np.testing.assert_allclose(np.concatenate(system.parts(vectors[1])), slope, atol=1e-10)
    errors = model.split(2 * u + 0.01 * slope - 4 * p + 5 * q)
    expected = [one.operator.sizes @ error**2 for one, error in zip(model.species, errors, strict=True)]
    np.testing.assert_allclose(squares, expected, rtol=1e-12)


def test_the_stiffness_is_the_largest_sum_of_slopes(comm):
    model = SampledModel(read_case(CASE), comm)
    model.state[:] = np.random.default_rng(comm.rank).random(len(model.state))
    kinetics = next(one for one in model.kinetics if not one.sites.couplings)
    a, b, x = model.named("a").concentration, model.named("b").concentration, kinetics.sites.x[:, 0]
    expected = [((3 + x) * (4 * a * b + a * a) + 2).max(initial=0), (0.7 / (1 + a)).max(initial=0)]
    np.testing.assert_allclose(kinetics.local_stiffness(0.7, model.state, model.layout), expected, rtol=1e-12)
