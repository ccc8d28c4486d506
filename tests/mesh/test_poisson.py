import resource
from contextlib import contextmanager

import numpy as np
import pytest
from scipy.special import erf, erfc, exp1

import ppmpy as ppm
from ppmpy.domain.boundaries import Dirichlet, Neumann
from ppmpy.mesh.petsc import load
from ppmpy.runtime.errors import RunError
from tests.mesh.cases import SELF, layouts, orders, own_block
from tests.support import examples

CUBE = ppm.Box([0] * 3, [1] * 3)


@contextmanager
def petsc_options(comm, **options):
    database = load(comm).Options()
    for name, value in options.items():
        database[name] = value
    yield
    for name in options:
        del database[name]


def smooth(x, y, z):
    return np.exp(np.sin(2 * np.pi * x) / 2 + y - z / 2)


def minus_laplacian(x, y, z):
    return -smooth(x, y, z) * (1.25 + np.pi**2 * (np.cos(2 * np.pi * x) ** 2 - 2 * np.sin(2 * np.pi * x)))


def flux(factor):
    return Neumann(lambda x, y, z: factor * smooth(x, y, z))


FLUXES = {
    "x-": flux(-np.pi),
    "x+": flux(np.pi),
    "y-": flux(-1),
    "y+": flux(1),
    "z-": flux(0.5),
    "z+": flux(-0.5),
}


@pytest.mark.parametrize("screening", [0, 3])
@pytest.mark.parametrize(
    ("periodic", "walls"),
    [
        pytest.param(False, Dirichlet(smooth), id="dirichlet"),
        pytest.param(False, FLUXES, id="neumann"),
        pytest.param(
            (True, False, False),
            {"y-": flux(-1), "y+": Dirichlet(smooth), "z": Dirichlet(smooth)},
            id="mixed",
        ),
    ],
)
def test_manufactured_solutions_converge_at_second_order(periodic, walls, screening):
    errors = []
    for n in (15, 30):
        mesh = ppm.Mesh(ppm.Box(CUBE.lower, CUBE.upper, periodic), n, walls=walls)
        density = mesh.field(lambda *x: minus_laplacian(*x) + screening**2 * smooth(*x))
        solver = ppm.Poisson(mesh, screening=screening, neutralise=True)
        error = solver.solve(density).values - mesh.field(smooth).values
        errors.append(error.std() if walls is FLUXES and not screening else np.sqrt((error**2).mean()))
    assert solver.method == "multigrid"
    assert orders(errors) > 1.95


@pytest.mark.parametrize("screening", [0, 3])
def test_periodic_solutions_converge_spectrally_by_fft_and_at_second_order_by_multigrid(screening):
    def errors(method):
        for n in (20, 40):
            mesh = ppm.Mesh(ppm.Box((0, 0), (2 * np.pi, 2 * np.pi), True), (n + n // 2, n))
            x, y = mesh.coordinates()
            u = np.exp(np.sin(x)) * np.cos(y)
            density = mesh.field(u * (1 + screening**2 + np.sin(x) - np.cos(x) ** 2))
            yield abs(ppm.Poisson(mesh, screening=screening, method=method).solve(density).values - u).max()

    assert max(errors("auto")) < 1e-13
    assert orders(list(errors("multigrid"))) > 1.95


def test_multigrid_inverts_the_laplacian_at_any_size_and_rank_count(comm):
    for box, shape, walls in examples(comm, layouts(("neumann", "dirichlet"), largest=19), 15):
        mesh = ppm.Mesh(box, shape, walls=walls, comm=comm)
        whole = np.random.default_rng(0).normal(size=shape)
        u = mesh.field(own_block(mesh, whole - whole.mean()))
        solver = ppm.Poisson(mesh, method="multigrid", tolerance=1e-12)
        np.testing.assert_allclose(-solver.solve(u.laplacian()).values, u.values, atol=1e-9)
        assert solver.iterations <= 20


def test_the_fft_gives_the_serial_result(comm):
    sizes = [(ppm.Box([0] * 3, [1] * 3, True), (67, 30, 41), {})]  # of several pieces
    for box, shape, walls in examples(comm, layouts(("free",)), 12) + sizes:
        whole, results = np.random.default_rng(0).normal(size=(*shape, 2)), []
        for ranks in (SELF, comm):
            mesh = ppm.Mesh(box, shape, walls=walls, comm=ranks)
            results.append(
                ppm.Poisson(mesh, neutralise=True).solve(mesh.field(own_block(mesh, whole))).values
            )
        np.testing.assert_allclose(results[1], own_block(mesh, results[0]), atol=1e-13)


def screened_gaussian(r, s, k):
    inner, outer = (np.exp(sign * k * r) * erfc((k * s + sign * r / s) / np.sqrt(2)) for sign in (-1, 1))
    return np.exp((k * s) ** 2 / 2) * (inner - outer) / (8 * np.pi * r)


GAUSSIAN_POTENTIALS = {
    1: lambda r, s: -r / 2 * erf(r / s / np.sqrt(2)) - s / np.sqrt(2 * np.pi) * np.exp(-(r**2) / (2 * s * s)),
    2: lambda r, s: -(np.log(r * r) + exp1(r * r / (2 * s * s))) / (4 * np.pi),
    3: lambda r, s: erf(r / s / np.sqrt(2)) / (4 * np.pi * r),
}


@pytest.mark.parametrize(
    ("periodic", "screening"),
    [((0,), 0), ((0, 0), 0), ((0, 0, 0), 0), ((0, 0, 0), 4), ((0, 1, 0), 0), ((1, 0), 0)],
)
def test_a_gaussian_charge_in_free_space_matches_its_closed_form(periodic, screening):
    """Along a periodic axis the charge is uniform, which leaves the problem of one dimension less."""
    dimension, opened, s = len(periodic), periodic.count(0), 0.12
    box = ppm.Box([-1] * dimension, [1, 1.2, 1.1][:dimension], periodic)
    mesh = ppm.Mesh(box, (40, 45, 48)[:dimension], walls="free")
    r = np.sqrt(
        sum((x - 0.03) ** 2 for x, wraps in zip(mesh.coordinates(), periodic, strict=True) if not wraps)
    )
    density = mesh.field(np.exp(-r * r / (2 * s * s)) / (2 * np.pi * s * s) ** (opened / 2))
    exact = screened_gaussian(r, s, screening) if screening else GAUSSIAN_POTENTIALS[opened](r, s)
    assert abs(ppm.Poisson(mesh, screening=screening).solve(density).values - exact).max() < 1e-10


def iterations(sizes, box, **options):
    for n in sizes:
        mesh = ppm.Mesh(box, n)
        solver = ppm.Poisson(mesh, method="multigrid", neutralise=True, **options)
        solver.solve(mesh.field(np.random.default_rng(0).normal(size=mesh.block)))
        yield solver.iterations


@pytest.mark.parametrize("walls", ["dirichlet", "neumann"])
def test_multigrid_iterations_do_not_grow_with_odd_sizes_or_flat_cells(walls):
    first, *rest = iterations([32, 61, (67, 11, 33)], CUBE, walls=walls)
    assert max(rest) <= first + 2 <= 14


@pytest.mark.validate
def test_multigrid_iterations_do_not_grow_from_32_to_256_cubed():
    first, *rest = iterations([32, 64, 128, 256], CUBE, walls={"x": "dirichlet", "y-": "dirichlet"})
    print("multigrid iterations", first, *rest)
    assert max(rest) <= first


def test_one_problem_in_any_unit_has_one_answer():
    answers = []
    for unit in (1e-9, 1, 1e6):
        mesh = ppm.Mesh(ppm.Box((0, 0), (unit, unit)), 24)
        density = mesh.field(np.cos(np.pi * mesh.coordinates()[0] / unit) / unit**2)
        answers.append(ppm.Poisson(mesh).solve(density).values)
    np.testing.assert_allclose(answers, [answers[1]] * 3, atol=1e-10)


def test_a_guess_saves_iterations():
    mesh = ppm.Mesh(CUBE, 16, walls="dirichlet")
    solver, density = ppm.Poisson(mesh), mesh.field(smooth)
    cold, needed = solver.solve(density), solver.iterations
    warm = solver.solve(mesh.field(density.values * 1.0001), guess=cold)
    np.testing.assert_allclose(warm.values, cold.values * 1.0001, atol=1e-10)
    assert solver.iterations < needed - 1


def test_petsc_options_are_honoured_and_an_unconverged_solve_raises(comm):
    mesh = ppm.Mesh(CUBE, 12, walls="dirichlet", comm=comm)
    density, plain = mesh.field(smooth), ppm.Poisson(mesh)
    expected = plain.solve(density).values
    for options in ({"pc_type": "jacobi"}, {"mg_levels_ksp_type": "richardson", "mg_levels_ksp_max_it": 9}):
        with petsc_options(comm, **options):
            other = ppm.Poisson(mesh)
        np.testing.assert_allclose(other.solve(density).values, expected, atol=1e-9)
        assert other.iterations != plain.iterations
    with (
        petsc_options(comm, own_ksp_max_it=2),
        pytest.raises(RunError, match=r"DIVERGED_.* after 2 iterations"),
    ):
        ppm.Poisson(mesh, options_prefix="own_").solve(density)
    with (
        petsc_options(comm, ksp_type="nonsense"),
        pytest.raises(ppm.InputError, match=r"nonsense.*PETSC_OPTIONS"),
    ):
        ppm.Poisson(mesh)


@pytest.mark.parametrize("periodic", [True, False])
def test_an_unbalanced_or_infinite_source_raises(comm, periodic):
    mesh = ppm.Mesh(ppm.Box((0, 0), (2, 1), periodic), 8, comm=comm)
    with pytest.raises(ppm.InputError, match=r"unbalanced.* sums to 3,.*neutralise=True"):
        ppm.Poisson(mesh).solve(mesh.field(1.5))
    with pytest.raises(ppm.InputError, match="not finite"):
        ppm.Poisson(mesh).solve(mesh.field(np.nan if comm.rank == 0 else 0))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "fft"}, "otherwise use"),
        ({"method": "multigrid", "walls": "free"}, "cannot solve in free space"),
        ({"walls": {"x": "free"}}, "combine with periodic axes only"),
        ({"method": "multgrid"}, "did you mean 'multigrid'"),
        ({"screening": -1}, "inverse length"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ppm.InputError, match=message):
        ppm.Poisson(ppm.Mesh(CUBE, 4), **options)


def test_a_density_on_another_mesh_is_refused():
    with pytest.raises(ppm.InputError, match=r"needs a field on .*\(4, 4, 4\).*not one on"):
        ppm.Poisson(ppm.Mesh(CUBE, 4)).solve(ppm.Mesh(CUBE, 5).field())


def resident_bytes():
    with open("/proc/self/statm") as status:
        return int(status.read().split()[1]) * resource.getpagesize()


def check_memory_over_2000_solves_and_100_solvers(comm):
    def after(solvers):
        for _ in range(solvers):
            mesh = ppm.Mesh(ppm.Box((0, 0), (1, 1)), 40, walls="dirichlet", comm=comm)
            solver, density = ppm.Poisson(mesh, tolerance=0.1), mesh.field(1.0)
            for _ in range(20):
                solver.solve(density).ghosted()
        return resident_bytes()

    before = after(10)
    assert after(100) - before < 2e6  # one vector lost per solve would be 13 MB


def test_memory_is_flat():
    check_memory_over_2000_solves_and_100_solvers(SELF)


@pytest.mark.validate
@pytest.mark.ranks(2)
def test_memory_is_flat_in_parallel(comm):
    check_memory_over_2000_solves_and_100_solvers(comm)


@pytest.mark.ranks(1, 3)
def test_a_guess_that_is_far_too_large_does_not_spoil_a_poisson_solve(comm):
    mesh = ppm.Mesh(ppm.Box([0, 0], [1, 1]), (16, 16), walls="dirichlet", comm=comm)
    poisson = ppm.Poisson(mesh)
    previous = poisson.solve(mesh.field(lambda x, y: 1 + x * y))
    for factor in (1e-5, 1e-20, 0.0):
        found = poisson.solve(mesh.field(lambda x, y, factor=factor: factor * (1 + x * y)), guess=previous)
        assert np.allclose(found.values, factor * previous.values, rtol=1e-7, atol=0)
