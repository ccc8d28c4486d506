"""The times at which a rate switches or peaks, on which steps must land so that they miss no pulse."""

import math
from collections.abc import Iterable

import numpy as np

from ppmpy.runtime.expression import Call, Tree, evaluate, subtrees, variables_of

#: A step that starts or ends at a switch looks at the rates this much, relative to the time, inside itself.
MARGIN = 2e-15
_SAMPLES = 64
_COMPARED = ("less", "less_equal", "greater", "greater_equal", "minimum", "maximum")


class Breakpoints:
    """The breakpoints of those parts of ``trees`` that depend on ``t`` alone."""

    def __init__(self, trees: Iterable[Tree]) -> None:
        calls = [part for tree in trees for part in subtrees(tree) if isinstance(part, Call)]
        phases = [phase for call in calls if (phase := _phase(call)) and variables_of(phase) == ["t"]]
        self._phases = list(dict.fromkeys(phases))

    def first_between(self, start: float, end: float) -> float:
        """The first breakpoint between two times, or else ``end``."""
        low, high = start * (1 + MARGIN) + 1e-300, end * (1 - MARGIN)
        if not self._phases or low >= high:
            return end
        while True:
            times = np.linspace(low, high, _SAMPLES + 1)
            phases = np.nan_to_num([evaluate(phase, {"t": times}) for phase in self._phases])
            changed = np.flatnonzero((phases != phases[:, :1]).any(axis=0))
            if not len(changed):
                return end
            low, high = times[changed[0] - 1 : changed[0] + 1]
            if high - low <= MARGIN / 4 * high:
                return float(high)


def _phase(call: Call) -> Call | None:
    """A whole number that changes at the breakpoints of an operation."""
    first = call.arguments[0]
    if call.function in _COMPARED:
        return Call("less", call.arguments)
    if call.function in ("power", "abs", "sign", "tanh", "exp", "cosh", "arctan"):
        return Call("less", (first, 0.0))
    periods = {"floor": 1.0, "sin": math.pi / 2, "cos": math.pi / 2, "mod": call.arguments[-1]}
    if call.function in periods:
        return Call("floor", (Call("divide", (first, periods[call.function])),))
    return None
