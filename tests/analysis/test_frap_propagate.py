"""The series and the projection that a fit simulates with, against a dense eigendecomposition."""

import numpy as np
import pytest
from scipy.special import exprel

from ppmpy.analysis.frap import propagate
from ppmpy.analysis.frap.propagate import Propagator
from ppmpy.geometry import sample
from ppmpy.geometry.sources.shapes import Cuboid
from ppmpy.operators.lattice.compact import CompactExchange
from ppmpy.runtime.mpi import MPI
from ppmpy.stepping import multilevel

SPREADS, H, N = np.geomspace(1e-3, 30, 9), 0.05, 120


def rod(comm):
    """Its propagator, and the number along the rod of each particle."""
    home = sample(Cuboid((0, 0, 0), (N * H, 2 * H, 2 * H)), spacing=H, comm=comm)
    return Propagator(CompactExchange(home), []), (home.particles.x[:, 0] / H).astype(int)


def exact(start, losses, as_source):
    steps = np.diff(np.eye(N), axis=0) / H
    rates, modes = np.linalg.eigh(steps.T @ steps + np.diag(losses))
    exponents = -np.outer(SPREADS, rates)
    return (
        (SPREADS[:, None] * exprel(exponents) if as_source else np.exp(exponents)) * (start @ modes) @ modes.T
    )


@pytest.fixture
def projecting(monkeypatch):
    """Makes every projection seem to pay, as it does in a whole cell."""
    monkeypatch.setattr(propagate, "levels_cost", lambda count: -np.inf)


@pytest.mark.parametrize("as_source", [False, True])
@pytest.mark.parametrize("projects", [False, True])
def test_fields_at_all_spreads(comm, request, monkeypatch, projects, as_source):
    if projects:
        request.getfixturevalue("projecting")
        monkeypatch.setattr(propagate, "saving", lambda operator, first, *rest: -1e12 * abs(first - 0.01))
    start, (propagator, place) = 1.0 * (np.abs(np.arange(N) - 40) < 9), rod(comm)
    border, beam = 5.0 * (np.arange(N) == N - 1), 3 * start
    if as_source:  # A bleach in an organelle with an open border.
        propagator = propagator.with_losses(border[place]).with_losses(beam[place])
    found = propagator.evolve(start[place], SPREADS, 1e-6, as_source=as_source)
    np.testing.assert_allclose(
        found, exact(start, as_source * (border + beam), as_source)[:, place], atol=2e-6
    )
    assert ("_multigrid" in vars(propagator), propagator.warnings) == (projects, [])


@pytest.mark.parametrize("task", ["amounts", "fields"])
def test_a_projection_that_fails_says_so(projecting, monkeypatch, task):
    monkeypatch.setattr(multilevel, "available_bytes", lambda comm: 0)
    start, (propagator, place) = 1.0 * (np.arange(N) < 30), rod(MPI.COMM_SELF)
    right = exact(start, np.zeros(N), False)
    if task == "fields":
        np.testing.assert_allclose(propagator.evolve(start[place], SPREADS, 1e-6), right[:, place], atol=2e-6)
    else:
        rows = np.flatnonzero(place < 10)
        amounts = propagator.amounts_of(start[place], [propagate.Region(rows, np.ones(len(rows)))], 1e-6)
        amounts(SPREADS[:2], lambda share: None)
        found = amounts(SPREADS, lambda share: None)[:, 1] / (40 * H**3)
        np.testing.assert_allclose(found, right[:, :10].mean(axis=1), atol=2e-6)
    assert propagator.warnings == [
        "the multilevel stepper gives way to the slower series, since its basis does not fit in memory"
    ]
