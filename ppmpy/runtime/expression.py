"""Formulas that users write. They are parsed into a tree of known operations, and never run as Python."""

import ast
import math
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import reduce
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from ppmpy.runtime.errors import InputError, suggestion

MAX_LENGTH = 10_000
MAX_DEPTH = 200

_CONSTANTS = {"pi": math.pi, "e": math.e}
_SAME_NAME = (
    "exp",
    "log",
    "log10",
    "sqrt",
    "abs",
    "sin",
    "cos",
    "tan",
    "sinh",
    "cosh",
    "tanh",
    "floor",
    "sign",
)
#: What a formula may call: the NumPy function, and the number of its arguments.
_FUNCTIONS = {name: (name, 1) for name in _SAME_NAME} | {
    "asin": ("arcsin", 1),
    "acos": ("arccos", 1),
    "atan": ("arctan", 1),
    "atan2": ("arctan2", 2),
    "hypot": ("hypot", 2),
    "min": ("minimum", 2),
    "max": ("maximum", 2),
    "where": ("where", 3),
}
_OPERATORS: dict[type, str] = {
    ast.Add: "add",
    ast.Sub: "subtract",
    ast.Mult: "multiply",
    ast.Div: "divide",
    ast.Pow: "power",
    ast.Mod: "mod",
    ast.USub: "negative",
    ast.UAdd: "positive",
    ast.Not: "logical_not",
    ast.And: "logical_and",
    ast.Or: "logical_or",
    ast.Lt: "less",
    ast.LtE: "less_equal",
    ast.Gt: "greater",
    ast.GtE: "greater_equal",
    ast.Eq: "equal",
    ast.NotEq: "not_equal",
}


class Call(NamedTuple):
    """A NumPy function, by name, of subtrees. A leaf is a float, or the name of a variable."""

    function: str
    arguments: tuple[Any, ...]


Tree = Call | float | str


def evaluate(tree: Tree, values: Mapping[str, Any]) -> np.ndarray:
    """The value of a tree, given its variables'."""
    if not isinstance(tree, Call):
        return np.asarray(values[tree] if isinstance(tree, str) else tree, float)
    function: Callable[..., Any] = getattr(np, tree.function)
    arguments = [evaluate(argument, values) for argument in tree.arguments]
    with np.errstate(all="ignore"):
        return np.asarray(function(*arguments), float)


def subtrees(tree: Tree) -> Iterator[Tree]:
    """The tree and all its parts, from left to right."""
    pending = [tree]
    while pending:
        yield (tree := pending.pop())
        if isinstance(tree, Call):
            pending += reversed(tree.arguments)


def variables_of(tree: Tree) -> list[str]:
    """In the order of their first use."""
    return list(dict.fromkeys(part for part in subtrees(tree) if isinstance(part, str)))


def substitute(tree: Tree, replacements: Mapping[str, Tree]) -> Tree:
    if isinstance(tree, Call):
        return Call(tree.function, tuple([substitute(argument, replacements) for argument in tree.arguments]))
    return replacements.get(tree, tree) if isinstance(tree, str) else tree


class Expression:
    """Arithmetic in the given variables. ``^`` is a power, and a comparison is 1 where it holds, else 0."""

    def __init__(self, text: str, variables: Sequence[str]) -> None:
        if len(text) > MAX_LENGTH:
            raise InputError(f"an expression may have {MAX_LENGTH} characters, not {len(text)}")
        self.text, self._known = text, list(variables)
        #: The variables that it uses.
        self.variables: set[str] = set()
        plain = " ".join(text.replace("^", "**").replace("−", "-").replace("#", "?").split())
        try:
            with warnings.catch_warnings(action="error"):
                self.tree = self._convert(ast.parse(plain, mode="eval").body, 0)
        except (SyntaxError, RecursionError, MemoryError, OverflowError, UnicodeError):
            raise self._error("it is not a formula such as 2 * exp(-x^2)") from None

    def __call__(self, values: Mapping[str, Any]) -> np.ndarray:
        """Its value, for numbers or arrays of one shape. It may be NaN or infinite."""
        return evaluate(self.tree, values)

    def _convert(self, node: ast.expr, depth: int) -> Any:
        def call(function: str, *arguments: ast.expr) -> Call:
            return Call(function, tuple([self._convert(argument, depth + 1) for argument in arguments]))

        def joined(function: str, trees: list[Any]) -> Any:
            if depth + len(trees) > MAX_DEPTH:
                raise self._error(f"it is nested more than {MAX_DEPTH} deep")
            return reduce(lambda left, right: Call(function, (left, right)), trees)

        if depth > MAX_DEPTH:
            raise self._error(f"it is nested more than {MAX_DEPTH} deep")
        match node:
            case ast.Constant(int() | float() as number):
                return float(number)
            case ast.Name(name) if name in self._known:
                self.variables.add(name)
                return name
            case ast.Name(name) if name in _CONSTANTS:
                return _CONSTANTS[name]
            case ast.Name(name):
                raise self._error(f"{name!r} is unknown; {suggestion(name, [*self._known, *_CONSTANTS])}")
            case ast.BinOp(left, operator, right) if type(operator) in _OPERATORS:
                return call(_OPERATORS[type(operator)], left, right)
            case ast.UnaryOp(operator, operand) if type(operator) in _OPERATORS:
                return call(_OPERATORS[type(operator)], operand)
            case ast.BoolOp(operator, operands):
                return joined(_OPERATORS[type(operator)], [self._convert(one, depth + 1) for one in operands])
            case ast.Compare(left, operators, rest) if all(type(one) in _OPERATORS for one in operators):
                sides = zip(operators, pairwise([left, *rest]), strict=True)
                return joined("logical_and", [call(_OPERATORS[type(one)], *pair) for one, pair in sides])
            case ast.IfExp(condition, then, otherwise):
                return call("where", condition, then, otherwise)
            case ast.Call(ast.Name(name), arguments, []):
                if name not in _FUNCTIONS:
                    raise self._error(f"there is no function {name!r}; {suggestion(name, list(_FUNCTIONS))}")
                function, count = _FUNCTIONS[name]
                if len(arguments) != count:
                    raise self._error(f"{name} takes {count} argument{'s' * (count > 1)}")
                return call(function, *arguments)
        raise self._error("only numbers, variables, arithmetic, comparisons and plain functions are allowed")

    def _error(self, reason: str) -> InputError:
        shown = self.text if len(self.text) < 80 else self.text[:76] + "..."
        return InputError(f"cannot use the expression {shown!r}: {reason}")
