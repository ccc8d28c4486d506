"""Ordinary slips give the right number, or one line that names the way out."""

import copy
import math
from contextlib import nullcontext
from itertools import product

import numpy as np
import pytest

import ppmpy as ppm
from ppmpy import random
from ppmpy.runtime import checking
from tests.particles.scenes import assert_brute_force_pairs, distribute, everywhere, unit_box


def cloud(comm=None, count=60, **properties):
    x = np.random.default_rng(0).random((count, 2))
    given = {"c": x[:, 0], "f": 0 * x, "n": np.zeros((count, 2), int), "kind": 1 + np.arange(count) % 2}
    return distribute(comm or ppm.Topology(unit_box(2)).comm, unit_box(2), x, **given | properties)


def plain(r2):
    return 1 - r2


def calls_a_helper(p, q, dx, r2):
    p.f += plain(r2) * dx


def sets_a_component(p, q, dx, r2):
    p.f[0] += dx[0]


def changes_q(p, q, dx, r2):
    q.f += dx


def takes_a_maximum(p, q, dx, r2):
    p.c = max(p.c, r2)


def reads_a_sum(p, q, dx, r2):
    p.f += p.c * dx


def keeps_the_largest(p, q, dx, r2):
    if r2 > p.c:
        p.c = r2


def adds_to_a_maximum(p, q, dx, r2):
    p.c += r2


def rounds(p, q, dx, r2):
    p.kind += r2


def multiplies_a_flat_tensor(p, q, dx, r2):
    return (ppm.vector(1, 2, 3, 4) @ dx)[0]


def returns_two(p, q, dx, r2):
    return r2, r2


def takes_a_root(p, q, dx, r2):
    return math.sqrt(dx)


@pytest.mark.parametrize(
    ("function", "options", "message"),
    [
        (calls_a_helper, {"adds": "f"}, "plain Python function plain; decorate that with @numba.njit"),
        (sets_a_component, {"adds": "f"}, "make a whole vector"),
        (changes_q, {"adds": "f", "symmetric": False}, "with symmetric=False, q has only"),
        (takes_a_maximum, {"adds": "c"}, "'c' is in adds=.*maxima="),
        (reads_a_sum, {"adds": ["c", "f"]}, "'c' is in adds=.*cannot be read"),
        (keeps_the_largest, {"adds": "c"}, r"'c' is in adds=, so it takes only \+="),
        (adds_to_a_maximum, {"maxima": "c"}, r"only the form p.c = max\(p.c, value\)"),
        (rounds, {"adds": "kind"}, "'kind' holds whole numbers"),
        (multiplies_a_flat_tensor, {}, "ppm.matrix"),
        (returns_two, {}, "totals="),
        (takes_a_root, {}, "work on the components"),
    ],
)
def test_a_kernel_that_cannot_be_right_is_refused_in_one_line(function, options, message):
    with pytest.raises(ppm.InputError, match=message) as caught:
        ppm.Neighbours(cloud(), 0.1).apply(ppm.pair_kernel(**options)(function))
    assert "\n" not in str(caught.value)
    assert function is returns_two or "test_slips.py, line" in str(caught.value)


@ppm.pair_kernel(reads="kind")
def tabled(p, q, dx, r2, table):
    return table[p.kind, q.kind]


@ppm.pair_kernel()
def histogram(p, q, dx, r2, bins):
    bins[int(r2 * 100 * len(bins))] += 1


def test_a_table_is_indexed_from_either_end_and_no_further():
    @ppm.particle_kernel()
    def entry(p, table, i, j):
        return table[i, j]

    particles, table = cloud(count=1), np.arange(6.0).reshape(2, 3)
    for i, j in product([-(2**63), *range(-3, 3), 2**63 - 1], range(-4, 4)):
        if -2 <= i < 2 and -3 <= j < 3:
            assert particles.apply(entry, table=table, i=i, j=j) == table[i, j]
        else:
            with pytest.raises(IndexError):
                particles.apply(entry, table=table, i=i, j=j)


def test_a_loop_past_the_end_of_an_array_ends_and_any_use_of_an_array_compiles():
    @ppm.particle_kernel()
    def search(p, table):
        k = 0
        while table[k] < 5:
            k += 1

    @ppm.particle_kernel()
    def sliced(p, table):
        return table[1:].sum() + table[-1]

    particles = cloud()
    assert particles.apply(sliced, table=np.arange(3)) == 5 * len(particles)
    with pytest.raises(IndexError):
        particles.apply(search, table=np.arange(3))


@pytest.mark.ranks(1, 2)
def test_array_parameters_are_bounded_and_one_that_is_filled_rank_by_rank_says_so(comm):
    particles, bins = cloud(comm), np.zeros(5)
    neighbours, pairs = ppm.Neighbours(particles, 0.1), comm.allreduce(len(particles.pairs(0.1)[0]))
    assert neighbours.apply(tabled, table=np.ones((3, 3))) == pairs
    particles["kind"] = particles.ids == 7  # so that one rank alone meets it
    with pytest.raises(IndexError, match="tabled uses an index out of range"):
        neighbours.apply(tabled, table=np.ones((1, 1)))
    if checking.ENABLED:
        with pytest.raises(ppm.InputError, match="name that parameter in totals="):
            neighbours.apply(histogram, bins=bins)
        return
    with (
        pytest.warns(UserWarning, match="only what this rank has written") if comm.size > 1 else nullcontext()
    ):
        neighbours.apply(histogram, bins=bins)
    assert comm.allreduce(bins.sum()) == pairs


def test_shares_may_be_assigned_and_read_back_and_whole_floats_go_into_whole_vectors():
    @ppm.pair_kernel(adds=["f", "n"])
    def pull(p, q, dx, r2, step):
        p.f = dx
        q.f -= p.f
        p.n += ppm.vector(step, 0)
        q.n += ppm.vector(step, 0)

    particles = cloud()
    neighbours, dx = ppm.Neighbours(particles, 0.2), particles.x - particles.x[:, None]
    dx -= dx.round()
    near = (dx**2).sum(axis=2) < 0.2**2
    with pytest.warns(UserWarning, match="one pair's share"):
        neighbours.apply(pull, step=2.0)
    assert np.allclose(particles["f"], (near[..., None] * dx).sum(axis=1))
    assert np.array_equal(particles["n"][:, 0], 2 * (near.sum(axis=1) - 1))
    with pytest.raises(ppm.InputError, match=r"'n' holds whole numbers, but .* adds fractions"):
        neighbours.apply(pull, step=0.3)


def raises_a_total(p, total):
    total[0] = max(total[0], p.c)


def adds_to_a_total(p, total):
    total[0] += p.c


def sets_a_total(p, total):
    total[0] = p.c


@pytest.mark.parametrize(
    ("function", "kind", "message"),
    [
        (raises_a_total, "sum", r"takes only total\[k\] \+= value"),
        (sets_a_total, "sum", r"takes only total\[k\] \+= value"),
        (adds_to_a_total, "max", r"only the form total\[k\] = max"),
        (raises_a_total, "max", "whole numbers is given a float"),
    ],
)
def test_a_total_is_filled_only_in_the_way_in_which_it_is_reduced(function, kind, message):
    with pytest.raises(ppm.InputError, match=message):
        cloud().apply(
            ppm.particle_kernel(reads="c", totals={"total": kind})(function), total=np.zeros(1, int)
        )


def test_a_negative_bin_is_refused_and_a_variable_that_has_changed_is_named():
    weight = 1.0

    @ppm.particle_kernel(totals="bins")
    def count(p, bins, k):
        bins[k] += weight

    particles, bins = cloud(), np.zeros(2)
    particles.apply(count, bins=bins, k=1)
    with pytest.raises(IndexError):
        particles.apply(count, bins=bins, k=-1)
    weight = 2.0
    with pytest.warns(UserWarning, match="compiled with weight = 1.0"):
        particles.apply(count, bins=bins, k=0)
    assert bins.tolist() == [60, 60]


@pytest.mark.ranks(3)
def test_ranks_that_differ_in_their_cutoffs_take_the_largest(comm):
    particles, cutoff = cloud(comm), 0.1 * (1 + comm.rank)
    with pytest.warns(UserWarning, match="differs between the ranks") if comm.rank == 0 else nullcontext():
        neighbours = ppm.Neighbours(particles, cutoff)
    assert_brute_force_pairs(particles, 0.1 * 3, "diagonal", neighbours=neighbours)


def test_rows_from_before_any_rebuild_are_refused_while_they_are_held():
    particles = cloud()
    neighbours = ppm.Neighbours(particles, 0.1)
    i = neighbours.pairs()[0]
    neighbours.put("c", 0 * neighbours.get("c"))
    particles.x += 0.3
    neighbours.update()
    with pytest.raises(ppm.InputError, match=r"call pairs\(\) and get"):
        neighbours.put("c", neighbours.get("c"))
    del i
    with pytest.warns(UserWarning, match="rebuilt since pairs"):
        neighbours.put("c", neighbours.get("c"))


def test_a_symmetric_kernel_that_forgets_q_is_refused_and_changes_nothing():
    particles = cloud()
    with pytest.raises(ppm.InputError, match=r"never changes q.*symmetric=False"):
        ppm.Neighbours(particles, 0.1).apply(ppm.pair_kernel(adds="c")(adds_to_a_maximum))
    assert np.array_equal(particles["c"], particles.x[:, 0])


@ppm.particle_kernel(reads=["v", "m", "n"], writes=["out", "m2", "n2", "flag"], totals={"low": "min"})
def algebra(p, table, low):
    m, v = ppm.matrix(p.m), p.v
    turned = np.cross(v, m[1]) + m.T @ v + v @ m + np.linalg.solve(m, v) + max(v, 0) - abs(-v)
    p.out = turned * np.linalg.det(m) / np.linalg.norm(v) + np.trace(m) + m[0, 2] + np.sum(v) + table[p.n[1]]
    p.m2 = m @ np.linalg.inv(m.T) + np.outer(v, m[-1]) - 2 * ppm.identity(v) + p.m + ppm.matrix(v, v, 2 * v)
    p.n2 = np.cross(p.n, ppm.vector(1, 2, 3)) * (p.n @ p.n) - 1
    p.flag = p.v[0] > 0
    low[0] = min(low[0], v[0])
    return np.cross(ppm.vector(v[0], v[1]), np.cross(2, ppm.vector(v[0], v[1])))


@pytest.mark.ranks(1, 3)
def test_vectors_and_matrices_in_a_kernel_compute_as_numpy_does(comm):
    rng, low = np.random.default_rng(0), np.zeros(1)
    v, m, n, table = (
        rng.normal(size=(9, 3)),
        rng.normal(size=(9, 3, 3)),
        rng.integers(0, 4, (9, 3)),
        rng.random(4),
    )
    outputs = {"out": 0 * v, "m2": 0 * m, "n2": 0 * n.astype(np.int32), "flag": np.zeros(9, bool)}
    particles = cloud(comm, 9, v=v, m=m, n=n, **outputs)
    assert particles.apply(algebra, table=table, low=low) == pytest.approx(2 * (v[:, :2] ** 2).sum())
    assert low[0] == v[:, 0].min()
    found = zip(v, m, n, *(everywhere(particles, name) for name in outputs), strict=True)
    for v, m, n, out, m2, n2, flag in found:
        turned = np.cross(v, m[1]) + m.T @ v + v @ m + np.linalg.solve(m, v) + v.clip(0) - abs(v)
        rest = np.trace(m) + m[0, 2] + v.sum() + table[n[1]]
        assert np.allclose(out, turned * np.linalg.det(m) / np.linalg.norm(v) + rest)
        assert np.allclose(
            m2, m @ np.linalg.inv(m.T) + np.outer(v, m[-1]) - 2 * np.eye(3) + m + [v, v, 2 * v]
        )
        assert (n2.tolist(), flag) == ((np.cross(n, [1, 2, 3]) * (n @ n) - 1).tolist(), v[0] > 0)


@pytest.mark.ranks(1, 3)
def test_the_id_of_a_removed_particle_is_never_given_out_again(comm, shared_path):
    particles = cloud(comm, 10)
    particles.remove(particles.ids >= 8)
    ppm.io.write_checkpoint(shared_path / "p.h5", {"p": particles})
    for one in (particles, ppm.io.Checkpoint(shared_path / "p.h5", comm=comm).particles("p")):
        one.add([0.5, 0.5] if comm.rank == 0 else [])
        assert everywhere(one, "ids")[-1] == 10


@pytest.mark.ranks(1, 3)
def test_rows_begin_with_the_owned_particles_and_old_rows_are_refused(comm):
    particles = cloud(comm)
    neighbours = ppm.Neighbours(particles, 0.1)
    i, j, _ = neighbours.pairs()
    assert np.array_equal(neighbours.get("ids")[: len(particles)], particles.ids)
    assert not neighbours.ghosts[: len(particles)].any()
    particles.x += 0.3  # and no migration, so that some are not in the lists of their own rank
    c = neighbours.get("c")
    assert np.array_equal(c[: len(particles)], particles["c"])
    with pytest.raises(ppm.InputError, match=r"call pairs\(\) and get"):
        neighbours.put("c", np.zeros(len(c)))
    i, j, _ = neighbours.pairs()
    particles["met"] = 0
    neighbours.put("met", np.bincount(np.r_[i, j], minlength=len(c)))
    assert particles.sum("met") == 2 * comm.allreduce(len(i)) > 0


@pytest.mark.ranks(3)
def test_a_view_from_before_a_migration_cannot_be_written_and_ranks_in_different_calls_are_told(comm):
    particles = cloud(comm)
    c = particles["c"]
    particles.x += 0.37
    particles.migrate()
    with pytest.raises(ValueError, match="read-only"):
        c[:] = 5.0
    with pytest.raises(ppm.InputError, match=r"rank 0 in sum\('c'\), and rank 1 in sum\('kind'\)"):
        particles.sum("kind" if comm.rank else "c")


def test_an_array_that_fits_only_by_chance_is_not_taken_in_silence():
    particles = ppm.Particles(ppm.Topology(unit_box(2)))
    with pytest.raises(ppm.InputError, match=r"write \[\(1.0, 0.0\)\] for the first"):
        particles.add(np.full((3, 2), 0.5), velocity=(1.0, 0.0))
    with pytest.warns(UserWarning, match=r"write \[\(1.0, 3.0\)\] for the first"):
        particles.add(np.full((2, 2), 0.5), mass=(1.0, 3.0))
    assert particles["mass"].tolist() == [1, 3]
    particles = cloud(count=2, small=np.zeros(2, np.int32), single=np.zeros(2, np.float32))
    with pytest.warns(UserWarning, match="one row for all"):
        particles["f"] = np.array([1.0, 2.0])
    for name, value in (("small", particles.ids + 2**40), ("single", 1e300)):
        with pytest.raises(ppm.InputError, match="cannot hold"):
            particles[name] = value
    particles["small"], particles["single"] = particles.ids, 0.1
    with pytest.raises(AttributeError, match=r"write particles\['c'\]"):
        particles.c = 0.0


def test_a_deep_copy_of_particles_is_one_of_its_own():
    particles = copy.deepcopy(cloud())
    particles.add([0.5, 0.5])
    particles = copy.deepcopy(particles)
    particles["c"] = 7.0
    particles.add([0.5, 0.5], c=7.0)
    assert (particles["c"] == 7).all()
    particles.remove(particles.ids >= 0)
    particles.add([], c=[])
    particles["c"] = 1.0


def test_fractions_are_not_cut_to_fit_a_total():
    @ppm.particle_kernel(reads="c", totals="bins")
    def weigh(p, bins):
        bins[0] += p.c

    with pytest.raises(ppm.InputError, match="adds fractions to 'bins'"):
        cloud().apply(weigh, bins=np.zeros(1, int))


def test_a_box_cannot_be_changed_in_place():
    box = unit_box(2)
    with pytest.raises(ValueError, match="read-only"):
        box.upper *= 2
    with pytest.raises(AttributeError, match="resize"):
        box.upper = np.array([2.0, 2.0])
    particles = cloud()
    with pytest.raises(ppm.InputError, match="same axes"):
        particles.resize(unit_box(2, periodic=False))


def test_floats_are_not_cut_to_whole_numbers_for_random_draws():
    assert random.key(1, "noise", 3.0) == random.key(1, "noise", 3)
    for call in (
        lambda: random.key(1, "noise", 0.1),
        lambda: random.uniforms(1, [0.5]),
        lambda: random.stream(1, 0.5),
    ):
        with pytest.raises(ppm.InputError, match="whole number"):
            call()


@pytest.mark.ranks(1, 3)
def test_bad_bonds_states_and_cutoffs_are_named_on_all_ranks(comm):
    particles = cloud(comm, 10)
    bonds = ppm.Bonds(particles)
    bonds.add([0, 1] if comm.rank == 0 else [])
    for ids, message in [
        ([1, 0], "given twice"),
        ([2, 2], "one particle twice"),
        ([3, 77], "77, which does not"),
    ]:
        with pytest.raises(ppm.InputError, match=message):
            bonds.add(ids if comm.rank == comm.size - 1 else [])
    assert bonds.count() == 1
    bonds.remove(bonds.ids[:, 0] == 0)
    assert bonds.count() == 0
    particles["h"] = np.where(particles.ids == 4, -1.0, 0.1)
    for options, message in [
        ({"cutoff": "h"}, "particle 4 needs a finite cutoff"),
        ({"cutoff": 0.4, "skin": 0.2, "state": {"age": 0}}, "fit twice"),
        ({"cutoff": 0.1, "scheme": "one-sided", "state": {"age": 0}}, "listed once"),
        ({"cutoff": 0.1, "reflects": "f"}, "pass mirrors=True"),
        ({"cutoff": 0.1, "exclude": "bonds"}, "takes Bonds or Angles"),
    ]:
        with pytest.raises(ppm.InputError, match=message):
            ppm.Neighbours(particles, **options)
    with pytest.raises(ppm.InputError, match="not an angle kernel"):
        ppm.Angles(particles).apply(tabled)


def test_a_component_of_a_whole_vector_has_negative_powers():
    @ppm.pair_kernel(reads="n", adds="c")
    def weigh(p, q, dx, r2):
        count = p.n[-1]
        p.c += count**-1
        q.c += q.n[-1] ** -1

    particles = cloud(n=np.full((60, 2), 4), c=np.zeros(60))
    ppm.Neighbours(particles, 0.2).apply(weigh)
    dx = particles.x - particles.x[:, None]
    assert np.allclose(particles["c"], ((((dx - dx.round()) ** 2).sum(axis=2) < 0.2**2).sum(axis=1) - 1) / 4)
