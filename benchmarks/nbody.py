"""3D Laplace potentials and gradients of random charges in a cube, at a measured error of 1e-4.

Compares with fmm3dpy on one core, and measures how the time grows with the points and falls with the ranks.
Name parts to run only those: peer-small, peer-large, scaling, ranks.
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


def exact_sums(count):
    """The potential and its gradient at the first points, by plain numpy."""
    x, q = problem(count)
    exact, axes = np.empty((CHECKED, 4)), np.ascontiguousarray(x.T)
    for row in range(CHECKED):
        apart = axes - axes[:, row, None]
        square = np.einsum("an,an->n", apart, apart)
        square[row] = np.inf
        terms = q / (4 * np.pi * np.sqrt(square))
        exact[row] = terms.sum(), *(apart @ (terms / square))
    return exact


def with_errors(figures, exact):
    """Replace a run's first values by their relative L2 errors."""
    miss = np.array(figures.pop("first")) - exact
    parts = {"potential_error": np.s_[:, 0], "gradient_error": np.s_[:, 1:]}
    return figures | {name: np.linalg.norm(miss[k]) / np.linalg.norm(exact[k]) for name, k in parts.items()}


def run_ppmpy(count):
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
    found, rows = results[0], np.argsort(particles.ids)[:CHECKED]
    figures["first"] = np.column_stack([found.potential[rows], found.gradient[rows]]).tolist()
    if comm.size > 1:
        figures["fetched_share_of_sources"] = found.local_sources_received / len(x)
    return figures if comm.rank == 0 else None


def run_fmm3dpy(count, eps):
    import fmm3dpy

    x, q = problem(int(count))
    sources, start = np.asfortranarray(x.T), time.perf_counter()
    found = fmm3dpy.lfmm3d(eps=float(eps), sources=sources, charges=q, pg=2)
    figures = {"eps": float(eps), "seconds": time.perf_counter() - start}
    return figures | {"first": np.vstack([found.pot, found.grad]).T[:CHECKED].tolist()}


def against_peer(count, settings):
    """The peer counts with the first of its settings that reaches the error; tighter ones are slower."""
    exact, tried = exact_sums(count), []
    ours = with_errors(measure(__file__, "run_ppmpy", count), exact)
    for eps in settings:
        run = measure(__file__, "run_fmm3dpy", count, eps, ranks=None, python=PEER_PYTHON)
        tried.append(with_errors(run, exact))
        if max(tried[-1]["potential_error"], tried[-1]["gradient_error"]) <= ERROR:
            break
    ratio = tried[-1]["seconds"] / ours["seconds"]
    return {f"{count} points": {"ppmpy": ours, "fmm3dpy": tried, "times_as_fast": ratio}}


def scaling():
    counts = (100_000, 200_000, 1_000_000, 2_000_000)
    seconds = {count: measure(__file__, "run_ppmpy", count)["seconds"] for count in counts}
    return {
        "seconds": seconds,
        "ten_times_the_points": {count: seconds[10 * count] / seconds[count] for count in counts[:2]},
    }


def two_ranks():
    """The rank counts take turns, since the speed of a shared machine drifts."""
    rounds = [[measure(__file__, "run_ppmpy", 1_000_000, ranks=n) for n in (1, 2)] for _ in range(3)]
    one, two = ([run["seconds"] for run in runs] for runs in zip(*rounds, strict=True))
    seconds = {"seconds_on_one": one, "seconds_on_two": two, "times_as_fast": min(one) / min(two)}
    return {"two_ranks": seconds | {"fetched_share_of_sources": rounds[0][1]["fetched_share_of_sources"]}}


PARTS = {
    "peer-small": lambda: against_peer(200_000, (1e-2, 1e-3, 1e-4)),
    "peer-large": lambda: against_peer(1_000_000, (1e-3, 1e-4)),
    "scaling": scaling,
    "ranks": two_ranks,
}
RUNS = {"run_ppmpy": run_ppmpy, "run_fmm3dpy": run_fmm3dpy}

if __name__ == "__main__":
    words = sys.argv[1:] or list(PARTS)
    if words[0] not in RUNS:
        for word in words:
            record("nbody", PARTS[word]())
    elif figures := RUNS[words[0]](*words[1:]):
        print(json.dumps(figures))
