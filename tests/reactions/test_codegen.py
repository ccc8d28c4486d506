"""Compiled rates and slopes against NumPy and differences."""

import numpy as np

from ppmpy.reactions.deterministic import Kinetics
from ppmpy.reactions.network import Network
from ppmpy.reactions.reaction import Reaction, concentration
from ppmpy.reactions.sites import Sites
from ppmpy.runtime.expression import _FUNCTIONS, Expression, substitute

ARGUMENTS = ("a", "b * x", "a * t")
FORMULAS = [
    *(f"{name}({', '.join(ARGUMENTS[:count])})" for name, (_, count) in _FUNCTIONS.items()),
    "a^b + a^-2 - (-b)^3 + (a - 2)^18 / 1e4 + a^0 + +a / b + a % b",
    "(a < b) * a + (a >= x) * b + (a != b or not b == a) + (a <= t and b > x) + (a if a > b else b^2)",
]


def test_every_operation_compiles_with_its_derivative():
    formulas = [Expression(text, "abxt") for text in FORMULAS]
    names = {name: concentration(name) for name in "ab"}
    reactions = [Reaction([], ["a", "b"], law=substitute(one.tree, names)) for one in formulas]
    values = dict(zip("abx", np.random.default_rng(1).uniform(0.1, 0.9, (3, 50)), strict=True)) | {"t": 0.7}
    sites = Sites(np.arange(50), np.zeros((50, 3)), np.ones(50), {}, values)
    kinetics, y = Kinetics(Network(reactions), sites), np.r_[values["a"], values["b"]]
    rates, slopes = np.empty((len(reactions), 50)), np.empty((len(kinetics.entries), 50))
    kinetics.rates(0.7, range(50), y, np.array([0, 50]), rates)
    kinetics.slopes(0.7, range(50), y, np.array([0, 50]), slopes)
    np.testing.assert_allclose(rates, [one(values) for one in formulas], rtol=1e-12)
    for slope, (row, species) in zip(slopes, kinetics.entries, strict=True):
        up, down = (formulas[row](values | {"ab"[species]: values["ab"[species]] + h}) for h in (1e-7, -1e-7))
        np.testing.assert_allclose(slope, (up - down) / 2e-7, rtol=1e-5, atol=1e-6, err_msg=FORMULAS[row])
