"""Tables and plots of a scaling series, from its runs' summaries, and of a plan."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ppmpy.analysis.report import save
from ppmpy.io.text import write_csv, write_json

FORMAT_VERSION = 1
Rows = Sequence[Mapping[str, float]]


def series_rows(summaries: Sequence[Mapping[str, Any]]) -> list[dict[str, float]]:
    """Efficiency is the work done per rank and second, relative to the smallest run, so that it stays fair
    where a weak series does not grow exactly with the ranks."""
    phases = sorted({phase for summary in summaries for phase in summary["phase_seconds"]})
    ordered = sorted(summaries, key=lambda summary: summary["ranks"])
    speeds = [
        (one["particle_sweeps"] or one["particles"]) / one["ranks"] / one["seconds"]["solve"]
        for one in ordered
    ]
    return [
        {
            "ranks": one["ranks"],
            "particles": one["particles"],
            **{f"{name}_s": seconds for name, seconds in one["seconds"].items()},
            "efficiency": speed / speeds[0],
            "imbalance": max(one["particles_per_rank"]) * one["ranks"] / one["particles"] - 1,
            "bytes_sent": round(one["bytes_sent"]["mean"] * one["ranks"]),
            **{f"phase_{name}_s": one["phase_seconds"].get(name, {}).get("mean", 0.0) for name in phases},
        }
        for one, speed in zip(ordered, speeds, strict=True)
    ]


def write_tables(stem: Path, rows: Rows, about: Mapping[str, Any]) -> None:
    """The rows as CSV, and with ``about`` as JSON."""
    write_csv(stem.with_suffix(".csv"), rows[0], [list(row.values()) for row in rows])
    write_json(stem.with_suffix(".json"), {"format_version": FORMAT_VERSION, **about, "rows": rows})


def as_text(rows: Rows) -> str:
    def shown(name: str, value: float) -> str:
        if name.endswith(("efficiency", "imbalance")):
            return f"{value:.1%}"
        return f"{value:,}" if isinstance(value, int) else f"{value:.3g}"

    names = [name for name in rows[0] if not name.startswith("phase_")]
    cells = [names, *([shown(name, row[name]) for name in names] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("  ".join(map(str.rjust, line, widths)) for line in cells)


def plot_series(path: Path, rows: Rows, title: str) -> None:
    figure, (efficiency, phases, imbalance, traffic) = _figure(rows, title)
    _line(efficiency, rows, "efficiency", "parallel efficiency of the solve (%)", 100).axhline(
        100, color="grey", ls=":"
    )
    below = np.zeros(len(rows))
    for name in (name for name in rows[0] if name.startswith("phase_")):
        seconds = [row[name] for row in rows]
        phases.bar(range(len(rows)), seconds, 0.6, below, label=name[len("phase_") : -len("_s")])
        below += seconds
    phases.set(ylabel="time per phase, mean over ranks (s)")
    phases.legend(fontsize=8, loc="upper left", bbox_to_anchor=(1, 1), reverse=True)
    _line(imbalance, rows, "imbalance", "most particles on a rank, above the mean (%)", 100)
    _line(traffic, rows, "bytes_sent", "sent by all ranks (MB)", 1e-6)
    save(figure, path)


def plot_plan(path: Path, rows: Rows, title: str) -> None:
    figure, (efficiency, imbalance, neighbours, ghosts) = _figure(rows, title)
    _line(efficiency, rows, "projected_efficiency", "projected efficiency (%), not measured", 100)
    _line(imbalance, rows, "imbalance", "most particles on a rank, above the mean (%)", 100)
    neighbours.plot([row["mean_neighbours"] for row in rows], "s--", color="C1", label="mean")
    _line(neighbours, rows, "max_neighbours", "neighbours of a rank", 1, label="most").legend()
    _line(ghosts, rows, "ghosts_per_particle", "ghosts per 100 particles", 100)
    save(figure, path)


def _figure(rows: Rows, title: str) -> tuple[Any, Any]:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11, 7.5), layout="constrained")
    figure.suptitle(title, parse_math=False)
    panels = figure.subplots(2, 2).ravel()
    for panel in panels:
        panel.set_xticks(range(len(rows)), [str(row["ranks"]) for row in rows])
        panel.set_xlabel("ranks")
    return figure, panels


def _line(panel: Any, rows: Rows, name: str, ylabel: str, scale: float, **style: Any) -> Any:
    values = [scale * row[name] for row in rows]
    panel.plot(values, "o-", color="C0", clip_on=False, **style)
    panel.set(ylabel=ylabel, ylim=(0, 1.1 * max(values) or 1))
    panel.grid(alpha=0.3)
    return panel
