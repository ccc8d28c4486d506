"""The picture of a fit: its curves, and for each movie some frames beside their models."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from scipy.ndimage import gaussian_filter

from ppmpy.analysis.frap.output import RESULT, in_words
from ppmpy.analysis.frap.result import Comparison, Fit
from ppmpy.analysis.report import save

PICTURE = "fit.png"
_MOST_IN_LEGEND, _MOST_MOVIES = 8, 6
_CURVES_INCHES, _FRAME_INCHES = 6.0, 2.3


def write_picture(path: Path, overall: Fit, fits: Sequence[Fit]) -> None:
    from matplotlib.figure import Figure

    movies = [(Path(fit.models[0].recovery.name).name, fit.frames) for fit in fits if fit.frames][
        :_MOST_MOVIES
    ]
    heights = [_CURVES_INCHES, *(_FRAME_INCHES * len(frames.times) for _, frames in movies)]
    figure = Figure(figsize=(11, sum(heights)), layout="constrained")
    curves, *others = figure.subfigures(len(heights), height_ratios=heights, squeeze=False)[:, 0]
    _draw_curves(curves, fits)
    for part, (name, frames) in zip(others, movies, strict=True):
        _draw_frames(part, name, frames)
    title = ("Pooled: " if len(fits) > 1 else "") + in_words(overall).replace("um^2", "µm²")
    doubted = overall.warnings or any(fit.warnings for fit in fits)
    figure.suptitle(
        f"{title}\nwith 95 % intervals" + f"; see the warnings in {RESULT}" * bool(doubted), fontsize="medium"
    )
    figure.get_layout_engine().set(w_pad=0.12)
    save(figure, path)


def _draw_frames(figure: Any, name: str, frames: Comparison) -> None:
    """A row for each time. The residuals of a large frame are smoothed, or its noise would hide them."""
    panels = figure.subplots(len(frames.times), 3, sharex=True, sharey=True, squeeze=False)
    sigma = max(frames.data.shape[1:]) / 200
    residuals = gaussian_filter(frames.data - frames.model, (0, sigma, sigma))
    low, high = np.quantile(frames.data, [0.001, 0.999])
    largest = np.quantile(np.abs(residuals), 0.999) or 1.0
    columns = [
        ("data", frames.data, "gray", (low, high)),
        ("model", frames.model, "gray", (low, high)),
        ("data − model" + ", smoothed" * (sigma > 0.5), residuals, "RdBu_r", (-largest, largest)),
    ]
    for column, (title, images, colours, limits) in zip(panels.T, columns, strict=True):
        shown = [
            panel.imshow(image, cmap=colours, clim=limits, extent=frames.extent)
            for panel, image in zip(column, images, strict=True)
        ]
        column[0].set_title(title)
        column[-1].set_xlabel("x (µm)")
        figure.colorbar(shown[0], ax=column, shrink=0.5, label="counts")
    for panel, time in zip(panels[:, 0], frames.times, strict=True):
        panel.set_ylabel("y (µm)")
        panel.text(0.04, 0.95, f"{time:.3g} s", transform=panel.transAxes, va="top", backgroundcolor="white")
    figure.suptitle(f"{name[-80:]}, without offset, fading and drift", parse_math=False)


def _draw_curves(figure: Any, fits: Sequence[Fit]) -> None:
    """Data, fits and residuals: against time, and against its root, which spreads out the first frames."""
    panels = figure.subplots(2, 2, sharex="col", sharey="row", height_ratios=(3, 1))
    for number, fit in enumerate(fits):
        model, colour = fit.models[0], f"C{number}"
        recovery, curve = model.recovery, model.curve(fit.values[0])
        times, after = recovery.times + fit.values[0].get("delay", 0.0), slice(recovery.before, None)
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
