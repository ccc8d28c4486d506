"""Compiling trees of operations into kernels.

The source is put together from the templates here and from numbered names, so nothing that a user wrote
reaches it. Numbers are passed at run time, so that a network is compiled once for all its rate constants.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from ppmpy.reactions.reaction import concentration, quantum
from ppmpy.runtime.expression import Call, Tree, evaluate, variables_of
from ppmpy.runtime.jit import FAST, jit

Kernel = Callable[..., None]

_MOST_MULTIPLICATIONS = 16
_COMPARISONS = {"less": "<", "less_equal": "<=", "greater": ">", "greater_equal": ">=", "equal": "=="}

#: Each operation's value, then its derivative by each argument ("" for none). {v} is its own value.
#: Roots treat a slightly negative concentration as none, and their slope at zero is kept finite.
_RULES: dict[str, tuple[str, ...]] = {
    "add": ("{0} + {1}", "1.0", "1.0"),
    "subtract": ("{0} - {1}", "1.0", "-1.0"),
    "multiply": ("{0} * {1}", "{1}", "{0}"),
    "divide": ("{0} / {1}", "1.0 / {1}", "-{v} / {1}"),
    "power": (
        "(max({0}, 0.0) if {1} % 1 else {0}) ** {1}",
        "{1} * (max({0}, 1e-12) if {1} % 1 else {0}) ** ({1} - 1.0)",
        "{v} * math.log(max({0}, 1e-300))",
    ),
    "sqrt": ("math.sqrt(max({0}, 0.0))", "0.5 / max({v}, 1e-6)"),
    "mod": ("{0} % {1}", "1.0", "-np.floor({0} / {1})"),
    "negative": ("-{0}", "-1.0"),
    "positive": ("{0}", "1.0"),
    "exp": ("math.exp({0})", "{v}"),
    "log": ("math.log({0})", "1.0 / {0}"),
    "log10": ("math.log10({0})", "math.log10(math.e) / {0}"),
    "abs": ("abs({0})", "math.copysign(1.0, {0})"),
    "sin": ("math.sin({0})", "math.cos({0})"),
    "cos": ("math.cos({0})", "-math.sin({0})"),
    "tan": ("math.tan({0})", "1.0 + {v} * {v}"),
    "sinh": ("math.sinh({0})", "math.cosh({0})"),
    "cosh": ("math.cosh({0})", "math.sinh({0})"),
    "tanh": ("math.tanh({0})", "1.0 - {v} * {v}"),
    "arcsin": ("math.asin({0})", "1.0 / math.sqrt(1.0 - {0} * {0})"),
    "arccos": ("math.acos({0})", "-1.0 / math.sqrt(1.0 - {0} * {0})"),
    "arctan": ("math.atan({0})", "1.0 / (1.0 + {0} * {0})"),
    "arctan2": ("math.atan2({0}, {1})", "{1} / ({0} * {0} + {1} * {1})", "-{0} / ({0} * {0} + {1} * {1})"),
    "hypot": ("math.hypot({0}, {1})", "{0} / {v}", "{1} / {v}"),
    "minimum": ("min({0}, {1})", "1.0 if {0} <= {1} else 0.0", "0.0 if {0} <= {1} else 1.0"),
    "maximum": ("max({0}, {1})", "1.0 if {0} >= {1} else 0.0", "0.0 if {0} >= {1} else 1.0"),
    "where": ("{1} if {0} != 0 else {2}", "", "1.0 if {0} != 0 else 0.0", "0.0 if {0} != 0 else 1.0"),
    "floor": ("np.floor({0})", ""),
    "sign": ("np.sign({0})", ""),
    "logical_not": ("1.0 if {0} == 0 else 0.0", ""),
    "logical_and": ("1.0 if ({0} != 0) & ({1} != 0) else 0.0", "", ""),
    "logical_or": ("1.0 if ({0} != 0) | ({1} != 0) else 0.0", "", ""),
    "not_equal": ("1.0 if {0} != {1} else 0.0", "", ""),
} | {name: (f"1.0 if {{0}} {sign} {{1}} else 0.0", "", "") for name, sign in _COMPARISONS.items()}


class Compiler:
    """Makes kernels that share their arguments ``k`` and ``fields``, which ``tables`` gives afterwards."""

    def __init__(self, species: Sequence[str]) -> None:
        self._constants: list[float] = []
        self._fields: list[Tree] = []
        self._count = len(species)
        self._inputs = {"t": "t"}
        for number, name in enumerate(species):
            self._inputs |= {concentration(name): f"c{number}", quantum(name): f"q[{number}]"}
        self._fixed: dict[Tree, str] = {}
        self._names: dict[tuple[Tree, str | None], str] = {}
        self._lines: list[str] = []

    def tables(self, variables: Mapping[str, np.ndarray], sites: int) -> tuple[np.ndarray, np.ndarray]:
        """``k``, the constants; and ``fields``, a row for each term that varies only from site to site."""
        fields = np.empty((len(self._fields), sites))
        for row, tree in zip(fields, self._fields, strict=True):
            row[:] = evaluate(tree, variables)
        return np.array(self._constants, float), fields

    def for_blocks(self, name: str, outputs: Sequence[tuple[Tree, str | None]]) -> Kernel:
        """``kernel(t, k, fields, first, y, starts, count, out)``, for ``count`` sites from ``first`` on.

        Species s is read from ``y[starts[s]:]``. Each output, a row of ``out``, is a tree's value (None) or
        its derivative by the concentration of the named species.
        """
        self._names, self._lines = {}, []
        results = [self._slope(tree, concentration(by)) if by else self._value(tree) for tree, by in outputs]
        return self._loop(name, [f"out[{row}, i] = {result or '0.0'}" for row, result in enumerate(results)])

    def for_sums(self, name: str, trees: Sequence[Tree], weights: np.ndarray) -> Kernel:
        """As ``for_blocks``, where row r of ``out`` is the sum over the trees j, each times ``weights[j, r]``.

        It takes two more arguments, ``sizes`` and ``totals``, and adds Σ size × tree j to ``totals[j]``.
        """
        self._names, self._lines = {}, []
        values, stores = [self._value(tree) for tree in trees], []
        for row, column in enumerate(weights.T):
            terms = [f"{float(weight)} * {one}" for weight, one in zip(column, values, strict=True) if weight]
            stores.append(f"out[{row}, i] = {' + '.join(terms) or '0.0'}")
        rows = range(len(trees))
        stores += [f"s{row} = add_product(s{row}, own_sizes[i], {values[row]})" for row in rows]
        before = ["own_sizes = sizes[first:]", *(f"s{row} = 0.0" for row in rows)]
        return self._loop(
            name, stores, before, [f"totals[{row}] += s{row}" for row in rows], ", sizes, totals"
        )

    def for_bounds(self, name: str, outputs: Sequence[tuple[Tree, Mapping[str, int]]]) -> Kernel:
        """As ``for_blocks``, but ``out`` has one number for each tree: the largest at any site of
        Σ |weight × derivative| over the named species. Derivatives that are not finite are left out.

        ``out`` is an int64 view. Positive floats sort as their bits do, and an integer maximum vectorises.
        """
        self._names, self._lines, rows = {}, [], range(len(outputs))
        for row, (tree, weights) in enumerate(outputs):
            terms = ["0.0"]
            for species, weight in weights.items():
                if weight and (slope := self._slope(tree, concentration(species))):
                    size = self._assign(f"abs({slope})")
                    terms.append(self._assign(f"{abs(float(weight))} * {size} if {size} < 1e300 else 0.0"))
            self._lines.append(f"m{row} = max(m{row}, np.float64({' + '.join(terms)}).view(np.int64))")
        return self._loop(name, [], [f"m{row} = 0" for row in rows], [f"out[{row}] = m{row}" for row in rows])

    def for_site(self, name: str, outputs: Sequence[tuple[Tree, str | None]]) -> Kernel:
        """``kernel(t, k, fields, i, n, q, out)`` at site i, where species s has the concentration n[s] q[s].

        Among whole molecules, n counts them and q is the concentration of one. The outputs are as for ``for_blocks``.
        """
        self._names, self._lines = {}, []
        results = [
            self._slope(tree, concentration(by)) or "0.0" if by else self._value(tree) for tree, by in outputs
        ]
        body = [f"f{f} = fields[{f}]" for f in range(len(self._fields))]
        body += [f"c{s} = n[{s}] * q[{s}]" for s in range(self._count)] + self._lines
        body += [f"out[{row}] = {result}" for row, result in enumerate(results)]
        return self._compile(name, "t, k, fields, i, n, q, out", body, forceinline=True)

    def _loop(
        self,
        name: str,
        stores: list[str],
        before: Sequence[str] = (),
        after: Sequence[str] = (),
        more: str = "",
    ) -> Kernel:
        head = [f"y{s} = y[starts[{s}] :]" for s in range(self._count)]
        head += [f"f{f} = fields[{f}, first:]" for f in range(len(self._fields))]
        loop = [f"c{s} = y{s}[i]" for s in range(self._count)] + self._lines + stores
        body = [*head, *before, "for i in range(count):", *(f"    {line}" for line in loop), *after]
        return self._compile(name, "t, k, fields, first, y, starts, count, out" + more, body)

    def _compile(self, name: str, parameters: str, body: list[str], **options: Any) -> Kernel:
        constants = [f"k{number} = k[{number}]" for number in range(len(self._constants))]
        scope: dict[str, Any] = {"math": math, "np": np, "add_product": _add_product, "__name__": __name__}
        exec("\n    ".join([f"def {name}({parameters}):", *constants, *body]), scope)
        return jit(**options)(scope[name])

    def _assign(self, code: str) -> str:
        self._lines.append(f"v{len(self._lines)} = {code}")
        return f"v{len(self._lines) - 1}"

    def _value(self, tree: Tree) -> str:
        variables = variables_of(tree)
        if not any(variable in self._inputs for variable in variables):
            if not variables:  # each use gets its own, so that the code does not depend on equal values
                self._constants.append(float(evaluate(tree, {})))
                return f"k{len(self._constants) - 1}"
            if tree not in self._fixed:
                self._fixed[tree] = f"f{len(self._fields)}[i]"
                self._fields.append(tree)
            return self._fixed[tree]
        if not isinstance(tree, Call):
            return self._inputs[str(tree)]
        if (tree, None) not in self._names:
            self._names[tree, None] = self._assign(_rule(tree)[0].format(*map(self._value, tree.arguments)))
        return self._names[tree, None]

    def _slope(self, tree: Tree, by: str) -> str:
        """The derivative, by the chain rule; "" where it is zero."""
        if not isinstance(tree, Call) or by not in variables_of(tree):
            return "1.0" if tree == by else ""
        if (tree, by) not in self._names:
            values, own, terms = [self._value(one) for one in tree.arguments], self._value(tree), []
            for argument, outer in zip(tree.arguments, _rule(tree)[1:], strict=True):
                if outer and (inner := self._slope(argument, by)):
                    terms.append(f"({outer.format(*values, v=own)}) * {inner}")
            self._names[tree, by] = self._assign(" + ".join(terms)) if terms else ""
        return self._names[tree, by]


@jit(fastmath=FAST, forceinline=True)
def _add_product(total: float, a: float, b: float) -> float:
    """The one sum of a kernel that may be reordered, without which its loop would not vectorise."""
    return total + a * b


def _rule(tree: Call) -> tuple[str, ...]:
    if tree.function == "power" and not variables_of(tree.arguments[1]):
        exponent = float(evaluate(tree.arguments[1], {}))
        if exponent.is_integer() and abs(exponent) <= _MOST_MULTIPLICATIONS:
            return _power(int(exponent)), f"{exponent} * {_power(int(exponent) - 1)}" if exponent else "", ""
    return _RULES[tree.function]


def _power(exponent: int) -> str:
    return "1.0" + (" * {0}" if exponent > 0 else " / {0}") * abs(exponent)
