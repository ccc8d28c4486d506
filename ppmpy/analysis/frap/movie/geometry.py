"""The geometry in which a movie is fitted: the case's own, or else the cell's outline."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import fft, ndimage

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


def find_outline(movie: Movie, scene: Scene) -> Outline:
    """The parts of the sample that the spot touches. Where the frame cuts them, they go on as far as matters.

    FLIP drains a whole cell, so no guess of that serves. Its cell ends with the frame, in which its beam is placed.
    """
    pixel = movie.pixel
    if movie.is_flip and any(movie.placement.origin or ()):
        raise InputError(
            "without a geometry, the bleached region counts from the first pixel's corner; drop --origin"
        )
    labels = ndimage.label(scene.cell)[0]
    mask = np.isin(labels, np.unique(labels[scene.spot]))
    cut = np.array([[mask[0].any(), mask[-1].any()], [mask[:, 0].any(), mask[:, -1].any()]])
    room = np.array(
        [[along.min(), n - along.max()] for along, n in zip(np.nonzero(scene.spot), mask.shape, strict=True)]
    )
    needed = (1.5 * np.sqrt(scene.reach) - room).clip(max(mask.shape) / 32, max(mask.shape)).astype(int)
    margins = cut * needed * (not movie.is_flip)
    what = (
        "a sample that fills the frame" if scene.cell.all() else "the outline in the frames before the bleach"
    )
    note = f"the case has no geometry, so the fit takes {what}, as a flat cell of even thickness"
    note += " that goes on beyond the frame's border" * bool(margins.any())
    if movie.is_flip and cut.any():
        note += " that ends at the frame's border. If it goes on beyond that, D is wrong; give its geometry"
    width = ndimage.distance_transform_edt(np.pad(mask, 1)).max()
    cells = max(int(min(scene.radius, width / 2) / _CELLS_PER_RADIUS), 1)
    return Outline(
        np.pad(mask, margins, mode="edge"), margins[::-1, 0], pixel, cells * float(pixel.min()), note
    )


def within_outline(experiment: Experiment, outline: Outline, folder: Path, *, is_flip: bool) -> Experiment:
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
        "regions": plain.regions if is_flip else {},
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
    if activates:
        return []
    if (shift := _misplacement(scene, uniform)).any():
        x, y = origin + shift * movie.pixel
        return [f"the frames match the geometry better with --origin {x:.4g},{y:.4g}; D may hang on it"]
    if differing[near].sum() <= 0.2 * scene.cell[near].sum():
        return []
    return [
        "around the spot, the geometry and the frames before the bleach differ in shape; "
        "check the geometry, --origin and --pixel"
    ]


def _misplacement(scene: Scene, uniform: np.ndarray) -> np.ndarray:
    """By how many pixels (x, y) the frames should move to match the geometry; 0 unless that is clearly better."""
    if scene.cell.all():
        return np.zeros(2)
    # Something bright in or beside the cell must not pull the match to itself.
    lit = ndimage.gaussian_filter(scene.lit, 1.0)
    lit = lit.clip(max=np.quantile(lit[scene.spot], 0.99)) - np.median(lit[~scene.cell])
    shape = ndimage.gaussian_filter(uniform, 1.0)
    shape, size = shape.clip(max=np.quantile(shape[scene.spot], 0.99)), 2 * np.array(lit.shape)

    def overlap(one: np.ndarray, other: np.ndarray) -> np.ndarray:
        return fft.irfft2(fft.rfft2(one, size) * fft.rfft2(other, size).conj(), size)

    # What the geometry leaves unexplained of the light, for each shift, where it is known.
    whole = np.ones(lit.shape)
    norms = overlap(shape**2, whole) * overlap(whole, lit**2)
    left = 1 - overlap(shape, lit).clip(min=0) ** 2 / np.maximum(norms, 0.5 * norms[0, 0] + 1e-300)
    best = np.array(np.unravel_index(left.argmin(), left.shape))
    shift = np.where(best > size // 2, best - size, best)[::-1]
    is_clear = np.abs(shift).max() >= 2 and left.min() < 0.7 * left[0, 0]
    return shift * is_clear


def unplaced(movie: Movie, scene: Scene, lower: np.ndarray, upper: np.ndarray) -> list[str]:
    """A warning if nothing says where the frames lie in a geometry, with these corners, that is larger than they."""
    size = movie.pixel * scene.lit.shape[::-1]
    beyond = np.maximum(-lower[:2], upper[:2] - size) > 0.1 * size
    if movie.placement.origin is not None or not scene.cell.all() or not beyond.any():
        return []
    return [
        f"the frames show {size[0]:.4g} x {size[1]:.4g} um of a larger geometry, and no outline that would place them. "
        "They are taken to start at (0, 0), and D hangs on how near the walls are; state it with --origin"
    ]


def level_outside(scene: Scene, uniform: np.ndarray) -> float | None:
    """The camera's offset, from where neither the geometry nor anything else is; or else the scene's own."""
    outside = (uniform < 1e-4 * uniform.max()) & ~scene.cell
    return (
        float(np.median(ndimage.uniform_filter(scene.lit, 3)[outside]))
        if outside.mean() > 0.02
        else scene.offset
    )
