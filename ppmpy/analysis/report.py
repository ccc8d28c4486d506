"""The pictures of a run: its geometry with the regions, its field and its curves."""

import io
from collections.abc import Mapping
from itertools import cycle
from pathlib import Path
from typing import Any

import numpy as np

from ppmpy.analysis.projection import View, project
from ppmpy.geometry.sampling.compartment import SampledCompartment
from ppmpy.geometry.sources.base import Geometry
from ppmpy.io.atomic import write_bytes
from ppmpy.runtime.mpi import on_root
from ppmpy.runtime.units import duration
from ppmpy.simulation.sampled.model import SampledSpecies
from ppmpy.simulation.sampled.solver import ModelSolver

#: A field that varies by less than this share is drawn as even.
_EVEN = 1e-4
_MAX_FIELDS = 4
_WIDE = 50  # curves whose peaks differ by more get a logarithmic axis
_WALLS = ((0.55, 0.72, 0.86), (0.90, 0.75, 0.50), (0.60, 0.80, 0.60), (0.80, 0.65, 0.85))
_REGIONS = ("#d62728", "#ff7f0e", "#9467bd", "#8c564b", "#e377c2")


def write_report(path: Path, solver: ModelSolver, curves: Mapping[str, np.ndarray]) -> None:
    """The geometry and the fields, seen along the thinnest axis, and the curves. Collective."""
    lattice = next(iter(solver.model.compartments.values())).lattice
    along = 2 - int(np.argmin((lattice.shape * lattice.spacing)[::-1].round(12)))
    downward = along == 2 and _has_image(solver.model.compartments, solver.model.description.regions)
    walls = {name: _view(one, along, downward) for name, one in solver.model.compartments.items()}
    species = solver.model.species[:_MAX_FIELDS]
    grainy, (time, values) = solver.random, solver.fields_to_show()
    fields = {one: _field(one, values[one.name], along, grainy, downward) for one in species}

    def draw() -> None:
        figure, panels = _panels(2 + len(fields))
        _draw_walls(panels[0], walls, solver.model.description.regions)
        panels[0].set_title("Geometry and regions")
        for panel, (one, view) in zip(panels[1:], fields.items(), strict=False):
            image = panel.imshow(
                view.mean,
                origin="lower",
                extent=view.extent,
                interpolation="nearest",
                alpha=None if one.on_membrane else view.cover,
            )
            low, high = image.get_clim()
            if high - low < _EVEN * abs(high):  # or the colours would show nothing but the solver's error
                image.set_clim(low - abs(high) / 2, high + abs(high) / 2)
            label = (
                "on the nearest membrane (µM µm)" if one.on_membrane else f"mean along {'xyz'[along]} (µM)"
            )
            bar = figure.colorbar(image, panel.inset_axes([1.03, 0, 0.035, 1]), label=label)
            bar.formatter.set_useOffset(False)
            panel.set_title(f"{one.name} at {duration(time)}{', blurred' * grainy}")
            _label(panel, view)
        _draw_curves(panels[-1], curves, {one.on_membrane for one in solver.model.species})
        save(figure, path)

    on_root(solver.comm, draw)


def write_geometry(
    path: Path, compartments: Mapping[str, SampledCompartment], shapes: Mapping[str, Geometry]
) -> None:
    """The geometry and the regions along each axis, with a grid to read coordinates from. Collective."""
    image = _has_image(compartments, shapes)
    views = [
        {name: _view(one, along, image and along == 2) for name, one in compartments.items()}
        for along in (2, 1, 0)
    ]

    def draw() -> None:
        figure, panels = _panels(3)
        for panel, walls, axis in zip(panels, views, "zyx", strict=True):
            _draw_walls(panel, walls, shapes)
            panel.set_title(f"Along {axis}")
            panel.minorticks_on()
            panel.grid(alpha=0.35)
        save(figure, path)

    on_root(next(iter(compartments.values())).particles.comm, draw)


def save(figure: Any, path: Path) -> None:
    picture = io.BytesIO()
    figure.savefig(picture, format="png", dpi=110, pil_kwargs={"compress_level": 3})
    write_bytes(path, picture.getvalue())


def _has_image(compartments: Mapping[str, SampledCompartment], shapes: Mapping[str, Geometry]) -> bool:
    """If so, y points down, so that row 0 is at the top as in an image viewer."""
    geometries = [*(one.geometry for one in compartments.values()), *shapes.values()]
    return any(geometry.holds_an_image() for geometry in geometries)


def _view(compartment: SampledCompartment, along: int, downward: bool) -> View:
    particles, sizes = compartment.particles, compartment.particles["volume"]
    return project(particles.comm, compartment.lattice, along, particles.x, sizes, sizes, downward=downward)


def _field(species: SampledSpecies, values: np.ndarray, along: int, blurred: bool, downward: bool) -> View:
    where, sizes = species.compartment, species.operator.sizes
    comm, x = where.particles.comm, where.particles.x
    return project(
        comm,
        where.lattice,
        along,
        x,
        sizes,
        values,
        opaque=species.on_membrane,
        blurred=blurred,
        downward=downward,
    )


def _panels(count: int) -> tuple[Any, list[Any]]:
    from matplotlib.figure import Figure

    columns = 2 if count == 4 else 3
    rows = -(-count // columns)
    figure = Figure(figsize=(5.3 * columns, 4.6 * rows))
    # Fixed margins: a layout engine would draw everything twice, which a small run would notice.
    margins = {
        "left": 0.15 / columns,
        "right": 1 - 0.17 / columns,
        "bottom": 0.12 / rows,
        "top": 1 - 0.08 / rows,
    }
    grid = figure.add_gridspec(rows, columns, wspace=0.48, hspace=0.3, **margins)
    return figure, [figure.add_subplot(grid[k]) for k in range(count)]


def _label(panel: Any, view: View) -> None:
    panel.set(xlabel=f"{'xyz'[view.axes[0]]} (µm)", ylabel=f"{'xyz'[view.axes[1]]} (µm)")
    panel.yaxis.set_inverted(view.downward)


def _draw_walls(panel: Any, walls: Mapping[str, View], shapes: Mapping[str, Geometry]) -> None:
    from matplotlib.patches import Patch

    keys = []
    # The widest goes first, so that a compartment inside another stays in sight.
    ordered = sorted(walls.items(), key=lambda item: np.isnan(item[1].height).sum())
    for (name, view), colour in zip(ordered, cycle(_WALLS)):
        panel.imshow(_shaded(view, colour), origin="lower", extent=view.extent, interpolation="antialiased")
        keys.append((Patch(color=colour), name))
    left, right, bottom, top = view.extent
    margin = 0.1 * max(right - left, top - bottom)
    room = np.array([left, bottom]) - margin, np.array([right, top]) + margin
    low, high = np.array([left, bottom]), np.array([right, top])
    for (name, shape), line in zip(shapes.items(), cycle(_REGIONS)):
        outline = shape.outline(view.axes).clip(*room)
        keys.append((panel.plot(*outline.T, color=line, linewidth=1.5)[0], name))
        low, high = (
            np.minimum(low, outline.min(0) - margin / 5),
            np.maximum(high, outline.max(0) + margin / 5),
        )
    panel.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))
    panel.legend(*zip(*keys, strict=True), loc="upper left", bbox_to_anchor=(1, 1), fontsize=8, frameon=False)
    _label(panel, view)


def _shaded(view: View, colour: tuple[float, float, float]) -> np.ndarray:
    """A relief lit from the upper left, darker with depth, and clear where it is empty."""
    lowest, highest = np.nanmin(view.height), np.nanmax(view.height)
    # A smooth wall leaves slivers in the cells beside it. Drawn as whole cells, they would be bumps.
    floor = lowest - 3
    filled = floor + view.cover * np.nan_to_num(view.height - floor)
    up, right = (slope.clip(-3, 3) for slope in np.gradient(filled))
    up = -up if view.downward else up
    light = (0.4 * right - 0.4 * up + 0.82) / np.sqrt(1 + up**2 + right**2)
    brightness = (0.45 + 0.7 * light.clip(0, 1)) * (
        0.7 + 0.3 * (filled - lowest + 1) / (highest - lowest + 1)
    )
    return np.dstack([(brightness[..., None] * colour).clip(0, 1), view.cover])


def _draw_curves(panel: Any, curves: Mapping[str, np.ndarray], on_membrane: set[bool]) -> None:
    times = curves["time_s"]
    totals = [name for name in curves if name.endswith(".total")]
    means = [name for name in curves if name not in ("time_s", *totals) and np.isfinite(curves[name]).any()]
    marker = "o" if len(times) < 30 else None
    lines = [panel.plot(times, curves[name], marker=marker, markersize=3)[0] for name in means or totals]
    panel.legend(lines, means or totals, fontsize=8, loc="lower right" if len(lines) == 1 else "best")
    mean = " or ".join("density (µM µm)" if one else "concentration (µM)" for one in sorted(on_membrane))
    panel.set(xlabel="time (s)", ylabel=f"mean {mean}" if means else "amount (µM µm³)", title="Curves")
    panel.ticklabel_format(useOffset=False, scilimits=(-3, 4))
    lowest = min(np.nanmin(curves[name]) for name in means or totals)
    peaks = [peak for name in means or totals if (peak := np.nanmax(curves[name])) > 0]
    if lowest >= 0 and peaks and _WIDE * min(peaks) < max(peaks) < _WIDE**4 * min(peaks):
        panel.set(yscale="log", ylim=(min(peaks) / _WIDE, 2 * max(peaks)))
    elif lowest >= 0:
        panel.update_datalim([(0, 0)])
        panel.autoscale_view()
    panel.grid(alpha=0.3)
