"""Verlet lists with their ghosts: built from cell lists, and kept for as long as they hold."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ppmpy.particles import cells, kernels
from ppmpy.particles.kernels import PairKernel, Side
from ppmpy.particles.lists import PairLists
from ppmpy.particles.particles import Particles
from ppmpy.runtime.checks import one_of
from ppmpy.runtime.errors import InputError
from ppmpy.runtime.jit import jit
from ppmpy.runtime.mpi import MPI, allreduce
from ppmpy.runtime.timers import timers

_SCHEMES = {"diagonal": cells.DIAGONAL, "half-shell": cells.HALF_SHELL, "one-sided": cells.ONE_SIDED}


class Neighbours(PairLists):
    """The pairs of particles closer than ``cutoff``. Collective, as is every method.

    The lists reach ``skin`` further, and are rebuilt when next used once a particle has moved half of that,
    or the set has changed. Only ``update`` and ``rebuild`` migrate; nothing else disturbs the particles'
    order.

    Args:
        other: A second set, on any topology of the same box. Pairs are then (p, q) with q from this one.
        scheme: "diagonal" lists each pair once, with ghosts past the upper faces only; "half-shell" once,
            with ghosts past all faces but one; "one-sided" lists it for both particles. Between two sets,
            each pair is listed once, with ghosts of ``other`` past all faces.
        automatic: False leaves it to the caller to ``rebuild`` before pairs are missed.
        mirrors: Whether particles also meet mirror images at the closed walls: one flag, or a dict by wall.

    Attributes:
        builds: How often the lists have been built.
        ghosts: For each row that ``get`` returns, of the second set if there is one, whether it lies outside
            its subdomain.
        halos, lists: For operators that keep a weight for each pair; see ``PairLists``.
    """

    def __init__(
        self,
        particles: Particles,
        cutoff: float,
        *,
        skin: float = 0.0,
        other: Particles | None = None,
        scheme: str = "diagonal",
        automatic: bool = True,
        mirrors: bool | Mapping[str, bool] = False,
    ) -> None:
        box = particles.topology.box
        one_of("scheme", scheme, _SCHEMES)
        self._sets = [particles] if other is None or other is particles else [particles, other]
        particles.topology.require_same_space(self._sets[-1].topology)
        listing = _SCHEMES[scheme] if len(self._sets) == 1 else cells.BETWEEN
        super().__init__(box, cutoff, skin, listing, mirrors)
        self.particles = particles
        self._automatic = automatic
        self.builds = 0
        self._handed_out = 1  # the build whose layout the caller last saw
        self._walls = np.where(box.periodic, [[-np.inf], [np.inf]], [box.lower, box.upper])
        self._build()

    def update(self) -> bool:
        """After a move, ``rebuild`` if the lists have expired. Returns whether they had."""
        expired = self._expired()
        if expired:
            self.rebuild()
        return expired

    def rebuild(self) -> None:
        """Migrate the particles, and build the lists and the ghosts' plan anew."""
        for particles in self._sets:
            particles.migrate()
        self._build()

    def refresh(self) -> None:
        """As ``update``, but without migrating. Call it before using ``halos`` and ``lists`` directly."""
        if self._expired():
            self._build()

    def apply(self, kernel: PairKernel, /, **parameters: Any) -> float:
        """Run a ``pair_kernel`` on all pairs; returns the sum, over all ranks, of what it returns.

        What it reads is fetched for the ghosts first, and what it adds to them goes back to their owners.
        """
        if not isinstance(kernel, PairKernel):
            raise InputError(
                f"{kernel!r} is not a pair kernel; decorate it with @pair_kernel(reads=..., adds=...)"
            )
        arguments = kernel.arguments(parameters)
        self.refresh()
        sides = [self._side(kernel, k) for k in range(len(self._sets))]
        mode = kernels.AS_LISTED
        if self._scheme != cells.BETWEEN and kernel.symmetric == (self._scheme == cells.ONE_SIDED):
            mode = kernels.OWN_SHARE if kernel.symmetric else kernels.BOTH_ORDERS
        with timers("pairs"):
            total = kernel.run(mode, self.lists, self.cutoff, sides[0], sides[-1], arguments)
        for particles, halo, side in zip(self._sets, self.halos, sides, strict=True):
            for name, slots in side.adds.items():
                halo.put(slots, particles[name])
        return float(allreduce(self.particles.comm, total))

    def pairs(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """This rank's pairs: rows i and j in the arrays that ``get`` returns, and x_j - x_i."""
        self.refresh()
        self._handed_out = self.builds
        return self._close_pairs([particles.x for particles in self._sets])

    def get(self, name: str, *, other: bool = False) -> np.ndarray:
        """Ghost get: a property of the particles in this rank's subdomains and of their ghosts.

        With ``other`` it is that of the second set. Positions are those of the images.
        """
        self.refresh()
        self._handed_out = self.builds
        self._sets[-other].agree_on_properties()
        values, halo = self._sets[-other][name], self.halos[-other]
        return halo.positions(values) if name == "x" else halo.get(values)

    def put(self, name: str, values: ArrayLike, *, other: bool = False) -> None:
        """Ghost put: add ``values``, laid out as ``get`` returns them, to a property of their owners."""
        particles, halo, values = self._sets[-other], self.halos[-other], np.asarray(values)
        owned, shape = particles[name], (len(halo), *particles[name].shape[1:])
        misfit = values.shape != shape or (
            values.size and not np.can_cast(values.dtype, owned.dtype, "same_kind")
        )
        stale = self._changed() or self._handed_out != self.builds
        stale, misfit = allreduce(particles.comm, [int(stale), int(misfit)], MPI.MAX)
        if stale:
            raise InputError(
                f"the particles have changed since their ghosts were fetched; get {name!r} again"
            )
        if misfit:
            raise InputError(
                f"the values to put must have the type and, on each rank, the shape of get({name!r})"
            )
        halo.put(values.astype(owned.dtype, copy=False), owned)

    def _side(self, kernel: PairKernel, k: int) -> Side:
        particles, halo = self._sets[k], self.halos[k]
        sides = "pq" if len(self._sets) == 1 else "pq"[k]
        particles.agree_on_properties()
        reads: dict[str, np.ndarray] = {}
        adds: dict[str, np.ndarray] = {}
        for name in kernels.names(kernel.reads, sides):
            reads[name] = halo.get(
                particles[name].astype(kernels.slot_type(name, particles[name]), copy=False)
            )
        for name in kernels.names(kernel.adds, sides) if kernel.symmetric or k == 0 else ():
            values = particles[name]
            adds[name] = np.zeros((len(halo), *values.shape[1:]), kernels.slot_type(name, values))
        return Side(halo.positions(particles.x), reads, adds)

    def _changed(self) -> bool:
        return self._revisions != [particles.revision for particles in self._sets]

    def _expired(self) -> bool:
        expired = self._changed()
        for particles, origin in zip(self._sets, self._origins, strict=True):
            limit = (self.skin / 2) ** 2 if self._automatic else np.inf
            expired = expired or _moved_too_far(particles.x, origin, limit, *self._walls)
        return bool(allreduce(self.particles.comm, int(expired), MPI.MAX))

    def _build(self) -> None:
        self._search(self.particles.topology, [(particles.x, particles.ids) for particles in self._sets])
        self._origins = [particles.x.copy() for particles in self._sets]
        self._revisions = [particles.revision for particles in self._sets]
        self.builds += 1


@jit
def _moved_too_far(
    x: np.ndarray, origin: np.ndarray, limit: float, lower: np.ndarray, upper: np.ndarray
) -> bool:
    """Whether any squared displacement is above the limit or is not finite, or a wall has been passed."""
    limit = min(limit, 1e300)
    for p in range(len(x)):
        moved = 0.0
        for axis in range(x.shape[1]):
            moved += (x[p, axis] - origin[p, axis]) ** 2
            if not lower[axis] <= x[p, axis] <= upper[axis]:
                return True
        if not moved <= limit:
            return True
    return False
