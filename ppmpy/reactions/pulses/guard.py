"""How far a step may go without passing over a pulse of any rate."""

from collections.abc import Callable, Sequence

import numpy as np

from ppmpy.reactions.deterministic import Kinetics, Layout
from ppmpy.reactions.pulses.course import MARGIN, STEPS_PER_BOX, Limits, busy_times, follow
from ppmpy.reactions.pulses.terms import distinct_places, terms_of
from ppmpy.reactions.reaction import concentration, is_concentration
from ppmpy.runtime.expression import Tree, variables_of
from ppmpy.runtime.mpi import Comm
from ppmpy.runtime.units import duration

#: A step with error control need only touch a pulse, and may be this many times as long as one that follows it.
_TOUCHING = 8
#: Where a species sets a pulse's time, the whole run is sampled, in at least and at most so many steps.
_FEWEST_SAMPLES, _MOST_SAMPLES = 200, 20_000
#: A pulse that only grazes a few places does not shorten the steps by more than this factor.
_GRAZING = 16


class PulseGuard:
    """The courses of the rates of some ``kinetics``, from 0 to ``end`` or as far as is asked for. Collective.

    Every step ends at a jump. One with error control also ends at each peak, between which a rate is monotonic and
    hides nothing from it. One that ``is_fixed`` ends at each corner, and is so short that the rates are straight over
    it. A pulse that comes at many times, each at its own place, bounds the steps while it is under way.

    Args:
        state, layout: The concentrations, for a pulse whose time depends on them.
        max_step: Bounds every step. A user who gives it is not warned of what sampling may miss.
        warn: Takes those warnings.

    Attributes:
        timed: Whether any rate depends on the time.
        finest: The step that follows the shortest pulse; infinite if there is none.
    """

    def __init__(
        self,
        kinetics: Sequence[Kinetics],
        state: np.ndarray,
        layout: Layout,
        comm: Comm,
        *,
        end: float,
        max_step: float | None,
        is_fixed: bool,
        warn: Callable[[str], None],
    ) -> None:
        self._max_step, self._is_fixed, self._warn = max_step, is_fixed, warn
        self._terms: list[tuple[str, Tree, dict[str, np.ndarray], bool, bool]] = []
        for one in kinetics:
            places = {term: each.place for each in one.network.reactions for term in terms_of(each.net())}
            for term, place in places.items():
                variables = dict(one.sites.variables)
                if of_species := any(map(is_concentration, variables_of(term))):
                    names = map(concentration, one.network.species)
                    variables |= zip(names, one.concentrations(state, layout), strict=True)
                self._terms.append((place, *distinct_places(term, variables, comm), of_species))
        self.timed = bool(self._terms)
        self._follow(end)

    def step_end(self, start: float, end: float) -> float:
        """Where a step from ``start`` that would go to ``end`` must stop. Not collective."""
        if self._max_step and end - start > self._max_step * (1 + 1e-9):
            end = start + self._max_step
        if not self.timed:
            return end
        while end > self._end:
            self._follow(2 * self._end)
        early, (starts, stops, longest) = start * (1 + MARGIN), self._limits
        ahead = slice(np.searchsorted(self._reach, early, "right"), np.searchsorted(starts, end))
        bounds = np.maximum(starts[ahead], start + longest[ahead])
        bound = bounds[stops[ahead] > early].min(initial=np.inf)
        bound = min(bound, self._landings[np.searchsorted(self._landings, early, "right")])
        return float(bound) if bound < end * (1 - MARGIN) else end

    def jumps_at(self, time: float) -> bool:
        """Not collective."""
        return bool(self._jumps[np.searchsorted(self._jumps, time * (1 - 2 * MARGIN))] <= time * (1 + MARGIN))

    def _follow(self, end: float) -> None:
        jumps, turns, limits = [np.array([np.inf])], [], [Limits(*np.empty((3, 0)))]
        doubts: list[tuple[float, str, str]] = []
        slack, self.finest = 1 if self._is_fixed else _TOUCHING, np.inf
        for place, term, places, is_complete, of_species in self._terms:
            course = follow(term, places, end)
            pulses = course.finest[course.finest < np.inf]
            finest = max(pulses.min(), np.median(pulses) / _GRAZING) if len(pulses) else np.inf
            self.finest = min(self.finest, float(finest))
            if course.unresolved:
                doubts.append((course.unresolved, place, "it varies too often to be analysed"))
                limits.append(Limits(*np.array([[0.0], [end], [course.unresolved]])))
            if of_species:
                if not self._max_step:
                    step = float(np.clip(slack * finest, end / _MOST_SAMPLES, end / _FEWEST_SAMPLES))
                    doubts.append((step, place, "its timing depends on a species"))
                    limits.append(Limits(*np.array([[0.0], [end], [step]])))
            elif is_complete:
                jumps.append(course.jumps)
                if self._is_fixed:
                    # A box that begins with the run has only one jump.
                    self.finest = min(self.finest, course.jumps.min(initial=np.inf) / STEPS_PER_BOX)
                    limits.append(course.limits)
                    turns.append(course.corners)
                else:
                    turns.append(course.turns)
            else:
                ranges = {name: (values.min(), values.max()) for name, values in places.items()}
                is_unseen = not course.peak
                step = end / _FEWEST_SAMPLES if is_unseen else slack * finest
                limits.append(busy := busy_times(term, ranges, end, course.peak, step))
                if (is_unseen and len(busy.start)) or (len(pulses) and pulses.min() < finest / _TOUCHING):
                    doubts.append((step, place, "it may be much briefer at some places than at others"))
        self._end, self._jumps = end, np.unique(np.concatenate(jumps))
        self._landings = np.unique(np.concatenate(jumps + turns))
        joined = [np.concatenate(column) for column in zip(*limits, strict=True)]
        order = np.argsort(joined[0], kind="stable")
        self._limits = Limits(*(column[order] for column in joined))
        self._reach = np.maximum.accumulate(self._limits.end)
        shortest = {place: (step, reason) for step, place, reason in sorted(doubts, reverse=True)}
        for place, (step, reason) in sorted(shortest.items()) if not self._max_step else ():
            self._warn(
                f"{place}: {reason}, so the steps sample it every {duration(step)} and may pass over a shorter "
                "pulse; set solver.max_step below the length of the shortest"
            )
