"""Where an image's border cuts an organelle, there is no wall."""

import numpy as np
import pytest

import ppmpy as ppm
from ppmpy.analysis.frap.experiment import find_experiment
from ppmpy.analysis.frap.simulator import Simulator
from ppmpy.geometry import LabelImage, Membrane, sample
from ppmpy.geometry.sampling.sampling import sample_together
from tests.reactions.cases import Run, slab

RADIUS, LENGTH = 0.8, 2.0


def saved(folder, labels):
    """``labels`` is indexed [x, y, z]."""
    np.save(folder / "labels.npy", labels.T.astype(np.uint8))
    return folder / "labels.npy"


def tube(slices=20):
    """Along x, in voxels of 0.1, with the label 2 around it."""
    y, z = np.indices((24, 24)) * 0.1 + 0.05
    radius = np.hypot(y - 1.213, z - 1.179)
    return np.broadcast_to(np.select([radius < RADIUS, radius < 1.1], [1, 2]), (slices, 24, 24))


def case(path, species, **tables):
    compartments = {"tube": {"file": str(path), "voxel": 0.1, "labels": [1]}}
    return {"compartments": compartments, "species": species, "time": {"end": 0.1, "record": []}} | tables


@pytest.mark.parametrize("spacing", [0.1, pytest.param(0.05, marks=pytest.mark.validate), 0.3])
def test_a_cut_tube_has_only_its_mantle(comm, shared_path, spacing):
    path = comm.bcast(saved(shared_path, tube()) if comm.rank == 0 else None)
    body = sample(LabelImage(path, voxel=0.1, labels=1), spacing=spacing, comm=comm)
    membrane = Membrane(body)
    assert membrane.area == pytest.approx(2 * np.pi * RADIUS * LENGTH, rel=0.01)
    assert body.area == pytest.approx(membrane.area, rel=0.02)
    assert np.abs(membrane.normals[:, 0]).max(initial=0) < 0.05


def test_a_crop_cuts_too_and_voxel_walls_lose_their_ends(tmp_path):
    image = LabelImage(
        saved(tmp_path, np.pad(np.ones((8, 3, 2)), 1)), voxel=1, walls="voxel", crop=[[0, 0, 0], [5, 9, 9]]
    )
    assert sample(image).area == pytest.approx(4 * 2 * (3 + 2) + 3 * 2)


def test_an_excluded_organelle_takes_nothing_from_the_outer_wall(tmp_path):
    images = [LabelImage(saved(tmp_path, tube()), voxel=0.1, labels=labels) for labels in (1, [1, 2])]
    around = sample_together(images, exclude={1: [0]})[1]
    assert around.area == pytest.approx(sample(images[1]).area, rel=0.01)


def test_the_membrane_of_a_2d_image_is_its_outline(tmp_path):
    disc = sample(LabelImage(saved(tmp_path, tube(1).transpose(1, 2, 0)), voxel=0.1, labels=1))
    for area in (disc.area, Membrane(disc).area):
        assert area == pytest.approx(2 * np.pi * RADIUS * 0.1, rel=0.01)


def test_a_boundary_reaches_a_cut_only_by_a_region(comm, shared_path):
    path = comm.bcast(saved(shared_path, tube()) if comm.rank == 0 else None)
    species = {name: {"diffusivity": 1, "initial": 0} for name in "abc"}
    boundaries = [
        {"species": "a", "flux": 10},
        {"species": "b", "flux": 10, "region": "end"},
        {"species": "c", "flux": 10, "region": "half"},
    ]
    tables = {"regions": {"end": slab(-1, 0), "half": slab(-1, 1)}, "solver": {"tolerance": 0.1}}
    run = Run(case(path, species, boundaries=boundaries, **tables), comm)
    mantle, end = 2 * np.pi * RADIUS * LENGTH, np.pi * RADIUS**2
    found = [run[f"{name}.total"][-1] for name in "abc"]
    assert found == pytest.approx([mantle, end, end + mantle / 2], rel=0.015)


def test_a_filled_image_takes_a_boundary_but_has_no_membrane(tmp_path):
    path = saved(tmp_path, np.ones((4, 4, 4)))
    run = Run(case(path, {"a": {"diffusivity": 1, "initial": 0}}, boundaries=[{"species": "a", "flux": 10}]))
    assert run["a.total"][-1] == pytest.approx(6 * 0.4**2, rel=1e-6)
    with pytest.raises(ppm.InputError, match="no wall but the border of its image"):
        Run(case(path, {"a": {"on": "tube", "diffusivity": 1}}))


@pytest.mark.parametrize(("end", "warns"), [(0.01, False), (1.0, True)])
def test_a_cut_within_reach_of_a_region_gets_a_warning(tmp_path, end, warns):
    tables = {"regions": {"spot": slab(0.8, 1.2)}, "bleach": {"region": "spot"}, "time": {"end": end}}
    model = ppm.load_case(case(saved(tmp_path, tube()), {"a": {"diffusivity": 1}}, **tables))
    found = ["cuts it 0.75 um from regions.spot" in text for text in ppm.prepare(model).solver.warnings]
    assert found == [True] * warns


def opened(tables):
    tables["compartments"]["tube"]["border"] = "open"
    return tables


def dark_share(spread):
    """Of the middle 0.4 of a rod whose ends are held, after a bleach of that."""
    modes = np.pi * np.arange(1, 800, 2) / LENGTH
    return 8 / (0.4 * LENGTH) * np.exp(-np.outer(spread, modes**2)) @ (np.sin(0.2 * modes) / modes) ** 2


SPOT = {"regions": {"spot": slab(0.8, 1.2)}, "bleach": {"region": "spot"}}


def test_an_open_border_holds_volume_and_membrane_at_their_initial_values(comm, shared_path):
    path = comm.bcast(saved(shared_path, tube()) if comm.rank == 0 else None)
    species = {"a": {"diffusivity": 1, "initial": 3}, "b": {"on": "tube", "diffusivity": 2, "initial": 5}}
    tables = {"time": {"end": 1, "record": [0.25, 0.5]}, "solver": {"tolerance": 2e-4}}
    run = Run(opened(case(path, species, **tables, **SPOT)), comm)
    assert run.solver.warnings == []
    np.testing.assert_allclose(1 - run["a.spot"][1:] / 3, dark_share(run.times[1:]), atol=1e-3)
    np.testing.assert_allclose(1 - run["b.spot"][1:] / 5, dark_share(2 * run.times[1:]), atol=1e-3)


@pytest.mark.validate
def test_a_boundary_takes_the_place_of_an_open_border(tmp_path):
    tables = {"regions": {"end": slab(-1, 0)}, "boundaries": [{"species": "a", "flux": 2, "region": "end"}]}
    tables |= {"time": {"end": 20}}
    run = Run(opened(case(saved(tmp_path, tube()), {"a": {"diffusivity": 1}}, **tables)))
    whole = run.sizes("a") > 0.999e-3
    np.testing.assert_allclose(run.field("a")[whole], 1 + 2 * (LENGTH - run.x("a")[whole, 0]), rtol=0.01)


def test_a_fit_sees_an_open_border(comm, shared_path):
    path = comm.bcast(saved(shared_path, tube()) if comm.rank == 0 else None)
    model, spreads = (
        ppm.load_case(opened(case(path, {"a": {"diffusivity": 7}}, **SPOT)), comm=comm),
        np.array([0.25, 1]),
    )

    simulator = Simulator(find_experiment(model), comm)

    def look():
        simulator.response.extend(1.0)
        return simulator.response("spot", spreads)

    found = simulator.serve(look)
    np.testing.assert_allclose(comm.bcast(found), dark_share(spreads), atol=1e-3)


def test_an_open_border_is_refused_where_nothing_would_hold_it(tmp_path):
    image = LabelImage(saved(tmp_path, tube()), voxel=0.1, border="open")
    with pytest.raises(ppm.InputError, match="needs a Model"):
        sample(image)
    with pytest.raises(ppm.InputError, match="cannot be a part"):
        image | ppm.geometry.Ball((0, 0, 0), 1)


def test_an_open_border_takes_the_initial_value_at_the_cut_itself(tmp_path):
    species = {
        "a": {"diffusivity": 1, "initial": "x^2"},
        "b": {"on": "tube", "diffusivity": 1, "initial": "x^2"},
    }
    run = Run(opened(case(saved(tmp_path, tube()), species, time={"end": 8})))
    for name in "ab":
        assert np.average(run.field(name), weights=run.sizes(name)) == pytest.approx(LENGTH**2 / 2, rel=1e-3)
