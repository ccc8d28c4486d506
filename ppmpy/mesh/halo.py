"""Ghost nodes between ranks and across periodic edges, by PETSc's DMDA; other widths than its own by a route."""

from math import prod
from typing import Any

import numpy as np

from ppmpy.mesh.layout import GHOSTS, Layout
from ppmpy.mesh.petsc import check_indices, load, viewing
from ppmpy.runtime.mpi import MPI, Comm
from ppmpy.runtime.route import Route
from ppmpy.runtime.timers import timers

_GROUPS = MPI.Comm.Create_keyval()


class Halo:
    """The DMDAs of a layout, one per number of components. Every method is collective."""

    def __init__(self, layout: Layout, periodic: np.ndarray) -> None:
        self.petsc = load(layout.comm)
        self.layout, self._periodic = layout, periodic
        self.padded = tuple(n + 2 * GHOSTS for n in layout.block)
        self._plans: dict[int, tuple[Any, Any, Any]] = {}
        self._routes: dict[int, tuple[Route, np.ndarray]] = {}
        check_indices(self.petsc, prod(layout.shape), "mesh nodes")

    def dm(self, components: int) -> Any:
        """The DMDA, or None on a rank that owns nothing. Its axes are reversed: it has the first fastest."""
        plan = self._plan(components)
        return plan and plan[0]

    def get(self, values: np.ndarray, width: int = GHOSTS) -> np.ndarray:
        """``values`` with ghost layers around them; those beyond a wall are zero."""
        extra, block = values.shape[len(self.padded) :], self.layout.block
        if width != GHOSTS:
            if width not in self._routes:
                self._routes[width] = self._route(width)
            route, places = self._routes[width]
            padded = np.zeros((*(n + 2 * width for n in block), *extra))
            padded[tuple(slice(width, width + n) for n in block)] = values
            padded.reshape(-1, *extra)[places] = route.send(values.reshape(-1, *extra))
            return padded
        padded = np.zeros(self.padded + extra)
        if plan := self._plan(prod(extra)):
            with timers("messages"), viewing(plan[1], values) as owned, viewing(plan[2], padded) as local:
                plan[0].globalToLocal(owned, local)
        return padded

    def put(self, padded: np.ndarray) -> np.ndarray:
        """The transpose of ``get``: the owned values, with all their ghosts added to them."""
        extra = padded.shape[len(self.padded) :]
        values = np.zeros(self.layout.block + extra)
        if plan := self._plan(prod(extra)):
            with timers("messages"), viewing(plan[1], values) as owned, viewing(plan[2], padded) as local:
                plan[0].localToGlobal(local, owned, addv=True)
        return values

    def _route(self, width: int) -> tuple[Route, np.ndarray]:
        """The route that brings ghosts of another width, and their flat places in the padded block.

        A DMDA's ghosts cannot be wider than its thinnest block, whereas these come from any rank.
        """
        layout, along = self.layout, []
        needed = np.full([n + 2 * width for n in layout.block], not layout.idle)
        needed[tuple(slice(width, width + n) for n in layout.block)] = False
        for axis, (first, n, size) in enumerate(zip(layout.offset, layout.block, layout.shape, strict=True)):
            index = np.arange(first - width, first + n + width)
            if not self._periodic[axis]:
                np.moveaxis(needed, axis, 0)[(index < 0) | (index >= size)] = False
            along.append(index % size)
        nodes = [index[places] for index, places in zip(along, np.nonzero(needed), strict=True)]
        parts = [layout.part(axis, index) for axis, index in enumerate(nodes)]
        requests = Route(layout.comm, np.asarray(np.ravel_multi_index(parts, layout.parts)))
        asked = requests.send(np.column_stack(nodes)) - layout.offset
        rows = asked @ [prod(layout.block[axis + 1 :]) for axis in range(len(nodes))]
        return Route(layout.comm, requests.sources, rows), np.flatnonzero(needed)[requests.order]

    def _plan(self, components: int) -> tuple[Any, Any, Any] | None:
        petsc, layout = self.petsc, self.layout
        check_indices(petsc, components * prod(layout.shape), "mesh values")
        if layout.idle:
            return None
        if components not in self._plans:
            comm = _first_ranks(layout.comm, prod(layout.parts))
            petsc.garbage_cleanup(comm)
            dm = petsc.DMDA().create(
                dof=components,
                sizes=layout.shape[::-1],
                ownership_ranges=[np.diff(along).tolist() for along in layout.cuts[::-1]],
                boundary_type=["periodic" if wraps else "ghosted" for wraps in self._periodic[::-1]],
                stencil_type="box",
                stencil_width=GHOSTS,
                comm=comm,
            )
            self._plans[components] = dm, dm.createGlobalVec(), dm.createLocalVec()
        return self._plans[components]


def _first_ranks(comm: Comm, count: int) -> Comm:
    """A communicator of the ranks that own nodes, since a DMDA has no empty blocks. Kept with ``comm``."""
    if count == comm.size:
        return comm
    if comm.Get_attr(_GROUPS) is None:
        comm.Set_attr(_GROUPS, {})
    groups: Any = comm.Get_attr(_GROUPS)
    if count not in groups:
        groups[count] = comm.Create_group(comm.group.Incl(range(count)))
    return groups[count]
