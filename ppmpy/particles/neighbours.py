"""Verlet lists with their ghosts: built from cell lists, and kept for as long as they hold."""

import warnings
import weakref
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ppmpy.particles import cells
from ppmpy.particles.bonds import Angles, Bonds
from ppmpy.particles.exclusions import exclusions, without_bonded
from ppmpy.particles.kernels import PairKernel
from ppmpy.particles.links import gathered
from ppmpy.particles.lists import PairLists, check_reach, largest_of_ranks
from ppmpy.particles.pair_pass import PairPass
from ppmpy.particles.pair_state import PairState
from ppmpy.particles.particles import Particles
from ppmpy.particles.reflections import Reflections, Reflects
from ppmpy.particles.rows import Rows
from ppmpy.runtime import checking
from ppmpy.runtime.checks import not_negative, one_of
from ppmpy.runtime.errors import InputError, refer
from ppmpy.runtime.jit import jit, sifting
from ppmpy.runtime.mpi import MPI, allreduce, collective
from ppmpy.runtime.timers import timers

_SCHEMES = {"diagonal": cells.DIAGONAL, "half-shell": cells.HALF_SHELL, "one-sided": cells.ONE_SIDED}
_RULES = {"mean": sifting.MEAN, "max": sifting.LARGER}


class Neighbours(PairLists):
    """The pairs of particles closer than ``cutoff``. Collective, as is every method.

    The lists reach ``skin`` further, and are rebuilt when next used once a particle has moved half of that,
    or the set, its box, the cutoff or the skin has changed. Only ``update`` and ``rebuild`` migrate; nothing else
    disturbs the particles' order.

    Args:
        cutoff: A number, or the name of a property that gives each particle its own.
        other: A second set, on any topology of the same box. Pairs are then (p, q) with q from this one.
        scheme: "diagonal" lists each pair once, with ghosts past the upper faces only; "half-shell" once,
            with ghosts past all faces but one; "one-sided" lists it for both particles. Between two sets,
            each pair is listed once, with ghosts of ``other`` past all faces.
        automatic: False leaves it to the caller to ``rebuild`` before pairs are missed.
        mirrors: Whether particles also meet mirror images at the closed walls: one flag, or a dict by wall.
        reflects: The vector properties that those images reflect, or a dict that gives each property the kind
            "vector", "axial" or "odd". Others are copied.
        combine: Whether a pair's cutoff is the "mean" or the "max" of its particles' own.
        state: For each value that belongs to a pair, what it is when the pair comes within the cutoff.
        exclude: ``Bonds`` whose two particles, or ``Angles`` whose two ends, are not neighbours; or a list of those.

    Attributes:
        builds: How often the lists have been built.
        adjusted: Whether the cutoff or the skin has been set since the lists were made.
        halos, lists: For operators that keep a weight for each pair; see ``PairLists``.
    """

    def __init__(
        self,
        particles: Particles,
        cutoff: float | str,
        *,
        skin: float = 0.0,
        other: Particles | None = None,
        scheme: str = "diagonal",
        automatic: bool = True,
        mirrors: bool | Mapping[str, bool] = False,
        reflects: Reflects = (),
        combine: str = "mean",
        state: Mapping[str, ArrayLike] | None = None,
        exclude: Bonds | Angles | Sequence[Bonds | Angles] = (),
    ) -> None:
        one_of("scheme", scheme, _SCHEMES)
        self._combine = one_of("way to combine cutoffs", combine, _RULES)
        self._sets = [particles] if other is None or other is particles else [particles, other]
        listing = _SCHEMES[scheme] if len(self._sets) == 1 else cells.BETWEEN
        super().__init__(particles.topology.box, listing, mirrors)
        self.particles, self._automatic = particles, automatic
        self._reflections = Reflections(reflects)
        if self._reflections.kinds and not self.mirrors.any():
            raise InputError("reflects= needs mirror images; pass mirrors=True, in a box with a closed wall")
        if state and (self.mirrors.any() or listing == cells.ONE_SIDED):
            raise InputError(
                'a pair with a state must be listed once, so not with mirrors or scheme="one-sided"'
            )
        self._state = PairState(particles, state, len(self._sets) > 1) if state else None
        self._excluded = exclusions(exclude, self._sets)
        self._set_reach(cutoff, skin)
        self.builds, self.adjusted = 0, False
        self._handed_out = 1  # the build whose layout the caller last saw
        self._paired = 0  # the build whose pairs the caller last saw, if any
        self._pairs_out: list[weakref.ref[np.ndarray]] = []
        self._build()

    @property
    def cutoff(self) -> Any:
        """It may be set, on all ranks alike, as may ``skin``."""
        return self._cutoff

    @cutoff.setter
    def cutoff(self, cutoff: float | str) -> None:
        self._set_reach(cutoff, self._skin)

    @property
    def skin(self) -> float:
        return self._skin

    @skin.setter
    def skin(self, skin: float) -> None:
        self._set_reach(self._cutoff, skin)

    @property
    def ghosts(self) -> np.ndarray:
        """For each row that ``get`` returns, of the second set if there is one, whether it is outside its subdomain."""
        return self._rows(-1).arranged(np.ones(len(self._origins[-1]), bool), self.outside)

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
        PairKernel.require(kernel)
        bound = kernel.bind(parameters)
        self.refresh()
        if self._state and kernel.keeps and not (self._followed and self._state.is_current()):
            self._follow_pairs(self._state)
        reach = self._largest, self._own_cutoffs()
        plan = kernel, self, self._sets, *reach, self._reflections, self._state
        self.particles.state_passes += bool(kernel.keeps)
        try:
            return PairPass(*plan).run(bound)
        except InputError as error:
            if not kernel.open_its_shares(error):
                raise
            objection = str(error)
        try:
            total = PairPass(*plan).run(bound)
        except InputError:
            kernel.open_shares = False
            raise
        if "adds=" in objection:
            warnings.warn(
                f"{kernel.title} assigns to or reads what it lists in adds=. That is one pair's share, which starts "
                "at 0 and is added to the property; use only += and -= to say so",
                stacklevel=2,
            )
        return total

    def gather(self, name: str) -> np.ndarray | None:
        """A part of the ``state``, or ``"ids"``, of the pairs whose state is not the first one.

        They are in the order of their ids, on rank 0; other ranks get None.
        """
        if self._state is None:
            raise InputError("these pairs have no state; pass state= when the Neighbours are made")
        refer("the pairs", "state", name, ["ids", *self._state.start])
        return gathered(self.particles.comm, self._state.table().kept(), name)

    def pairs(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """This rank's pairs: rows i and j in the arrays that ``get`` returns, and x_j - x_i."""
        self.refresh()
        i, j, dx = self.close_pairs([one.x for one in self._sets], self._largest, self._own_cutoffs())
        i, j = self._rows(0).of_slots[i], self._rows(-1).of_slots[j]
        self._pairs_out = [weakref.ref(i), weakref.ref(j)]
        self._handed_out = self._paired = self.builds
        return i, j, dx

    def get(self, name: str, *, other: bool = False) -> np.ndarray:
        """Ghost get: a property of the owned particles, in their order, and then of the ghosts.

        With ``other`` it is that of the second set. Positions are those of the images.
        """
        self.refresh()
        self._handed_out = self.builds
        particles, halo, rows = self._sets[-other], self.halos[-other], self._rows(-other)
        particles.agree_on_properties(f"get({name!r})")
        values = particles[name]
        if name == "x":
            return rows.arranged(halo.wrap(values), halo.positions(values))
        return rows.arranged(
            values, self._reflections.applied(particles.topology.box, halo, name, halo.get(values))
        )

    def put(self, name: str, values: ArrayLike, *, other: bool = False) -> None:
        """Ghost put: add ``values``, laid out as ``get`` returns them, to a property of their owners."""
        particles, rows, values = self._sets[-other], self._rows(-other), np.asarray(values)
        particles.agree_on_properties(f"put({name!r})")
        owned, shape = particles[name], (rows.count, *particles[name].shape[1:])
        misfit = values.shape != shape or (
            values.size and not np.can_cast(values.dtype, owned.dtype, "same_kind")
        )
        old_pairs = self._paired not in (0, self.builds)
        stale = (
            self._changed() or self._handed_out != self.builds or (old_pairs and bool(self._pairs_in_use()))
        )
        stale, misfit = allreduce(particles.comm, [int(stale), int(misfit)], MPI.MAX)
        if stale:
            raise InputError(
                "the particles have changed since their ghosts or their pairs were fetched; call pairs() and "
                f"get({name!r}) again after every move"
            )
        if misfit:
            raise InputError(
                f"the values to put must have the type and, on each rank, the shape of get({name!r})"
            )
        if old_pairs:  # the caller has let go of their rows, but may have kept a copy
            warnings.warn(
                "the lists have been rebuilt since pairs() was called; rows from before do not fit these arrays",
                stacklevel=2,
            )
        values = values.astype(owned.dtype)
        further = values[rows.of_slots]
        further[rows.of_slots < len(owned)] = 0
        owned += values[: len(owned)]
        self.halos[-other].put(further, owned)

    def set_state(self, state: Mapping[str, Any]) -> None:
        """Take up the cutoff and the skin from the checkpoint of a solver."""
        self._set_reach(*state["$item reach"])

    def _set_reach(self, cutoff: float | str, skin: float) -> None:
        if not isinstance(cutoff, str):
            check_reach(self.particles.topology.box, cutoff, skin, self.mirrors)
        self._cutoff = cutoff if isinstance(cutoff, str) else float(cutoff)
        self._skin, self.adjusted = not_negative("the skin", skin), True

    def _own_cutoffs(self) -> list[np.ndarray]:
        """For each set, the owned particles' cutoffs; nothing where all share one."""
        named = isinstance(self._cutoff, str)
        return [np.require(one[str(self._cutoff)], float, ["C", "W"]) for one in self._sets] if named else []

    def _pairs_in_use(self) -> list[np.ndarray]:
        """The rows that ``pairs`` last gave, if the caller still holds them."""
        return [rows for held in self._pairs_out if (rows := held()) is not None]

    def _rows(self, k: int) -> Rows:
        k %= len(self._sets)
        if k not in self._layouts:
            self._layouts[k] = Rows(self.halos[k], len(self._origins[k]))
        return self._layouts[k]

    def _changed(self) -> bool:
        return self._built_for != self._basis()

    def _basis(self) -> list[Any]:
        """All that the lists rest on, but for the positions."""
        return [self._cutoff, self._skin, *(one.revision for one in [*self._sets, *self._excluded])]

    def _expired(self) -> bool:
        if isinstance(self._cutoff, str):
            for particles in self._sets:
                particles.agree_on_properties()
        expired, slack = self._changed(), self._skin / 2
        for k, (particles, origin) in enumerate(zip(self._sets, self._origins, strict=True)):
            if expired:
                break
            slacks: Any = slack
            if self._first_cutoffs:  # a cutoff that grows uses up the skin as a move does
                growth = self._own_cutoffs()[k] - self._first_cutoffs[k]
                slacks = slack - np.maximum(growth, 0) * (0.5 if self.rule == sifting.MEAN else 1.0)
                expired = not ((slacks >= 0) & (self._own_cutoffs()[k] >= 0)).all()
            limits = np.array(slacks**2 if self._automatic else 1e300, ndmin=1)
            expired = expired or _moved_too_far(
                np.ascontiguousarray(particles.x), origin, limits, *self._walls
            )
        return bool(allreduce(self.particles.comm, int(expired), MPI.MAX))

    def _build(self) -> None:
        topology, box = self.particles.topology, self.particles.topology.box
        topology.require_same_space(self._sets[-1].topology)
        self._built_for: list[Any] = []  # so that a build that fails is tried again
        self._skin = largest_of_ranks(topology.comm, "skin", self._skin)
        if not isinstance(self._cutoff, str):
            self._cutoff = largest_of_ranks(topology.comm, "cutoff", self._cutoff)
        if self._reflections.kinds:
            self._sets[-1].agree_on_properties()
        for name in self._reflections.kinds:
            self._reflections.check(box, name, self._sets[-1][name])
        self._largest = self._largest_cutoff() if isinstance(self._cutoff, str) else self._cutoff
        self.rule = _RULES[self._combine] if isinstance(self._cutoff, str) else sifting.FIXED
        if self._state and self._largest + self._skin > box.lengths[box.periodic].min(initial=np.inf) / 2:
            raise InputError(
                f"where pairs have a state, the cutoff and the skin must fit twice into the periodic {box}"
            )
        self._first_cutoffs = [values.copy() for values in self._own_cutoffs()]
        sets = [(particles.x, particles.ids) for particles in self._sets]
        self.search(topology, sets, self._largest, self._skin, self._first_cutoffs)
        if self._excluded:
            self.lists = without_bonded(self.lists, self.halos[0], self.particles, self._excluded)
        self._origins = [particles.x.copy() for particles in self._sets]
        self._built_for = self._basis()
        closed = np.where(box.periodic, [[-np.inf], [np.inf]], [box.lower, box.upper])
        self._walls = tuple(closed[0].tolist()), tuple(closed[1].tolist())
        self._layouts: dict[int, Rows] = {}
        for rows in self._pairs_in_use() if checking.ENABLED else ():
            rows[...] = np.iinfo(np.int64).max  # so that any further use of them fails
        self._followed = False
        self.builds += 1

    def _largest_cutoff(self) -> float:
        """The largest that any pair can have, once each particle's own is known to be sound."""
        for particles in self._sets:
            particles.agree_on_properties()
        with collective(self.particles.comm):
            for particles, values in zip(self._sets, self._own_cutoffs(), strict=True):
                if values.ndim > 1:
                    raise InputError(f"the cutoff {self._cutoff!r} must be one number for each particle")
                if (bad := ~(np.isfinite(values) & (values >= 0))).any():
                    raise InputError(
                        f"particle {particles.ids[bad][0]} needs a finite cutoff {self._cutoff!r} that is not "
                        f"negative, not {values[bad][0]}"
                    )
        tops = allreduce(
            self.particles.comm, [values.max(initial=0) for values in self._own_cutoffs()], MPI.MAX
        )
        largest = tops.mean() if self._combine == "mean" else tops.max()
        return max(float(largest), 1e-9 * self.particles.topology.box.lengths.min())

    def _follow_pairs(self, state: PairState) -> None:
        """Give each listed pair its state. Within one set the lower id comes first, so that the state has one sign."""
        with timers("neighbour lists"):
            ids = [halo.get(particles.ids) for halo, particles in zip(self.halos, self._sets, strict=True)]
            if len(ids) == 1:
                self.lists = _lower_id_first(self.lists, self.owners(), ids[0])
            state.follow(_pair_ids(self.owners(), self.lists.partners, ids[0], ids[-1]))
        self._followed = True


@jit
def _lower_id_first(lists: cells.Lists, owners: np.ndarray, ids: np.ndarray) -> cells.Lists:
    firsts, seconds = np.empty(len(owners), np.uint32), np.empty(len(owners), np.uint32)
    for k, (i, j) in enumerate(zip(owners, lists.partners)):  # noqa: B905
        turned = ids[i] > ids[j]
        firsts[k], seconds[k] = j if turned else i, i if turned else j
    starts, order = cells.grouped(firsts, len(ids))
    return cells.Lists(starts, seconds[order])


@jit
def _pair_ids(firsts: np.ndarray, seconds: np.ndarray, p_ids: np.ndarray, q_ids: np.ndarray) -> np.ndarray:
    ids = np.empty((len(firsts), 2), np.int64)
    for k in range(len(firsts)):
        ids[k, 0], ids[k, 1] = p_ids[firsts[k]], q_ids[seconds[k]]
    return ids


@jit
def _moved_too_far(
    x: np.ndarray, origin: np.ndarray, limits: np.ndarray, lower: tuple[float, ...], upper: tuple[float, ...]
) -> bool:
    """Whether any squared displacement is above its limit or is not finite, or a wall has been passed.

    There is one limit for all, or one for each particle.
    """
    x, origin, dimension = x.reshape(-1), origin.reshape(-1), len(lower)
    strays, each = 0, len(limits) > 1
    for p in range(len(x) // dimension):  # without a branch, so that it is vectorised
        moved = 0.0
        for axis in range(dimension):
            k = np.uint64(p * dimension + axis)
            moved += (x[k] - origin[k]) ** 2
            strays += (x[k] < lower[axis]) | (x[k] > upper[axis])
        strays += not moved <= (limits[p] if each else limits[0])
    return strays > 0
