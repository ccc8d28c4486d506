"""Ghost nodes between ranks and across periodic edges, by PETSc's DMDA."""

from math import prod
from typing import Any

import numpy as np

from ppmpy.mesh.layout import GHOSTS, Layout
from ppmpy.mesh.petsc import check_indices, load, viewing
from ppmpy.runtime.mpi import MPI, Comm
from ppmpy.runtime.timers import timers

_GROUPS = MPI.Comm.Create_keyval()


class Halo:
    """The DMDAs of a layout, one per number of components. Every method is collective."""

    def __init__(self, layout: Layout, periodic: np.ndarray) -> None:
        self.petsc = load(layout.comm)
        self.layout, self._periodic = layout, periodic
        self.padded = tuple(n + 2 * GHOSTS for n in layout.block)
        self._plans: dict[int, tuple[Any, Any, Any]] = {}
        check_indices(self.petsc, prod(layout.shape), "mesh nodes")

    def dm(self, components: int) -> Any:
        """The DMDA, or None on a rank that owns nothing. Its axes are reversed: it has the first fastest."""
        plan = self._plan(components)
        return plan and plan[0]

    def get(self, values: np.ndarray) -> np.ndarray:
        """``values`` with ghost layers around them; those beyond a wall are zero."""
        extra = values.shape[len(self.padded) :]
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
