"""Each kind of interaction against brute force, on every decomposition, and after a resume on other rank counts."""

from contextlib import contextmanager
from itertools import cycle, product

import llvmlite.binding
import numpy as np
import pytest

import ppmpy as ppm
from tests.particles.scenes import (
    DECOMPOSITIONS,
    SCHEMES,
    distribute,
    everywhere,
    scenes,
    separations,
    unit_box,
)
from tests.support import examples, launch

pytestmark = pytest.mark.ranks(1, 3)


@ppm.pair_kernel(
    reads=["c", "tag"],
    adds=["pull", "tags"],
    maxima="largest",
    minima="gap",
    totals={"bins": "sum", "top": "max"},
)
def survey(p, q, dx, r2, bins, top):
    p.pull += q.c * dx
    q.pull -= p.c * dx
    p.tags += q.tag
    q.tags += p.tag
    p.largest, q.largest = max(p.largest, q.c), max(p.c, q.largest)
    p.gap, q.gap = min(p.gap, abs(p.tag - q.tag)), min(q.gap, abs(p.tag - q.tag))
    bins[(p.tag[0] + q.tag[0]) % len(bins)] += 1
    top[0] = max(top[0], p.c * q.c)
    return r2


@ppm.pair_kernel(adds="held", keeps=["age", "path"])
def remember(p, q, dx, r2, pair):
    pair.age += 1
    pair.path += dx
    p.held += pair.age * pair.path
    q.held -= pair.age * pair.path


@ppm.angle_kernel(adds="held", keeps="age")
def bend(p, q, r, a, b, angle):
    angle.age += 1
    p.held += angle.age * a
    q.held += a * b
    r.held -= 2 * b
    return a @ b


@ppm.pair_kernel(reads=["v", "spin", "slip", "stress"], adds="seen")
def look(p, q, dx, r2):
    p.seen += q.v * q.spin + q.slip + ppm.matrix(q.stress) @ dx
    q.seen += p.v * p.spin + p.slip - ppm.matrix(p.stress) @ dx
    return r2


def some_scenes(comm, dimension, count):
    drawn = examples(comm, scenes(dimension), count + 1 + comm.size)[-count:]
    names = list(DECOMPOSITIONS)
    for k, (box, x, cutoff) in enumerate(drawn):
        yield np.random.default_rng(k), box, x, cutoff, names[(k + comm.size) % len(names)]


@contextmanager
def resumed(particles, folder):
    """The particles from a checkpoint, which two unequal groups of the ranks each load for themselves."""
    comm = particles.comm
    ppm.io.write_checkpoint(folder / "saved.h5", {"p": particles})
    group = comm.Split(comm.rank % 3 == 0)
    yield ppm.io.Checkpoint(folder / "saved.h5", comm=group).particles("p")
    comm.Barrier()
    group.Free()


def assert_survey(neighbours, reach):
    """``reach`` is the cutoff of each pair."""
    particles = neighbours.particles
    x, c, tag = (everywhere(particles, name) for name in ("x", "c", "tag"))
    particles["pull"], particles["tags"] = np.ones_like(particles.x), 0 * particles["tag"]
    particles["largest"], particles["gap"] = 0.5, 0 * particles["tag"] + 30
    bins, top = np.ones(3, int), np.full(1, -1.0)
    total = neighbours.apply(survey, bins=bins, top=top)
    dx = separations(particles.topology.box, x, x)
    r2 = (dx**2).sum(axis=2)
    near = (r2 < reach**2) & ~np.eye(len(x), dtype=bool)
    assert total == pytest.approx(r2[near].sum() / 2, abs=1e-12)
    assert np.allclose(
        everywhere(particles, "pull"), 1 + ((near * c)[..., None] * dx).sum(axis=1), atol=1e-11
    )
    assert np.array_equal(everywhere(particles, "tags"), near @ tag)
    assert np.array_equal(everywhere(particles, "largest"), np.where(near, c, 0).max(axis=1, initial=0.5))
    gaps = np.where(near[..., None], abs(tag[:, None] - tag), 30).min(axis=1, initial=30)
    assert np.array_equal(everywhere(particles, "gap"), gaps)
    assert np.array_equal(
        bins, 1 + np.bincount(np.add.outer(tag[:, 0], tag[:, 0])[near] % 3, minlength=3) // 2
    )
    assert top[0] == np.outer(c, c)[near].max(initial=-1)
    assert particles.comm.allreduce(len(neighbours.pairs()[0])) in (near.sum(), near.sum() // 2)


def check_surveys(comm, folder, monkeypatch, dimension, choices):
    for (rng, box, x, cutoff, cuts), (scheme, combine, in_place) in zip(
        some_scenes(comm, dimension, max(len(choices), 3)), cycle(choices)
    ):
        monkeypatch.setattr("ppmpy.particles.pair_pass.FEW_PARTNERS", np.inf if in_place else 0)
        own = cutoff * 10 ** -rng.random(len(x)) if combine else np.full(len(x), cutoff)
        reach = np.maximum.outer(own, own) if combine == "max" else np.add.outer(own, own) / 2
        tag = rng.integers(0, 50, (len(x), 2)) + np.array([2**55, 0])  # more digits than a float has
        particles = distribute(comm, box, x, cuts, c=rng.random(len(x)), tag=tag, h=own / 2)
        options = {"scheme": scheme, "combine": combine or "mean", "skin": 0.1 * cutoff}
        neighbours = ppm.Neighbours(particles, "h" if combine else cutoff / 2, **options)
        particles["h"] *= 2
        if not combine:
            neighbours.cutoff = cutoff
        assert_survey(neighbours, reach)
    particles.resize(ppm.Box(2 * box.lower - 1, 2 * box.upper - 1, box.periodic))
    assert np.allclose(
        separations(particles.topology.box, everywhere(particles, "x"), 2 * x - 1).diagonal(), 0
    )
    assert_survey(neighbours, reach)
    with resumed(particles, folder) as again:
        assert_survey(ppm.Neighbours(again, neighbours.cutoff, **options), reach)


def test_sums_extremes_and_totals_with_cutoffs_and_a_box_that_change(comm, shared_path, monkeypatch):
    choices = [("half-shell", "mean", False), ("diagonal", "mean", False)]
    check_surveys(comm, shared_path, monkeypatch, 2, choices)


def wander(particles, rng, count, width):
    """Move the particles as every rank count would, and return where they then are."""
    box = particles.topology.box
    moved = particles.x + width * rng.normal(size=(count, box.dimension))[particles.ids]
    particles.x = np.where(box.periodic, moved, moved.clip(box.lower, box.upper))
    return everywhere(particles, "x")


def check_pair_state(comm, folder, monkeypatch, dimension, count):
    def steps(particles, many, rng):
        start = {"age": 10, "path": np.zeros(dimension)}
        neighbours = ppm.Neighbours(particles, cutoff, skin=0.02 * cutoff * many, state=start)
        for _ in range(many):
            now = wander(particles, rng, len(x), cutoff * rng.choice([0.003, 0.3]))
            neighbours.update()
            particles["held"] = np.zeros_like(particles.x)
            neighbours.apply(remember)
            dx = separations(box, now, now)
            near = ((dx**2).sum(axis=2) < cutoff**2) & ~np.eye(len(x), dtype=bool)
            age[...], path[...] = np.where(near, age + 1, 10), near[..., None] * (path + dx)
            assert np.allclose(everywhere(particles, "held"), (age[..., None] * path).sum(axis=1), atol=1e-9)
        ids, ages = neighbours.gather("ids"), neighbours.gather("age")
        if ids is not None:
            assert np.array_equal(ids, np.argwhere(np.triu(near)))
            assert np.array_equal(ages, age[np.triu(near)])

    for k, (rng, box, x, cutoff, cuts) in enumerate(some_scenes(comm, dimension, count)):
        monkeypatch.setattr("ppmpy.particles.pair_pass.FEW_PARTNERS", 0 if k > 1 else np.inf)
        cutoff, particles = 0.9 * cutoff, distribute(comm, box, x, cuts)
        age, path = np.full((len(x), len(x)), 10), np.zeros((len(x), len(x), dimension))
        steps(particles, 3, rng)
        particles.migrate(ppm.Topology.slab(box, comm=comm))
        particles.reorder()
        with resumed(particles, folder) as again:
            steps(again, 2, rng)


def test_the_state_of_a_pair_follows_it(comm, shared_path, monkeypatch):
    check_pair_state(comm, shared_path, monkeypatch, 2, 2)


def test_a_state_that_is_advanced_in_each_stage_of_a_step_gets_a_warning(monkeypatch):
    monkeypatch.setattr("ppmpy.particles.pair_pass.FEW_PARTNERS", np.inf)
    particles = ppm.Particles(ppm.Topology(unit_box(2)))
    particles.add([[0.5, 0.5], [0.5, 0.6]], held=np.zeros((2, 2)))
    neighbours = ppm.Neighbours(particles, 0.2, state={"age": 10, "path": np.zeros(2)})

    def rates(t):
        neighbours.apply(remember)
        return {"x": 0.0}

    with pytest.warns(UserWarning, match="several stages"):
        ppm.stepping.runge_kutta(particles, rates, 0.0, 0.1)


def check_bonds(comm, folder, dimension, count):
    def step(particles, age):
        bonds, angles = ppm.Bonds(particles), ppm.Angles(particles)
        for _ in range(2):
            now, age = wander(particles, rng, len(x), 0.4), age + 1
            particles.migrate()
            particles["held"] = np.zeros_like(particles.x)
            bonds.apply(remember)
            total = angles.apply(bend)
            dx, held = separations(box, now, now), np.zeros_like(now)
            (i, j), (p, q, r) = twos.T, threes.T
            path[...] += dx[i, j]
            a, b, pull = dx[q, p], dx[q, r], (age + i)[:, None] * path
            for rows, shares in ((i, pull), (j, -pull), (p, age * a), (q, a * b), (r, -2 * b)):
                np.add.at(held, rows, shares)
            assert np.allclose(everywhere(particles, "held"), held, atol=1e-10)
            assert total == pytest.approx((a * b).sum(), abs=1e-10)
        return bonds, angles

    for rng, box, x, _, cuts in some_scenes(comm, dimension, count):
        particles, chain = distribute(comm, box, x, cuts), rng.permutation(len(x))
        twos, threes = np.c_[chain[:-1], chain[1:]], np.c_[chain[:-2], chain[1:-1], chain[2:]]
        path, share = np.zeros((len(twos), dimension)), slice(comm.rank, None, comm.size)
        ppm.Bonds(particles).add(twos[share], age=twos[share, 0], path=path[share])
        ppm.Angles(particles).add(threes if comm.rank == comm.size - 1 else [], age=0)
        step(particles, 0)
        with resumed(particles, folder) as again:
            bonds, angles = step(again, 2)
            again.remove(again.ids == chain[0])
            assert (bonds.count(), angles.count()) == (len(twos) - 1, len(threes) - 1)
            ids = bonds.gather("ids")
            assert ids is None or ids.tolist() == sorted(twos[1:].tolist())


def test_bonds_and_angles_span_ranks_and_periodic_edges(comm, shared_path):
    check_bonds(comm, shared_path, 2, 2)


def check_exclusions(comm, folder, dimension, schemes):
    def check(neighbours, left_out):
        i, j, _ = neighbours.pairs()
        ids, times = neighbours.get("ids"), np.zeros((len(x), len(x)), int)
        np.add.at(times, (ids[i], ids[j]), 1)
        times = neighbours.particles.comm.allreduce(times)
        now = everywhere(neighbours.particles, "x")
        near = ((separations(box, now, now) ** 2).sum(axis=2) < cutoff**2) & ~np.eye(len(x), dtype=bool)
        near[tuple(left_out.T)] = near[tuple(left_out.T[::-1])] = False
        assert np.array_equal(times if scheme == "one-sided" else times + times.T, near)

    for (rng, box, x, cutoff, cuts), scheme in zip(
        some_scenes(comm, dimension, len(schemes)), schemes, strict=True
    ):
        particles, chain = distribute(comm, box, x, cuts), np.argsort(x[:, 0])
        twos = np.r_[
            np.c_[chain[:-1], chain[1:]], np.c_[chain[:1].repeat(len(x))[4::9], chain[4::9]]
        ]  # and a star
        threes, share = np.c_[chain[:-2], chain[1:-1], chain[2:]], slice(comm.rank, None, comm.size)
        bonds, angles = ppm.Bonds(particles), ppm.Angles(particles)
        neighbours = ppm.Neighbours(
            particles, cutoff, skin=0.1 * cutoff, scheme=scheme, exclude=[bonds, angles]
        )
        bonds.add(twos[share])
        check(neighbours, twos)
        angles.add(threes[share])
        wander(particles, rng, len(x), 0.2 * cutoff)
        check(neighbours, np.r_[twos, threes[:, ::2]])
        neighbours.rebuild()
        bonds.remove(bonds.ids[:, 0] % 2 == 0)
        twos = twos[twos[:, 0] % 2 == 1]
        check(neighbours, np.r_[twos, threes[:, ::2]])
    with resumed(particles, folder) as again:
        check(ppm.Neighbours(again, cutoff, scheme=scheme, exclude=ppm.Bonds(again)), twos)


def test_bonded_particles_can_be_left_out_of_the_lists(comm, shared_path):
    check_exclusions(comm, shared_path, 2, SCHEMES)


@pytest.mark.ranks(1)
def test_a_bonded_particles_mirror_image_stays_a_neighbour(comm):
    particles = distribute(comm, unit_box(2, periodic=False), [[0.01, 0.5], [0.05, 0.5]])
    bonds = ppm.Bonds(particles)
    bonds.add([0, 1])
    i, _, dx = ppm.Neighbours(particles, 0.07, mirrors=True, exclude=bonds, scheme="one-sided").pairs()
    assert np.allclose(np.sort(dx[i < 2, 0]), [-0.06, -0.06, -0.02])


def check_mirrors(comm, folder, schemes):
    def check(particles, scheme):
        kinds = {"v": "vector", "stress": "vector", "spin": "axial", "slip": "odd"}
        particles["seen"] = np.zeros_like(particles.x)
        total = ppm.Neighbours(particles, cutoff, mirrors=True, reflects=kinds, scheme=scheme).apply(look)
        assert np.allclose(everywhere(particles, "seen"), seen, atol=1e-11)
        assert total == pytest.approx(energy, abs=1e-11)

    for (rng, box, x, cutoff, cuts), scheme in zip(some_scenes(comm, 2, len(schemes)), schemes, strict=True):
        box = ppm.Box(box.lower, box.upper, [box.periodic[0], False])
        v, slip, spin, stress = (rng.normal(size=(len(x), *shape)) for shape in ((2,), (2,), (), (2, 2)))
        seen, energy = np.zeros_like(x), 0.0
        for places in product(*([0] if wraps else [0, 1, 2] for wraps in box.periodic)):
            flip = np.where(places, -1, 1)
            images = flip * x + np.choose(places, [0, 2 * box.lower, 2 * box.upper])
            dx, turn = separations(box, x, images), flip.prod()
            near = ((dx**2).sum(axis=2) < cutoff**2) & ~(np.eye(len(x), dtype=bool) & (not any(places)))
            given = turn * (flip * v * spin[:, None] + slip) + np.einsum(
                "jab,ijb->ija", stress * np.outer(flip, flip), dx
            )
            seen, energy = seen + (near[..., None] * given).sum(axis=1), energy + (dx[near] ** 2).sum() / 2
        particles = distribute(comm, box, x, cuts, v=v, slip=slip, spin=spin, stress=stress)
        check(particles, scheme)
    with resumed(particles, folder) as again:
        check(again, scheme)


def test_mirror_images_reflect_vectors_and_count_half_in_the_result(comm, shared_path):
    check_mirrors(comm, shared_path, ["diagonal", "half-shell"])


@pytest.mark.validate
@pytest.mark.ranks(1, 2, 3, 4, 5, 8)
@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_the_same_in_many_more_scenes_and_on_more_ranks(comm, shared_path, monkeypatch, dimension):
    kinds = enumerate(product(SCHEMES, [None, "mean", "max"]))
    choices = [(scheme, combine, (k + dimension) % 2 == 0) for k, (scheme, combine) in kinds]
    check_surveys(comm, shared_path, monkeypatch, dimension, choices)
    check_pair_state(comm, shared_path, monkeypatch, dimension, 5)
    check_bonds(comm, shared_path, dimension, 5)
    check_exclusions(comm, shared_path, dimension, SCHEMES * 2)
    check_mirrors(comm, shared_path, [SCHEMES[dimension - 1]] * 5)


@pytest.mark.validate
@pytest.mark.parametrize("features", ["+sse2", "+avx2,+fma"])
@pytest.mark.skipif(
    not llvmlite.binding.get_host_cpu_features().get("avx2"), reason="needs an x86 processor with AVX2"
)
def test_the_same_with_the_narrower_registers_of_other_processors(features):
    chosen = "test_sums_extremes or test_the_state_of or test_mirror_images"
    options = "-q", "--one-rank-without-mpirun", "-k", chosen
    done = launch(
        "-m", "pytest", __file__, *options, env={"NUMBA_CPU_NAME": "x86-64", "NUMBA_CPU_FEATURES": features}
    )
    assert "3 passed" in done.stdout


def test_own_cutoffs_between_two_sets(comm):
    rng, box = np.random.default_rng(0), unit_box(2)
    (x, y), (a, b) = rng.random((2, 90, 2)), 0.4 * 10 ** -rng.random((2, 90))
    neighbours = ppm.Neighbours(
        distribute(comm, box, x, "slab", h=a), "h", other=distribute(comm, box, y, "curve", h=b)
    )
    i, j, _ = neighbours.pairs()
    found = np.concatenate(
        comm.allgather(np.c_[neighbours.get("ids")[i], neighbours.get("ids", other=True)[j]])
    )
    near = np.linalg.norm(separations(box, x, y), axis=2) < np.add.outer(a, b) / 2
    assert sorted(found.tolist()) == np.argwhere(near).tolist()


@pytest.mark.ranks(1)
def test_cutoffs_that_differ_tenfold_cost_little_more_than_the_true_pairs(comm):
    x = np.random.default_rng(0).random((20_000, 3))
    particles = distribute(comm, unit_box(3), x, h=np.where(np.arange(len(x)) < 20, 0.4, 0.04))
    neighbours = ppm.Neighbours(particles, "h")
    assert len(neighbours.lists.partners) == len(neighbours.pairs()[0]) > neighbours.candidates / 1.2
