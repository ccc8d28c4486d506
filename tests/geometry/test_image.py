import numpy as np
import pytest
import tifffile
from scipy import ndimage, sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import eigsh

from ppmpy.geometry.files import Image
from ppmpy.geometry.lattice import Lattice
from ppmpy.geometry.sources.image import LabelImage
from ppmpy.geometry.sources.image_wall import smooth_level
from ppmpy.geometry.sources.voxels import mask as masks
from ppmpy.geometry.sources.voxels import selection
from ppmpy.runtime.errors import InputError
from ppmpy.runtime.mpi import MPI

WALLS = ["voxel", "smooth"]


@pytest.fixture
def image(tmp_path):
    def make(xyz, **options):
        path = tmp_path / f"{len(list(tmp_path.iterdir()))}.npy"
        np.save(path, np.ascontiguousarray(xyz.T))
        return LabelImage(path, **{"voxel": 1.0} | options)

    return make


class Sampled:
    """All cells of a geometry, and the exchange between them as a matrix."""

    def __init__(self, geometry, spacing=None, comm=MPI.COMM_SELF, exactly=False):
        spacing = np.full(3, spacing) if exactly else geometry.lattice_spacing(spacing)
        lattice = Lattice.covering(geometry.bounds, spacing)
        self.measures = geometry.measure(comm, lattice)
        shares = comm.allgather(list(geometry.cells(lattice, comm.rank, comm.size)))
        keys, filled, faces = map(np.concatenate, zip(*(c for s in shares for c in s), strict=True))
        order = np.argsort(keys)
        self.keys, self.filled, self.open = keys[order], filled[order], faces[order]
        assert (np.diff(self.keys) > 0).all()
        assert 0 < filled.min() <= filled.max() <= 1
        assert 0 <= faces.min() <= faces.max() <= 1
        self.x = lattice.centres(self.keys)
        self.volumes = self.filled.astype(float) * lattice.cell_volume
        lower = self.keys[:, None] - lattice.strides
        found = np.searchsorted(self.keys, lower)
        i, axis = np.nonzero((self.keys[found] == lower) & (self.open > 0))
        weights = self.open[i, axis] * lattice.cell_volume / spacing[axis] ** 2
        exchange = sparse.coo_array((weights, (i, found[i, axis])), (len(keys),) * 2).tocsr()
        self.exchange = exchange + exchange.T
        self.bodies, self.body = connected_components(self.exchange)

    def slowest_rate(self):
        stiffness = sparse.diags(self.exchange.sum(axis=1)) - self.exchange
        return eigsh(stiffness.tocsc(), 2, sparse.diags(self.volumes), sigma=-1e-4)[0].max()


def blobs(shape, seed, blur=1.0, share=0.25):
    noise = ndimage.gaussian_filter(np.random.default_rng(seed).random(shape), blur)
    return noise < np.quantile(noise, share)


def tube(direction, radius=3.0, length=60.0):
    axis = np.array(direction) / np.linalg.norm(direction)
    shape = (np.abs(axis) * length + 2 * radius + 6).astype(int)
    x = np.moveaxis(np.indices(shape), 0, -1) - shape / 2 + (0.13, 0.27, 0.41)
    along = x @ axis
    return (np.abs(along) < length / 2) & ((x**2).sum(-1) - along**2 < radius**2)


def test_voxel_walls_are_the_voxels_themselves(image):
    labels = np.random.default_rng(0).integers(0, 4, (70, 9, 5))
    voxel = np.array([0.2, 0.3, 0.5])
    cells = Sampled(image(labels, labels=[1, 3], voxel=voxel, walls="voxel"))
    inside = labels % 2 == 1
    np.testing.assert_allclose(cells.x, (np.argwhere(inside.T)[:, ::-1] + 0.5) * voxel)
    faces = [np.count_nonzero(np.diff(np.pad(inside, 1), axis=axis)) for axis in range(3)]
    assert cells.measures.area == pytest.approx(faces @ (0.03 / voxel))
    assert cells.measures.volume == pytest.approx(inside.sum() * 0.03)
    assert cells.open.sum(axis=0).tolist() == [inside.sum() - n // 2 for n in faces]


@pytest.mark.parametrize("walls", WALLS)
@pytest.mark.parametrize("spacing", [1, 1 / 2, 1 / 3])
@pytest.mark.parametrize(
    "inside",
    [blobs((70, 12, 11), 1), blobs((20, 20, 20), 2, blur=0), blobs((40, 70, 1), 3, share=0.45)],
    ids=["blobs", "noise", "slice"],
)
def test_pieces_and_volume_are_those_of_the_mask(image, inside, spacing, walls):
    cells = Sampled(image(inside, walls=walls), spacing)
    pieces, count = ndimage.label(inside)
    piece = pieces[tuple(cells.x.astype(int).T)]
    assert cells.bodies == count == len(set(zip(piece[piece > 0], cells.body[piece > 0], strict=True)))
    assert cells.volumes.sum() == pytest.approx(inside.sum(), rel=0.005)
    assert np.bincount(cells.body, cells.filled).min() > 0.5


@pytest.mark.parametrize("walls", WALLS)
@pytest.mark.parametrize("spacing", [1, 1 / 2, 1 / 3])
@pytest.mark.parametrize("shift", [(6, 0, 0), (5, 5, 0), (5, 5, 5)], ids=["gap", "edge", "corner"])
def test_nothing_crosses_a_gap_or_a_contact(image, shift, spacing, walls):
    inside = np.zeros((14, 14, 14), bool)
    inside[1:6, 1:6, 1:6] = True
    assert Sampled(image(inside | np.roll(inside, shift, (0, 1, 2)), walls=walls), spacing).bodies == 2


def test_a_gap_within_one_body_is_no_short_cut(image):
    hairpin = np.zeros((40, 9, 5), bool)
    hairpin[1:39, 1:8, 1:4] = True
    hairpin[4:, 4] = False
    smooth, voxel = (Sampled(image(hairpin, walls=walls)).slowest_rate() for walls in WALLS[::-1])
    assert smooth == pytest.approx(voxel, rel=0.05)


@pytest.mark.parametrize("direction", [(1, 1, 1), (1, 1, 0), (1, 2, 3), (5, 1, 0.3)])
def test_slowest_mode_of_an_oblique_tube(image, direction):
    smooth, voxel = (
        Sampled(image(tube(direction), walls=walls)).slowest_rate() / (np.pi / 60) ** 2 - 1
        for walls in WALLS[::-1]
    )
    print(f"{direction}: {smooth:+.2%} with smooth walls, {voxel:+.2%} with voxel walls")
    assert abs(smooth) < 0.04 < -voxel


@pytest.mark.parametrize("walls", WALLS)
@pytest.mark.parametrize("spacing", [0.5, 0.7, 1.6, 2, 3])
def test_other_spacings_keep_volume_and_rate(image, spacing, walls):
    inside = np.zeros((72, 9, 8), bool)
    inside[:, 1:8, 2:7] = True
    cells = Sampled(image(inside, walls=walls), spacing, exactly=True)
    assert cells.volumes.sum() == pytest.approx(inside.sum(), rel=0.002)
    assert cells.slowest_rate() == pytest.approx((np.pi / 72) ** 2, rel=0.01)


def test_spacing_is_a_whole_fraction_or_multiple_of_the_voxel(image):
    inside = blobs((70, 70, 8), 4)
    geometry = image(inside, voxel=(1, 1, 5), walls="voxel")
    assert geometry.lattice_spacing(1.9).tolist() == [2, 2, 5 / 3]


def test_smooth_cells_do_not_depend_on_where_tiles_end(image):
    inside = np.pad(blobs((24, 24, 24), 5), 16)
    here, there = (Sampled(image(np.pad(inside, [(shift, 0)] * 3))) for shift in (0, 37))
    np.testing.assert_array_equal(here.x + 37, there.x)
    np.testing.assert_allclose(here.filled, there.filled, atol=1e-6)
    np.testing.assert_allclose(here.exchange.data, there.exchange.data, atol=1e-6)


def test_the_level_set_has_the_masks_pieces(image):
    inside = blobs((16, 15, 14), 6, blur=0.6)
    mask = image(inside)._mask
    level = smooth_level(mask, mask.window)
    np.testing.assert_array_equal(level > 0, inside)
    np.testing.assert_array_equal(mask.read_padded(mask.window.grown(2)), np.pad(inside, 2))
    part = masks.Block(np.array([3, 0, 5]), np.array([9, 4, 14]))
    np.testing.assert_array_equal(smooth_level(mask, part), level[3:9, :4, 5:])
    fine = ndimage.zoom(level, (6 * np.array(level.shape) - 5) / level.shape, order=1) > 0
    assert len(np.unique(ndimage.label(fine)[0][::6, ::6, ::6])) - 1 == ndimage.label(inside)[1]


def test_the_level_set_of_a_ball_has_its_area_and_volume(image):
    from skimage.measure import marching_cubes, mesh_surface_area

    ball = ((np.indices((24,) * 3) - 11.7) ** 2).sum(axis=0) < 8**2
    mask = image(ball)._mask
    vertices, faces, *_ = marching_cubes(smooth_level(mask, mask.window), 0)
    assert mesh_surface_area(vertices, faces) == pytest.approx(4 * np.pi * 8**2, rel=0.02)
    assert abs(np.linalg.det(vertices[faces]).sum()) / 6 == pytest.approx(ball.sum(), rel=0.01)


def test_threshold_and_crop_keep_coordinates(image):
    grey = np.random.default_rng(7).random((20, 10, 6))
    crop = [(1.5, -9, 1), (6, 3, 1e9)]
    cells = Sampled(image(grey, threshold=0.6, crop=crop, voxel=0.5, walls="voxel"))
    expected = np.zeros_like(grey, bool)
    expected[3:12, :6, 2:] = grey[3:12, :6, 2:] >= 0.6
    np.testing.assert_allclose(cells.x, (np.argwhere(expected.T)[:, ::-1] + 0.5) / 2)


@pytest.mark.parametrize("inverted", [False, True])
def test_a_one_bit_mask_is_read_either_way_round(tmp_path, inverted):
    inside = np.pad(np.ones((5, 6, 7), bool), 2)
    tifffile.imwrite(tmp_path / "a.tif", inside ^ inverted, photometric="miniswhite")
    geometry = LabelImage(tmp_path / "a.tif", voxel=1, walls="voxel")
    assert Sampled(geometry).volumes.sum() == 5 * 6 * 7
    assert len(geometry.warnings) == inverted


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        ((0, 2, 5), {"labels": [2, 3]}, "no label 3; those present are 0, 2, 5"),
        ((0, 2, 5), {"threshold": 6}, "threshold 6; its values span 0 to 5"),
        ((0, 2, 5), {"labels": [2], "threshold": 1}, "either"),
        ((0, 2, 5), {"voxel": None}, "voxel size .* is unknown"),
        ((0, 2, 5), {"voxel": (1, 1)}, "three positive lengths"),
        ((0, 2, 5), {"crop": [(9, 0, 0), (10, 1, 1)]}, "spans 3 x 3 x 3 um"),
        ((0, 0, 0), {}, "nothing but the background"),
        ((0, 0.2, 0.7), {}, "grey image"),
        ((1, 2, 2), {}, "no background"),
    ],
)
def test_bad_choices_name_their_cause(image, values, options, message):
    with pytest.raises(InputError, match=message):
        Sampled(image(np.broadcast_to(values, (3, 3, 3)), **options))


@pytest.mark.parametrize("walls", WALLS)
def test_ranks_find_the_same_largest_piece(comm, shared_path, monkeypatch, walls):
    inside = blobs((70, 20, 140), 8, blur=1.5, share=0.15)
    if comm.rank == 0:
        tifffile.imwrite(shared_path / "a.tif", inside.T.astype(np.uint8), compression="zlib")
    comm.Barrier()
    options = {"voxel": 1, "walls": walls, "keep": "largest"}
    serial = Sampled(LabelImage(shared_path / "a.tif", **options))
    monkeypatch.setattr(selection, "_PAGE_VOXELS", 20_000)
    monkeypatch.setattr(masks, "CACHE_BYTES", 20_000)
    geometry = LabelImage(shared_path / "a.tif", **options)
    parallel = Sampled(geometry, comm=comm)
    for name in ("keys", "filled", "open", "measures"):
        np.testing.assert_array_equal(getattr(parallel, name), getattr(serial, name))
    pieces, count = ndimage.label(inside)
    assert parallel.measures.volume == np.bincount(pieces.ravel())[1:].max()
    assert parallel.bodies == 1
    assert f"the largest of {count} pieces" in geometry.describe()[-1]


def test_each_rank_reads_only_its_part(comm, shared_path, monkeypatch):
    shape = (768, 16, 16)
    if comm.rank == 0:
        np.save(shared_path / "a.npy", np.ones(shape, np.uint8))
    comm.Barrier()
    sizes, read = [], Image.read
    monkeypatch.setattr(Image, "read", lambda *args: sizes.append(read(*args).size) or read(*args))
    monkeypatch.setattr(selection, "_PAGE_VOXELS", 4096)
    Sampled(LabelImage(shared_path / "a.npy", voxel=1), comm=comm)
    assert sum(sizes) <= np.prod(shape) / comm.size + 2 * max(sizes) < 1.1 * np.prod(shape)


def test_whole_slices_are_not_unpacked_again_for_every_tile(tmp_path, monkeypatch):
    tifffile.imwrite(tmp_path / "a.tif", np.ones((8, 200, 200), np.uint8), compression="zlib")
    reads, read = [], Image.read
    monkeypatch.setattr(Image, "read", lambda *args: reads.append(args) or read(*args))
    monkeypatch.setattr(selection, "_PAGE_VOXELS", 1)
    monkeypatch.setattr(masks, "CACHE_BYTES", 1)
    Sampled(LabelImage(tmp_path / "a.tif", voxel=1, walls="voxel"))
    assert len(reads) == 8


def test_an_absent_label_is_raised_on_every_rank(comm, shared_path, monkeypatch):
    if comm.rank == 0:
        np.save(shared_path / "a.npy", np.arange(4).repeat(64).reshape(4, 8, 8))
    comm.Barrier()
    monkeypatch.setattr(selection, "_PAGE_VOXELS", 16)
    with pytest.raises(InputError, match="present are 0, 1, 2, 3"):
        Sampled(LabelImage(shared_path / "a.npy", voxel=1, labels=[7]), comm=comm)
