"""The links through the faces of split cells, from the openings that the cells on either side have there."""

from typing import NamedTuple

import numpy as np

from ppmpy.domain import Topology
from ppmpy.geometry.lattice import Cells, Lattice, RowIndex, find_rows
from ppmpy.runtime.jit import jit
from ppmpy.runtime.route import Route

_DUST = 1e-6  # of a face


class Ports(NamedTuple):
    """As ``Openings``, of the ``particle`` with that id, or of none if it is -1.

    Attributes:
        face: 3 times the key of the cell above it, plus its axis.
        from_below: Whether the particle lies below the face.
    """

    face: np.ndarray
    from_below: np.ndarray
    particle: np.ndarray
    start: np.ndarray
    stop: np.ndarray
    density: np.ndarray

    @classmethod
    def none(cls) -> "Ports":
        return cls(*(np.empty(0, kind) for kind in (np.int64, bool, np.int64, float, float, float)))


class Joints(NamedTuple):
    """Links between an ``upper`` particle and a ``lower`` one along ``axis``, through the share ``open`` of a face.

    Attributes:
        is_main: Whether it is the widest link of both its particles through this face.
    """

    upper: np.ndarray
    lower: np.ndarray
    axis: np.ndarray
    open: np.ndarray
    is_main: np.ndarray


def join_ports(
    ports: Ports, lattice: Lattice, topology: Topology, measured: Cells | None
) -> tuple[Joints, np.ndarray]:
    """The links, by id, through the lower faces of this rank's cells; and all those faces that have ports. Collective.

    If the ports only tell shares, each face is as open in all as it was ``measured``.
    """
    route = Route(topology.comm, topology.owner(lattice.centres(ports.face // 3)))
    ports = Ports(*map(route.send, ports))
    order = np.lexsort((ports.stop, ports.start, ports.from_below, ports.face))
    face, upper, lower, area = _overlaps(Ports._make(column[order] for column in ports), lattice.strides)
    faces = np.unique(ports.face)
    if measured is not None:
        rows = find_rows(RowIndex(measured.keys, np.arange(len(measured.keys))), face // 3)
        number, wanted = np.searchsorted(faces, face), np.zeros(len(face))
        wanted[rows >= 0] = measured.open[rows[rows >= 0], face[rows >= 0] % 3]
        area *= wanted / np.bincount(number, area)[number]
    kept = (upper >= 0) & (lower >= 0)
    order = np.lexsort((lower[kept], upper[kept], face[kept]))
    face, upper, lower, area = (column[kept][order] for column in (face, upper, lower, area))
    new = _changes(face) | _changes(upper) | _changes(lower)
    area = np.bincount(new.cumsum() - 1, area)
    face, upper, lower = (column[new][area > _DUST] for column in (face, upper, lower))
    area, is_main = area[area > _DUST].astype(np.float32), np.ones(len(face), bool)
    for end in (upper, lower):
        order = np.lexsort((-area, end, face))
        is_main[order] &= _changes(face[order]) | _changes(end[order])
    return Joints(upper, lower, face % 3, area, is_main), faces


def _changes(values: np.ndarray) -> np.ndarray:
    return np.diff(values, prepend=-2) != 0


@jit
def _overlaps(ports: Ports, strides: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The face, the two particles and the area of each stretch that sorted ports share.

    A cell without ports is one particle, which meets all the ports of the other side.
    """
    face, from_below, particle, start, stop, density = ports
    ends, areas, count, first = np.empty((3, len(face)), np.int64), np.empty(len(face)), 0, 0
    while first < len(face):
        middle = last = first
        while last < len(face) and face[last] == face[first]:
            middle, last = middle + (not from_below[last]), last + 1
        key, a, b = face[first] // 3, first, middle
        while (a < middle or first == middle) and (b < last or middle == last):
            if first == middle:
                upper, lower, area, b = key, particle[b], (stop[b] - start[b]) * density[b], b + 1
            elif middle == last:
                upper, lower = particle[a], key - strides[face[first] % 3]
                area, a = (stop[a] - start[a]) * density[a], a + 1
            else:
                upper, lower = particle[a], particle[b]
                area = (min(stop[a], stop[b]) - max(start[a], start[b])) * min(density[a], density[b])
                a, b = (a + 1, b) if stop[a] < stop[b] else (a, b + 1)
            if area > 0:
                ends[0, count], ends[1, count], ends[2, count], areas[count] = face[first], upper, lower, area
                count += 1
        first = last
    return ends[0, :count], ends[1, :count], ends[2, :count], areas[:count]
