"""The particles that a rank works on: those in its subdomains, and the ghosts in the layers around them."""

import numpy as np

from ppmpy.domain import Topology
from ppmpy.domain.layers import Layers, placements
from ppmpy.runtime.jit import jit
from ppmpy.runtime.mpi import collective
from ppmpy.runtime.route import Route


class Halo:
    """A plan that lays particles out in slots, one for each image in or near each subdomain. Collective.

    A particle crosses to a rank once, and its images are made there. It need not be with its owner, nor
    inside a periodic box, so the plan is also right before a migration, though it then sends more.

    Attributes:
        sources: For each slot, its row among the owned particles followed by those received.
        subdomains: For each slot, its subdomain, counted among this rank's.
        images: For each slot, the code of its image.
        wrapped: The positions of the sources when the plan was made, inside the box.
    """

    def __init__(self, topology: Topology, x: np.ndarray, ids: np.ndarray | None, layers: Layers) -> None:
        comm, box, mine = topology.comm, topology.box, topology.ranks == topology.comm.rank
        wrapped = x.copy()
        with collective(comm):
            self._offset = wrapped - x if box.confine(wrapped, ids) else None
        others = np.where(mine, -1, topology.ranks)
        rows, ranks, _ = placements(
            topology.cuts, others, wrapped[:0] if mine.all() else wrapped, layers, once=True
        )
        self._route = Route(comm, ranks, rows)
        self._layers = layers
        self._owned = len(x)
        self._closed = sum(3 << 2 * int(axis) for axis in np.flatnonzero(~box.periodic))
        self.wrapped = np.concatenate([wrapped, self._route.send(wrapped)])
        numbers = np.where(mine, mine.cumsum() - 1, -1).astype(np.int32)
        self.sources, self.subdomains, self.images = placements(topology.cuts, numbers, self.wrapped, layers)

    def __len__(self) -> int:
        return len(self.sources)

    @property
    def mirrored(self) -> np.ndarray:
        """Whether each slot holds a mirror image."""
        return self.images & self._closed != 0

    def sort(self, order: np.ndarray) -> None:
        """Put the slots in their final order, and drop ``subdomains`` and ``wrapped``, which only served to sort."""
        self.sources, self.images = self.sources[order], self.images[order]
        del self.subdomains, self.wrapped

    def get(self, values: np.ndarray) -> np.ndarray:
        """The value in each slot, given those of the owned particles. Collective."""
        received = self._route.send(values)
        return (np.concatenate([values, received]) if len(received) else values).take(self.sources, axis=0)

    def positions(self, x: np.ndarray) -> np.ndarray:
        """As ``get``, with each image at its place. Collective."""
        x = np.ascontiguousarray(x) if self._offset is None else x + self._offset
        layers = self._layers
        return _positions(x, self._route.send(x), self.sources, self.images, layers.sign, layers.shift)

    def put(self, slots: np.ndarray, values: np.ndarray) -> None:
        """Add the slots to their owners' ``values``. What mirror images hold is dropped. Collective."""
        width = int(np.prod(values.shape[1:]))
        slots = np.ascontiguousarray(slots).reshape(-1, width)
        direct = values.flags.c_contiguous and values.dtype == slots.dtype
        owned = values.reshape(-1, width) if direct else np.zeros((self._owned, width), slots.dtype)
        ghosts = np.zeros((self._route.received, width), slots.dtype)
        _add_rows(slots, self.sources, self.images, self._closed, owned, ghosts)
        _add_rows(self._route.send_back(ghosts), self._route.rows, self.images, 0, owned, ghosts)
        if not direct:
            values += owned.reshape(values.shape).astype(values.dtype)


@jit
def _positions(
    owned: np.ndarray,
    ghosts: np.ndarray,
    sources: np.ndarray,
    images: np.ndarray,
    sign: np.ndarray,
    shift: np.ndarray,
) -> np.ndarray:
    x = np.empty((len(sources), owned.shape[1]))
    for axis in range(owned.shape[1]):
        for slot in range(len(sources)):
            row, place = sources[slot], images[slot] >> 2 * axis & 3
            value = owned[row, axis] if row < len(owned) else ghosts[row - len(owned), axis]
            x[slot, axis] = sign[place, axis] * value + shift[place, axis] if place else value
    return x


@jit
def _add_rows(
    values: np.ndarray, rows: np.ndarray, images: np.ndarray, drop: int, owned: np.ndarray, ghosts: np.ndarray
) -> None:
    for column in range(values.shape[1]):
        for k in range(len(rows)):
            if drop and images[k] & drop:
                continue
            if rows[k] < len(owned):
                owned[rows[k], column] += values[k, column]
            else:
                ghosts[rows[k] - len(owned), column] += values[k, column]
