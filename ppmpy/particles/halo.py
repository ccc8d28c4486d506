"""The particles that a rank works on: those in its subdomains, and the ghosts in the layers around them."""

import numpy as np

from ppmpy.domain import Topology
from ppmpy.domain.layers import Layers, placements
from ppmpy.particles.slots import Slots
from ppmpy.runtime.jit import jit
from ppmpy.runtime.jit.batches import padded
from ppmpy.runtime.mpi import collective
from ppmpy.runtime.route import Route


class Halo(Slots):
    """A plan that lays particles out in slots, one for each image in or near each subdomain. Collective.

    A particle crosses to a rank once, and its images are made there. It need not be with its owner, nor
    inside a periodic box, so the plan is also right before a migration, though it then sends more.

    Attributes:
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
        route = Route(comm, ranks, rows)
        self._layers = layers
        self._closed = sum(3 << 2 * int(axis) for axis in np.flatnonzero(~box.periodic))
        self.wrapped = np.concatenate([wrapped, route.send(wrapped)])
        numbers = np.where(mine, mine.cumsum() - 1, -1).astype(np.int32)
        sources, self.subdomains, self.images = placements(topology.cuts, numbers, self.wrapped, layers)
        super().__init__(route, sources, self.images & self._closed != 0)

    def sort(self, order: np.ndarray) -> None:
        """Put the slots in their final order, and drop ``subdomains`` and ``wrapped``, which only served to sort."""
        self.sources, self.images = self.sources[order], self.images[order]
        self.mirrored = self.images & self._closed != 0
        del self.subdomains, self.wrapped

    def wrap(self, x: np.ndarray) -> np.ndarray:
        """The owned positions, shifted by the periods that brought them into the box when the plan was made."""
        return np.require(x, float, ["C", "W"]) if self._offset is None else x + self._offset

    def positions(self, x: np.ndarray, *, pad: bool = False) -> np.ndarray:
        """As ``get``, with each image at its place; with ``pad``, in the rows that pair loops take. Collective."""
        x, layers = self.wrap(x), self._layers
        axes, width = (0,) * x.shape[1], (0,) * (padded(x.shape[1]) if pad else x.shape[1])
        flat = x.reshape(-1), self.route.send(x).reshape(-1)
        return _positions(*flat, self.sources, self.images, layers.sign, layers.shift, axes, width)


@jit
def _positions(
    owned: np.ndarray,
    ghosts: np.ndarray,
    sources: np.ndarray,
    images: np.ndarray,
    sign: np.ndarray,
    shift: np.ndarray,
    axes: tuple[int, ...],
    columns: tuple[int, ...],
) -> np.ndarray:
    """The lengths of ``axes`` and ``columns`` count: they are known when the loop is compiled."""
    x = np.empty(len(sources) * len(columns))
    for slot in range(len(sources)):
        first, image, row = sources[slot] * len(axes), images[slot], slot * len(columns)
        x[np.uint64(row + len(columns) - 1)] = 0.0
        if first < len(owned) and not image:
            for axis in range(len(axes)):
                x[np.uint64(row + axis)] = owned[np.uint64(first + axis)]
            continue
        for axis in range(len(axes)):
            value = owned[first + axis] if first < len(owned) else ghosts[first - len(owned) + axis]
            place = image >> 2 * axis & 3
            x[row + axis] = sign[place, axis] * value + shift[place, axis]
    return x.reshape(len(sources), len(columns))
