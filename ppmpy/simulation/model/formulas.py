"""Values in a model that may be quantities or expressions, and the parameters that they can use."""

import keyword
import re
from collections.abc import Mapping, Sequence

import numpy as np

from ppmpy.runtime.errors import InputError, at
from ppmpy.runtime.expression import Call, Expression, Tree, evaluate, substitute, variables_of
from ppmpy.runtime.units import Dimension, convert, dimension_of, measured, number_or_formula, unit_of

_COORDINATES: dict[str, Dimension] = {"x": (0, 1, 0), "y": (0, 1, 0), "z": (0, 1, 0), "t": (0, 0, 1)}
_ALIKE = ("add", "subtract", "minimum", "maximum", "hypot", "mod", "abs", "negative", "positive", "where")
_COMPARED = ("less", "less_equal", "greater", "greater_equal", "equal", "not_equal")


class Formulas:
    """``species`` maps each species to the unit of its concentration."""

    def __init__(self, parameters: Mapping[str, float | str], species: Mapping[str, str]) -> None:
        self._species = species
        self._values: dict[str, float] = {}
        self._dimensions: dict[str, Dimension | None] = {}
        for name, given in parameters.items():
            with at(f"parameters.{name}"):
                if not (name.isascii() and name.isidentifier()) or keyword.iskeyword(name):
                    raise InputError("an expression cannot use this name; choose one such as k_on")
                if name in (*_COORDINATES, "noise", *species):
                    raise InputError("this name is taken by a species or a coordinate; choose another")
                self._values[name], self._dimensions[name] = measured(given)

    def species_in(self, given: float | str) -> list[str]:
        """The species that an expression uses."""
        try:
            tree = Expression(str(given), [*self._species, *self._values, *_COORDINATES]).tree
        except InputError:  # a quantity; or a fault, which is reported where its unit is known
            return []
        return [name for name in variables_of(tree) if name in self._species]

    def read(self, given: float | str, unit: str, kind: str, variables: Sequence[str]) -> Tree:
        """A quantity in ``unit``, or an expression in ``variables`` with the parameters filled in."""
        given, known = number_or_formula(given, unit, kind), [*variables, *self._values]
        if not isinstance(given, str):
            return given
        names = re.findall(r"(?<![\w.])[^\W\d]\w*", given)
        if re.fullmatch(r"[\s\d.eE+-]+/[\w\s/^*()-]+", given) and names and not {*names} & {*known, "pi"}:
            return convert(given, unit, kind)  # it is a quantity, and this says what is wrong with it
        expression = Expression(given, known)
        used = [self._dimensions[name] for name in expression.variables & self._values.keys()]
        if used and None not in used:
            self._check_units(expression, unit, kind)
        tree = substitute(expression.tree, self._values)
        if variables_of(tree):
            return tree
        if not np.isfinite(value := float(evaluate(tree, {}))):
            raise InputError(f"{given!r} is {value}")
        return value

    def _check_units(self, expression: Expression, unit: str, kind: str) -> None:
        """A bare number could have any unit, so only what is known for certain is compared."""
        species = {
            name: dimension_of(self._species[name]) for name in expression.variables & self._species.keys()
        }
        known = _COORDINATES | species | self._dimensions

        def dimension(tree: Tree) -> np.ndarray:
            if not isinstance(tree, Call):
                return np.array(known.get(str(tree)) or [np.nan] * 3, float)
            parts = [dimension(argument) for argument in tree.arguments]
            if tree.function in (*_ALIKE, *_COMPARED):
                sure = [part for part in parts[tree.function == "where" :] if np.isfinite(part).all()]
                if sure and not np.allclose(sure[0], sure[-1]):
                    raise InputError(
                        f"{expression.text!r} adds or compares {_spelt(sure[0])} and {_spelt(sure[-1])}"
                    )
                return np.zeros(3) if tree.function in _COMPARED else sure[0] if sure else parts[-1]
            if tree.function in ("multiply", "divide"):
                return parts[0] + parts[1] * (1 if tree.function == "multiply" else -1)
            if tree.function == "power":
                exponent = substitute(tree.arguments[1], self._values)
                return parts[0] * (np.nan if variables_of(exponent) else evaluate(exponent, {}))
            return parts[0] / 2 if tree.function == "sqrt" else np.zeros(3)

        found = dimension(expression.tree)
        if np.isfinite(found).all() and not np.allclose(found, dimension_of(unit)):
            raise InputError(
                f"{expression.text!r} is in {_spelt(found)}; expected {kind}, in {_one_over(unit)}"
            )


def _spelt(dimension: np.ndarray) -> str:
    micromolar, um, s = (int(power) if power.is_integer() else power for power in dimension.tolist())
    return _one_over(unit_of(micromolar=micromolar, um=um, s=s)) or "no unit"


def _one_over(unit: str) -> str:
    return f"1{unit}" if unit.startswith("/") else unit
