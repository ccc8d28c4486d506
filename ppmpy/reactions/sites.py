"""Where reactions take place: inside particles, or on patches of wall between them."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ppmpy.geometry.membrane.contact import Contact
from ppmpy.runtime.jit import jit
from ppmpy.runtime.mpi import allreduce
from ppmpy.runtime.route import Route


class Coupling:
    """Ties the patches ``chosen`` among a contact's to their particles, with only those sent for. Collective.

    ``sizes`` are the volumes or areas of this rank's particles.

    Attributes:
        rows: This rank's particles, once for each patch of any rank that touches them.
    """

    def __init__(self, contact: Contact, chosen: np.ndarray, sizes: np.ndarray) -> None:
        self.sizes, comm, self._patches = sizes, contact.ghosts.comm, len(chosen)
        touches = contact.rows[chosen] >= 0
        #: The patches that touch a particle. The others read 0 and give nothing.
        self._touching = slice(None) if touches.all() else np.flatnonzero(touches)
        ranks, rows = (
            contact.read(own)[chosen] for own in (np.full(len(sizes), comm.rank), np.arange(len(sizes)))
        )
        remote = allreduce(comm, np.count_nonzero(ranks[self._touching] != comm.rank))
        self._route = Route(comm, ranks[self._touching]) if remote else None
        self.rows = self.to_particles(rows.astype(np.int32))

    def to_particles(self, values: np.ndarray) -> np.ndarray:
        """From one value per patch to one per entry of ``rows``. Collective."""
        return values[self._touching] if self._route is None else self._route.send(values[self._touching])

    def to_patches(self, values: np.ndarray) -> np.ndarray:
        """The way back. Collective."""
        if self._route is not None:
            answers, values = self._route.send_back(values), np.empty(len(self._route.order), values.dtype)
            values[self._route.order] = answers
        if len(values) == self._patches:
            return values
        result = np.zeros(self._patches, values.dtype)
        result[self._touching] = values
        return result

    def gather(self, values: np.ndarray) -> np.ndarray:
        """For each patch, the value of its particle. Collective."""
        return self.to_patches(values.take(self.rows))

    def deposit(self, amounts: np.ndarray, out: np.ndarray) -> None:
        """Add each patch's amount to the concentration of its particle. Collective."""
        _deposit(self.rows, self.to_particles(amounts), self.sizes, out)

    def crowding(self, areas: np.ndarray) -> np.ndarray:
        """For each patch, the area of all patches on its particle over that particle's size. Collective."""
        total = np.zeros(len(self.sizes))
        self.deposit(areas, total)
        return self.gather(total)


class Sites(NamedTuple):
    """This rank's sites.

    Attributes:
        ids: The same on any rank count.
        sizes: The volumes or areas that the rates are counted per.
        couplings: On a wall, the coupling for each species. Empty where the sites are the species' particles.
        variables: For each site, the variables of the rates that are neither ``t`` nor a concentration.
    """

    ids: np.ndarray
    x: np.ndarray
    sizes: np.ndarray
    couplings: Mapping[str, Coupling]
    variables: Mapping[str, np.ndarray]


@jit
def _deposit(rows: np.ndarray, amounts: np.ndarray, sizes: np.ndarray, out: np.ndarray) -> None:
    for k in range(len(rows)):
        out[rows[k]] += amounts[k] / sizes[rows[k]]
