"""Gillespie kinetics with hopping molecules. Statistical bounds are 4 standard errors."""

import numpy as np
import pytest
from scipy import stats

import ppmpy as ppm
from ppmpy.reactions.gillespie import binomial
from ppmpy.runtime.random import stream
from tests.reactions.cases import PER_AMOUNT, Run, nested, reaction, slab, vessel

GILLESPIE = {"method": "gillespie", "seed": 3, "spacing": 0.1}
ONE = 1 / (PER_AMOUNT * 0.1**3)  # the concentration of one molecule in a particle


def assert_drawn_from(samples, distribution):
    edges = np.unique(distribution.ppf(np.linspace(0.02, 0.98, 12)))
    expected = np.diff(distribution.cdf(edges), prepend=0, append=1) * len(samples)
    seen = np.bincount(np.searchsorted(edges, samples), minlength=len(expected))
    assert stats.chisquare(seen[expected > 0], expected[expected > 0]).pvalue > 1e-4


@pytest.mark.parametrize(("count", "chance"), [(5, 0.3), (13, 0.02), (40, 0.97), (100_000, 0.11)])
def test_binomial_draws(count, chance):
    assert_drawn_from(
        [binomial(stream(7, k), count, chance) for k in range(20_000)], stats.binom(count, chance)
    )


@pytest.mark.parametrize(
    ("diffusivity", "mean"), [(0, 4), (0.02, 0.5), pytest.param(0.02, 30, marks=pytest.mark.validate)]
)
def test_birth_and_death_give_poisson_counts(diffusivity, mean):
    network = [reaction("-> a", 5 * mean * ONE), reaction("a ->", 5)]
    solver = GILLESPIE | {"step": 0.002}
    run = Run(vessel({"a": 0}, network, end=2, size=(2, 1, 1), diffusivity=diffusivity, solver=solver))
    counts = run.counts("a")
    assert_drawn_from(counts, stats.poisson(mean))
    assert abs(counts.mean() - mean) < 4 * np.sqrt(mean / len(counts))


def test_decay_is_exact_at_steps_of_half_a_lifetime():
    run = Run(vessel({"a": 100 * ONE}, [reaction("a ->", 2)], solver=GILLESPIE | {"step": 0.25}))
    left = np.exp(-2 * run.times)
    assert (
        np.abs(run["a.total"] * PER_AMOUNT / 1e5 - left) <= 4 * np.sqrt(left * (1 - left) / 1e5) + 1e-12
    ).all()
    assert_drawn_from(run.counts("a"), stats.binom(100, left[-1]))


def test_a_molecule_does_not_meet_itself():
    initial = {"a": f"where(x < 1, {ONE!r}, {2 * ONE!r})", "b": 0}
    run = Run(
        vessel(initial, [reaction("2 a -> b", 0.5 / ONE)], size=(2, 1, 1), solver=GILLESPIE | {"step": 1})
    )
    pairs, alone = run.counts("b"), run.x("b")[:, 0] < 1
    assert not pairs[alone].any()
    assert abs(pairs[~alone].mean() - (1 - np.exp(-1))) < 4 * np.sqrt(0.24 / 1000)


@pytest.mark.parametrize("each", [2, 400])
def test_hops_diffuse_as_the_exchange_does_and_lose_no_molecule(each):
    options = {"end": 0.1, "size": (1, 2, 1), "diffusivity": 0.3, "regions": {"left": slab(0, 0.3)}}
    case = vessel({"a": f"{each * ONE!r} * (x < 0.3)"}, solver=GILLESPIE | {"step": 0.0005}, **options)
    run, smooth = Run(case), Run(case | {"solver": {"spacing": 0.1}})
    share = smooth["a.left"] / smooth["a.left"][0]
    assert np.abs(run["a.left"] / run["a.left"][0] - share).max() < 4 * np.sqrt(0.25 / (600 * each))
    assert run.counts("a").sum() == 600 * each


def crossing(**solver):
    species = {
        "a": ("in er", 0.5, 8),
        "b": ("in cell", 0.5, 0),
        "r": ("on er", 0.1, 0.5),
        "br": ("on er", 0, 0),
    }
    return nested(
        species,
        end=0.1,
        solver=solver,
        transport=[{"across": "er", "between": ["a", "b"], "permeability": 1.0}],
        reactions=[reaction("b + r <-> br", 8, reverse=2), reaction("b ->", 1)],
        regions={"left": slab(-1, 0.02)},
        events=[{"kind": "bleach", "region": "left", "species": "a", "fraction": 0.3, "at": 0.04}],
    )


def test_molecules_cross_and_bind_at_walls_as_the_equations_say():
    quick = {"species.a.diffusivity": 10, "species.b.diffusivity": 10}
    run, smooth = (Run(crossing(**solver), settings=quick) for solver in ({"method": "gillespie"}, {}))
    assert run.solver.warnings == []
    for name in ("a", "b", "br"):
        expected = smooth[f"{name}.total"][-1] * PER_AMOUNT
        assert abs(run.counts(name).sum() - expected) < 4 * np.sqrt(expected)
    assert np.ptp(run["r.total"] + run["br.total"]) * PER_AMOUNT < 1e-6


def test_fast_laws_that_share_a_species_on_a_wall_get_a_warning():
    warnings = ppm.prepare(ppm.load_case(crossing(method="gillespie"))).solver.warnings
    assert any(one.startswith("reactions[0]") and "what transport[0] does to b" in one for one in warnings)


def test_a_stochastic_run_is_the_same_on_any_rank_count(comm):
    case = crossing(method="gillespie", step=1e-3, seed=5) | {"time": {"end": 0.05, "record": []}}
    serial, parallel = Run(case), Run(case, comm)
    for name in ("a", "b", "r", "br"):
        assert np.array_equal(parallel.counts(name), serial.counts(name))


def test_another_seed_gives_other_counts():
    first, second = (Run(vessel({"a": 1}, solver=GILLESPIE | {"seed": seed, "step": 1})) for seed in (42, 43))
    assert abs(np.corrcoef(first.counts("a"), second.counts("a"))[0, 1]) < 4 / np.sqrt(1000)
