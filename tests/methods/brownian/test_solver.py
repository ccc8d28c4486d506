import numpy as np
import pytest
import tifffile
import trimesh

import ppmpy as ppm
from ppmpy.case.reader import read_case
from ppmpy.geometry import LevelSet
from ppmpy.geometry.enclosure import beside, height, inside, is_inside, slot_of
from ppmpy.methods.brownian.bouncing import walk
from ppmpy.runtime.jit import jit
from ppmpy.runtime.mpi import MPI
from tests.cases import NETWORK, changed, ppmpy, read_curves, real_case, table, write_case

OFF_CENTRE = np.array([0.5137, 0.4871, 0.5079])


def brownian(case, **solver):
    return changed(case, solver=case.get("solver", {}) | {"method": "brownian"} | solver)


def finished(case, comm=MPI.COMM_SELF):
    """The solver at the end of a case, with the ``rows`` of its curves."""
    simulation = ppm.prepare(read_case(case), comm=comm)
    simulation.solver.rows = table(simulation.run())
    return simulation.solver


@jit
def count_outside(walls, centres, centre_inside, x):
    """A point is on the side of its bin's centre if an even number of triangles lie between them."""
    outside, o, h, planes = 0, walls.origin, walls.spacing, walls.planes
    for p in range(len(x)):
        key, a, c, e = 0, x[p, 0], x[p, 1], x[p, 2]
        for axis in range(3):
            key += int((x[p, axis] - o[axis]) / h[axis]) * walls.strides[axis]
        b = walls.table[slot_of(walls.table, key), 1]
        if b < 0:
            outside += not is_inside(walls, a, c, e)
            continue
        within, u, v, w = centre_inside[b], centres[b, 0], centres[b, 1], centres[b, 2]
        for entry in range(walls.starts[b], walls.starts[b + 1]):
            t = walls.members[entry]
            here, there = height(planes, t, 0, a, c, e), height(planes, t, 0, u, v, w)
            if here * there < 0:
                s = here / (here - there)
                within ^= beside(planes, t, a + s * (u - a), c + s * (v - c), e + s * (w - e)) < 0
        outside += not within
    return outside


@pytest.fixture
def watched(monkeypatch):
    """Look at each molecule after each of its steps. Counts the steps, and those that ended outside."""
    seen, references = {"steps": 0, "outside": 0}, {}

    def watch(walls, key, x, ids, steps, last, width, known):
        if id(walls) not in references:
            cells = (
                walls.keys[:, None]
                // walls.strides
                % [walls.strides[1], walls.strides[2] // walls.strides[1], 1 << 30]
            )
            centres = walls.origin + (cells + OFF_CENTRE) * walls.spacing
            references[id(walls)] = centres, inside(walls, centres), walls
        seen["steps"] -= steps.sum()
        for rows in (slice(first, first + 1024) for first in range(0, len(ids), 1024)):
            for step in range(steps[rows].min() + 1, last + 1):
                walk(walls, key, x[rows], ids[rows], steps[rows], step, width, known)
                seen["outside"] += count_outside(
                    walls, *references[id(walls)][:2], x[rows][steps[rows] == step]
                )
        seen["steps"] += steps.sum()
        return np.count_nonzero(steps < last)

    monkeypatch.setattr("ppmpy.methods.brownian.solver.walk", watch)
    return seen


@pytest.mark.parametrize("step", ["3 us", "1 ms"])
def test_no_step_ends_outside(watched, step):
    case = changed(NETWORK, bleach=None, time={"end": "3 ms", "record": []}, solver={"spacing": "25 nm"})
    solver = finished(brownian(case, molecules=1000, step=step))
    assert watched == {"steps": 1000 * round(3e-3 / solver.dt), "outside": 0}
    solver.particle_sets()["gfp"].x[:, 2] += 0.02  # the watch does see those that are outside
    solver.run(3.003e-3)
    assert watched["outside"] > 100


def assert_same_recovery(case, molecules):
    solver = finished(case)
    exact, found = np.array(solver.rows), np.array(finished(brownian(case, molecules=molecules)).rows)
    share = solver.model.species[0].region_sizes()[0] / solver.model.species[0].compartment.volume
    np.testing.assert_allclose(found[:, 1], exact[:, 1], atol=0.01 + 3.5 / np.sqrt(molecules * share))
    assert (found[:, 2] == found[0, 2]).all()
    assert found[0, 2] == pytest.approx(exact[0, 2], rel=4 / molecules**0.5)


def test_recovery_in_a_reticulum_is_that_of_the_field():
    assert_same_recovery(changed(NETWORK, time={"end": "1 ms", "record": ["0.1 ms", "0.4 ms"]}), 30_000)


def test_molecules_go_round_what_is_excluded():
    compartments = {
        "cell": {"shape": "box", "lower": [0, -0.03, -0.03], "upper": [0.7, 0.33, 0.33], "exclude": ["ball"]},
        "ball": {"shape": "ball", "center": [0.4, 0.15, 0.15], "radius": 0.17},
    }
    case = changed(
        NETWORK,
        compartments=compartments,
        species={"gfp": {"in": "cell", "diffusivity": 10}},
        regions={"spot": {"box": {"lower": [-1, -1, -1], "upper": [0.3, 1, 1]}}},
        solver={"spacing": "15 nm"},
    )
    assert_same_recovery(case, 30_000)
    x = finished(brownian(case, molecules=5000)).particle_sets()["gfp"].x
    assert (
        np.linalg.norm(x - [0.4, 0.15, 0.15], axis=1).min() > 0.168
    )  # the facets lie a little inside the ball


@pytest.mark.parametrize("shift", [0.15, 0.2], ids=["overlapping", "touching"])
def test_bodies_that_meet_are_one_space(tmp_path, shift):
    boxes = [trimesh.creation.box([0.2] * 3), trimesh.creation.box([0.2, 0.13, 0.11])]
    boxes[1].apply_translation([shift, 0.01, 0])
    mesh = trimesh.util.concatenate(boxes)
    (tmp_path / "two.obj").write_text(mesh.export(file_type="obj"))
    case = changed(
        NETWORK,
        compartments={"two": {"file": str(tmp_path / "two.obj"), "unit": "um"}},
        regions={"spot": {"box": {"lower": [0.1, -1, -1], "upper": [1, 1, 1]}}},
        time={"end": "1 ms", "record": ["0.2 ms"]},
        solver={"spacing": "7 nm"},
    )
    assert_same_recovery(case, 20_000)


@pytest.mark.parametrize("walls", ["voxel", "smooth"])
def test_nothing_crosses_a_thin_wall_or_a_contact_in_a_long_step(comm, shared_path, walls):
    """The lit block has one neighbour behind a one-voxel wall, one at an edge and one at a corner."""
    mask = np.zeros((12, 12, 12), np.uint8)
    mask[4:8, 4:8, 4:8] = mask[4:8, 4:8, 9:] = mask[8:, 8:, 4:8] = mask[:4, :4, :4] = 1
    if comm.rank == 0:
        tifffile.imwrite(shared_path / "mask.tif", mask)
    comm.Barrier()
    case = {
        "compartments": {"it": {"file": str(shared_path / "mask.tif"), "voxel": 1.0, "walls": walls}},
        "species": {"gfp": {"diffusivity": 1.0}},
        "regions": {
            "lit": {"box": {"lower": [3.7] * 3, "upper": [8.3] * 3}},
            "heart": {"box": {"lower": [4.5] * 3, "upper": [7.5] * 3}},
        },
        "bleach": {"region": "lit"},
        "time": {"end": 400.0, "record": [100.0]},
        "solver": {"method": "brownian", "molecules": 2000, "step": 8.0},
    }
    solver = finished(case, comm)
    assert any("would do" in warning for warning in solver.warnings)
    assert [row[2] for row in solver.rows] == [0, 0, 0]
    x = solver.particle_sets()["gfp"].x
    assert ((x >= -1e-6) & (x <= 12 + 1e-6)).all()
    if walls == "voxel":
        assert mask[tuple(x.astype(int).T[::-1])].all()


SMALL = brownian(
    changed(
        NETWORK,
        species={"gfp": {"diffusivity": 10, "initial": "1 + 4 * x"}, "red": {"diffusivity": 3, "initial": 0}},
        events=[
            {
                "kind": "activate",
                "region": "spot",
                "at": ["0.5 ms"],
                "species": ["gfp"],
                "into": "red",
                "fraction": 0.5,
            }
        ],
        time={"end": "1 ms", "record": ["0.1 ms", "0.5 ms", "0.9 ms"]},
        solver={"spacing": "25 nm"},
    ),
    molecules=3000,
    seed=7,
)


@pytest.mark.ranks(4)
def test_legs_on_changing_rank_counts_give_the_same_molecules(comm, shared_path, stop_after):
    stopped = 0
    for ranks, pauses in [(3, 2), (1, 2), (4, 3), (2, 0)]:
        stop_after(pauses)
        leg = comm.Split(comm.rank < ranks)
        if comm.rank < ranks:
            stopped += not ppm.run(SMALL, shared_path / "legs", resume=True, comm=leg).finished
        comm.Barrier()
    if comm.rank == 0:
        assert stopped == 3
        np.testing.assert_allclose(read_curves(shared_path / "legs"), finished(SMALL).rows, rtol=1e-12)


def test_positions_are_the_same_to_the_bit_on_any_rank_count(comm):
    ours, alone = finished(SMALL, comm), finished(SMALL)
    for name, molecules in ours.particle_sets().items():
        x = molecules.gather("x")
        if comm.rank == 0:
            assert len(x) > 50
            np.testing.assert_array_equal(x, alone.particle_sets()[name].gather("x"))
    for species, total in zip(ours.model.species, ours.rows[-1][2::2], strict=True):
        assert species.amounts()[0] == pytest.approx(total, rel=1e-12)


def test_the_command_writes_the_usual_files(tmp_path):
    ppmpy("run", write_case(tmp_path, changed(SMALL, output={"snapshots": ["1 ms"]})), ranks=2)
    names = {path.name for path in (tmp_path / "results").iterdir()}
    assert names >= {"curves.csv", "summary.json", "report.png", "snapshot_0000.vtkhdf"}
    curves = read_curves(tmp_path / "results")
    np.testing.assert_allclose(curves[:, 2] + curves[:, 4], curves[0, 2], rtol=1e-12)
    assert curves[1, 4] == 0 < curves[2, 4]
    assert not np.array_equal(table(ppm.run(SMALL, tmp_path / "other", settings={"solver.seed": 8})), curves)


@pytest.mark.parametrize(
    ("tables", "words"),
    [
        ({"solver": {"method": "brownian", "spacing": 0.025}}, "needs their number"),
        ({"solver": {"molecules": 10, "spacing": 0.025}}, 'is for method = "brownian"'),
        ({"solver": SMALL["solver"] | {"molecules": 10**15}}, "GB of memory"),
        (
            {"reactions": [{"equation": "gfp -> red", "rate": 1.0}]},
            r"reactions\[0\]: .* nothing but diffusion",
        ),
        ({"species": {"gfp": {"on": "er", "diffusivity": 1}}, "events": None}, "membranes"),
        ({"species": {"gfp": {"diffusivity": "1 + x"}}, "events": None}, "one number"),
        (
            {"species": {"gfp": {"diffusivity": 1, "initial": "x - 0.3"}}, "events": None},
            "species.gfp.initial",
        ),
    ],
)
def test_what_molecules_cannot_do_is_named(tables, words):
    with pytest.raises(ppm.InputError, match=words):
        finished(changed(SMALL, **tables))


@pytest.mark.validate
@pytest.mark.ranks(2)
@pytest.mark.parametrize(("molecules", "records"), [(200_000, 4), (16_000, 10)])
def test_recovery_in_the_real_er_with_no_escape(comm, data, watched, molecules, records):
    """Many molecules for the steep start, and 10⁹ molecule-steps for the whole curve."""
    case, curve = real_case(data, "er_lumen")
    times = case["time"]["record"][:records]
    solver = finished(
        brownian(changed(case, time={"end": times[-1], "record": times}), molecules=molecules), comm
    )
    species, left = solver.model.species[0], solver.particle_sets()["gfp"]
    errors = np.array(solver.rows)[1:, 1] - curve[:records]
    sampling = np.sqrt(curve[:records] / (molecules * species.region_sizes()[0] / species.compartment.volume))
    steps = comm.allreduce(watched["steps"])
    print(f"errors {errors.round(4)}, standard errors {sampling.round(4)}, {steps:.3g} molecule-steps")
    assert (np.abs(errors) < 0.01 + 2 * sampling).all()
    assert watched["outside"] == 0
    assert (LevelSet.of(species.compartment.geometry)(left.x) < 1e-9).all()
    assert records < 10 or steps > 1e9
