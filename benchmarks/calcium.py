"""Buffered calcium release in a real astrocyte: "auto" against the stabilised stepper, in CPU time on one core.

Run as ``python benchmarks/calcium.py [SPACING_IN_NM ...]``. By default that is 40 and 20; at 10 the stabilised stepper
takes over 20 minutes. It needs the validation data, at $PPMPY_DATA. The error is the largest of any curve,
beside its peak, against implicit steps at a tolerance of 1e-6.
"""

import sys
import time

import numpy as np
from cases import DATA
from harness import record

import ppmpy as ppm

CASE = DATA.parent / "cases" / "astrocyte_calcium.toml"


def solve(spacing, stepper, tolerance, end=1.0):
    settings = {"solver": {"spacing": spacing / 1000, "stepper": stepper, "tolerance": tolerance}}
    simulation = ppm.prepare(ppm.load_case(CASE, settings=settings | {"time.end": end, "output": {}}))
    began = time.process_time()
    results = simulation.run()
    seconds = time.process_time() - began
    return seconds, np.array(list(results.curves.values())[1:])


def compare(spacing):
    exact, figures = solve(spacing, "implicit", 1e-6)[1], {}
    for stepper in ("stabilised", "auto"):
        seconds, curves = solve(spacing, stepper, 1e-4)
        error = (np.abs(curves - exact).max(axis=1) / exact.max(axis=1)).max()
        figures[stepper] = {"seconds": seconds, "error": float(error)}
    return figures | {"ratio": figures["stabilised"]["seconds"] / figures["auto"]["seconds"]}


if __name__ == "__main__":
    if not CASE.exists():
        print(f"skipped: the case is not at {CASE}")
    else:
        for stepper in ("stabilised", "implicit"):  # which compiles the kernels
            solve(40, stepper, 1e-4, end=1e-3)
        record("calcium", {f"{one} nm": compare(float(one)) for one in sys.argv[1:] or ["40", "20"]})
