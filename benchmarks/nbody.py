"""3D Laplace potentials and gradients of random charges in a cube, at a measured error of 1e-4.

Compares with fmm3dpy on one core, and measures how the time grows with the points and falls with the ranks.
Name parts to run only those: peer-small, peer-large, scaling.
"""

import json
import sys
import time

import numpy as np
from harness import PEER_PYTHON, best_of, measure, record

ERROR = 1e-4
CHECKED = 300


def problem(count):
    random = np.random.default_rng(0)
    return random.random((count, 3)), random.normal(size=count)


def errors(x, q, rows, potential, gradient):
    """The relative L2 errors at the points ``rows``, against plain numpy sums."""
    exact, axes = np.empty((len(rows), 4)), np.ascontiguousarray(x.T)
    for k, row in enumerate(rows):
        apart = axes - axes[:, row, None]
        square = np.einsum("an,an->n", apart, apart)
        square[row] = np.inf
        terms = q / (4 * np.pi * np.sqrt(square))
        exact[k] = terms.sum(), *(apart @ (terms / square))
    pairs = {"potential_error": (potential, exact[:, 0]), "gradient_error": (gradient, exact[:, 1:])}
    return {name: float(np.linalg.norm(a - b) / np.linalg.norm(b)) for name, (a, b) in pairs.items()}


def run_ppmpy(count, checked):
    import ppmpy as ppm

    x, q = problem(int(count))
    particles = ppm.Particles(ppm.Topology(ppm.Box((0, 0, 0), (1, 1, 1))))
    comm, results = particles.comm, []
    mine = np.arange(comm.rank, len(x), comm.size)
    particles.add(x[mine], ids=mine, charge=q[mine])

    def work():
        results[:] = [ppm.nbody.evaluate(particles, "charge", tolerance=ERROR)]
        comm.Barrier()

    ppm.nbody.evaluate(x[mine[:3000]], 1.0, tolerance=ERROR)  # loads the compiled loops
    figures = {"seconds": best_of(work, 2)}
    found, rows = results[0], slice(int(checked))
    if int(checked):
        figures |= errors(x, q, particles.ids[rows], found.potential[rows], found.gradient[rows])
    if comm.size > 1:
        figures["fetched_share_of_sources"] = found.local_sources_received / len(x)
    return figures if comm.rank == 0 else None


def run_fmm3dpy(count, eps):
    import fmm3dpy

    x, q = problem(int(count))
    sources, start = np.asfortranarray(x.T), time.perf_counter()
    found = fmm3dpy.lfmm3d(eps=float(eps), sources=sources, charges=q, pg=2)
    figures = {"eps": float(eps), "seconds": time.perf_counter() - start}
    return figures | errors(x, q, range(CHECKED), found.pot[:CHECKED], found.grad.T[:CHECKED])


def against_peer(count, settings):
    """The peer counts with its fastest setting that reaches the error."""
    ours = measure(__file__, "run_ppmpy", count, CHECKED)
    tried = [measure(__file__, "run_fmm3dpy", count, eps, ranks=None, python=PEER_PYTHON) for eps in settings]
    best = min(run["seconds"] for run in tried if max(run["potential_error"], run["gradient_error"]) <= ERROR)
    return {f"{count} points": {"ppmpy": ours, "fmm3dpy": tried, "times_as_fast": best / ours["seconds"]}}


def scaling():
    counts = (100_000, 200_000, 1_000_000, 2_000_000)
    seconds = {count: measure(__file__, "run_ppmpy", count, 0)["seconds"] for count in counts}
    two = measure(__file__, "run_ppmpy", 1_000_000, 0, ranks=2)
    return {
        "seconds": seconds,
        "ten_times_the_points": {count: seconds[10 * count] / seconds[count] for count in counts[:2]},
        "two_ranks": two | {"times_as_fast": seconds[1_000_000] / two["seconds"]},
    }


PARTS = {
    "peer-small": lambda: against_peer(200_000, (1e-2, 1e-3, 1e-4)),
    "peer-large": lambda: against_peer(1_000_000, (1e-3, 1e-4)),
    "scaling": scaling,
}
RUNS = {"run_ppmpy": run_ppmpy, "run_fmm3dpy": run_fmm3dpy}

if __name__ == "__main__":
    words = sys.argv[1:] or list(PARTS)
    if words[0] not in RUNS:
        for word in words:
            record("nbody", PARTS[word]())
    elif figures := RUNS[words[0]](*words[1:]):
        print(json.dumps(figures))
