"""Values in a model that may be quantities or expressions, and the parameters that they can use."""

import keyword
import re
from collections.abc import Mapping, Sequence

import numpy as np

from ppmpy.runtime.errors import InputError, at
from ppmpy.runtime.expression import Call, Expression, Tree, evaluate, substitute, variables_of
from ppmpy.runtime.units import Dimension, convert, dimension_of, measured, number_or_formula, unit_of

_COORDINATES: dict[str, Dimension] = {"x": (0, 1, 0), "y": (0, 1, 0), "z": (0, 1, 0), "t": (0, 0, 1)}
#: What a name means where no species has it.
_BUILT_IN = {axis: "the coordinate" for axis in "xyz"} | {
    "t": "the time",
    "noise": "the random number",
    "e": "Euler's number",
    "pi": "the number",
}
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

    def read(
        self, given: float | str, unit: str, kind: str, variables: Sequence[str], *, of_species: bool = False
    ) -> Tree:
        """A quantity in ``unit``, or an expression in ``variables`` with the parameters filled in.

        Only an expression ``of_species`` may use those too.
        """
        text, known = str(given), [*variables, *self._values, *(self._species if of_species else ())]
        given = number_or_formula(given, unit, kind)
        if not isinstance(given, str):
            self._refuse_parameters_as_units(text)
            return given
        names = re.findall(r"(?<![\w.])[^\W\d]\w*", given)
        if re.fullmatch(r"[\s\d.eE+-]+/[\w\s/^*()-]+", given) and names and not {*names} & {*known, "pi"}:
            return convert(given, unit, kind)  # it is a quantity, and this says what is wrong with it
        expression = Expression(given, [*known, *(name for name in self._species if name in _BUILT_IN)])
        self._refuse_misread_species(expression, of_species)
        used = [self._dimensions[name] for name in expression.variables & self._values.keys()]
        if used and None not in used:
            self._check_units(expression, unit, kind)
        tree = substitute(expression.tree, self._values)
        if variables_of(tree):
            return tree
        if not np.isfinite(value := float(evaluate(tree, {}))):
            raise InputError(f"{given!r} is {value}")
        return value

    def _refuse_parameters_as_units(self, text: str) -> None:
        """With a parameter h, "2 / h" could be either."""
        try:
            names = Expression(text, list(self._values)).variables if "/" in text else set()
        except InputError:
            return
        if names:
            raise InputError(
                f"in {text!r}, {min(names)} could be the unit or the parameter; put the number in brackets "
                "for the parameter, or rename that"
            )

    def _refuse_misread_species(self, expression: Expression, may_use_species: bool) -> None:
        """The name of a species means that species, or the expression is refused."""
        for name in self._species:
            if name in expression.variables and not may_use_species:
                raise InputError(
                    f"cannot use the expression {expression.text!r}: {name} is a species, which has no place "
                    f"here; rename the species if {_BUILT_IN.get(name, name)} is meant"
                )
            is_unreadable = name in ("True", "False") or (
                not name.isidentifier() and re.search(r"[-+]", name)
            )
            if is_unreadable and re.search(rf"(?<![\w.]){re.escape(name)}(?![\w.])", expression.text):
                raise InputError(
                    f"in {expression.text!r}, the species {name} would be read as arithmetic; rename it with "
                    "letters, digits and _ alone, or put spaces around the sign if arithmetic is meant"
                )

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
