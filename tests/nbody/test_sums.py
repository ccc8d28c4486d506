import numpy as np
import pytest

import ppmpy as ppm
from ppmpy.nbody import Kernel, evaluate, laplace, potential, sums
from ppmpy.nbody.sums import Sum
from tests.nbody import clouds
from tests.nbody.clouds import SHAPES, cloud, error, worst

YUKAWA = Kernel(
    lambda r: np.exp(-3 * r) / r,
    derivative=lambda r: -np.exp(-3 * r) * (1 + 3 * r) / r**2,
    second_derivative=lambda r: np.exp(-3 * r) * (2 + 6 * r + 9 * r**2) / r**3,
)
GAUSSIAN = Kernel(
    lambda r: np.exp(-8 * r**2),
    derivative=lambda r: -16 * r * np.exp(-8 * r**2),
    second_derivative=lambda r: (256 * r**2 - 16) * np.exp(-8 * r**2),
)


@pytest.mark.parametrize("smoothing", [0.0, 0.1])
@pytest.mark.parametrize("dimension", [2, 3])
def test_direct_sums_follow_the_formula(dimension, smoothing):
    x, q, p = cloud("coincident", 600, dimension)
    for strengths in ({"charges": q}, {"charges": q, "dipoles": p}):
        found = evaluate(x, **strengths, smoothing=smoothing, method="direct")
        values, gradients = clouds.laplace(x, x, **strengths, smoothing=smoothing)
        assert error(found.potential, values) < 1e-13
        assert error(found.gradient, gradients) < 1e-13
    found = potential(x, dipoles=p, smoothing=smoothing, method="direct")
    assert error(found, clouds.laplace(x, x, dipoles=p, smoothing=smoothing)[0]) < 1e-13


def test_the_vector_logarithm_is_exact_to_rounding():
    values = np.r_[np.logspace(-300, 300, 500), np.linspace(0.5, 2, 501)]
    np.testing.assert_allclose([laplace.log(value) for value in values], np.log(values), rtol=1e-15)


@pytest.mark.parametrize("method", ["fmm", "barnes-hut"])
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("dimension", [2, 3])
def test_the_error_is_within_the_tolerance(dimension, shape, method):
    x, q, _ = cloud(shape, 1200, dimension)
    exact = evaluate(x, q, method="direct")
    for tolerance in (1e-2, 1e-5, 1e-8) if dimension == 2 or shape == "surface" else (1e-2, 1e-5):
        found = evaluate(x, q, method=method, tolerance=tolerance, leaf_size=60)
        assert found.order > 0
        assert 0 < worst(found, exact) <= tolerance


@pytest.mark.parametrize("method", ["fmm", "barnes-hut"])
@pytest.mark.parametrize("smoothing", [0.0, 0.11])
@pytest.mark.parametrize("dimension", [2, 3])
def test_dipoles_at_separate_targets(dimension, smoothing, method):
    x, q, p = cloud("surface", 1000, dimension)
    targets = np.random.default_rng(1).normal(size=(400, dimension))
    found = evaluate(
        x, q, dipoles=p, targets=targets, smoothing=smoothing, method=method, tolerance=1e-4, leaf_size=20
    )
    assert found.order > 0
    assert worst(found, Sum(*clouds.laplace(targets, x, q, p, smoothing))) <= 1e-4


@pytest.mark.parametrize("smoothing", [0.0, 0.1])
def test_a_users_coulomb_kernel_is_the_built_in_one(smoothing):
    x, q, p = cloud("coincident", 300, 3)
    c = 1 / (4 * np.pi)
    kernel = Kernel(lambda r: c / r, derivative=lambda r: -c / r**2, second_derivative=lambda r: 2 * c / r**3)
    found = evaluate(x, q, dipoles=p, kernel=kernel, smoothing=smoothing, method="direct")
    assert worst(found, Sum(*clouds.laplace(x, x, q, p, smoothing))) < 1e-13


@pytest.mark.parametrize("method", ["fmm", "barnes-hut"])
@pytest.mark.parametrize("kernel", [YUKAWA, GAUSSIAN], ids=["yukawa", "gaussian"])
@pytest.mark.parametrize(("dimension", "tolerance"), [(2, 1e-8), (3, 1e-3)])
def test_users_kernels_meet_the_tolerance(dimension, tolerance, kernel, method):
    x, q, p = cloud("uniform", 500, dimension)
    found = evaluate(x, q, dipoles=p, kernel=kernel, method=method, tolerance=tolerance, leaf_size=30)
    assert found.order > 0
    assert worst(found, evaluate(x, q, dipoles=p, kernel=kernel, method="direct")) <= tolerance


def test_a_regular_kernel_counts_coincident_points():
    found = evaluate(np.zeros((3, 2)), 1.0, dipoles=[1, 0], kernel=GAUSSIAN)
    np.testing.assert_allclose(found.potential, 3)
    np.testing.assert_allclose(found.gradient, [[48, 0]] * 3)


def test_the_order_rises_where_terms_cancel():
    x, q, _ = cloud("uniform", 2000, 2)
    x, q = np.r_[x, x + 1e-3, x - 1e-3], np.r_[-2 * q, q, q]
    targets = cloud("uniform", 500, 2, seed=1)[0] + [1.5, 0]
    found = evaluate(x, q, targets=targets, tolerance=1e-4)
    assert found.order > evaluate(x[:2000], q[:2000], tolerance=1e-4).order
    actual = worst(found, evaluate(x, q, targets=targets, method="direct"))
    assert actual <= 1e-4
    assert found.error == pytest.approx(actual, rel=0.5)


def test_a_kernel_that_cannot_be_interpolated_is_summed_directly_or_refused(monkeypatch):
    x, q, _ = cloud("uniform", 400, 2)
    step = Kernel(lambda r: 1.0 * (r < 0.5))
    np.testing.assert_allclose(
        potential(x, q, kernel=step, leaf_size=40), (np.linalg.norm(x[:, None] - x, axis=2) < 0.5) @ q
    )
    monkeypatch.setattr(sums, "_MOST_DIRECT_PAIRS", 1000)
    with pytest.raises(ppm.InputError, match="not smooth"):
        potential(x, q, kernel=step, leaf_size=40)


@pytest.mark.parametrize(("scale", "shift"), [(1e-9, 0), (1e9, 0), (1, 1e6)])
@pytest.mark.parametrize("dimension", [2, 3])
def test_units_and_origin_do_not_matter(dimension, scale, shift):
    x, q, _ = cloud("uniform", 800, dimension)
    x = x * scale + shift
    found = evaluate(x, q, tolerance=1e-4, leaf_size=40)
    assert found.order > 0
    assert worst(found, evaluate(x, q, method="direct")) <= 1e-4


def test_points_on_the_faces_of_cells():
    x = np.indices((17, 17, 3)).reshape(3, -1).T / 16
    q = (-1.0) ** np.arange(len(x))
    found = evaluate(x, q, tolerance=1e-4, leaf_size=20)
    assert found.order > 0
    assert worst(found, evaluate(x, q, method="direct")) <= 1e-4


@pytest.mark.parametrize("method", ["fmm", "barnes-hut", "direct"])
def test_degenerate_sets(method):
    none, x = np.empty((0, 3)), cloud("uniform", 500, 3)[0]
    options = {"method": method, "leaf_size": 20, "tolerance": 1e-2}
    assert evaluate(none, 1.0, **options).gradient.shape == (0, 3)
    assert evaluate(x, 1.0, targets=none, **options).potential.shape == (0,)
    assert not evaluate(none, 1.0, targets=x, **options).potential.any()
    assert not evaluate(x, 0.0, **options).potential.any()
    assert not evaluate(np.ones((100, 3)), 1.0, **options).gradient.any()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"sources": np.zeros((4, 1))}, r"\(n, 2\) or \(n, 3\), not \(4, 1\)"),
        ({"sources": [[0, 0], [0, np.nan]]}, "row 1 has a position"),
        ({"charges": None}, "no strength"),
        ({"charges": [1, 2, 3]}, r"shape \(2,\)"),
        ({"charges": [1, np.inf]}, "row 1 has a charge"),
        ({"charges": [1j, 1]}, "real numbers"),
        ({"charges": "q"}, "names a property"),
        ({"targets": np.zeros((1, 3))}, r"targets must have the shape \(n, 2\)"),
        ({"method": "barnes_hut"}, "did you mean 'barnes-hut'"),
        ({"tolerance": 0}, "tolerance"),
        ({"tolerance": 1e-20}, "from 1e-12"),
        ({"smoothing": -1}, "smoothing"),
        ({"leaf_size": 0}, "leaf_size"),
        ({"kernel": np.exp}, r"Kernel\(function\)"),
        ({"kernel": Kernel(np.exp)}, "gradients needs the kernel's derivative"),
        ({"kernel": Kernel(lambda r: np.log(r - 5)), "gradient": False}, "not finite"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(ppm.InputError, match=message):
        evaluate(**{"sources": [[0, 0], [1, 1]], "charges": [1, 1]} | change)


@pytest.mark.validate
@pytest.mark.parametrize("method", ["fmm", "barnes-hut"])
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("dimension", [2, 3])
def test_every_tolerance_on_larger_sets(dimension, shape, method):
    x, q, p = cloud(shape, 20_000 if method == "fmm" or dimension == 2 else 5_000, dimension, seed=2)
    leaf_size = 400 if method == "barnes-hut" and dimension == 3 else None
    ratios = []
    for strengths in ({"charges": q}, {"dipoles": p}):
        exact = evaluate(x, **strengths, method="direct")
        for tolerance in (1e-2, 1e-4, 1e-6, 1e-8):
            found = evaluate(x, **strengths, method=method, tolerance=tolerance, leaf_size=leaf_size)
            assert found.order > 0
            ratios.append(worst(found, exact) / tolerance)
    print(f"{dimension}D {shape} {method}: the largest error is {max(ratios):.2f} of the tolerance")
    assert max(ratios) <= 1


@pytest.mark.validate
def test_the_tolerance_holds_in_awkward_cases():
    """In some of these, a few targets beside a strong source hold nearly all of the error."""
    random, ratios = np.random.default_rng(5), []
    for seed in range(500):
        dimension, shape = int(random.choice([2, 2, 3])), SHAPES[random.integers(4)]
        x, q, p = cloud(shape, int(random.choice([1500, 4000])), dimension, seed)
        heavy = q * random.pareto(1, len(q))
        given = [{"charges": q}, {"charges": heavy}, {"charges": 1.0}, {"dipoles": p}][random.integers(4)]
        if random.random() < 0.4:
            given["targets"] = cloud(SHAPES[random.integers(4)], 2000, dimension, seed + 1000)[0]
        tolerance = 10.0 ** -random.integers(2, 9 if dimension == 2 else 7)
        found = evaluate(x, **given, tolerance=tolerance, leaf_size=None if dimension == 2 else 100)
        ratios.append(worst(found, evaluate(x, **given, method="direct")) / tolerance)
    print(f"the largest error is {max(ratios):.2f} of the tolerance")
    assert max(ratios) <= 1
