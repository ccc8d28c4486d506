"""The geometry in which a movie is fitted: the case's own, or else the cell's outline."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage

from ppmpy.analysis.frap.experiment import Experiment
from ppmpy.analysis.frap.movie.frames import Movie
from ppmpy.analysis.frap.movie.scene import Scene
from ppmpy.analysis.frap.simulator import Simulator
from ppmpy.geometry.sampling.compartment import SampledCompartment
from ppmpy.geometry.sources.image import LabelImage
from ppmpy.geometry.sources.shapes import Cuboid
from ppmpy.runtime.errors import InputError
from ppmpy.simulation.model.compartment import Compartment

_CELLS_PER_RADIUS = 6
#: A lattice with fewer particles than this is quick enough as it is.
_FEW = 40_000


class Outline(NamedTuple):
    """A flat cell: a ``mask`` [y, x] whose first ``margin`` (x, y) pixels lie before the frame's."""

    mask: np.ndarray
    margin: np.ndarray
    pixel: np.ndarray
    spacing: float
    note: str


def find_outline(scene: Scene, pixel: np.ndarray) -> Outline:
    """The parts of the sample that the spot touches. Where the frame cuts them, they go on as far as matters."""
    labels = ndimage.label(scene.cell)[0]
    mask = np.isin(labels, np.unique(labels[scene.spot]))
    cut = np.array([[mask[0].any(), mask[-1].any()], [mask[:, 0].any(), mask[:, -1].any()]])
    room = np.array(
        [[along.min(), n - along.max()] for along, n in zip(np.nonzero(scene.spot), mask.shape, strict=True)]
    )
    margins = cut * (1.5 * np.sqrt(scene.reach) - room).clip(max(mask.shape) / 32, max(mask.shape)).astype(
        int
    )
    what = (
        "a sample that fills the frame" if scene.cell.all() else "the outline in the frames before the bleach"
    )
    note = f"the case has no geometry, so the fit takes {what}, as a flat cell of even thickness"
    note += " that goes on beyond the frame's border" * bool(margins.any())
    width = ndimage.distance_transform_edt(np.pad(mask, 1)).max()
    cells = max(int(min(scene.radius, width / 2) / _CELLS_PER_RADIUS), 1)
    return Outline(
        np.pad(mask, margins, mode="edge"), margins[::-1, 0], pixel, cells * float(pixel.min()), note
    )


def within_outline(experiment: Experiment, outline: Outline, folder: Path) -> Experiment:
    """The experiment in a flat cell, whose image is kept in ``folder`` until it is sampled."""
    np.save(folder / "outline.npy", outline.mask.astype(np.uint8))
    image = LabelImage(folder / "outline.npy", voxel=[*outline.pixel, outline.spacing], walls="voxel")
    plain = experiment.plain
    parts = {
        "compartments": {"cell": Compartment(image)},
        "species": {
            experiment.species: plain.species[experiment.species].model_copy(
                update={"inside": None, "on": None}
            )
        },
        "regions": {},
        "solver": plain.solver.model_copy(update={"spacing": outline.spacing}),
    }
    return experiment._replace(plain=plain.model_copy(update=parts))


def coarser(simulator: Simulator, radius: float, *, summed: bool) -> Simulator:
    """The same on a coarser lattice, if that resolves both the geometry and a spot of this ``radius``. Collective.

    Of a block that the frames show ``summed`` along z, one layer of cells will do.
    """
    home, plain = simulator.species.compartment, simulator.experiment.plain
    if (
        not isinstance(home, SampledCompartment)
        or home.particles.count() < _FEW
        or len(plain.compartments) > 1
    ):
        return simulator
    (lower, upper), is_flat = home.geometry.bounds, summed and home.geometry.fills_its_bounds
    width = (upper - lower)[:2].min() if is_flat else 2 * home.volume / (home.area + 1e-300)
    spacing = float(f"{min(radius, width / 2) / _CELLS_PER_RADIUS:.2g}")
    if spacing < 1.5 * simulator.spacing and not is_flat:
        return simulator
    spacing = max(spacing, simulator.spacing)
    parts: dict[str, Any] = {"solver": plain.solver.model_copy(update={"spacing": spacing}), "regions": {}}
    if is_flat:
        layer = Cuboid([*lower[:2], 0], [*upper[:2], spacing])
        parts["compartments"] = {name: Compartment(layer) for name in plain.compartments}
    experiment = simulator.experiment._replace(plain=plain.model_copy(update=parts))
    other = Simulator(experiment, simulator.comm, simulator.progress)
    return other if getattr(other.species.compartment, "components", 0) == home.components else simulator


def placement_doubts(
    movie: Movie, scene: Scene, uniform: np.ndarray, origin: np.ndarray, activates: bool
) -> list[str]:
    """Compare where the movie is bright with the geometry, whose frame would be ``uniform``."""
    inside = uniform > 0.02 * uniform.max()
    if not uniform.max() > 0 or inside[scene.spot].mean() < 0.5:
        size = movie.pixel * scene.spot.shape[::-1]
        raise InputError(
            f"{movie.name}: its spot misses the geometry. The frames span {size[0]:.4g} x {size[1]:.4g} um from "
            f"({origin[0]:.4g}, {origin[1]:.4g}); check --origin, --pixel and --focal-plane"
        )
    near = ndimage.distance_transform_edt(~scene.spot) < 3 * scene.radius
    bright = uniform > 0.5 * np.median(uniform[scene.cell & inside])
    dark = ~ndimage.binary_dilation(scene.cell, iterations=2)
    differing = (scene.cell & ~inside) | (bright & dark)
    if activates or differing[near].sum() <= 0.2 * scene.cell[near].sum():
        return []
    return [
        "around the spot, the geometry and the frames before the bleach differ in shape; "
        "check the geometry, --origin and --pixel"
    ]


def level_outside(scene: Scene, uniform: np.ndarray) -> float | None:
    """The camera's offset, from where neither the geometry nor anything else is; or else the scene's own."""
    outside = (uniform < 1e-4 * uniform.max()) & ~scene.cell
    return (
        float(np.median(ndimage.uniform_filter(scene.lit, 3)[outside]))
        if outside.mean() > 0.02
        else scene.offset
    )
