"""Gray-Scott by py-pde, with its compiled Laplacian and the kinetics in one compiled loop.

Its steppers run on NumPy, since compiling the Runge-Kutta one takes minutes for each step size. The time
in the right-hand sides is kept apart: no stepper of py-pde can be faster than that.

For each scheme and each error in the arguments, the fewest steps are found on one tile. The schemes
that need the fewest right-hand sides, or up to 30 % more, are then timed on the whole box.
"""

import json
import sys
import time
from bisect import bisect_left
from functools import cache
from pathlib import Path

import numba
import numpy as np
import pde
from pde.backends.numpy.backend import NumpyBackend
from scipy import ndimage

sys.path.insert(0, str(Path(__file__).parents[1]))
import gray_scott_problem as problem
from gray_scott_problem import DU, DV, END, FEED, KILL

SCHEMES = {
    "euler": pde.solvers.EulerSolver,
    "adams-bashforth": pde.solvers.AdamsBashforthSolver,
    "runge-kutta": pde.solvers.RungeKuttaSolver,
}
RATES_PER_STEP = {"euler": 1, "adams-bashforth": 2, "runge-kutta": 4}
MOST_STEPS = 256  # a scheme that needs more is slower than Runge-Kutta
EXACT = problem.exact()
WALLS = "auto_periodic_neumann"


class GrayScott(pde.PDEBase):
    def evolution_rate(self, state, t=0):
        raise NotImplementedError("CompiledRates supplies the right-hand side")


class CompiledRates(NumpyBackend):
    """Hands the steppers a compiled right-hand side, and keeps the time that it takes."""

    seconds = 0.0

    def make_pde_rhs(self, equation, state):
        laplace = compiled_laplace() if state.grid.shape[0] == problem.CELLS else ndimage.laplace

        def rates(data, t):
            began, out = time.perf_counter(), np.empty(data.shape)
            laplace(data[0], out[0])
            laplace(data[1], out[1])
            react(*data.reshape(2, -1), *out.reshape(2, -1))
            self.seconds += time.perf_counter() - began
            return out

        return rates


@cache
def compiled_laplace():
    return pde.UnitGrid([problem.CELLS] * 3).make_operator("laplace", bc=WALLS, backend="numba")


@numba.njit(fastmath=True)
def react(u, v, du, dv):
    for i in range(len(u)):
        made = u[i] * v[i] * v[i]
        du[i] = DU * du[i] - made + FEED * (1 - u[i])
        dv[i] = DV * dv[i] + made - (FEED + KILL) * v[i]


def start(cells):
    grid = pde.UnitGrid([cells] * 3)
    return pde.FieldCollection([pde.ScalarField(grid, values) for values in problem.start(cells)])


def solve(backend, scheme, steps, state):
    """Returns the seconds that it took."""
    options = {} if scheme == "adams-bashforth" else {"adaptive": False}
    step = SCHEMES[scheme](GrayScott(), backend=backend, **options).make_stepper(state, END / steps)
    began = time.perf_counter()
    with np.errstate(all="ignore"):
        step(state, 0.0, END)
    return time.perf_counter() - began


@cache
def error_on_tile(scheme, steps):
    solve(CompiledRates(None), scheme, steps, state := start(problem.TILE))
    return problem.error(state.data, EXACT)


@cache
def timed(scheme, steps):
    solve(CompiledRates(None), scheme, 1, start(problem.CELLS))  # compiles
    return min((timed_once(scheme, steps) for _ in range(2)), key=lambda run: run["seconds"])


def timed_once(scheme, steps):
    seconds = solve(backend := CompiledRates(None), scheme, steps, state := start(problem.CELLS))
    error = problem.error(state.data, EXACT)
    return {"steps": steps, "seconds": seconds, "seconds in rates": backend.seconds, "error": error}


def fewest_steps(scheme, error):
    return bisect_left(
        range(MOST_STEPS), True, lo=16, key=lambda steps: error_on_tile(scheme, steps) <= error
    )


figures = {}
for error in sys.argv[1:]:
    counts = {scheme: fewest_steps(scheme, float(error)) for scheme in SCHEMES}
    rates = {scheme: steps * RATES_PER_STEP[scheme] for scheme, steps in counts.items() if steps < MOST_STEPS}
    near = [scheme for scheme in rates if rates[scheme] <= 1.3 * min(rates.values())]
    figures[error] = {scheme: timed(scheme, counts[scheme]) for scheme in near}
print(json.dumps(figures))
