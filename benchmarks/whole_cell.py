"""A minute of FRAP in the ER of a whole flat cell, on 2 ranks: the multilevel stepper beside the series.

Name parts on the command line to run only those. "setup" and "small_er" compare with the first release, and need
the git history.
"""

import json
import resource
import sys
import tempfile
import time

from cases import frap, real_er
from harness import first_release, measure, record

_TIMED_SWEEPS = 160


def flat_cell(side, end, **solver):
    """With a side of 20 um it has 41 million particles."""
    box = {"lower": [0.4 * side, 0.4 * side, -1], "upper": [0.6 * side, 0.6 * side, 2]}
    case = frap({"shape": "reticulum", "size": [side, side, 1]}, box, end, 0.01)
    return case | {"solver": case["solver"] | solver}


def curve(side, tolerance):
    import ppmpy as ppm
    from ppmpy.stepping.chebyshev import Chebyshev

    for size, end in ((2, 0.6), (side, 60)):  # The first run loads the kernels.
        simulation = ppm.prepare(
            ppm.load_case(
                flat_cell(size, end, stepper="auto" if size == side else "multilevel", tolerance=tolerance)
            )
        )
        simulation.needs_final_state = False
        summary, comm = simulation.run().summary, simulation.comm
    peak = comm.allreduce(1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)

    # The series is given its best: eight sweeps to a pass, two terms to a sweep, and no field to add up.
    species = simulation.solver.model.species[0]
    series = Chebyshev(species.operator, species.concentration, list(species.regions.values()), tolerance)
    sweeps, marks = series.sweeps_for(10 * 60), []
    for share in series.extend(10 * 60):
        marks += [(time.perf_counter(), share * sweeps)] * (share * sweeps > 24)
        if marks and marks[-1][1] - marks[0][1] >= _TIMED_SWEEPS:
            break
    series_s = sweeps * (marks[-1][0] - marks[0][0]) / (marks[-1][1] - marks[0][1])
    return {
        "particles": summary["particles"],
        "setup_s": summary["seconds"]["setup"],
        "solve_s": summary["seconds"]["solve"],
        "stepper": simulation.solver.method_name,
        "warnings": summary["warnings"],
        "peak_bytes_per_particle": peak / summary["particles"],
        "series_sweeps": sweeps,
        "series_projected_s": series_s,
        "speedup": series_s / summary["seconds"]["solve"],
    }


def setting_up(side, _):
    from mpi4py import MPI

    import ppmpy as ppm

    for size in (2, side):
        with tempfile.TemporaryDirectory() as folder:
            summary = ppm.run(flat_cell(size, 1e-6), MPI.COMM_WORLD.bcast(folder)).summary
    return {"setup": summary["seconds"]["setup"]}


def small_er(spacing, _):
    """The best of several runs of the real ER's curve, with the default stepper and tolerance."""
    import ppmpy as ppm

    case, runs = real_er(spacing) | {"solver": {"spacing": spacing}}, []
    for _ in range(6):
        with tempfile.TemporaryDirectory() as folder:
            runs.append(ppm.run(case, folder).summary["seconds"])
    return {phase: min(one[phase] for one in runs) for phase in ("setup", "solve")}


def iterations(side, _):
    """To a relative residual of 1e-8, at the smallest shift that a minute needs."""
    import ppmpy as ppm
    from ppmpy.operators.lattice.multigrid.multigrid import Multigrid
    from ppmpy.runtime.mpi import allreduce

    species = ppm.prepare(ppm.load_case(flat_cell(side, 1e-6))).solver.model.species[0]
    sizes, multigrid = species.operator.sizes, Multigrid(species.operator)
    solver, residual = multigrid.solver(), species.regions["spot"].dense(len(sizes)) * sizes
    solver.set_shift(1.5 / (10 * 60))
    solver.residual[: len(sizes)] = residual

    def square():
        return float(allreduce(multigrid.comm, solver.residual[: len(sizes)] ** 2 @ (1 / sizes)))

    start = square()
    solver.improve(solver.vector(), lambda _: square() < 1e-16 * start)
    return {
        "particles": int(multigrid.sizes[0]),
        "ranks": multigrid.comm.size,
        "iterations": solver.iterations,
    }


def job(work, side, tolerance=0, ranks=2, **options):
    return measure(__file__, "--job", work.__name__, side, tolerance, ranks=ranks, **options)


def beside_the_first_release(work, *sizes, ranks):
    """For each size and each of the seconds that ``work`` gives: the first release's, today's, and their ratio."""
    figures = {}
    with first_release() as old:
        for size in sizes:
            before, now = job(work, size, ranks=ranks, env=old), job(work, size, ranks=ranks)
            for name in now:
                figures[f"{name} at {size}"] = {
                    "first_release_s": before[name],
                    "now_s": now[name],
                    "speedup": before[name] / now[name],
                }
    return figures


PARTS = {
    "loose": lambda: job(curve, 20, 1e-4),
    "default": lambda: job(curve, 20, 1e-6),
    "setup": lambda: beside_the_first_release(setting_up, 20, ranks=2),
    "small_er": lambda: beside_the_first_release(small_er, 0.004, 0.016, ranks=1),
    "iterations": lambda: [
        job(iterations, side, ranks=ranks) for side, ranks in ((1, 1), (1, 4), (4, 2), (20, 2))
    ],
    "100_million": lambda: job(curve, 31.5, 1e-4),
}

if sys.argv[1:2] == ["--job"]:
    work = {one.__name__: one for one in (curve, setting_up, small_er, iterations)}[sys.argv[2]]
    figures = work(*map(float, sys.argv[3:]))
    from mpi4py import MPI

    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(figures))
else:
    for name in sys.argv[1:] or PARTS:
        record("whole_cell", {name: PARTS[name]()})
