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
@pytest.mark.parametrize(
    ("walls", "spacing"),
    [("voxel", 0.1), pytest.param("smooth", 0.05, marks=pytest.mark.validate), ("smooth", 0.17)],
)
def test_the_area_is_the_true_one_and_no_volume_is_lost(tmp_path, name, walls, spacing):
    labels, area = IMAGES[name]
    (lost, gained), model = gains(case(saved(tmp_path, labels), walls, spacing))
    assert gained == pytest.approx(area, rel=0.02)
    assert lost == pytest.approx(-gained, rel=1e-9)
    volume = sum(one.volume for one in model.compartments.values())
    assert volume == pytest.approx(1e-3 * np.count_nonzero(labels), rel=1e-3)


def thick_slices(name, thickness):
    """Labels in voxels of 1 x 1 x ``thickness``, and the area between 1 and 2."""
    shape = np.array([46, 46, 46 // thickness + 1])
    x, y, z = np.indices(shape) - (shape // 2 - [0.3, 0.6, 0.45])[:, None, None, None]
    z *= thickness
    radius, along = np.sqrt(x**2 + y**2 + z**2), (x + 2 * y + 2 * z) / 3
    box = (np.abs(x) < 8) & (np.abs(y) < 8) & (np.abs(z) < 3 * thickness)
    from_axis = np.sqrt(radius**2 - along**2 + (np.abs(along) - 10).clip(min=0) ** 2)
    return {
        "a tilted plane": (1 + (z + 0.3 * x + 0.2 * y > 0), 46**2 * 1.13**0.5),
        "half balls": ((radius < 20) * (1 + (x + 2 * y + 3 * z > 0)), 400 * np.pi),
        "a ball": (1 + (radius > 14), 4 * np.pi * 14**2),
        "a tube": (1 + (from_axis > 6), 4 * np.pi * 6 * (10 + 6)),
        "a box": (2 - box, 2 * 16**2 + 4 * 16 * 6 * thickness),
        "a box on a plate": (np.where(x > 0, 2 * (x < 4), box), 16 * 6 * thickness),
        "a thin tube": (1 + (from_axis > 2), None),
    }[name]


def gains_in_slices(folder, labels, thickness, walls, comm=MPI.COMM_SELF):
    tables = case(comm.bcast(saved(folder, labels) if comm.rank == 0 else None), walls, 2.0)
    for one in tables["compartments"].values():
        one["voxel"] = [1, 1, thickness]
    (_, gained), model = gains(tables, comm)
    return gained, [one for one in model.warnings if "too few of the image's slices" in one]


@pytest.mark.parametrize(
    "name", ["a tilted plane", "half balls", "a ball", "a tube", "a box", "a box on a plate"]
)
@pytest.mark.parametrize(
    ("thickness", "walls"),
    [
        (3, "voxel"),
        *(
            pytest.param(*one, marks=pytest.mark.validate)
            for one in [
                (1, "voxel"),
                (1, "smooth"),
                (2, "smooth"),
                (3, "smooth"),
                (4, "voxel"),
                (5, "smooth"),
            ]
        ),
    ],
)
def test_thick_slices_and_sharp_edges_keep_the_area(tmp_path, name, thickness, walls):
    labels, area = thick_slices(name, thickness)
    gained, warnings = gains_in_slices(tmp_path, labels, thickness, walls)
    print(f"{name}, {thickness}, {walls}: {gained / area - 1:.2%}", len(warnings))
    if (name, thickness) == ("a tube", 5):  # It is 2.4 slices wide.
        assert warnings
    else:
        assert gained == pytest.approx(area, rel=0.02)
    assert thickness > 3 or not warnings


def test_slices_too_thick_for_the_interface_get_a_warning(comm, shared_path):
    labels = thick_slices("a thin tube", 4)[0]
    gained, warnings = gains_in_slices(shared_path, labels, 4, "smooth", comm)
    assert len(warnings) == 1
    comm.Barrier()
    if comm.rank == 0:
        assert gained == pytest.approx(gains_in_slices(shared_path, labels, 4, "smooth")[0], rel=1e-9)


def test_a_2d_image_exchanges_across_the_line_between_its_labels(tmp_path):
    x, y = np.indices((40, 40, 1))[:2] - 19.3
    labels = (np.hypot(x, y) < 18) * (1 + (x + 2 * y > 0))
    assert gains(case(saved(tmp_path, labels), "smooth", 0.1))[0][1] == pytest.approx(0.36, rel=0.02)


@pytest.mark.ranks(1, 2, 3, 4, 5)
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
