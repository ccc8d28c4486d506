"""Buffered calcium release in a real astrocyte: "auto" against the stabilised stepper, in CPU time on one core.

Run as ``python benchmarks/calcium.py [SPACING_IN_NM ...]``; by default that is 40 and 10. It needs the validation data,
at $PPMPY_DATA. The error is the largest of any curve, beside its peak, against implicit steps at a tolerance of 1e-6.
"auto" takes its loosest tolerance that errs no more than the stabilised stepper does.

Below 20 nm the stabilised run would take over 20 minutes, so its time is a projection: the time of a stage at its
start, times the fewest stages that are stable between its rows. No tolerance needs fewer. "auto" then takes its
tightest tolerance, and no error is measured.
"""

import sys
import time

import numpy as np
from cases import DATA
from harness import record

import ppmpy as ppm
from ppmpy.runtime.timers import timers
from ppmpy.stepping.stabilised import most_stages, stages_across

CASE = DATA.parent / "cases" / "astrocyte_calcium.toml"
TOLERANCES = (1e-4, 3e-5, 1e-5)
TIMED_SECONDS = 10


def prepared(spacing, stepper, tolerance, end=1.0):
    settings = {"solver": {"spacing": spacing / 1000, "stepper": stepper, "tolerance": tolerance}}
    return ppm.prepare(ppm.load_case(CASE, settings=settings | {"time.end": end, "output": {}}))


def timed(simulation):
    began = time.process_time()
    results = simulation.run()
    return time.process_time() - began, np.array(list(results.curves.values())[1:])


def solve(spacing, stepper, tolerance, exact):
    seconds, curves = timed(prepared(spacing, stepper, tolerance))
    error = float((np.abs(curves - exact).max(axis=1) / exact.max(axis=1)).max())
    return {"tolerance": tolerance, "seconds": seconds, "error": error}


def projected_stabilised(spacing):
    simulation = prepared(spacing, "stabilised", TOLERANCES[0])
    model, began, before = simulation.solver.model, time.process_time(), timers.local_particle_sweeps

    def stop_if_late(_):
        if time.process_time() - began > TIMED_SECONDS:
            simulation.stop()

    simulation.schedule(stop_if_late, ppm.WallClock(0))
    simulation.run()
    seconds, timed_stages = (
        time.process_time() - began,
        (timers.local_particle_sweeps - before) / len(model.state),
    )
    gaps = np.diff([0.0, *model.description.time.records()])
    stages = sum(stages_across(gap * model.bound, most_stages(TOLERANCES[0])) for gap in gaps)
    return {
        "timed stages": timed_stages,
        "stages": stages,
        "projected seconds": seconds * stages / timed_stages,
    }


def compare(spacing):
    if spacing < 20:
        stabilised, tolerance = projected_stabilised(spacing), TOLERANCES[-1]
        auto = {"tolerance": tolerance, "seconds": timed(prepared(spacing, "auto", tolerance))[0]}
        ratio = {"projected ratio": stabilised["projected seconds"] / auto["seconds"]}
    else:
        exact = timed(prepared(spacing, "implicit", 1e-6))[1]
        stabilised = solve(spacing, "stabilised", TOLERANCES[0], exact)
        runs = (solve(spacing, "auto", tolerance, exact) for tolerance in TOLERANCES)
        auto = next(run for run in runs if run["error"] <= stabilised["error"])
        ratio = {"ratio": stabilised["seconds"] / auto["seconds"]}
    return {"stabilised": stabilised, "auto": auto} | ratio


if __name__ == "__main__":
    if not CASE.exists():
        print(f"skipped: the case is not at {CASE}")
    else:
        for stepper in ("stabilised", "implicit"):  # which compiles the kernels
            prepared(40, stepper, 1e-4, end=1e-3).run()
        for spacing in sys.argv[1:] or ["40", "10"]:
            record("calcium", {f"{spacing} nm": compare(float(spacing))})
