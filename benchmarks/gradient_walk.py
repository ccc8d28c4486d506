"""Example 1 of Sherman and Mascagni: the whole example at their size, and fast against direct sums.

At 100,000 particles a whole run with direct sums is too long to repeat, so both methods take the same single
steps, from the states at t = 0 and at t = 25 of one run with fast sums.
"""

import copy
import os
import subprocess
import sys
import tempfile
import time

from harness import HERE, best_of, record

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

from ppmpy.methods import GradientWalk, InitialGradient


def circle(count):
    initial = InitialGradient.ball((0, 0), 10, count=count)
    return GradientWalk(initial, dt=0.1, reaction=lambda u: u * (1 - u) * (u - 0.25), smoothing=0.3)


def step_seconds(walk, method):
    trial = copy.copy(walk)
    trial._method = method
    return best_of(lambda: trial.run(trial.time + 0.1), 1)


def compare(walk):
    seconds = {method: step_seconds(walk, method) for method in ("fmm", "direct")}
    return seconds | {
        "particles": walk.particles.count(),
        "times_as_fast": seconds["direct"] / seconds["fmm"],
    }


def papers_size():
    with tempfile.TemporaryDirectory() as folder:
        words = [sys.executable, HERE.parent / "examples" / "nagumo_front.py", "--out", folder]
        seconds = best_of(lambda: subprocess.run(words, check=True, stdout=subprocess.DEVNULL), 2)
    return {"example_seconds": seconds}


def large():
    circle(2000).run(0.2)  # loads the compiled loops
    walk = circle(100_000)
    first, start = compare(walk), time.perf_counter()
    walk.run(25)
    seconds = time.perf_counter() - start
    return {"100000 particles": {"run_seconds": seconds, "first_step": first, "last_step": compare(walk)}}


PARTS = {"example": papers_size, "large": large}

if __name__ == "__main__":
    for word in sys.argv[1:] or PARTS:
        record("gradient_walk", PARTS[word]())
