import numpy as np
import pytest

from ppmpy import InputError
from ppmpy.runtime.expression import Expression

X = np.array([-1.0, 0.25, 2.0])


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("2 * exp(-x^2)", 2 * np.exp(-(X**2))),
        ("-x**2 + 2^-1", 0.5 - X**2),
        ("0 < x < 1", [0, 1, 0]),
        ("(x < 0) - (x > 1 or not x)", [1, 0, -1]),
        ("max(x, 0) if x < 1 else pi", [0, 0.25, np.pi]),
        ("9^9^9^9 + 0 * x", [np.inf] * 3),
    ],
)
def test_values(text, expected):
    assert Expression(text, "x")({"x": X}) == pytest.approx(expected)


@pytest.mark.parametrize(
    "text",
    [
        "__import__('os').getcwd()",
        "x.real",
        "[x]",
        "lambda: 1",
        "'a'",
        "x; x",
        "q",
        "exp(1, 2)",
        "1 # 2",
        "",
        "1j",
        "-" * 5000 + "x",
        "(" * 3000 + "x" + ")" * 3000,
        "x+" * 20000 + "x",
        "1" * 999,
    ],
    ids=lambda text: text[:20],
)
def test_anything_else_is_refused(text):
    with pytest.raises(InputError, match="expression"):
        Expression(text, "x")
