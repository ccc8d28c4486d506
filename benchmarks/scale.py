"""Whole runs: start-up, efficiency on 2 ranks, memory, 100 million particles, checkpoints, and the plan.

Name parts on the command line to run only those.
"""

import json
import os
import resource
import subprocess
import sys
import tempfile
from pathlib import Path

from cases import reticulum
from harness import BIN, best_of, measure, record


def whole_run(particles, end):
    import ppmpy as ppm
    from ppmpy.runtime.mpi import world

    comm = world()
    with tempfile.TemporaryDirectory() as folder:
        summary = ppm.run(reticulum(particles, end), comm.bcast(folder)).summary
    peak = comm.allreduce(1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
    return {
        "particles": summary["particles"],
        "sweeps": summary["particle_sweeps"] // summary["particles"],
        **{f"{name}_s": seconds for name, seconds in summary["seconds"].items()},
        "ns_per_particle_sweep": 1e9 * summary["seconds"]["solve"] * comm.size / summary["particle_sweeps"],
        "peak_gb": peak / 1e9,
        "peak_bytes_per_particle": peak / summary["particles"],
    }


def solving(particles, end):
    """The best of several solves with each stepper, so that none includes loading kernels."""
    import ppmpy as ppm

    def once(stepper):
        case = reticulum(particles, end)
        simulation = ppm.prepare(ppm.load_case(case | {"solver": case["solver"] | {"stepper": stepper}}))
        simulation.needs_final_state = False
        return simulation.run().summary

    runs = {stepper: [once(stepper) for _ in range(4)] for stepper in ("chebyshev", "multilevel")}
    best = {stepper: min(one["seconds"]["solve"] for one in found) for stepper, found in runs.items()}
    return {"particles": runs["chebyshev"][0]["particles"], **best}


def saving(particles, end):
    """A checkpoint inside a stretch, and the same ranks writing as many bytes to plain files and syncing them."""
    import ppmpy as ppm
    from ppmpy.runtime.mpi import world
    from ppmpy.simulation import checkpoints

    comm = world()
    simulation = ppm.prepare(ppm.load_case(reticulum(particles, end)))
    simulation.add(ppm.Simulation.stop, ppm.WallClock(0))
    simulation.run()
    with tempfile.TemporaryDirectory() as own:
        folder = Path(comm.bcast(own))

        def timed(work):
            for path in Path(own).iterdir():
                path.unlink()
            os.sync()
            comm.Barrier()
            return best_of(lambda: (work(), comm.Barrier()), 1)

        def save():
            checkpoints.save(folder, simulation.solver, {}, {}, simulation.timeline)

        def write_plain():
            with (Path(own) / "plain").open("wb") as file:
                file.write(content)
                os.fsync(file.fileno())

        save()
        size = comm.bcast((folder / "checkpoint.h5").stat().st_size if comm.rank == 0 else None)
        content = os.urandom(size // comm.size)
        pairs = [(timed(save), timed(write_plain)) for _ in range(4)]
    ours, plain = map(min, zip(*pairs, strict=True))
    return {"bytes": size, "checkpoint_s": ours, "plain_write_s": plain, "ratio": ours / plain}


def planning(particles, end):
    from ppmpy.analysis.plan import plan
    from ppmpy.case.reader import read_case
    from ppmpy.runtime.mpi import world

    case = read_case(reticulum(particles, end))
    return plan([case.compartments["er"].geometry], case.solver.spacing, [64, 512, 4096], world())


def job(work, particles, end, ranks):
    return measure(__file__, "--job", work.__name__, particles, end, ranks=ranks)


def startup():
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run([BIN / "ppmpy", "init", folder], check=True, capture_output=True)
        words = [BIN / "ppmpy", "run", f"{folder}/case.toml", "--overwrite", "--set=solver.spacing=30nm"]
        words += ["--set=compartments.er.size=[1.5, 1.5, 0.25]"]
        jobs = {f"{n}_ranks_s": [BIN / "mpirun", "-n", str(n), *words] for n in (1, 2)}
        return {
            name: best_of(lambda job=job: subprocess.run(job, check=True, capture_output=True), 4)
            for name, job in jobs.items()
        }


def efficiency():
    figures = {}
    for name, particles, end in (("2_million", 2e6, 0.2), ("17_million", 17e6, 0.05)):
        runs = [
            [job(whole_run, particles, end, n) for n in (1, 2)] for _ in range(3 if particles < 1e7 else 1)
        ]
        one, two = (min(repeats, key=lambda run: run["solve_s"]) for repeats in zip(*runs, strict=True))
        figures[name] = {"1_rank": one, "2_ranks": two, "efficiency": one["solve_s"] / two["solve_s"] / 2}
    return figures


def small_ranks():
    """Two ranks against one, where each has so few particles that the messages count."""
    figures = {}
    for name, particles, end in (("25_thousand_each", 5.5e4, 5), ("250_thousand_each", 5e5, 0.2)):
        one, two = (job(solving, particles, end, n) for n in (1, 2))
        shares = {stepper: one[stepper] / two[stepper] / 2 for stepper in ("chebyshev", "multilevel")}
        figures[name] = {"1_rank": one, "2_ranks": two, "efficiency": shares}
    return figures


def large():
    small, big = (job(whole_run, particles, 0.002, 2) for particles in (1.1e7, 1.07e8))
    growth = big["ns_per_particle_sweep"] / small["ns_per_particle_sweep"] - 1
    return {"10_million": small, "100_million": big, "growth_of_time_per_particle_sweep": growth}


PARTS = {
    "startup": startup,
    "efficiency": efficiency,
    "small_ranks": small_ranks,
    "large": large,
    "checkpoint": lambda: job(saving, 1e7, 1, 2),
    "plan": lambda: job(planning, 1e8, 1, 2),
}

if sys.argv[1:2] == ["--job"]:
    figures = {work.__name__: work for work in (whole_run, solving, saving, planning)}[sys.argv[2]](
        *map(float, sys.argv[3:])
    )
    if os.environ["PMI_RANK"] == "0":
        print(json.dumps(figures))
else:
    job(whole_run, 1e5, 0.001, 2)  # fills the compile cache
    for name in sys.argv[1:] or PARTS:
        record("scale", {name: PARTS[name]()})
