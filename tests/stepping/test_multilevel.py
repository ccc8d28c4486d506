"""The multigrid and the projection, against the series and against dense matrices."""

import time

import numpy as np
import pytest
from scipy import ndimage

import ppmpy as ppm
from ppmpy.analysis.frap import propagate
from ppmpy.geometry import Ball, Cuboid, LabelImage, Membrane, Reticulum, Surface, sample
from ppmpy.operators.lattice.choice import exchange_on
from ppmpy.operators.lattice.leaky import LeakyExchange
from ppmpy.operators.lattice.multigrid import coarsen, multigrid
from ppmpy.operators.lattice.multigrid.multigrid import Multigrid
from ppmpy.runtime.mpi import MPI, allreduce
from ppmpy.simulation import progress
from ppmpy.stepping import multilevel
from ppmpy.stepping.chebyshev import Chebyshev
from ppmpy.stepping.multilevel import Projection
from tests.geometry.walls import by_id, image

TENSOR = np.array([[3.0, 1.0, -0.8], [1.0, 2.0, 0.5], [-0.8, 0.5, 1.5]])


@pytest.fixture(autouse=True)
def _many_levels(monkeypatch, request):
    """Small problems then have as many levels as large ones, some of them gathered on fewer ranks."""
    if not request.node.get_closest_marker("validate"):
        monkeypatch.setattr(coarsen, "COARSEST", 40)
        monkeypatch.setattr(coarsen, "_FEWEST_PER_RANK", 100)


def specimen(kind, folder=None, comm=MPI.COMM_SELF):
    """A home for particles, within the unit cube, and its operator."""
    if kind == "bodies":
        noise = ndimage.gaussian_filter(np.random.default_rng(3).normal(size=(32, 32, 32)), 1.0)
        home = sample(image(folder, noise > 0.17, 1 / 32, comm, walls="voxel"), comm=comm)
    else:
        home = sample(Reticulum(1.0, radius=0.06, pitch=0.4), spacing=0.03, comm=comm)
    home = Membrane(home) if kind == "membrane" else home
    x, y, z = home.particles.x.T
    varying = {
        "layers": np.where(x < 0.37, 1.0, 0.01),
        "blobs": np.where(np.sin(23 * x + 3 * np.sin(9 * z)) * np.sin(19 * y + 17 * z) > 0.1, 1.0, 1e-6),
        "tensor": TENSOR,
    }
    operator = exchange_on(home, varying.get(kind), "compact")
    return home, LeakyExchange(
        operator, 900.0 * (home.particles.x[:, 2] > 0.8)
    ) if kind == "leaky" else operator


def errors(home, operator, boxes, tolerance, taus, with_field):
    """Of the curves and of the field after a bleach of the first box, as multiples of what is allowed."""
    regions, comm, sizes = [home.region(Cuboid(*box)) for box in boxes], operator.ghosts.comm, operator.sizes
    start, leaks = 1 - regions[0].dense(len(sizes)), operator.losses is not None
    fields, field_at = [start.copy(), start.copy()], taus[-1] / 30 if with_field else None
    series = Chebyshev(operator, fields[0], regions, tolerance / 300, field_at, leaks=leaks)
    projection = Projection(Multigrid(operator), fields[1], regions, tolerance, field_at)
    list(series.extend(taus[-1])), list(projection.extend(taus[0], taus[-1]))
    volumes = allreduce(comm, [sizes.sum(), *(region.local_size(sizes) for region in regions)])
    curves = np.abs(series.amounts(taus) - projection.amounts(taus)) / volumes
    if not leaks:
        assert allreduce(comm, sizes @ fields[1]) == pytest.approx(allreduce(comm, sizes @ start), rel=1e-12)
    return curves.max() / tolerance, allreduce(
        comm, np.abs(fields[0] - fields[1]).max(initial=0), MPI.MAX
    ) / tolerance


BOXES = [((0, 0, 0), (0.5, 0.5, 1)), ((0.6, 0.1, 0.1), (0.9, 0.9, 0.5))]
TAUS = 0.5 * (np.arange(1, 41) / 40) ** 2


@pytest.mark.parametrize("kind", ["lumen", "bodies", "membrane", "layers", "tensor", "leaky"])
@pytest.mark.parametrize("tolerance", [1e-3, 1e-8])
def test_curves_and_fields_keep_the_tolerance(tmp_path, kind, tolerance):
    home, operator = specimen(kind, tmp_path)
    assert max(errors(home, operator, BOXES[:1], tolerance, TAUS, False)) < 1
    assert max(errors(home, operator, BOXES, tolerance, TAUS, kind != "leaky")) < 1


@pytest.mark.validate
@pytest.mark.ranks(1, 2, 3, 4, 5)
@pytest.mark.parametrize("name", ["er", "cristae", "golgi", "nuclei"])
def test_real_organelles_keep_the_tolerance(comm, data, name):
    folder = data / "geometry"
    if name in ("er", "cristae"):
        file = "er_astrocyte_d1s15a32b1.stl" if name == "er" else "mito5_inner_membrane.ply"
        home = sample(Surface.read(folder / file, unit=1), spacing=0.006, comm=comm)
        home = Membrane(home) if name == "cristae" else home
    elif name == "golgi":
        golgi = LabelImage(folder / "golgi_cryoet_crop.ome.tif", labels=2, walls="voxel")
        home = sample(golgi, spacing=0.005, comm=comm)
    else:
        home = sample(
            LabelImage(folder / "nuclei_labels.tif", voxel=(0.26, 0.26, 0.29)), spacing=0.55, comm=comm
        )
    operator, x = exchange_on(home, None, "compact"), np.concatenate(comm.allgather(home.particles.x))
    lower, middle, upper = x.min(axis=0) - 1, np.median(x, axis=0), x.max(axis=0) + 1
    boxes = [(lower, np.r_[upper[0], middle[1:]]), (np.r_[lower[0], middle[1], lower[2]], upper)]
    taus = np.ptp(x, axis=0).max() ** 2 * 0.3 * (np.arange(1, 101) / 100) ** 2
    for tolerance in (1e-3, 1e-4, 1e-6, 1e-8):
        found = errors(home, operator, boxes[:1], tolerance, taus, False)[:1]
        found += errors(home, operator, boxes, tolerance, taus, False)[:1]
        found += errors(home, operator, boxes, tolerance, taus, True)
        print(name, tolerance, np.round(found, 3))
        assert max(found) < 1


def test_no_aggregate_bridges_a_gap_so_each_body_keeps_its_amount(tmp_path):
    from scipy.sparse.csgraph import connected_components

    _, operator = specimen("bodies", tmp_path)
    count, body = connected_components(operator.matrix() != 0)
    field = np.random.default_rng(0).random(len(body))
    before = np.bincount(body, field)
    list(Projection(Multigrid(operator), field, [], 1e-3, 0.01).extend(0.01, 0.01))
    assert count > 100
    assert np.bincount(body, field) == pytest.approx(before, rel=1e-12)


@pytest.mark.ranks(2, 3, 5)
@pytest.mark.parametrize("kind", ["lumen", "membrane", "blobs"])
def test_levels_and_results_are_the_same_on_any_ranks(comm, kind):
    def solved(on):
        home, operator = specimen(kind, comm=on)
        grid, field = Multigrid(operator), 1.0 * (home.particles.x[:, 0] < 0.4)
        list(Projection(grid, field, [], 1e-2, 0.05).extend(0.05, 0.05))
        return grid.sizes.tolist(), by_id(on, home.particles.ids, field)

    (sizes, field), (expected_sizes, expected) = solved(comm), solved(MPI.COMM_SELF)
    assert sizes == expected_sizes
    assert len(sizes) > 3
    assert np.abs(field - expected).max() < 1e-6


@pytest.mark.parametrize(("kind", "most"), [("lumen", 22), ("membrane", 35), ("layers", 35), ("blobs", 45)])
def test_a_solve_takes_few_iterations_whatever_the_contrast(kind, most):
    home, operator = specimen(kind)
    source, solver = operator.sizes * (home.particles.x[:, 0] < 0.4), Multigrid(operator).solver()
    solver.set_shift(0.01)
    solver.residual[: len(source)] = source
    x = solver.vector()
    solver.improve(
        x, lambda _: np.linalg.norm(solver.residual[: len(source)]) < 1e-8 * np.linalg.norm(source)
    )
    x = x[: len(source)]
    assert solver.iterations <= most
    left = source - operator.sizes * (0.01 * x - operator(x))
    assert np.linalg.norm(left) < 2e-8 * np.linalg.norm(source)


def case(**solver):
    return {
        "compartments": {"er": {"shape": "reticulum", "size": 1.0, "radius": 0.06, "pitch": 0.4}},
        "species": {
            "a": {"diffusivity": 10},
            "b": {"diffusivity": 1, "initial": "x"},
            "c": {"diffusivity": 0},
        },
        "regions": {"spot": {"box": {"lower": [0, 0, 0], "upper": [0.5, 0.5, 1]}}},
        "bleach": {"region": "spot", "at": [0, 0.02]},
        "time": {"end": 0.1},
        "solver": {"spacing": 0.04, "stepper": "multilevel", "tolerance": 1e-4} | solver,
    }


def table(results):
    return np.array([values for name, values in results.curves.items() if "total" not in name])


@pytest.fixture(scope="module")
def exact():
    return table(
        ppm.prepare(ppm.load_case(case(stepper="chebyshev", tolerance=1e-8)), comm=MPI.COMM_SELF).run()
    )


@pytest.mark.ranks(1, 3)
def test_a_run_can_be_stopped_within_a_basis_and_resumed(comm, shared_path, exact):
    for legs in range(1, 100):
        on = comm if legs % 2 else comm.Split(0, -comm.rank)
        simulation = ppm.prepare(ppm.load_case(case(), comm=on), shared_path, resume=True, comm=on)
        simulation.needs_final_state = False
        if legs < 4:
            simulation.schedule(lambda one: one.stop(), ppm.WallClock(0))
        if (results := simulation.run()).finished:
            break
    assert legs == 4
    assert not results.summary["warnings"]
    assert np.abs(table(results) - exact).max() < 1e-4


@pytest.mark.parametrize(
    ("module", "name", "value", "reason"),
    [
        (multilevel, "available_bytes", lambda comm: 1e4, "does not fit in memory"),
        (multilevel, "_MOST_VECTORS", 5, "its basis does not converge"),
        (multigrid, "_MOST_ITERATIONS", 1, "a solve does not converge"),
    ],
)
def test_what_fails_falls_back_on_the_series(monkeypatch, exact, module, name, value, reason):
    monkeypatch.setattr(module, name, value)
    results = ppm.prepare(ppm.load_case(case())).run()
    assert any(reason in text for text in results.summary["warnings"])
    assert np.abs(table(results) - exact).max() < 1e-4


@pytest.mark.parametrize(("end", "stepper"), [(0.1, "chebyshev"), (1e6, "multilevel")])
def test_auto_projects_only_over_long_times(end, stepper):
    simulation = ppm.prepare(ppm.load_case(case(stepper="auto") | {"time": {"end": end}}))
    assert simulation.solver.method_name == stepper
    if stepper == "multilevel":
        curves, volume = simulation.run().curves, simulation.solver.model.compartments["er"].volume
        assert curves["a.spot"][-1] == pytest.approx(curves["a.total"][-1] / volume, abs=1e-4)


def test_a_field_at_rest_needs_no_basis():
    operator = exchange_on(ball := sample(Ball((0, 0, 0), 1), spacing=0.3), None, "compact")
    field = np.full(len(ball.particles), 2.0)
    projection = Projection(Multigrid(operator), field, [], 1e-6, 1.0)
    assert not list(projection.extend(1.0, 1.0))
    assert projection.amounts([1.0])[0, 0] == pytest.approx(2 * ball.volume)


def test_a_fit_goes_on_from_the_series_with_one_basis(monkeypatch):
    monkeypatch.setattr(propagate, "levels_cost", lambda count: -np.inf)
    home, operator = specimen("lumen")
    spot = home.region(Cuboid(*BOXES[0]))
    dark = spot.dense(len(operator.sizes))
    amounts, series = (
        propagate.Propagator(operator, []).amounts_of(dark, [spot], 1e-6),
        Chebyshev(operator, dark, [spot], 1e-9),
    )
    list(series.extend(4.0))
    for reach in (0.01, 0.2, 4.0):
        spreads, shares = np.geomspace(1e-5, reach, 30), []
        assert amounts(spreads, shares.append) == pytest.approx(
            series.amounts(spreads), abs=1e-6 * dark @ operator.sizes
        )
    assert 3 < len(shares) < 30


@pytest.mark.parametrize("times", [{"end": 1e4}, {"end": 0.1, "record": [1e-12, 1e-6]}])
def test_stretches_after_mixing_and_very_early_rows_need_no_series(times):
    tables = case(tolerance=1e-6) | {"time": times, "bleach": {"region": "spot"}}
    tables["output"] = {"snapshots": [times["end"] * share for share in (1e-4, 2e-4, 3e-4, 0.5)]}
    tables["species"] = {"a": {"diffusivity": 10}}
    results = ppm.prepare(ppm.load_case(tables)).run()
    assert not results.summary["warnings"]
    assert np.ptp(results.curves["a.total"]) < 1e-13
    assert np.diff(results.curves["a.spot"][1:]).min() > -1e-6


def test_a_failure_beyond_the_reach_of_the_series_names_its_cause(monkeypatch):
    monkeypatch.setattr(multilevel, "available_bytes", lambda comm: 1e4)
    with pytest.raises(ppm.InputError, match="does not fit in memory, and the series would never end"):
        ppm.prepare(ppm.load_case(case() | {"time": {"end": 1e11}, "bleach": {"region": "spot"}})).run()


def test_a_long_run_says_so_at_its_start_and_names_what_would_shorten_it(monkeypatch, capsys):
    monkeypatch.setattr(progress, "_FIRST_LINE_SECONDS", 0.05)
    slow = case(stepper="euler") | {"time": {"end": 1e4}}
    del slow["solver"]["tolerance"]
    simulation, began = ppm.prepare(ppm.load_case(slow), progress=True), []

    def stop_soon(_):
        began.append(time.monotonic())
        if began[-1] - began[0] > 0.3 and simulation.share_done > 1e-9:
            simulation.stop()

    simulation.schedule(stop_soon, ppm.WallClock(0))
    simulation.run()
    (notice,) = [line for line in capsys.readouterr().out.splitlines() if "long run" in line]
    assert 'a wider solver.spacing, solver.stepper = "auto" or more ranks' in notice


@pytest.mark.parametrize(("slow", "tolerance"), [(1e-6, 1e-5), (1e-3, 1e-3)])
def test_fast_blobs_in_a_slow_matrix_keep_the_tolerance(slow, tolerance):
    """Against the eigenvectors, since a series would take too long."""
    slab = sample(Cuboid((0, 0, 0), (5, 3, 0.125)), spacing=0.125)
    x, y, _ = slab.particles.x.T
    is_fast = np.sin(9 * x + 3 * np.sin(4 * y)) * np.sin(8 * y + 2 * np.sin(5 * x)) > 0.1
    operator, spot = (
        exchange_on(slab, np.where(is_fast, 1, slow), "compact"),
        slab.region(Cuboid((0, 0, 0), (2.5, 3, 1))),
    )
    dark, taus = spot.dense(len(x)), np.array([0.01, 0.1, 1]) / slow
    rates, modes = np.linalg.eigh(operator.matrix().toarray() / slab.lattice.cell_volume)
    projection = Projection(Multigrid(operator), dark.copy(), [spot], tolerance)
    list(projection.extend(taus[0], taus[-1]))
    exact = np.exp(np.outer(taus, rates)) @ (dark @ modes) ** 2 / dark.sum()
    assert projection.amounts(taus)[:, 1] / spot.local_size(operator.sizes) == pytest.approx(
        exact, abs=tolerance
    )
