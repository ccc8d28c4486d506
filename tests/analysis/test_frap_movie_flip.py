"""Movies of FLIP, from the experiments in ``tests.frap``."""

from functools import cache

import numpy as np
import pytest

from ppmpy.runtime.errors import InputError
from tests.analysis.test_frap_movies import CELL, LONG, fitted
from tests.frap import Voxels, experiment, flat_case
from tests.movies import record, save

PULSES = {"every": 0.2, "duration": 0.1}


def case(bleach=PULSES, spacing=0.25, centre=(1.5, 2.0)):
    spot = {"cylinder": {"start": [*centre, -9], "end": [*centre, 9], "radius": 0.8}}
    bleach = {"blur": 0.2} | bleach
    return flat_case(5.0, spacing=spacing, regions={"spot": spot}, bleach=bleach, imaging={"blur": 0.15})


@cache
def images(every=0.2, duration=0.1, interval=0.2, dose=1.5, **keys):
    """The beam comes on between two frames."""
    times, starts = interval * (0.7 + np.arange(24)), np.arange(0, 5, every or 9)
    beam, steps = CELL.blur(CELL.disc(0.8, (1.5, 2.0)), 0.2), 20 if every else 1000
    keys = {"d": 2, "mobile": 0.9} | keys
    fields = experiment(CELL, beam, times, dose=dose, duration=duration, starts=starts, steps=steps, **keys)
    return [CELL.blur(field, 0.15) for field in [CELL.ones] * 4 + list(fields)]


def movie(folder, pictures, interval=0.2, **keys):
    return save(folder / "m.tif", record(pictures, **{"photons": 1000} | keys), CELL.h, interval)


def test_pulses_with_fading_and_an_unknown_offset(tmp_path):
    found = fitted(movie(tmp_path, images(), fading=0.005), case())
    assert (found.diffusivity.value, found.mobile_fraction.value) == pytest.approx((2, 0.9), rel=0.03)
    assert np.std(found.frames.data - found.frames.model) < 1.1 * np.sqrt(1000)
    assert not found.warnings


def test_flip_that_the_case_does_not_state(tmp_path):
    with pytest.raises(InputError, match=r"for FLIP, give the case a \[bleach\]"):
        fitted(movie(tmp_path, images(interval=0.07), 0.07))
    with pytest.raises(InputError, match="shows no bleach"):
        fitted(movie(tmp_path, [CELL.ones] * 30, fading=0.01), case())


@LONG
def test_flip_that_is_not_where_or_what_the_case_says(tmp_path):
    path = movie(tmp_path, images())
    with pytest.raises(InputError, match=r"goes on darkening.*for FLIP"):
        fitted(path)
    with pytest.raises(InputError, match=r"no bleach that spreads from regions\.spot"):
        fitted(path, case(centre=(3.8, 3.8)))
    found = fitted(path, case(PULSES | {"blur": 0.01}, 0.125), offset=100)
    assert found.diffusivity.lower < 2 < found.diffusivity.upper
    assert any("differ from the model" in text for text in found.warnings)


@LONG
@pytest.mark.parametrize(
    ("bleach", "keys"),
    [
        ({"every": 0.2}, {"duration": 0.0}),
        (PULSES, {"interval": 0.07}),
        ({"duration": 6.0}, {"every": None, "duration": 6.0, "dose": 40}),
        (PULSES, {"dose": 0.1}),
    ],
    ids=["flashes", "several frames for each pulse", "a steady beam", "a weak beam"],
)
def test_other_beams(tmp_path, bleach, keys):
    found = fitted(
        movie(tmp_path, images(**keys), keys.get("interval", 0.2)), case(bleach, 0.125), offset=100
    )
    print(f"FLIP movie, {keys}: {found.diffusivity}")
    assert found.diffusivity.value == pytest.approx(2, rel=0.05)
    assert not found.warnings


@LONG
def test_without_a_geometry(tmp_path):
    x, y = 0.125 * (np.indices((48, 44)) + 0.5)
    cell = Voxels((np.hypot(x - 3, y - 2.7) < 2.3)[..., None], 0.125)
    beam = cell.blur(1.0 * (np.hypot(x - 2, y - 2.5) < 0.8)[..., None], 0.2)
    fields = experiment(
        cell, beam, 0.15 + 0.2 * np.arange(24), d=2, dose=1.5, duration=0.1, starts=0.2 * np.arange(25)
    )
    path = movie(tmp_path, [cell.blur(field, 0.15)[..., 0] for field in [cell.ones] * 4 + list(fields)])
    found = fitted(path, {key: case(centre=(2, 2.5))[key] for key in ("regions", "bleach", "imaging")})
    assert found.diffusivity.value == pytest.approx(2, rel=0.05)


@LONG
def test_binding(tmp_path):
    path = movie(tmp_path, images(d=3, on=0.8, off=0.6, mobile=1.0, binding_steps=8))
    found = fitted(path, case(spacing=0.125), binding=True, offset=100)
    values = found.diffusivity.value, found.binding.on.value, found.binding.off.value
    print(f"binding from a movie of FLIP: errors {np.divide(values, (3, 0.8, 0.6)) - 1}")
    assert values == pytest.approx((3, 0.8, 0.6), rel=0.2)


@LONG
@pytest.mark.timeout(1000)
def test_intervals_cover_the_truth(tmp_path):
    found = [
        fitted(
            movie(tmp_path, images(), photons=100, fading=0.005, seed=seed), case(), offset=100
        ).diffusivity
        for seed in range(200)
    ]
    covered, worst = (
        np.mean([low < 2 < up for _, low, up in found]),
        max(abs(one.value / 2 - 1) for one in found),
    )
    print(f"FLIP movie: covered in {covered:.1%}, at most {worst:.1%} off")
    assert covered >= 0.9


SERIAL = []


@LONG
def test_any_rank_count_gives_the_serial_fit(comm, shared_path):
    if comm.rank == 0:
        movie(shared_path, images())
    found = fitted(shared_path / "m.tif", case(), comm)
    if comm.rank == 0:
        SERIAL.append(
            SERIAL[0] if SERIAL else found if comm.size == 1 else fitted(shared_path / "m.tif", case())
        )
        assert found.diffusivity == pytest.approx(SERIAL[0].diffusivity, rel=1e-3)
        np.testing.assert_allclose(found.frames.model, SERIAL[0].frames.model, rtol=1e-3)
