"""The terms of a rate that give it its course in time, and places that stand for all at which it acts."""

import math
from collections.abc import Iterator, Mapping
from functools import reduce

import numpy as np

from ppmpy.reactions.reaction import is_concentration, product
from ppmpy.runtime.expression import Call, Tree, evaluate, subtrees, variables_of
from ppmpy.runtime.mpi import Comm
from ppmpy.runtime.random import key, uniforms

#: A term that differs between more places than this is looked at in only about so many.
MOST_PLACES = 64
_SUMS = ("add", "subtract", "negative", "positive")
_ARITHMETIC = (*_SUMS, "multiply", "divide")


def terms_of(rate: Tree) -> list[Tree]:
    """What must be followed in time to see every pulse of a rate."""
    terms = list(dict.fromkeys(_timed_terms(rate)))
    moving = [
        one for one in terms if len(used := variables_of(one)) > 1 and not any(map(is_concentration, used))
    ]
    if len(moving) > 1:
        # The two edges of a travelling pulse may stand apart, and only together show how brief it is.
        weighted = [product(math.sqrt(2 + number), one) for number, one in enumerate(moving)]
        terms.append(reduce(lambda left, right: Call("add", (left, right)), weighted))
    return terms


def _timed_terms(tree: Tree) -> Iterator[Tree]:
    """The largest parts that vary in time by a law of their own, without their constant factors and offsets.

    A part of a sum also comes alone, lest the rest dwarf it. A term holds a species only if that sets its timing.
    """
    if not isinstance(tree, Call) or "t" not in variables_of(tree):
        return
    timed = [one for one in tree.arguments if "t" in variables_of(one)]
    if len(timed) == 1 and _is_linear_in(tree, timed[0]):
        yield from _timed_terms(timed[0])
        return
    has_species = any(map(is_concentration, variables_of(tree)))
    if not has_species or _is_timed_by_species(tree):
        yield tree
    if has_species or tree.function in _SUMS:
        for part in timed:
            yield from _timed_terms(part)
    elif variables_of(tree) != ["t"]:
        yield from _of_time_alone(tree)


def distinct_places(
    term: Tree, variables: Mapping[str, np.ndarray], comm: Comm
) -> tuple[Tree, dict[str, np.ndarray], bool]:
    """The term in t and in variables that stand for its other parts, and their values at some sites. Collective.

    Those are all the sites that differ, if the last result says so. If not, they still span each variable's range.
    They do not depend on the rank count.
    """
    parts: dict[Tree, str] = {}

    def shortened(tree: Tree) -> Tree:
        if "t" in (used := variables_of(tree)) and isinstance(tree, Call):
            return Call(tree.function, tuple(map(shortened, tree.arguments)))
        return parts.setdefault(tree, f"part {len(parts)}") if used and tree != "t" else tree

    term = shortened(term)
    if not parts:
        return term, {}, True
    rows = np.stack([evaluate(part, variables) for part in parts], axis=1)
    gathered = np.concatenate(comm.allgather(_some_of(rows[np.isfinite(rows).all(axis=1)])))
    rows = _some_of(gathered)
    return term, dict(zip(parts.values(), rows.T, strict=True)), len(rows) <= MOST_PLACES


def _some_of(rows: np.ndarray) -> np.ndarray:
    """Distinct rows: the first in an order that looks random, and those with an extreme value."""
    if not len(rows):
        return rows
    rows, bits = rows + 0.0, np.zeros(len(rows), np.int64)
    for column in rows.T:
        bits = bits * 1_000_003 + np.ascontiguousarray(column).view(np.int64)
    rows = rows[np.unique(uniforms(key(0, "places"), bits & np.iinfo(np.int64).max), return_index=True)[1]]
    first = np.arange(min(len(rows), MOST_PLACES + 1))
    return rows[np.unique(np.r_[first, rows.argmin(axis=0), rows.argmax(axis=0)])]


def _is_linear_in(call: Call, argument: Tree) -> bool:
    if call.function == "divide":
        return argument is call.arguments[0]
    return call.function in _ARITHMETIC or (call.function == "where" and argument is not call.arguments[0])


def _is_timed_by_species(call: Call) -> bool:
    """Whether it bends or switches by a quantity in which the time itself meets a concentration."""
    if call.function in (*_SUMS, "multiply", "where"):
        return False
    inputs = call.arguments[1:] if call.function == "divide" else call.arguments
    is_mixed = any(is_concentration(name) for one in inputs for name in variables_of(one))
    if is_mixed and any(map(_has_bare_time, inputs)):
        return True
    return any(isinstance(one, Call) and _holds_timing(one) for one in inputs)


def _holds_timing(call: Call) -> bool:
    return any(isinstance(part, Call) and _is_timed_by_species(part) for part in subtrees(call))


def _has_bare_time(tree: Tree) -> bool:
    if not isinstance(tree, Call):
        return tree == "t"
    return tree.function in _ARITHMETIC and any(map(_has_bare_time, tree.arguments))


def _of_time_alone(tree: Tree) -> Iterator[Tree]:
    if variables_of(tree) == ["t"]:
        yield from _timed_terms(tree)
    elif isinstance(tree, Call):
        for part in tree.arguments:
            yield from _of_time_alone(part)
