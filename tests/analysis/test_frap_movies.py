"""Reading and fitting movies: real ones, and those of the experiments in ``tests.frap``."""

import json
from functools import cache, partial

import numpy as np
import pytest
import tifffile
from scipy import ndimage

from ppmpy.analysis.frap.experiment import find_experiment
from ppmpy.analysis.frap.movie import formats
from ppmpy.analysis.frap.movie.formats import read_series
from ppmpy.analysis.frap.movie.frames import Placement, read_movie
from ppmpy.case.reader import read_case_to_fit
from ppmpy.runtime.errors import InputError
from ppmpy.runtime.mpi import MPI
from ppmpy.simulation.progress import Progress
from ppmpy.workflows.fit import Recordings, fit_in_one_geometry
from tests.frap import (
    BLEACHES,
    FlatCell,
    Packed,
    Voxels,
    experiment,
    flat_case,
    half_time,
    least_error,
    real_er,
)
from tests.movies import record, save, save_lif, save_lsm
from tests.support import launch

CELL = FlatCell(5.0, 40)
FLAT = flat_case(5.0, imaging={"blur": 0.15})
LONG = pytest.mark.validate


def fitted(path, tables=FLAT, comm=MPI.COMM_SELF, binding=False, **placement):
    model, has_geometry = read_case_to_fit(tables)
    setup = find_experiment(model, needs_light=False)
    read = partial(read_movie, path, Placement(**placement), setup)
    group = Recordings({}, setup, has_geometry, [], [read])
    fits = fit_in_one_geometry(group, binding=binding, comm=comm, log=Progress(False))[0]
    return fits[0].chosen if fits else None


@cache
def flat_images(duration=0.25, dose=3, count=30, interval=0.05, **keys):
    times = duration + interval * np.arange(count)
    fields = experiment(
        CELL, CELL.blur(CELL.disc(), 0.2), times, dose=dose, duration=duration, **{"d": 1} | keys
    )
    return [CELL.blur(field, 0.15) for field in [CELL.ones] * 4 + list(fields)]


SERIAL = []


def test_any_rank_count_gives_the_serial_fit(comm, shared_path):
    path = shared_path / "movie.tif"
    if comm.rank == 0:
        save(path, record(flat_images(count=8, interval=0.05)), CELL.h, 0.05)
    tables = flat_case(5.0, spacing=0.625, imaging={"blur": 0.15})
    found = fitted(path, tables, comm)
    if comm.rank == 0:
        SERIAL.append(SERIAL[0] if SERIAL else found if comm.size == 1 else fitted(path, tables))
        assert found.diffusivity == pytest.approx(SERIAL[0].diffusivity, rel=1e-3)


def test_a_lattice_that_is_needlessly_fine_is_made_coarser(tmp_path):
    path = save(tmp_path / "m.tif", record(flat_images(count=12), photons=2000), CELL.h, 0.05)
    found = fitted(path, FLAT | {"solver": {"spacing": 0.04}})
    assert found.diffusivity.value == pytest.approx(1, rel=0.04)
    assert "resolves the geometry and the spot" in found.assumed[-1]


def test_a_long_bleach_with_immobile_molecules_fading_and_drift(tmp_path):
    frames = record(flat_images(mobile=0.8), photons=1000, fading=0.005, drift=(0.04, -0.02))
    found = fitted(save(tmp_path / "m.tif", frames, CELL.h, 0.05), offset=100)
    assert found.diffusivity.value == pytest.approx(1, rel=0.04)
    assert found.mobile_fraction.value == pytest.approx(0.8, abs=0.04)
    assert found.models[0].brightness[-1] == pytest.approx(np.exp(-0.005 * 29), rel=0.01)
    assert np.std(found.frames.data - found.frames.model) < 1.1 * np.sqrt(1000)
    assert not found.warnings


@cache
def round_cell(d=1.0):
    """Images of a disc in the dark, with a bleach near its edge, in pixels of 0.125 µm."""
    x, y = np.indices((48, 44)) + 0.5
    cell = Voxels((np.hypot(x - 24, y - 22) < 17)[..., None], 0.125)
    beam = (np.hypot(x - 31, y - 22) < 7)[..., None]
    fields = experiment(cell, beam, 0.1 + 0.05 * np.arange(30), d=d, dose=3, duration=0.1)
    return [cell.blur(field, 0.15)[..., 0] for field in [cell.ones] * 4 + list(fields)]


def test_without_a_geometry_the_outline_and_the_offset_come_from_the_frames(tmp_path):
    frames = record(round_cell(), photons=500, offset=1000, fading=0.01, drift=(-0.03, 0.06))
    found = fitted(save(tmp_path / "m.tif", frames, 0.125, 0.05), {"imaging": {"blur": 0.15}})
    assert found.diffusivity.value == pytest.approx(1, rel=0.05)
    assert "drifts 1.7 pixels" in found.assumed[-1]
    assert "takes the outline in the frames before the bleach" in found.warnings[0]
    assert any(
        text.startswith(("the camera's offset is 1000", "the camera's offset is 999"))
        for text in found.assumed
    )


def test_a_focal_plane_shows_one_of_two_layers(tmp_path):
    """The upper layer is half as wide, and would mislead a sum along z."""
    mask = np.zeros((17, 40, 40), np.uint8)
    mask[0], mask[-1, :, 14:26] = 1, 1
    np.save(tmp_path / "layers.npy", mask)
    layers = {"layers": {"file": str(tmp_path / "layers.npy"), "voxel": 0.125, "walls": "voxel"}}
    tables = {"compartments": layers, "imaging": {"blur": [0.15, 0.15, 0.3]}}
    path = save(tmp_path / "m.tif", record(flat_images(), photons=1000), CELL.h, 0.05)
    assert fitted(path, tables, focal_plane=0.06).diffusivity.value == pytest.approx(1, rel=0.04)
    with pytest.raises(InputError, match="misses the geometry"):
        fitted(path, tables, origin=(20, 0))
    with pytest.raises(InputError, match="depth of focus"):
        fitted(path, {"compartments": layers}, focal_plane=0.06)


def test_photoactivation(tmp_path):
    event = {"kind": "activate", "region": "spot", "species": "dark", "into": "gfp"}
    species = {"dark": {}, "gfp": {"initial": 0}}
    frames = record([1.02 - image for image in flat_images()], photons=1000)
    tables = FLAT | {"bleach": None, "events": [event], "species": species}
    found = fitted(save(tmp_path / "m.tif", frames, CELL.h, 0.05), tables, offset=100)
    assert found.diffusivity.value == pytest.approx(1, rel=0.05)


@LONG
def test_binding(tmp_path):
    images = flat_images(0.1, 3, 150, 0.04, d=3, on=0.8, off=0.6, binding_steps=8)
    found = fitted(save(tmp_path / "m.tif", record(images, photons=1000), CELL.h, 0.04), binding=True)
    values = found.diffusivity.value, found.binding.on.value, found.binding.off.value
    print(f"binding from a movie: errors {np.divide(values, (3, 0.8, 0.6)) - 1}")
    assert values == pytest.approx((3, 0.8, 0.6), rel=0.2)
    assert found.binding.determined == ["D", "on", "off"]
    alone = fitted(save(tmp_path / "m.tif", record(flat_images(mobile=0.8)), CELL.h, 0.05), binding=True)
    assert (alone.binding.fits_better, alone.binding.determined) == (False, [])


def test_recordings_with_their_own_geometries_share_d(tmp_path):
    (tmp_path / "none.toml").write_text("[imaging]\nblur = 0.15")
    (tmp_path / "rod.toml").write_text(
        "compartments.a = { shape = 'box', lower = [0, 0, 0], upper = [5, 0.1, 0.1] }\nsolver.spacing = 0.1\n"
        "regions.s.polygon = [[-1, -1], [1, -1], [1, 1], [-1, 1]]\nbleach.region = 's'"
    )
    times, stripe = 0.1 * np.arange(60), (CELL.x < 1)[:, None] * CELL.ones
    curve = [
        (field * stripe).sum() / stripe.sum() for field in experiment(CELL, stripe, times, d=1, dose=1.5)
    ]
    values = np.r_[np.ones(5), curve] + np.random.default_rng(0).normal(0, 0.005, 65)
    np.savetxt(
        tmp_path / "t.csv", np.c_[0.1 * np.arange(65), values], delimiter=",", header="t [s],y", comments=""
    )
    save(tmp_path / "m.tif", record(round_cell()), 0.125, 0.05)
    said = launch(
        "-m", "ppmpy", "fit", "none.toml", "m.tif", "rod.toml", "t.csv", "--origin", "-1,0", cwd=tmp_path
    ).stdout
    result = json.loads((tmp_path / "results" / "fit.json").read_text())
    for found in (result, *result["fits"]):
        assert found["diffusivity_um2_s"] == pytest.approx(1, rel=0.06)
    assert "compartments" in result["fits"][1]["case"]
    assert "assumed: t.csv: the bleach was instant" in said


@pytest.mark.parametrize("kind", ["ome", "hyperstack", "folder", "shutter", "lif", "lsm", "ome series"])
def test_ways_to_store_a_movie(tmp_path, kind):
    frames, times, path, placement = (
        record(flat_images()),
        0.05 * np.arange(34),
        tmp_path / "m.tif",
        Placement(),
    )
    if kind == "ome":
        times[4:] += 0.25
        planes = {"DeltaT": (1e3 * times).tolist(), "DeltaTUnit": ["ms"] * 34}
        sizes = {f"PhysicalSize{a}{key}": value for a in "XY" for key, value in (("", 125), ("Unit", "nm"))}
        tifffile.imwrite(path, frames, ome=True, metadata={"axes": "TYX", "Plane": planes} | sizes)
    elif kind == "hyperstack":  # of two slices, with the bleach in the second channel
        stack = np.stack(
            [np.stack([record([CELL.ones] * 34), part], 1) for part in (frames // 2, frames - frames // 2)], 1
        )
        metadata = {"axes": "TZCYX", "unit": "um", "finterval": 50, "tunit": "ms"}
        tifffile.imwrite(path, stack, imagej=True, resolution=(8, 8), metadata=metadata)
    elif kind == "lif":  # as the FRAP wizard stores it, with a last frame on its own
        times[4:] += 0.25
        parts = {"Pre": slice(4), "Pb1": slice(4, 33), "Pb2": slice(33, None)}
        series = {name: (frames[part], 0.125, times[part]) for name, part in parts.items()}
        path = save_lif(tmp_path / "m.lif", {"Bleach": (frames[:2], 0.02, [0.2, 0.3])} | series)
        placement = Placement(series="2, Pb1,4")
    elif kind == "lsm":
        times[4:] += 1000.25
        path = save_lsm(tmp_path / "m.lsm", frames, 0.125, times)
    elif kind == "ome series":
        with tifffile.TiffWriter(path, ome=True) as tiff:
            for part in (slice(4), slice(4, None)):
                sizes = {"PhysicalSizeX": 0.125, "PhysicalSizeY": 0.125}
                metadata = {"axes": "TYX", "Plane": {"DeltaT": times[part].tolist()}} | sizes
                tiff.write(frames[part], photometric="minisblack", metadata=metadata)
        placement = Placement(series="1,2")
    elif kind == "folder":
        for number, frame in enumerate(frames):
            tifffile.imwrite(tmp_path / f"t{number}.tif", frame)
        path, placement = tmp_path, Placement(pixel=(0.125, 0.125), times=lambda count: (times, ""))
    else:
        save(path, np.concatenate([frames[:4], np.full((2, 40, 40), 97, np.uint16), frames[4:]]), 0.125, 0.05)
        times[4:] += 0.1
    movie = read_movie(path, placement)
    used = np.r_[movie.before, movie.after]
    assert (len(movie.before), movie.offset) == (4, 97 if kind == "shutter" else None)
    np.testing.assert_array_equal(movie.frames[used], frames)
    np.testing.assert_allclose([*movie.times[used], *movie.pixel], [*times, 0.125, 0.125])


@pytest.mark.parametrize(
    ("series", "message"),
    [
        (None, "holds the series 1 'Pre', 2 'Bleach'"),
        ("1,9", "holds the series"),
        ("1,2,3", "differ in zoom"),
        ("1,4", "differ in size"),
        ("3,1", "not in the order"),
        ("1,3,3", "twice"),
    ],
)
def test_series_that_cannot_be_joined(tmp_path, series, message):
    frames, times = record(flat_images()), 0.05 * np.arange(34)
    parts = {
        "Pre": (frames[:4], 0.125, times[:4]),
        "Bleach": (frames[4:6], 0.02, times[4:6]),
        "Pb1": (frames[6:], 0.125, times[6:]),
        "Crop": (frames[6:, :20].copy(), 0.125, times[6:]),
    }
    with pytest.raises(InputError, match=message):
        read_series(save_lif(tmp_path / "m.lif", parts), series)


def test_bad_movies_name_their_cause(tmp_path, monkeypatch):
    def refused(message, **placement):
        with pytest.raises(InputError, match=message):
            read_movie(tmp_path / "m.tif", Placement(**placement))

    flicker = record([CELL.ones * (1 if n < 9 else 0.8) for n in range(30)], photons=5000)
    for frames in (
        record([CELL.ones] * 30, fading=0.01),
        record([round_cell()[0]] * 30, drift=(0.3, 0)),
        flicker,
    ):
        save(tmp_path / "m.tif", frames, 0.1, 1)
        refused("shows no bleach")
    tifffile.imwrite(tmp_path / "m.tif", record(flat_images()))
    refused("--pixel")
    refused("--interval", pixel=(1, 1))
    refused("no channel 2", channel=2)
    monkeypatch.setattr(formats, "MAX_MOVIE_BYTES", 1000)
    refused("above the limit")
    (tmp_path / "m.tif").write_bytes((tmp_path / "m.tif").read_bytes()[:5000])
    refused("truncated or damaged")


@pytest.mark.parametrize(
    ("name", "series", "sizes", "pixel", "times", "total"),
    [
        (
            "CD_s_1_t_3_c_2_z_5.czi",
            None,
            "T3 C2 Z5 Y170 X240",
            0.0905767,
            [360.420, 420.398, 480.410],
            1_308_355_531,
        ),
        ("xz-example.lif", None, "T20 C2 Z128 X128", 0.14028, [0, 0.53, 1.06], 5_529_504),
        ("xz-example.lif", "xzy", "Y23 C2 Z128 X128", 0.14028, [0], 4_624_148),
        ("xz-example.lif", "3", "C2 Z512 X512", 0.102697, [0], 4_310_826),
        ("cluster.nd2", None, "T3 Z10 C2 Y31 X38", 0.167809, [0.445, 11.086, 21.740], 4_832_891),
        ("single_plane.lsm", None, "Y512 X512", 0.691888, [175054.897], 601_635_108),
        ("golgi_bfa.tif", None, "T30 Y137 X147", 0.351435, [0, 59.86, 119.72], 899_468_889),
    ],
)
def test_files_from_microscopes(data, name, series, sizes, pixel, times, total):
    path = data / "movies" / "microscope" / name
    values, axes, voxel, stamps = read_series(path, series)
    assert " ".join(f"{axis}{n}" for axis, n in zip(axes, values.shape, strict=True) if n > 1) == sizes
    assert (values.sum(dtype=float), voxel["X"]) == (total, pytest.approx(pixel, rel=1e-5))
    np.testing.assert_allclose(stamps[:3], times, atol=1e-3)
    with pytest.raises(InputError, match="shows no bleach"):
        read_movie(path, Placement(series=series))


EVERY_SECOND = {"pixel": (1, 1), "times": lambda count: (np.arange(count), "")}


@pytest.mark.parametrize(
    ("number", "x", "y", "means"),
    [
        (1, 28, 29, [11220.5, 4687.5, 5392.7]),
        (2, 20, 20, [9078.1, 3397.1, 4791.7]),
        (3, 27, 32, [11237.7, 4766.9, 5603.7]),
    ],
)
def test_droplets_are_read(data, number, x, y, means):
    movie = read_movie(
        data / "movies" / "frap_droplets" / f"droplet_0{number}.tif", Placement(**EVERY_SECOND)
    )
    rows, columns = np.indices(movie.frames.shape[1:])
    curve = movie.frames[:, np.hypot(columns - x, rows - y) <= 3].mean(axis=1)
    np.testing.assert_allclose([curve[movie.before].mean(), *curve[movie.after[[0, -1]]]], means, atol=0.06)


def test_the_wide_field_series_is_read(data):
    movie = read_movie(data / "movies" / "frap_widefield", Placement(pixel=(1, 1)))
    times = movie.times[np.r_[movie.before, movie.after]] - movie.times[movie.after[0]]
    np.testing.assert_allclose(
        times, [-78.828, 0, 9.985, 20.032, 29.985, 40, 50.032, 80, 110, 139.985, 230, 350]
    )
    assert (movie.offset, movie.frames.shape) == (202, (13, 512, 672))


@LONG
def test_real_recordings(data):
    found = fitted(data / "movies" / "frap_widefield", {}, pixel=(1, 1)).diffusivity
    drops = [
        fitted(path, {}, **EVERY_SECOND).diffusivity for path in sorted(data.glob("movies/frap_droplets/*"))
    ]
    print(f"wide field: {found}; droplets: {drops}")
    assert 18 <= found.value <= 19
    # They are of one sample, though neighbours move through two of them.
    assert max(one.lower for one in drops) < min(one.upper for one in drops)
    assert max(one.value for one in drops) < 1.15 * min(one.value for one in drops)


class ErCamera:
    """Sums packed fields along z, blurs them by 60 nm, and bins them into pixels of 3 × 3 voxels."""

    def __init__(self, voxels):
        self.x = np.argwhere(voxels.mask)[:, :2]
        blurs = [ndimage.gaussian_filter1d(np.eye(n), 0.06 / voxels.h, axis=0) for n in voxels.mask.shape[:2]]
        across, down = (blur[: len(blur) // 3 * 3].reshape(-1, 3, len(blur)).sum(axis=1) for blur in blurs)
        self.matrix = across[:, None, self.x[:, 0]] * down[:, self.x[:, 1]]

    def __call__(self, field):
        return self.matrix @ field

    def least_error(self, cell, mobile, times, images, photons):
        """The bound on D if the start is any sum of Gaussians as wide as the blur, beside any pattern that stays."""
        rates, vectors = cell.modes
        centres = np.unique(self.x // 6, axis=0) * 6 + 3
        starts = np.exp(-((self.x - centres[:, None]) ** 2).sum(axis=2) / (2 * 4.8**2)) @ vectors
        used = images[0] > 0.01 * images.max()
        seen, light = (
            self.matrix[used] @ vectors * photons / images.max(),
            images[:, used] * photons / images.max(),
        )
        decays, weights = np.exp(-np.outer(times, rates)), (light + 9) ** -0.5
        rising = -rates * (mobile @ vectors)
        changes = np.array(
            [np.vstack([t * rising, starts]) * decays[k] @ seen.T for k, t in enumerate(times)]
        )
        # The pattern takes each pixel's mean over the frames.
        changes -= np.average(changes, axis=0, weights=np.broadcast_to(weights[:, None] ** 2, changes.shape))
        changes = (changes * weights[:, None]).transpose(1, 0, 2)
        return least_error(changes[0], changes[1:])


@LONG
@pytest.mark.timeout(1000)
@pytest.mark.parametrize(("ratio", "dose"), BLEACHES)
@pytest.mark.parametrize("place", ["flat", "er"])
def test_bleaches_from_a_hundredth_to_ten_half_times(place, ratio, dose, request, tmp_path):
    """100 frames, until the recovery has levelled off, with 2,000 photons in the brightest pixel."""
    cell, region, tables, pixel, blur, photons = CELL, CELL.disc(), FLAT, CELL.h, 0.15, 2000
    beam, image = CELL.blur(region, 0.2), partial(CELL.blur, sigma=blur)
    if place == "er":
        cell, region, tables = real_er(request.getfixturevalue("data"), tmp_path, 0.0125)
    half = half_time(cell, region, 1)
    if place == "er":
        beam, image, pixel, blur = cell.blur(region, 0.05)[cell.mask], ErCamera(cell), 3 * cell.h, 0.06
        cell = Packed(cell)
    tables, times = tables | {"bleach": None, "imaging": {"blur": blur}}, half / 3 * np.arange(100)
    fields = list(
        experiment(cell, beam, ratio * half + times, d=1, dose=dose, duration=ratio * half, mobile=0.85)
    )
    images, found = np.array([image(field) for field in [cell.ones] * 5 + fields]), []
    for seed in range(50):
        frames = record(images / images.max(), photons=photons, fading=0.002, seed=seed)
        found.append(
            fitted(save(tmp_path / "m.tif", frames, pixel, half / 3), tables, offset=100).diffusivity
        )
    errors, covered = (
        np.array([one.value - 1 for one in found]),
        np.mean([low < 1 < up for _, low, up in found]),
    )
    print(
        f"movie, {place}, {ratio}: {errors.mean():+.1%} with a scatter of {errors.std():.1%}, "
        f"at most {abs(errors).max():.1%}; covered in {covered:.0%}"
    )
    assert abs(errors).max() < 0.05
    assert covered >= 0.9
    if place == "er":
        least = image.least_error(cell, fields[0] - 0.15 * np.exp(-dose * beam), times, images[5:], photons)
        print(f"movie, {place}, {ratio}: the bound is {least:.1%}")
        assert errors.std() < 2 * least  # The bound knows each frame's brightness, and has no fading.
