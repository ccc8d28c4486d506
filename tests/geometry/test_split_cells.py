import tempfile

import numpy as np
import pytest
from hypothesis import Phase, example, given, settings
from hypothesis import strategies as st
from scipy import ndimage
from scipy.sparse.csgraph import connected_components, dijkstra
from scipy.spatial.transform import Rotation

import ppmpy
from ppmpy.geometry import Ball, Cuboid, Cylinder, LevelSet, Membrane, Reticulum, Skeleton, Surface, sample
from ppmpy.geometry.sampling.sampling import sample_together
from ppmpy.geometry.sampling.splitting import split
from ppmpy.operators.lattice.compact import CompactExchange
from ppmpy.operators.lattice.exchange import Exchange
from ppmpy.operators.lattice.pse import kernel_exchange
from ppmpy.operators.lattice.tensor import TensorExchange
from ppmpy.runtime.mpi import MPI
from ppmpy.stepping.chebyshev import Chebyshev
from tests.geometry.walls import by_id, contact_of, image

H, GAP = 0.1, 0.01
TURN = Rotation.from_rotvec([0.4, 0.9, -0.3]).as_matrix()
SHIFT = np.array([0.013, 0.041, -0.027])
TENSOR = np.array([[3.0, 1.0, -0.8], [1.0, 2.0, 0.5], [-0.8, 0.5, 1.5]])


def boxes(turn, shift, *corners):
    import trimesh

    meshes = [trimesh.creation.box(bounds=one) for one in corners]
    mesh = trimesh.util.concatenate(meshes)
    return Surface(mesh.vertices @ turn.T + shift, mesh.faces)


def slit(kind, turn=TURN, shift=SHIFT, comm=MPI.COMM_SELF):
    """A body cut in two by a slit a tenth of a spacing wide, normal to the first column of ``turn``."""
    normal, w = turn[:, 0], GAP / 2
    if kind == "surface":
        halves = [[-0.4, -0.3, -0.3], [-w, 0.3, 0.3]], [[w, -0.3, -0.3], [0.4, 0.3, 0.3]]
        return sample(boxes(turn, shift, *halves), spacing=H, comm=comm)
    if kind == "skeleton":  # two stumps, tip to tip
        with tempfile.NamedTemporaryFile("w", suffix=".swc") as file:
            for number, (along, parent) in enumerate([(-0.4, -1), (-w, 1), (w, -1), (0.4, 3)], 1):
                print(number, 3, *shift + along * normal, 0.3, parent, file=file, flush=True)
            return sample(Skeleton(file.name), spacing=H, comm=comm)
    ball, disc = Ball(shift, 0.4), Cylinder(shift - w * normal, shift + w * normal, 0.6)
    if kind == "shapes":
        return sample(ball - disc, spacing=H, comm=comm)
    if kind == "level set":

        def level(x):
            return 7 * np.maximum(((x - shift) ** 2).sum(axis=1) - 0.16, w - np.abs((x - shift) @ normal))

        return sample(LevelSet(level, shift - 0.5, shift + 0.5), spacing=H, comm=comm)
    plate = disc if kind == "excluded shape" else boxes(turn, shift, [[-w, -0.5, -0.5], [w, 0.5, 0.5]])
    return sample_together([ball, plate], H, comm, exclude={0: [1]})[0]


def hairpin(comm=MPI.COMM_SELF):
    """Where its slit ends, some particles have more than six links."""
    arms = [[-0.4, -0.3, -0.3], [-0.005, 0.3, 0.3]], [[0.005, -0.3, -0.3], [0.4, 0.3, 0.3]]
    return sample(boxes(TURN, SHIFT, *arms, [[-0.2, 0.1, -0.2], [0.2, 0.25, 0.2]]), spacing=H, comm=comm)


def labels(operator):
    return connected_components(operator.matrix() != 0)[1]


KINDS = ["surface", "shapes", "level set", "skeleton", "excluded shape", "excluded surface"]
ANGLES = st.tuples(*[st.sampled_from([0, 45, 90, 0.5]) | st.floats(0, 180)] * 3)
SHIFTS = st.tuples(*[st.sampled_from([0, GAP / 2, -GAP / 2, H / 2]) | st.floats(-H, H)] * 3)


def check_slit(kind, angles, shift, sliver=0.0):
    turn, shift = Rotation.from_euler("xyz", angles, degrees=True).as_matrix(), np.array(shift)
    body = slit(kind, turn, shift)
    label, volumes = labels(CompactExchange(body)), body.particles["volume"]
    sizes = np.sort(np.bincount(label, volumes))[::-1]
    half_ball = 2 / 3 * np.pi * 0.4**3 - np.pi * 0.16 * GAP / 2
    half = {"surface": 0.395 * 0.36, "skeleton": 0.395 * 0.09 * np.pi}.get(kind, half_ball)
    assert body.components == 2
    assert sizes[:2] == pytest.approx(half, rel=0.025)
    side = (body.particles.x - shift) @ turn[:, 0]
    right = label == np.bincount(label, volumes * side).argmax()
    astray = (right * (side < -GAP) + ~right * (side > GAP)) & (volumes > sliver * H**3)
    assert volumes @ astray < 1e-3 * half


@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=1, derandomize=True, deadline=None, phases=[Phase.explicit, Phase.generate])
@given(ANGLES, SHIFTS)
@example((0, 90, 0), (0.01, 0.02, 0.0958))  # One wall lies a hair above a face.
@example((0, 90, 90), (0.05, 0, 0))  # The slit holds a face, and its ridge fades before the rim.
def test_nothing_crosses_a_slit_of_a_tenth_of_a_spacing(kind, angles, shift):
    check_slit(kind, angles, shift)


@pytest.mark.validate
@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=40, derandomize=True, deadline=None, phases=[Phase.generate])
@given(ANGLES, SHIFTS)
def test_nothing_crosses_a_slit_in_many_more_orientations(kind, angles, shift):
    # A sliver of one ray that is alone in its cell lies at the cell's centre, which may be across the slit.
    check_slit(kind, angles, shift, sliver=0.03)


@pytest.mark.parametrize("make", [lambda body: TensorExchange(body, TENSOR), kernel_exchange])
def test_wider_stencils_do_not_cross_it_either(make):
    body = slit("surface")
    assert np.array_equal(labels(make(body)), labels(CompactExchange(body)))
    matrix = make(hairpin()).matrix().toarray()
    assert np.abs(matrix - matrix.T).max() < 1e-13
    assert np.linalg.eigvalsh(matrix).max() < 1e-12


def test_a_sheet_thinner_than_the_rays_are_apart_stays_whole():
    sheet = sample(boxes(TURN, SHIFT, [[-0.004, -0.4, -0.4], [0.004, 0.4, 0.4]]), spacing=H)
    assert sheet.components == 1
    assert (sheet.particles.ids < sheet.lattice.size).all()


def test_tubules_that_pass_each_other_keep_apart(tmp_path):
    path = tmp_path / "two.swc"
    path.write_text(
        "1 3 -0.5 0 0.003 0.03 -1\n2 3 0.5 0.1 0.003 0.03 1\n3 3 0 -0.5 0.07 0.03 -1\n4 3 0.1 0.5 0.07 0.03 3\n"
    )
    assert sample(Skeleton(path, unit=1), spacing=H).components == 2
    assert sample(Reticulum(0.8, seed=2), spacing=0.06).components == 1


def tangle(folder):
    """A branched skeleton that often passes itself."""
    rng, points, rows = np.random.default_rng(0), [np.zeros(3)], ["1 3 0 0 0 0.03 -1"]
    for number in range(2, 100):
        parent = number - 1 if rng.random() > 0.2 else rng.integers(1, number)
        points.append((points[parent - 1] + 0.12 * rng.normal(size=3)).clip(-0.4, 0.4))
        rows.append(" ".join(map(str, [number, 3, *points[-1], rng.uniform(0.015, 0.04), parent])))
    (folder / "tangle.swc").write_text("\n".join(rows) + "\n")
    return Skeleton(folder / "tangle.swc", unit=1)


@pytest.mark.parametrize("spacing", [0.03, 0.06])
@pytest.mark.parametrize("kind", ["reticulum", "skeleton"])
def test_solids_are_split_but_for_wedges_that_close_nearby(tmp_path, monkeypatch, kind, spacing):
    network = tangle(tmp_path) if kind == "skeleton" else Reticulum(0.5, seed=3, pitch=0.1, sheets=0.4)
    ids = sample(network, spacing=spacing).particles.ids
    monkeypatch.setattr(split, "_crowded", lambda *given: np.ones(len(given[3]), bool))
    thorough = sample(network, spacing=spacing)
    every, lattice = thorough.particles.ids, thorough.lattice
    joined = np.flatnonzero(~np.isin(every, ids))
    steps = dijkstra(CompactExchange(thorough).matrix() != 0, indices=joined, limit=6)
    assert np.count_nonzero(ids >= lattice.size) > 50
    assert np.isfinite(
        steps[np.arange(len(joined)), np.searchsorted(every, lattice.keys_of(every[joined]))]
    ).all()


@pytest.mark.parametrize(
    ("body", "area"),
    [
        (Ball(SHIFT, 0.42) - Ball(SHIFT, 0.4), 4 * np.pi * (0.4**2 + 0.42**2)),
        (Ball(SHIFT, 0.47) - Ball(SHIFT, 0.4), 4 * np.pi * (0.4**2 + 0.47**2)),
        (Ball(SHIFT, 0.4) - Cylinder(SHIFT, SHIFT + GAP * TURN[:, 0], 0.6), np.pi * (6 * 0.16 - 0.8 * GAP)),
        (Ball(SHIFT, 0.7) & Cylinder(SHIFT, SHIFT + 0.02 * TURN[:, 0], 0.6), 2 * np.pi * 0.6 * 0.62),
    ],
)
def test_the_area_of_a_level_set_has_the_walls_that_lie_close_together(comm, body, area):
    assert sample(body, spacing=H, comm=comm).area == pytest.approx(area, rel=0.01)


@pytest.mark.parametrize("spacing", [0.02, H])
def test_the_area_of_thin_tubules_does_not_depend_on_the_spacing(comm, tmp_path, spacing):
    (path := tmp_path / "bent.swc").write_text("1 3 0 0 0 0.03 -1\n2 3 1 2 2 0.03 1\n3 3 3 3 0 0.03 2\n")
    found, serial = (
        sample(Skeleton(path, unit=1), spacing=spacing, comm=on).area for on in (comm, MPI.COMM_SELF)
    )
    assert found == pytest.approx(2 * np.pi * 0.03 * 6.03, rel=0.02)
    assert found == serial


@pytest.mark.parametrize("walls", ["voxel", "smooth"])
@pytest.mark.parametrize("coarser", [2, 3, 5])
def test_a_coarsened_image_keeps_the_pieces_of_its_mask(tmp_path, walls, coarser):
    noise = ndimage.gaussian_filter(np.random.default_rng(coarser).normal(size=(31, 28, 26)), 1.2)
    inside = ndimage.binary_opening(noise > 0.06)
    pieces, count = ndimage.label(inside)
    body = sample(image(tmp_path, inside, 1.0, walls=walls), spacing=coarser)
    sizes = np.sort(np.bincount(labels(CompactExchange(body)), body.particles["volume"]))[::-1]
    expected = np.sort(np.bincount(pieces.ravel())[1:])[::-1]
    assert count > 10
    assert body.components == count
    assert sizes[:count] == pytest.approx(
        expected, abs=1e-3 if walls == "voxel" else 3, rel=1e-6 if walls == "voxel" else 0.05
    )
    assert body.volume == pytest.approx(inside.sum(), rel=1e-5 if walls == "voxel" else 0.01)


@pytest.mark.parametrize("walls", ["voxel", "smooth"])
def test_an_excluded_sheet_of_voxels_parts_a_coarse_compartment(tmp_path, walls):
    x, y, z = np.indices((24, 24, 24))
    for voxels in (np.abs(x + 0.6 * y - 0.3 * z - 15) < 0.55, y == 11):
        sheet = image(tmp_path, voxels, 1.0, walls=walls)
        rest = sample_together([Cuboid([1.3] * 3, [22.4] * 3), sheet], 4.0, exclude={0: [1]})[0]
        assert rest.components == 2


def test_a_plate_of_one_voxel_has_its_area_and_touches_all_of_it(tmp_path):
    plate = sample(image(tmp_path, np.pad(np.ones((1, 20, 20)), ((15, 8), (5, 5), (5, 5))), 1.0), spacing=4)
    membrane = Membrane(plate)
    assert membrane.area == pytest.approx(800, rel=0.02)
    assert [plate.area, contact_of(membrane.wall, plate).area.sum()] == pytest.approx(
        [membrane.area] * 2, rel=1e-6
    )


def test_combined_shapes_keep_their_thin_parts():
    ends = SHIFT + np.array([[-0.4, 0, 0], [0.4, 0, 0]])
    assert sample(Ball(ends[0], 0.2) | Ball(ends[1], 0.2) | Cylinder(*ends, 0.02), spacing=H).components == 1
    shell = Ball(SHIFT, 0.22) - Ball(SHIFT, 0.2)
    rest, thin = sample_together([Cuboid([-0.4] * 3, [0.4] * 3), shell], H, exclude={0: [1]})
    assert (rest.components, thin.components) == (2, 1)
    assert thin.volume == pytest.approx(4 / 3 * np.pi * (0.22**3 - 0.2**3), rel=0.01)


def test_a_hole_that_sticks_out_touches_only_within():
    tube, plate = Cylinder((0, 0, 0), (0.5, 0, 0), 0.25), Cuboid((0.228, -0.6, -0.6), (0.238, 0.6, 0.6))
    rest, hole = sample_together([tube, plate], 0.025, exclude={0: [1]})
    assert contact_of(Membrane(hole).wall, rest).area.sum() == pytest.approx(2 * np.pi / 16, rel=0.015)


def test_regions_and_walls_find_their_own_side():
    body, normal = slit("surface"), TURN[:, 0]
    label, volumes = labels(CompactExchange(body)), body.particles["volume"]
    right = label == label[(body.particles.x @ normal).argmax()]
    half = body.region(Cylinder(SHIFT, SHIFT + normal, 1.0)).dense(len(volumes))
    assert half @ (volumes * ~right) < 0.002 * half @ volumes
    assert half @ volumes == pytest.approx(volumes @ right, rel=0.01)
    for source in (
        Ball(SHIFT + 0.011 * normal, 0.005),
        Cuboid(*SHIFT + 0.012 * normal + [[-0.003], [0.003]]),
    ):
        covered = body.region(source).dense(len(volumes)) * volumes
        assert covered @ right == pytest.approx(source.volume, rel=0.01)
        assert covered @ ~right == 0
    wall = Membrane(body).wall
    contact = contact_of(wall, body)
    astray = right[contact.rows] != ((wall.x - SHIFT) @ normal > 0)
    assert contact.area.sum() == pytest.approx(body.area, rel=1e-3)
    assert not astray.any()


def test_the_tuned_sweep_carries_the_links_beyond_six(comm, monkeypatch):
    monkeypatch.setattr("ppmpy.operators.lattice.wavefront._CACHED_PARTICLES", comm.rank % 2 * 10**9)
    operator = CompactExchange(body := hairpin(comm))
    assert comm.allreduce(int(np.diff(operator.links().starts).max(initial=0)), MPI.MAX) > 6
    plain, results = Exchange(operator.ghosts, operator.sizes, operator.links(), operator.placement), []
    for one in (operator, plain):
        u, v = one.vector(np.sin(body.particles.ids)), one.vector()
        sums = one.recur(u, v, 2 / operator.bound, 1.0, -0.5, 8)
        results.append(np.r_[u[: len(one.sizes)], sums.ravel()])
    assert results[0] == pytest.approx(results[1], abs=1e-11)


@pytest.mark.ranks(1, 2, 3, 4, 5)
@pytest.mark.parametrize("kind", ["hairpin", "excluded shape", "image"])
def test_pieces_are_the_same_on_any_ranks(comm, tmp_path, kind):
    def measured(on):
        if kind == "image":
            inside = ndimage.gaussian_filter(np.random.default_rng(1).normal(size=(24, 24, 24)), 1) > 0.08
            body = sample(image(tmp_path, inside, 0.03), spacing=0.09, comm=on)
        else:
            body = hairpin(on) if kind == "hairpin" else slit(kind, comm=on)
        ids, wall = body.particles.ids, Membrane(body).wall
        contact = contact_of(wall, body)
        columns = [make(np.sin(ids)) for make in (CompactExchange(body), TensorExchange(body, TENSOR))]
        columns += [
            contact.collect(contact.area / contact.distance),
            body.region(Ball(SHIFT, 0.2)).dense(len(ids)),
        ]
        return by_id(on, ids, np.c_[ids, body.particles.x, body.particles["volume"], *columns])

    assert np.allclose(measured(comm), measured(MPI.COMM_SELF), rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize(
    "solver",
    [{}, {"stepper": "stabilised"}, {"method": "gillespie"}],
    ids=str,
)
def test_two_folds_of_one_body_that_share_cells_exchange_only_around_the_bend(tmp_path, solver):
    parts = [([0, 0, 0], [2, 0.3, 0.1]), ([-1, 0.135, -1], [1.8, 0.145, 1])]
    case = {
        "compartments": {
            "c": {
                "shape": "difference",
                "parts": [{"shape": "box", "lower": a, "upper": b} for a, b in parts],
            }
        },
        "species": {"a": {"in": "c", "diffusivity": 1, "initial": "100 * (y < 0.14) * (x < 0.5)"}},
        "regions": {"far": {"box": {"lower": [0, 0.14, 0], "upper": [0.5, 0.3, 0.1]}}},
        "time": {"end": 0.05},
        "solver": {"spacing": 0.04, **solver},
    }
    assert np.abs(ppmpy.run(case, out=tmp_path).curves["a.far"]).max() < 1e-3


@pytest.mark.parametrize("as_level_set", [False, True])
def test_molecules_stay_on_their_side_or_the_run_says_that_they_may_not(tmp_path, as_level_set):
    box, plate = (
        {"shape": "box", "lower": [0, a, 0], "upper": [0.2, b, 0.1]} for a, b in [(0, 0.3), (0.135, 0.145)]
    )
    plate |= {"lower": [-1, 0.135, -1], "upper": [1, 0.145, 1]}
    parts = (
        {"c": {"shape": "difference", "parts": [box, plate]}}
        if as_level_set
        else {"c": box | {"exclude": ["p"]}, "p": plate}
    )
    case = {
        "compartments": parts,
        "species": {"a": {"in": "c", "diffusivity": 1, "initial": "y < 0.14"}},
        "regions": {"far": {"box": {"lower": [0, 0.14, 0], "upper": [0.2, 0.3, 0.1]}}},
        "time": {"end": 0.01},
        "solver": {"spacing": 0.04, "method": "brownian", "molecules": 2000},
    }
    results = ppmpy.run(case, out=tmp_path)
    assert any("molecules may miss its walls" in text for text in results.summary["warnings"]) == as_level_set
    assert as_level_set or not results.curves["a.far"].any()


@pytest.mark.parametrize(
    ("spacing", "limit"),
    [
        (0.032, 0.013),
        (0.016, 0.00475),
        *(pytest.param(*one, marks=pytest.mark.validate) for one in [(0.008, 0.0015), (0.004, 1e-4)]),
    ],
)
def test_the_real_er_keeps_its_bodies_at_coarse_spacings(data, spacing, limit):
    times, expected = np.loadtxt(data / "reference" / "er_lumen.csv", delimiter=",", comments=["#", "t"]).T[
        :2
    ]
    er = sample(Surface.read(data / "geometry" / "er_astrocyte_d1s15a32b1.stl", unit=1), spacing=spacing)
    spot, operator = er.region(Cuboid((-0.1, 0, -0.7), (0.15, 0.4, 0.2))), CompactExchange(er)
    series = Chebyshev(operator, 1 - spot.dense(len(er.particles)), [spot], 1e-6)
    list(series.extend(10 * times[-1]))
    error = np.abs(series.amounts(10 * times)[:, 1] / spot.local_size(operator.sizes) - expected)[1:].max()
    print(spacing, error, er.components)
    assert er.components == 2
    assert error < limit
