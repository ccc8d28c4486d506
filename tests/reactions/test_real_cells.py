"""Membranes and nested compartments of real cells, from the case file. Run with -s to see the figures."""

import functools

import numpy as np
import pytest
from mpi4py import MPI

import ppmpy as ppm
from tests.cases import real_case, table
from tests.reactions.cases import Run

pytestmark = pytest.mark.validate


@pytest.mark.parametrize(
    ("lumen", "name"), [("er_lumen", "er_membrane"), ("mito_matrix", "mito_inner_membrane")]
)
def test_membrane_frap_meets_its_reference(data, lumen, name):
    times, curve = np.loadtxt(data / "reference" / f"{name}.csv", delimiter=",", skiprows=1).T
    settings = {"species.gfp.on": "it", "time": {"end": float(times[-1]), "record": times.tolist()}}
    run = Run(real_case(data, lumen)[0], settings=settings)
    error = np.abs(np.interp(times, run.times, run["gfp.spot"]) - curve).max()
    print(f"{name}: off by {error:.2g}")
    assert error < 0.003


def test_the_er_inside_its_plasma_membrane_trades_with_the_cytosol(data):
    def surface(name):
        return {"file": str(data / "geometry" / f"{name}_d1s15a32b1.stl"), "unit": "um"}

    case = {
        "compartments": {
            "er": surface("er_astrocyte"),
            "cytosol": surface("astrocyte_membrane") | {"exclude": ["er"]},
        },
        "species": {
            "ca_er": {"in": "er", "diffusivity": 10, "initial": 100},
            "ca": {"in": "cytosol", "diffusivity": 10, "initial": 0},
        },
        "transport": [{"across": "er", "between": ["ca_er", "ca"], "permeability": "5 um/s"}],
        "time": {"end": "1 ms", "record": ["1 us", "0.1 ms"]},
        "solver": {"spacing": "10 nm", "tolerance": 1e-4},
    }
    run = Run(case)
    volume, total = run.model.compartments["cytosol"].volume, run["ca_er.total"] + run["ca.total"]
    area = run["ca.total"][1] / (5 * 100 * 1e-6)
    print(f"cytosol {volume:.5f} um^3, drift {np.ptp(total) / total[0]:.2g}, crossed area {area:.4f} um^2")
    assert volume == pytest.approx(0.4173, rel=0.002)
    assert np.ptp(total) < 1e-10 * total[0]
    assert area == pytest.approx(0.850654, rel=0.02)


@functools.cache
def calcium_by_stabilised_steps(case, spacing):
    settings = {"solver": {"spacing": spacing, "stepper": "stabilised", "tolerance": 1e-6}}
    return table(
        ppm.prepare(ppm.load_case(case, settings=settings, comm=MPI.COMM_SELF), comm=MPI.COMM_SELF).run()
    )


@pytest.mark.parametrize("spacing", ["40 nm", "20 nm"])
def test_implicit_steps_follow_a_calcium_release_through_a_resume(
    data, comm, shared_path, stop_after, spacing
):
    case, settings = data.parent / "cases" / "astrocyte_calcium.toml", {"solver.spacing": spacing}
    exact = comm.bcast(calcium_by_stabilised_steps(case, spacing) if comm.rank == 0 else None)
    settings["solver.stepper"] = "implicit"
    stop_after(60)
    assert not ppm.run(case, shared_path, settings=settings, resume=True, comm=comm).finished
    stop_after(0)
    results = ppm.run(case, shared_path, settings=settings, resume=True, comm=comm)
    error = (np.abs(table(results) - exact).max(axis=0) / exact.max(axis=0)).max()
    calcium = results.summary["balance"]["ca + cabuf + ca_er"]
    print(
        f"{spacing} on {comm.size} ranks: off by {error:.2g} of the peak, {calcium['unaccounted']:.2g} unaccounted"
    )
    assert error < 0.005
    assert abs(calcium["unaccounted"]) < 1e-12 * calcium["initial"]
