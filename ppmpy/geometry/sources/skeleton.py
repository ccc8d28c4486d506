"""The space around a traced skeleton, such as a neuron's."""

from collections.abc import Sequence
from math import pi
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ppmpy.geometry.components import component_roots
from ppmpy.geometry.lattice import Lattice
from ppmpy.geometry.sources.base import Measures
from ppmpy.geometry.sources.convex import balls, cones
from ppmpy.geometry.sources.solids import SolidUnion
from ppmpy.runtime.checks import positive
from ppmpy.runtime.errors import InputError
from ppmpy.runtime.mpi import Comm

if TYPE_CHECKING:
    from ppmpy.geometry.files.swc import Tree

_SLENDER, _MOST_PIECES = 32, 2**20  # radii in the length of a piece of a cone; pieces that cutting may add


class Skeleton(SolidUnion):
    """The union of the truncated cones of an SWC file, with a ball at each joint and flat tips.

    ``unit`` is that of the file in µm, if it is not as the file states. ``labels`` chooses types of point, by
    number or name; the segment to a point's parent has the point's type.
    """

    def __init__(
        self,
        path: str | PathLike[str],
        *,
        unit: float | None = None,
        labels: Sequence[int | str] | int | str | None = None,
    ) -> None:
        from ppmpy.geometry.files.contents import choose
        from ppmpy.geometry.files.surfaces import no_unit
        from ppmpy.geometry.files.swc import SOMA, read_swc

        path = Path(path)
        tree = read_swc(path)
        if (unit := tree.unit if unit is None else unit) is None:
            raise no_unit(path)
        known, soma = tree.labels, tree.types == SOMA
        chosen = np.isin(tree.types, [known[at].number for at in choose(labels, known, path)])
        points, radii = (one * positive("the unit, in um,", unit) for one in _round_somas(tree, soma))

        ends = np.c_[tree.parents, np.arange(len(points))]
        widths = radii[ends]
        # A branch leaves the soma with its own radius, and belongs to it, whichever of the two is the parent.
        leaving = soma[ends[:, 0]] != soma[ends[:, 1]]
        widths[leaving] = widths[leaving][~soma[ends[leaving]], None]
        taken = np.where(leaving & soma, chosen[tree.parents], chosen)
        ends, widths = ends[taken], widths[taken]
        lengths = np.linalg.norm(points[ends[:, 1]] - points[ends[:, 0]], axis=1)
        long = lengths > 1e-6 * widths.max(axis=1)
        place = component_roots(len(points), [(ends[~long, 0], ends[~long, 1])])
        if bare := np.count_nonzero(long & ~widths.any(axis=1)):
            self.warnings.append(f"{path.name}: {bare:,} segments have the radius 0, and are left out")
        long &= widths.any(axis=1)
        in_soma = soma[ends[long]].all(axis=1)
        ends, widths, lengths = place[ends[long]], widths[long], lengths[long]

        # A ball as wide as the widest cone closes each joint. A point alone, such as a soma, is a ball too.
        joint, alone = np.zeros((2, len(points)))
        stacked = np.isin(np.arange(len(points)), ends[in_soma])
        # The cones of a soma are short and wide, and balls between them would swell it.
        np.maximum.at(
            joint, ends, np.where(in_soma[:, None], np.minimum(widths, lengths[:, None] / 2), widths)
        )
        count = np.bincount(ends.ravel(), minlength=len(points))
        np.maximum.at(alone, place, radii * (chosen & ~stacked[place] & (soma | (count[place] == 0))))
        ball = np.maximum(joint * (count > 1), alone)
        if not len(ends) and not ball.any():
            raise InputError(f"the SWC skeleton {path} has no radius above 0; give its points their sizes")

        segment, pieces = _cut(np.concatenate([points[ends], widths[:, :, None]], axis=2), lengths)
        super().__init__(
            cones(pieces[:, :, :3], pieces[:, :, 3]),
            balls(points[ball > 0], ball[ball > 0]),
        )
        trees = component_roots(len(points), [(ends[:, 0], ends[:, 1])])
        self._trees = np.r_[trees[ends[segment, 0]], trees[ball > 0]]
        # Typical branches are resolved well, and the thinnest just enough to stay in one piece.
        sizes = np.r_[widths.mean(axis=1), alone[alone > 0]]
        self._thinnest = np.r_[sizes, ball[ball > 0]].min()
        self._finest = min(np.median(sizes), 2.5 * self._thinnest)
        one, other = widths.T
        #: Sums over the cones and lone balls, with overlaps counted twice and without the tips' discs.
        self.rough_volume = pi / 3 * float(lengths @ (one**2 + one * other + other**2) + 4 * (alone**3).sum())
        self.rough_area = pi * float(np.hypot(lengths, one - other) @ (one + other) + 4 * (alone**2).sum())
        self._summary = f"{len(ends):,} segments, {lengths.sum():.6g} um long in all"

    def measure(self, comm: Comm, lattice: Lattice) -> Measures:
        from ppmpy.geometry.sources.nearest import meeting_boxes

        note = (
            f"its thinnest branch, of radius {1e3 * self._thinnest:.3g} nm, may be closed to molecules and lack "
            f"its membrane; use a spacing below {6e3 * self._thinnest:.3g} nm, or raise that radius"
        )
        if lattice.spacing.max() > 6 * self._thinnest and note not in self.warnings:
            self.warnings.append(note)
        count = len(np.unique(self._trees))
        # Trees that come close may be one body or two.
        known = count == 1 or not len(meeting_boxes(self._solids.bounds, self._trees))
        return Measures(self.rough_volume, self.rough_area, exact_area=False, bodies=count if known else None)

    def describe(self) -> list[str]:
        return [self._summary]


def _round_somas(tree: "Tree", soma: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The points and radii, with each soma of three points, or given by its outline, drawn into one ball."""
    points, radii = tree.points.copy(), tree.radii.copy()
    rows = np.flatnonzero(soma & soma[tree.parents])
    group = component_roots(len(points), [(rows, tree.parents[rows])])
    for root in np.flatnonzero(np.bincount(group) > 2):
        rows = np.flatnonzero(group == root)
        own, centre = points[rows], points[rows].mean(axis=0)
        reach, radius = np.linalg.norm(own - centre, axis=1), radii[rows].max()
        length = np.linalg.norm(own - points[tree.parents[rows]], axis=1)[soma[tree.parents[rows]]].sum()
        alike = len(rows) == 3 and np.allclose(radii[rows], radius, rtol=0.02, atol=0)
        if alike and np.allclose(np.sort(reach), [0, radius, radius], rtol=0, atol=0.02 * radius):
            points[rows] = own[reach.argmin()]
        elif reach.min() > max(radius, reach.max() / 4) and np.linalg.norm(own[0] - own[-1]) < 0.4 * length:
            points[rows], radii[rows] = (
                centre,
                reach.mean(),
            )  # The line goes round its centre, and comes back.
    return points, radii


def _cut(ends: np.ndarray, lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Cut cones (n, 2, 4), as x, y, z and radius, into pieces whose boxes hold little else; and whose each is.

    The pieces overlap, so that no wall is found between them.
    """
    wanted = lengths / (_SLENDER * ends[:, :, 3].max(axis=1))
    counts = np.ceil(wanted / max(wanted.sum() / _MOST_PIECES, 1)).astype(int)
    cone = np.repeat(np.arange(len(ends)), counts)
    number = np.arange(len(cone)) - (counts.cumsum() - counts)[cone]
    along = ((number[:, None] + np.array([-0.1, 1.1])) / counts[cone, None]).clip(0, 1)[:, :, None]
    return cone, (1 - along) * ends[cone, :1] + along * ends[cone, 1:]
