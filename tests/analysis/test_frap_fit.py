"""The statistics of the fit, on a recovery with a closed form: one end of a closed rod, bleached."""

import numpy as np
import pytest

from ppmpy.analysis.frap.fit import fit
from ppmpy.analysis.frap.recovery import Recording, normalise
from ppmpy.analysis.frap.response import SEPARATE, WHOLE, Response
from ppmpy.analysis.frap.result import pool

WIDTH, D, MOBILE, DEPTH = 0.25, 0.3, 0.8, 0.7
MODES = np.pi * np.arange(1, 400)


def rod(spreads):
    """Darkened shares in a rod of length 1: in the bleached end, in its far half, and in all."""
    decay = np.exp(-np.outer(spreads, MODES**2)) * 2 * np.sin(MODES * WIDTH) / MODES**2
    return {
        "spot": np.where(spreads > 0, WIDTH + decay @ np.sin(MODES * WIDTH) / WIDTH, 1),
        "far": np.where(spreads > 0, WIDTH - decay @ np.sin(MODES / 2) * 2, 0),
        WHOLE: WIDTH + 0 * spreads,
        SEPARATE: 0 * spreads,
    }


def fresh_response():
    return Response(rod, "spot", spacing=0.005)


RESPONSE = fresh_response()


def measured(*, reference=SEPARATE, noise=0.0, seed=0, d=D, delay=0.0, relative=False, mobile=MOBILE):
    times = 0.01 * np.arange(130)
    now, start = rod(d * (times[10:] - times[10] + delay)), rod(np.zeros(1))

    def signal(region):
        return np.r_[np.ones(10), 1 - DEPTH * (mobile * now[region] + (1 - mobile) * start[region])]

    dimming = np.exp(-0.002 * np.arange(130))
    scatter = (
        noise
        * np.random.default_rng(seed).normal(size=130)
        * signal("spot" if relative else reference or SEPARATE)
    )
    spot = 40 + 900 * (signal("spot") + scatter) * dimming
    return normalise(
        Recording("rod", times, spot, reference and 40 + 500 * signal(reference) * dimming, 40 + 0 * times)
    )


def assert_true_values(found, d=D):
    values = (found.diffusivity.value, found.mobile_fraction.value, found.bleach_depth.value)
    assert values == pytest.approx((d, MOBILE, DEPTH), rel=2e-3)


@pytest.mark.parametrize("reference", [SEPARATE, WHOLE, "far", None])
def test_the_simulated_curve_is_treated_like_the_measured_one(reference):
    found = fit(
        measured(reference=reference), RESPONSE, "spot", reference="far" if reference == "far" else None
    )
    assert_true_values(found)
    assert len(found.warnings) == (reference is None)


@pytest.mark.parametrize("d", [0.05, 3.0])
def test_the_simulation_goes_as_far_as_the_data_needs(d):
    response = fresh_response()
    assert_true_values(fit(measured(d=d), response, "spot"), d)
    assert response.settled == (d > 1)


def test_a_recovery_that_resembles_its_own_start():
    def two_stages(spreads):
        dark = 1 - 0.3 * spreads / (spreads + 1e-3) - 0.6 * spreads / (spreads + 1)
        return {"spot": dark, WHOLE: 0.1 + 0 * spreads}

    times = 0.05 * np.arange(-10, 200)
    values = np.where(times < 0, 1, 0.4 * (1 - two_stages(np.abs(times))["spot"]))
    recovery = normalise(Recording("a", np.delete(times, 10), np.delete(values, 10)))
    found = fit(recovery, Response(two_stages, "spot", spacing=0.001), "spot")
    assert found.diffusivity.value == pytest.approx(1, rel=1e-3)


def test_a_bleach_that_ended_before_the_first_frame():
    found = fit(measured(delay=0.006), RESPONSE, "spot")
    assert_true_values(found)
    assert found.models[0].delay == pytest.approx(0.006, rel=0.01)


@pytest.mark.parametrize("scale", [1, 700])
def test_a_table_that_starts_at_the_bleach(scale):
    full = measured()
    found = fit(normalise(Recording("a", full.times[10:], scale * full.values[10:])), RESPONSE, "spot")
    assert found.diffusivity.value == pytest.approx(D, rel=2e-3)
    if scale > 1:
        assert found.mobile_fraction is None
    else:
        assert_true_values(found)


@pytest.mark.parametrize(
    "options", [{"d": 300.0}, {"d": 0.002}, {"mobile": 0.0}], ids=["fast", "slow", "immobile"]
)
def test_data_that_cannot_determine_the_diffusivity(options):
    fits = [fit(measured(noise=0.02, seed=seed, **options), RESPONSE, "spot") for seed in range(5)]
    # Noise mimics a recovery now and then, as it must for an interval of 95 %.
    assert sum("cannot determine D" in " ".join(found.warnings) for found in fits) >= 4
    assert sum(f.diffusivity.lower < options.get("d", D) < f.diffusivity.upper for f in fits) >= 4


def test_frames_in_which_the_imaging_has_left_little_light_count_less():
    clean = measured()
    light = np.exp(-0.015 * clean.frames)
    spot = clean.values * light + 0.005 * np.random.default_rng(0).normal(size=len(light))
    found = fit(normalise(Recording("a", clean.times, spot, light)), RESPONSE, "spot")
    np.testing.assert_allclose(found.models[0].weights[10:] / light[10:], 1 / light.mean(), rtol=1e-3)
    assert found.diffusivity.lower < D < found.diffusivity.upper


def test_a_wrong_model_shows_in_the_residuals():
    recovery = measured(noise=0.002)
    recovery.values[10:] = 0.9 - 0.6 * np.exp(-recovery.times[10:] / 0.1)
    assert any("trend" in warning for warning in fit(recovery, RESPONSE, "spot").warnings)


def test_pooling_narrows_the_interval_unless_cells_differ():
    fits = [fit(measured(noise=0.02, seed=seed), RESPONSE, "spot") for seed in range(4)]
    pooled = pool(fits)
    width = np.mean([np.ptp(single.diffusivity) for single in fits])
    assert np.ptp(pooled.diffusivity) == pytest.approx(width / 2, rel=0.15)
    assert pooled.diffusivity.lower < D < pooled.diffusivity.upper
    assert not pooled.warnings
    mixed = pool([*fits, fit(measured(noise=0.02, d=4 * D), RESPONSE, "spot")])
    assert np.ptp(mixed.diffusivity) > 2 * width
    assert "differ" in mixed.warnings[0]


@pytest.mark.parametrize(
    ("tables", "options"),
    [
        (40, {}),
        pytest.param(300, {"relative": True}, marks=pytest.mark.validate),
        pytest.param(500, {"reference": WHOLE}, marks=pytest.mark.validate),
    ],
)
def test_intervals_cover_the_truth(tables, options):
    fits = [fit(measured(noise=0.02, seed=seed, **options), RESPONSE, "spot") for seed in range(tables)]
    for name, truth in (("diffusivity", D), ("mobile_fraction", MOBILE), ("bleach_depth", DEPTH)):
        values, lower, upper = np.array([getattr(single, name) for single in fits]).T
        covered = np.mean((lower < truth) & (truth < upper))
        print(f"{name} {options}: covered in {covered:.1%} of {tables}")
        assert covered > 0.95 - 3 * np.sqrt(0.95 * 0.05 / tables)
        assert np.median(upper - lower) / 3.92 == pytest.approx(values.std(), rel=3 / np.sqrt(tables))
