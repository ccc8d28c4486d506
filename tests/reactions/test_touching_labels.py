"""Labels that touch exchange through the true area of their interface."""

import numpy as np
import pytest

import ppmpy as ppm
from ppmpy.runtime.mpi import MPI
from ppmpy.simulation.sampled.model import SampledModel
from tests.reactions.test_cuts import saved

X, Y, Z = np.indices((26, 22, 22)) + 0.5
RADIUS = np.sqrt((X - 12.2) ** 2 + (Y - 11.1) ** 2 + (Z - 10.7) ** 2)
SIDE = (X - 12.2) + 2 * (Y - 11.1) + 3 * (Z - 10.7) > 0
BAR = (np.abs(X - 13) < 10) & (np.abs(Y - 11) < 5) & (np.abs(Z - 11) < 5)
#: Labels in voxels of 0.1 um, and the area between 1 and 2.
IMAGES = {
    "cubes": (BAR * (1 + (X > 13)), 1.0),
    "a cube on a plate": (np.where(X > 13, 2 * (X < 17), BAR), 1.0),
    "an oblique cut": (BAR * (1 + (X - 13 + 0.5 * (Y - 11) + 0.3 * (Z - 11) > 0)), 1.34**0.5),
    "half balls": ((RADIUS < 10) * (1 + SIDE), np.pi),
    "a ball in a shell": ((RADIUS < 10) * (1 + (RADIUS > 7)), 4 * np.pi * 0.49),
}


def case(path, walls, spacing, **tables):
    return {
        "compartments": {
            name: {"file": str(path), "voxel": 0.1, "labels": [label], "walls": walls}
            for name, label in (("A", 1), ("B", 2))
        },
        "species": {
            "a": {"in": "A", "diffusivity": 1e4, "initial": 1},
            "b": {"in": "B", "diffusivity": 1e4, "initial": 0},
        },
        "transport": [{"across": "A", "between": ["a", "b"], "permeability": 1}],
        "time": {"end": 0.01},
        "solver": {"spacing": spacing},
    } | tables


def gains(tables, comm=MPI.COMM_SELF):
    """The rate at which each species' amount changes at the start, and the model."""
    model = SampledModel(ppm.load_case(tables, comm=comm), comm)
    rates = model.split(model.rates(0.0, model.state))
    return [
        comm.allreduce(one.operator.sizes @ rate) for one, rate in zip(model.species, rates, strict=True)
    ], model


@pytest.mark.parametrize("name", IMAGES)
@pytest.mark.parametrize(("walls", "spacing"), [("voxel", 0.1), ("smooth", 0.05), ("smooth", 0.17)])
def test_the_area_is_the_true_one_and_no_volume_is_lost(tmp_path, name, walls, spacing):
    labels, area = IMAGES[name]
    (lost, gained), model = gains(case(saved(tmp_path, labels), walls, spacing))
    assert gained == pytest.approx(area, rel=0.02)
    assert lost == pytest.approx(-gained, rel=1e-9)
    volume = sum(one.volume for one in model.compartments.values())
    assert volume == pytest.approx(1e-3 * np.count_nonzero(labels), rel=1e-3)


def test_the_rest_of_the_wall_faces_what_lies_around_both(comm, shared_path):
    path = comm.bcast(saved(shared_path, IMAGES["half balls"][0]) if comm.rank == 0 else None)
    tables = case(path, "smooth", 0.2)
    tables["compartments"]["C"] = {
        "shape": "box",
        "lower": [0, 0, 0],
        "upper": [2.6, 2.2, 2.2],
        "exclude": ["A", "B"],
    }
    tables["species"]["c"] = {"in": "C", "diffusivity": 1e4, "initial": 0}
    tables["transport"].append({"across": "A", "between": ["a", "c"], "permeability": 1})
    found = gains(tables, comm)[0]
    assert found == pytest.approx(np.pi * np.array([-3, 1, 2]), rel=0.01)
    assert found == pytest.approx(gains(tables)[0], rel=1e-9)


def test_transport_stays_on_the_shared_wall_beside_a_law_on_the_whole(tmp_path):
    tables = case(
        saved(tmp_path, IMAGES["cubes"][0]), "voxel", 0.1, boundaries=[{"species": "a", "flux": 1e-12}]
    )
    assert gains(tables)[0] == pytest.approx([-1, 1], rel=1e-3)
