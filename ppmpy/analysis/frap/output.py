"""A fit as fit.json, as a picture, and as lines on the terminal."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

import ppmpy
from ppmpy.analysis.frap.fit import Estimate, Fit
from ppmpy.analysis.frap.response import SEPARATE
from ppmpy.analysis.report import save

FORMAT_VERSION = 1
RESULT, PICTURE = "fit.json", "fit.png"
_MOST_IN_LEGEND = 8


def summarise(overall: Fit, fits: Sequence[Fit], warnings: Sequence[str]) -> dict[str, Any]:
    """The content of fit.json. ``overall`` is the pooled fit, or the only one."""
    each = [_estimates(fit) | _recording(fit) for fit in fits]
    if len(fits) > 1:
        warnings = [*warnings, *(f"{one['name']}: {text}" for one in each for text in one["warnings"])]
    return {
        "format_version": FORMAT_VERSION,
        **_estimates(overall),
        "frames_before": min(one["frames_before"] for one in each),
        "frames_after": min(one["frames_after"] for one in each),
        "warnings": [*warnings, *overall.warnings],
        "fits": each,
        "versions": {"ppmpy": ppmpy.__version__},
    }


def in_words(fit: Fit) -> str:
    """The estimates with their intervals, on one line."""
    parts = [("D", fit.diffusivity, ".4g", " um^2/s"), ("mobile fraction", fit.mobile_fraction, ".3f", "")]
    parts.append(("bleach depth", fit.bleach_depth, ".3f", ""))
    return ", ".join(
        f"{name} = {found.value:{form}}{unit} ({found.lower:{form}} to {found.upper:{form}})"
        for name, found, form, unit in parts
        if found is not None
    )


def write_picture(path: Path, overall: Fit, fits: Sequence[Fit]) -> None:
    """Data, fits and residuals: against time, and against its root, which spreads out the first frames."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11, 6), layout="constrained")
    panels = figure.subplots(2, 2, sharex="col", sharey="row", height_ratios=(3, 1))
    for number, fit in enumerate(fits):
        model, colour = fit.models[0], f"C{number}"
        recovery, curve = model.recovery, fit.curves[0]
        times, after = recovery.times + model.delay, slice(recovery.before, None)
        label = f"{Path(recovery.name).name[-50:]}: D = {fit.diffusivity.value:.3g} µm²/s"
        for (top, bottom), shown in zip(panels.T, (slice(None), after), strict=True):
            top.plot(times[shown], recovery.values[shown], ".", color=colour, alpha=0.5, markersize=4)
            top.plot(times[after], curve[after], color=colour, label=f" {label}")
            bottom.plot(times[shown], (recovery.values - curve)[shown], ".", color=colour, markersize=3)
        panels[0, 0].plot(times[: recovery.before], curve[: recovery.before], color=colour)
    panels[0, 1].set_xlim(left=0)
    panels[0, 1].set_xscale(
        "function", functions=(lambda t: np.sign(t) * np.sqrt(np.abs(t)), lambda r: r * np.abs(r))
    )
    end = panels[0, 1].get_xlim()[1]
    round_times = np.outer(10.0 ** np.arange(-9, 7), (1, 2, 5)).ravel()
    ticks = [0, *round_times[(round_times > end / 50) & (round_times < end)]]
    panels[1, 1].set_xticks(ticks, [f"{tick:g}" for tick in ticks])
    for panel, note in zip(panels[1], ("", ", on a square-root scale"), strict=True):
        panel.axhline(0, color="black", linewidth=0.6)
        panel.set_xlabel(f"time since the bleach (s){note}")
    panels[0, 0].set_ylabel("corrected intensity")
    panels[1, 0].set_ylabel("data − fit")
    if len(fits) <= _MOST_IN_LEGEND:
        for text in panels[0, 1].legend(loc="lower right", fontsize="small").get_texts():
            text.set_parse_math(False)
    title = ("Pooled: " if len(fits) > 1 else "") + in_words(overall).replace("um^2", "µm²")
    doubted = overall.warnings or any(fit.warnings for fit in fits)
    figure.suptitle(
        f"{title}\nwith 95 % intervals" + f"; see the warnings in {RESULT}" * bool(doubted), fontsize="medium"
    )

    save(figure, path)


def _estimates(fit: Fit) -> dict[str, Any]:
    def entry(value: str, interval: str, estimate: Estimate | None) -> dict[str, Any]:
        if estimate is None:
            return {value: None, interval: None}
        found, *ends = (number if np.isfinite(number) else None for number in estimate)
        return {value: found, interval: ends}

    return {
        **entry("diffusivity_um2_s", "interval_um2_s", fit.diffusivity),
        **entry("mobile_fraction", "mobile_fraction_interval", fit.mobile_fraction),
        **entry("bleach_depth", "bleach_depth_interval", fit.bleach_depth),
    }


def _recording(fit: Fit) -> dict[str, Any]:
    model = fit.models[0]
    recovery = model.recovery
    return {
        "name": recovery.name,
        "columns": recovery.columns,
        "reference_region": None if recovery.reference_loss is None else model.reference or SEPARATE,
        "frames_before": recovery.before,
        "frames_after": len(recovery.times) - recovery.before,
        "bleach_time_s": recovery.bleach_time - model.delay,
        "rms_residual": float(np.sqrt(np.mean((recovery.values - fit.curves[0]) ** 2))),
        "warnings": fit.warnings,
        "curve": {
            "time_s": (recovery.times + model.delay).tolist(),
            "data": recovery.values.tolist(),
            "fit": fit.curves[0].tolist(),
        },
    }
