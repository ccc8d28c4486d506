"""Fits to tables of long and blurred bleaches, binding, FLIP and activation, on curves from ``tests.frap``."""

from functools import cache

import numpy as np
import pytest

from ppmpy.analysis.frap.experiment import find_experiment
from ppmpy.analysis.frap.recovery import Recording, normalise
from ppmpy.analysis.frap.simulator import Simulator
from ppmpy.analysis.frap.table_fit import fit_table
from ppmpy.case.reader import read_case
from ppmpy.runtime.mpi import MPI
from ppmpy.workflows.fit import pool_all
from tests.frap import (
    BLEACHES,
    FlatCell,
    Packed,
    experiment,
    flat_case,
    half_time,
    least_error,
    means,
    real_er,
)

CELL = FlatCell(6.0, 72)
DISC = CELL.disc()
BEAM, SEEN = CELL.blur(DISC, 0.2), CELL.blur(DISC, 0.15)
BLURS = {"imaging": {"blur": 0.15}}
TIMES = 0.04 * np.arange(80)
LONG = pytest.mark.validate


def simulator_of(comm=MPI.COMM_SELF, observed=None, **tables):
    return Simulator(find_experiment(read_case(flat_case(6.0, **tables)), observed=observed), comm)


def table(values, *, gap=0.0, noise=0.0, seed=0, times=TIMES, before=1.0, **options):
    """Ten frames, a ``gap``, and then the values."""
    clock = np.r_[times[1] * np.arange(-10, 0) - gap, times] + 50
    values = np.r_[np.full(10, before), values] + noise * np.random.default_rng(seed).normal(size=len(clock))
    return normalise(Recording("a", clock, values), **options)


def fitted(simulator, recovery, **options):
    found = simulator.serve(lambda: fit_table(recovery, simulator, **options))
    return found and found.chosen


@cache
def after_a_long_bleach(duration, dose):
    fields = experiment(CELL, BEAM, duration + TIMES, d=1, dose=dose, duration=duration, mobile=0.85)
    return means(CELL, fields, SEEN)


def coarse_fit(comm):
    recovery, bleach = table(after_a_long_bleach(0.25, 3), gap=0.25), {"duration": 0.25, "blur": 0.2}
    return fitted(simulator_of(comm, bleach=bleach, spacing=0.25, **BLURS), recovery)


@cache
def serial_fit():
    return coarse_fit(MPI.COMM_SELF)


def test_a_long_blurred_bleach():
    found = serial_fit()
    assert (found.diffusivity.value, found.mobile_fraction.value) == pytest.approx((1, 0.85), rel=0.02)
    assert "the bleach lasted 0.25 s, and had the case's blur" in found.assumed
    assert not found.warnings


def test_any_rank_count_gives_the_serial_fit(comm):
    found = coarse_fit(comm)
    if comm.rank == 0:
        assert found.diffusivity.value == pytest.approx(serial_fit().diffusivity.value, rel=1e-4)


@LONG
def test_a_strong_sharp_bleach_does_not_grow_by_the_cells_that_it_cuts():
    fine = FlatCell(6.0, 192)
    for duration in (0.002, 0.5):
        fields = experiment(
            fine, 1.0 * (fine.disc() > 0.5), duration + TIMES[:30], d=1, dose=8, duration=duration
        )
        recovery = table(means(fine, fields, fine.disc()), times=TIMES[:30], gap=duration, bleach_time=50)
        found = fitted(simulator_of(bleach={"duration": duration}), recovery)
        assert found.diffusivity.value == pytest.approx(1, rel=0.05)


@LONG
def test_the_spot_as_the_first_frame_shows_it():
    spot = np.exp(-2 * ((CELL.x[:, None] - 3) ** 2 + (CELL.x - 3) ** 2) / 2.0**2)
    recovery = table(means(CELL, experiment(CELL, spot, TIMES, d=2, dose=1.2), DISC), noise=0.002)
    told = fitted(simulator_of(bleach={"effective_radius": 2.0}), recovery)
    assert told.diffusivity.value == pytest.approx(2, rel=0.03)
    assert fitted(simulator_of(), recovery).diffusivity.value < 1.4


@LONG
def test_a_wide_spot_that_was_not_stated_is_named():
    """The recovery is slow beside the frames and the bleach is deep, so only the curve's shape gives it away."""
    spot = np.exp(-2 * ((CELL.x[:, None] - 3) ** 2 + (CELL.x - 3) ** 2) / 2.0**2)
    simulator, disc = simulator_of(), 1.0 * (DISC > 0.5)
    curves = (means(CELL, experiment(CELL, beam, TIMES, d=1, dose=1.2), disc) for beam in (spot, disc))
    wide, sharp = (fitted(simulator, table(curve, noise=0.004)) for curve in curves)
    assert wide.diffusivity.upper < 0.8
    assert any("may have been wider" in text and "bleach.effective_radius" in text for text in wide.warnings)
    assert not any("wider" in text for text in sharp.warnings)
    assert any("no wider than its region" in text and "five times" in text for text in sharp.assumed)


def test_the_delay_and_the_fading_of_the_case():
    curve = means(CELL, experiment(CELL, DISC, 0.04 + TIMES, d=1, dose=0.3), DISC)
    recovery = table(curve)
    recovery.values *= np.exp(-0.05 * (recovery.times - recovery.times[:10].mean()))
    found = fitted(simulator_of(imaging={"delay": "40 ms", "fading": 0.05}), recovery)
    assert found.diffusivity.value == pytest.approx(1, rel=0.02)
    assert "the first frame came 0.04 s after the end of the bleach (imaging.delay)" in found.assumed


def test_a_gap_in_the_times_is_taken_for_the_bleach_and_said_to_be():
    curve = means(CELL, experiment(CELL, DISC, 0.5 + TIMES, d=1, dose=3, duration=0.5), DISC)
    found = fitted(simulator_of(), table(curve, gap=0.5, noise=0.005))
    assert found.diffusivity.value == pytest.approx(1, rel=0.1)
    assert any(
        "bleach.duration" in text and "an instant bleach would give D = 0." in text for text in found.warnings
    )


def test_a_recovery_that_outruns_the_frames_names_the_keys():
    curve = means(CELL, experiment(CELL, DISC, 0.04 + TIMES, d=8, dose=1.5), DISC)
    said = " ".join(fitted(simulator_of(), table(curve, noise=0.015)).warnings)
    assert all(key in said for key in ("imaging.delay", "bleach.effective_radius", "five times"))


@pytest.mark.parametrize(
    "pulses", [{"every": 0.2}, {"every": 0.2, "duration": 0.1}, pytest.param({"duration": 5.0}, marks=LONG)]
)
def test_flip(pulses):
    far, starts = CELL.disc(0.8, (1.0, 3.0)), np.arange(0, 4, pulses.get("every", 9))
    keys = {
        "d": 2,
        "dose": 1 if "every" in pulses else 20,
        "duration": pulses.get("duration", 0),
        "starts": starts,
    }
    curve = means(CELL, experiment(CELL, BEAM, TIMES, **keys, steps=10 if "every" in pulses else 300), far)
    regions = {"far": {"cylinder": {"start": [1, 3, -1], "end": [1, 3, 1], "radius": 0.8}}}
    bleach = pulses | {"blur": 0.2, "fraction": -np.expm1(-keys["dose"])}
    found = fitted(
        simulator_of(observed="far", regions=regions, bleach=bleach),
        table(curve, noise=0.0005, flip_start=50),
    )
    assert found.diffusivity.value == pytest.approx(2, rel=0.05)


@pytest.mark.parametrize("light", [{}, {"duration": 0.2, "blur": 0.2}])
def test_photoactivation(light):
    duration = light.get("duration", 0)
    fields = experiment(
        CELL, BEAM if light else DISC, duration + TIMES, d=1, dose=0.3, duration=duration, mobile=0.9
    )
    event = {"kind": "activate", "region": "spot", "species": "dark", "into": "gfp", "fraction": 0.26} | light
    species = {"dark": {"diffusivity": 1}, "gfp": {"diffusivity": 1, "initial": 0}}
    tables = flat_case(6.0, species=species, events=[event]) | {"bleach": None}
    recovery = table(40 + 900 * (1 - means(CELL, fields, DISC)), before=40, gap=duration, noise=1, rises=True)
    found = fitted(Simulator(find_experiment(read_case(tables)), MPI.COMM_SELF), recovery)
    assert (found.diffusivity.value, found.mobile_fraction.value) == pytest.approx((1, 0.9), rel=0.05)
    assert found.bleach_depth is None


BINDING_TIMES = np.r_[0.02 * np.arange(50), 1 + 0.2 * np.arange(100)]


@cache
def with_binding(d, on, off):
    """Each cosine mode's two pools, by the matrix exponential."""
    from scipy.fft import dctn

    weights = (dctn(DISC, norm="ortho") ** 2).ravel() / DISC.sum()
    used = weights > 1e-9
    matrices = np.array([[[-d * k2 - on, off], [on, -off]] for k2 in CELL.k2.ravel()[used]])
    rates, vectors = np.linalg.eig(matrices)
    parts = vectors.sum(axis=1) * np.linalg.solve(vectors, np.array([[off], [on]]) / (on + off))[..., 0]
    return (
        1
        - 0.8
        * np.exp(BINDING_TIMES[:, None, None] * rates).reshape(150, -1)
        @ (weights[used, None] * parts).ravel()
    )


def bound(simulator, truth, noise=0.005, seed=0):
    recovery = table(with_binding(*truth), times=BINDING_TIMES, noise=noise, seed=seed, bleach_time=50)
    return simulator.serve(lambda: fit_table(recovery, simulator, binding=True))


@pytest.fixture(scope="module")
def plain():
    return simulator_of(solver={"spacing": 1 / 12})


@pytest.mark.parametrize(
    "truth", [(3, 0.5, 0.4), pytest.param((2, 2, 0.5), marks=LONG), pytest.param((5, 0.1, 0.2), marks=LONG)]
)
def test_binding_where_all_three_can_be_determined(plain, truth):
    fits = [bound(plain, truth, seed=seed) for seed in range(2)]
    for found in (fits[0].chosen, pool_all(fits)):
        values = found.diffusivity.value, found.binding.on.value, found.binding.off.value
        print(f"binding {truth}: errors {np.divide(values, truth) - 1}")
        assert values == pytest.approx(truth, rel=0.2)
        assert (found.binding.determined, found.binding.fits_better, found.warnings) == (
            ["D", "on", "off"],
            True,
            [],
        )


@pytest.mark.parametrize(
    ("truth", "determined"),
    [((10, 4000, 1000), []), ((2000, 0.5, 0.4), ["on", "off"]), pytest.param((1, 1e-3, 1), [], marks=LONG)],
    ids=["effective diffusion", "reaction dominant", "pure diffusion"],
)
def test_binding_where_they_cannot(plain, truth, determined):
    found = bound(plain, truth).chosen
    assert (found.binding.determined, found.binding.fits_better) == (determined, bool(determined))
    assert any("cannot determine D" in text for text in found.warnings)
    if determined:
        assert found.binding.off.value == pytest.approx(truth[2], rel=0.05)
    else:
        assert found.binding.diffusion_alone.value == pytest.approx(
            truth[0] / (1 + truth[1] / truth[2]), rel=0.05
        )


def covered(estimates, truth):
    return np.mean([lower < truth < upper for _, lower, upper in estimates])


@LONG
@pytest.mark.timeout(3000)
def test_binding_intervals_cover_the_truth(plain):
    fits = [bound(plain, (3, 0.5, 0.4), 0.01, seed).chosen for seed in range(200)]
    shares = [
        covered(each, truth)
        for each, truth in zip(
            zip(*((f.diffusivity, *f.binding[:2]) for f in fits), strict=True), (3, 0.5, 0.4), strict=True
        )
    ]
    print(f"binding: D, on and off are covered in {shares}")
    assert min(shares) >= 0.9


@LONG
@pytest.mark.timeout(3000)
@pytest.mark.parametrize("place", ["flat", "er"])
def test_bleaches_from_a_hundredth_to_ten_half_times(place, request, tmp_path):
    """200 frames, until the recovery has levelled off. The noise is that of 40,000 photons in the region."""
    cell, region, tables, beam_blur, blur, noise = CELL, DISC, flat_case(6.0), 0.2, 0.15, 0.005
    if place == "er":
        cell, region, tables = real_er(request.getfixturevalue("data"), tmp_path, 0.0125)
        beam_blur, blur = 0.05, 0.06
    half, beam, seen, estimates = (
        half_time(cell, region, 1),
        cell.blur(region, beam_blur),
        cell.blur(region, blur),
        [],
    )
    if place == "er":
        cell, beam, seen = Packed(cell), beam[cell.mask], seen[cell.mask]
    times = half / 3 * np.arange(200)
    for ratio, dose in BLEACHES:
        duration, truth = ratio * half, {"d": 1, "dose": dose, "mobile": 0.85}
        curve, *changed = (
            np.r_[
                np.ones(10),
                means(cell, experiment(cell, beam, duration + times, duration=duration, **keys), seen),
            ]
            for keys in (truth, *(truth | {name: 1.01 * value} for name, value in truth.items()))
        )
        slopes = np.array([*((changed - curve) / 0.01), curve]) / noise
        keys = {
            "bleach": {"region": "spot", "duration": duration, "blur": beam_blur},
            "imaging": {"blur": blur, "delay": 0, "fading": 0},
        }
        simulator = Simulator(find_experiment(read_case(tables | keys)), MPI.COMM_SELF)
        exact, *noisy = (
            fitted(
                simulator, table(curve[10:], times=times, gap=duration, noise=noise * (seed > 0), seed=seed)
            ).diffusivity
            for seed in range(51)
        )
        errors, least = np.array([one.value - 1 for one in noisy]), least_error(slopes[0], slopes[1:])
        print(
            f"table, {place}, {ratio} half times: {exact.value - 1:+.2%} without noise; with it a scatter of "
            f"{errors.std():.1%}, where the bound is {least:.1%}, and at most {abs(errors).max():.1%}"
        )
        assert exact.value == pytest.approx(1, rel=0.02)
        assert abs(errors).max() < 0.1
        assert errors.std() < 1.3 * least  # The scatter of 50 is known to 10 %.
        estimates += noisy
    print(f"table, {place}: covered in {covered(estimates, 1):.1%} of {len(estimates)}")
    assert covered(estimates, 1) >= 0.9
