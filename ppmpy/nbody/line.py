"""The one-dimensional sum, which needs no tree: sorted over the ranks, it is a running total."""

import numpy as np

from ppmpy.nbody.sums import balanced_topology
from ppmpy.runtime.mpi import MPI, Comm
from ppmpy.runtime.route import Route


def step_sum(
    comm: Comm, x: np.ndarray, jumps: np.ndarray, targets: np.ndarray, smoothing: float
) -> np.ndarray:
    """The sum of jump H(target - x) over all ranks, with H(0) = 1/2. Collective.

    With ``smoothing``, each step is a ramp from x - smoothing to x + smoothing.
    """
    topology = balanced_topology(comm, x[:, None])  # its intervals ascend with the rank
    x, jumps = Route(comm, topology.owner(x[:, None])).send(np.column_stack([x, jumps])).T
    order = np.argsort(x)
    x, terms = x[order], np.column_stack([jumps, jumps * x])[order]
    before = np.zeros(2)
    comm.Exscan(terms.sum(axis=0), before, MPI.SUM)
    totals = np.vstack([before if comm.rank else np.zeros(2), terms]).cumsum(axis=0)

    ends = np.concatenate([targets - smoothing, targets + smoothing]) if smoothing else targets
    route = Route(comm, topology.owner(ends[:, None]))
    asked = route.send(ends)
    left = totals[np.searchsorted(x, asked)]
    if smoothing:
        answers = asked * left[:, 0] - left[:, 1]  # the integral of the steps up to here
    else:
        answers = (left[:, 0] + totals[np.searchsorted(x, asked, "right"), 0]) / 2
    values = np.empty(len(ends))
    values[route.rows] = route.send_back(answers)
    return (values[len(targets) :] - values[: len(targets)]) / (2 * smoothing) if smoothing else values
