"""Which fixed value holds where several are given for one piece of wall: that of the narrowest region."""

from collections.abc import Mapping

import numpy as np

from ppmpy.runtime.errors import InputError
from ppmpy.runtime.mpi import Comm, allreduce

#: Regions whose areas differ by less than this share are equally wide.
_SAME_WIDTH = 0.01
#: Equally wide regions may share this much of their area, as two faces of a box do along their edge.
_EDGE = 0.1


def narrowest_first(
    species: str, shares: Mapping[str, np.ndarray], areas: np.ndarray, comm: Comm
) -> dict[str, np.ndarray]:
    """What is left to each fixed value, by its place, of the ``shares`` of the sites that it covers. Collective."""
    covered = {place: float(f"{allreduce(comm, areas @ share):.6g}") for place, share in shares.items()}
    free, kept = np.ones(len(areas)), dict[str, np.ndarray]()
    for place in sorted(shares, key=lambda place: covered[place]):
        for other in kept:
            common = allreduce(comm, areas @ np.maximum(shares[place] + shares[other] - 1, 0))
            if covered[other] > (1 - _SAME_WIDTH) * covered[place] and common > _EDGE * covered[place]:
                raise InputError(
                    f"{place}: {other} fixes {species} on {common / covered[place]:.0%} of the same wall, and "
                    "neither is the narrower; remove one, or give them regions that do not overlap"
                )
        kept[place] = np.minimum(shares[place], free)
        free = free - kept[place]
    return kept
