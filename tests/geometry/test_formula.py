import numpy as np
import pytest

from ppmpy.geometry import Ball, LevelSet, sample
from ppmpy.geometry.sources.formula import level_of
from ppmpy.geometry.sources.marching import grid_points
from ppmpy.runtime.errors import InputError
from ppmpy.runtime.expression import Expression

BOX = [-1, -1, -1], [1, 1, 1]


def both(text):
    """The formula as a level set's function, and the same by NumPy alone."""
    formula = Expression(text, "xyz")
    return level_of(formula.tree), lambda x: formula(dict(zip("xyz", x.T, strict=True))) + np.zeros(len(x))


@pytest.mark.parametrize(
    "text",
    [
        "y",
        "-2",
        "abs(sqrt(x^2 + y^2 + z^2) - 0.9) / -z",
        "sin(6*x) * cos(6*y) + cos(9e4*z) - sin(1e9*x) + cos(2e5*y)",
        "acos(cos(0*x)) + asin(sin(pi/2 + 0*y))",
        "min(sqrt(x), y) + max(z, log(y))",
        "min(y, sqrt(x)) + max(sqrt(y), z) + sin(1/(0*z) if z > 0.9 else z)",
        "exp(-hypot(x, 2*exp(y))) + 2^x + x^3 + (x < y < z) + (not x > 0) + atan2(1, 2) + z % 0.3",
        "tanh(" * 150 + "x" + ")" * 150,
    ],
    ids=range(9),
)
def test_a_formula_has_numpys_values_to_rounding_at_points_and_exactly_on_a_grid(text):
    level, plain = both(text)
    axes = [np.linspace(-1, 1, count) for count in (41, 30, 29)]
    x = grid_points(axes)
    np.testing.assert_allclose(level(x), plain(x), rtol=1e-15, atol=2e-15)
    np.testing.assert_array_equal(level.on_axes(axes).ravel(), plain(x))
    np.testing.assert_array_equal(level(x[5:8]), level(x)[5:8])
    assert level(x[:0]).shape == (0,)


def test_a_formula_gives_the_particles_of_the_same_function(comm):
    made = [
        sample(LevelSet(level, *BOX) - Ball((1, 0, 0), 0.5), spacing=0.2, comm=comm)
        for level in both("abs(sin(3*x) * cos(3*y) + z) - 0.08")
    ]
    np.testing.assert_array_equal(*(one.particles.ids for one in made))
    np.testing.assert_allclose(*(one.particles["volume"] for one in made), rtol=1e-6)
    assert made[0].area == pytest.approx(made[1].area, rel=1e-9)


def test_a_formula_that_is_not_a_number_is_refused_with_the_place():
    with pytest.raises(InputError, match=r"is nan at \[-0.975"):
        LevelSet(both("sqrt(x) - 0.5")[0], *BOX).implicit().rough_size()
