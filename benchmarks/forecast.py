"""What ``ppmpy check`` predicts, and the cost model behind "auto", beside real runs on one rank.

Name cases on the command line to run only those. Each figure is the prediction over the measurement. Both are
in CPU time, so that other programs do not count.
"""

import json
import resource
import sys
import time

import gray_scott_problem
from cases import DATA, frap
from harness import measure, record


def network(side, end, stepper, *, on_wall=False, binding=False, snapshots=(), **solver):
    box = {"lower": [0.4 * side, 0.4 * side, -1], "upper": [0.6 * side, 0.6 * side, 2]}
    case = frap({"shape": "reticulum", "size": [side, side, 1]}, box, end, 0.01)
    case["solver"] |= {"stepper": stepper} | solver
    case["output"] = {"snapshots": list(snapshots)}
    if on_wall:
        case["species"]["gfp"]["on"] = "er"
    if binding:
        case["species"]["bound"] = {"on": "er", "diffusivity": 0.5, "initial": 0}
        case["reactions"] = [{"equation": "gfp <-> bound", "rate": 1, "reverse": 50}]
    return case


def pattern(cells, end):
    """Gray-Scott, for which "auto" keeps to stabilised steps."""
    return gray_scott_problem.case(cells, 1e-5) | {"time": {"end": end}}


def calcium(spacing, end, stepper, start="initial"):
    import ppmpy as ppm

    settings = {"solver.spacing": spacing, "time.end": end, "solver.stepper": stepper, "time.start": start}
    return ppm.load_case(DATA.parent / "cases" / "astrocyte_calcium.toml", settings=settings)


CASES = {
    "series": lambda: network(3, 1, "chebyshev"),
    "series_with_snapshots": lambda: network(3, 0.1, "chebyshev", snapshots=[0.05, 0.1]),
    "series_on_a_membrane": lambda: network(2, 0.1, "chebyshev", on_wall=True),
    "series_coarsened": lambda: network(9, 0.003, "chebyshev"),
    "multilevel_small": lambda: network(1.5, 1, "multilevel"),
    "multilevel": lambda: network(4, 10, "multilevel"),
    "multilevel_with_snapshots": lambda: network(3, 1, "multilevel", snapshots=[0.5], tolerance=1e-4),
    "multilevel_on_a_membrane": lambda: network(2, 10, "multilevel", on_wall=True),
    "multilevel_coarsened": lambda: network(9, 10, "multilevel", tolerance=1e-4),
    "euler": lambda: network(1.5, 0.001, "euler"),
    "rk4": lambda: network(1.5, 0.0004, "rk4"),
    "implicit": lambda: network(1, 0.1, "implicit", tolerance=1e-3),
    "stabilised_with_binding": lambda: network(1, 0.05, "stabilised", binding=True, tolerance=1e-3),
    "stabilised_calcium": lambda: calcium(0.028, 0.5, "stabilised"),
    "implicit_with_binding": lambda: network(1.5, 1, "implicit", binding=True, tolerance=1e-4),
    "implicit_calcium": lambda: calcium(0.02, 1, "implicit"),
    "auto_with_binding": lambda: network(1.5, 1, "auto", binding=True, tolerance=1e-4),
    "auto_calcium": lambda: calcium(0.015, 1, "auto"),
    "auto_pattern": lambda: pattern(80, 300),
    "auto_calcium_from_rest": lambda: calcium(0.02, 1, "auto", start="steady"),
    "gillespie": lambda: network(1, 0.002, "auto", method="gillespie"),
    "brownian": lambda: network(1, 0.002, "auto", method="brownian", molecules=50_000),
}


def loaded(name):
    import ppmpy as ppm

    case = CASES[name]()
    return ppm.load_case(case) if isinstance(case, dict) else case


def predicted(name):
    from ppmpy.runtime.mpi import world
    from ppmpy.workflows.forecast import Forecast

    costs = Forecast(loaded(name), world()).costs()
    return [costs.setup, costs.solving, costs.memory]


def measured(name):
    """Loading kernels counts in neither figure."""
    import ppmpy as ppm
    from ppmpy.runtime.jit.stopwatch import stopwatch
    from ppmpy.runtime.mpi import world

    case = loaded(name)
    with stopwatch(world()) as seconds:
        simulation = ppm.prepare(case)
        setup, simulation.needs_final_state = seconds(), False
        simulation.run()
        return [setup, seconds() - setup, 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss]


if sys.argv[1:2] == ["--job"]:
    time.perf_counter = time.process_time  # before ppmpy and numba take their clock
    print(json.dumps({"predicted": predicted, "measured": measured}[sys.argv[2]](sys.argv[3])))
else:
    for name in sys.argv[1:] or [one for one in CASES if DATA.exists() or "calcium" not in one]:
        guess, truth = (measure(__file__, "--job", work, name) for work in ("predicted", "measured"))
        ratios = {what: a / b for what, a, b in zip(("setup", "solve", "memory"), guess, truth, strict=True)}
        record("forecast", {name: ratios | {"solve_s": truth[1]}})
