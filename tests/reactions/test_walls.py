"""Compartments, membranes and what crosses walls, from the case file."""

import numpy as np
import pytest
from scipy.optimize import brentq

from tests.reactions.cases import Run, ball, box, nested, reaction, slab, vessel

CROSSING = {"across": "er", "between": ["a", "b"]}
TORUS = "(hypot(x, y) - 0.5)^2 + z^2 - 0.04"


def with_last_field(case):
    return case | {"output": {"snapshots": [case["time"]["end"]]}}


@pytest.mark.parametrize("spacing", [0.125, 0.0625])
def test_a_permeable_ball_first_loses_3p_over_r(spacing):
    species = {"a": ("in er", 10, 1), "b": ("in cell", 10, 0)}
    run = Run(nested(species, end=1e-3, spacing=spacing, transport=[CROSSING | {"permeability": "0.5 um/s"}]))
    # The wall depletes a layer on one side and fills one on the other, each about sqrt(D t) thick.
    exact = 3 * 0.5 / 0.5 * (1 - 2 * 4 / 3 * 0.5 * np.sqrt(1e-3 / (np.pi * 10)))
    assert -np.log(run["a.total"][-1] / run["a.total"][0]) / 1e-3 == pytest.approx(exact, rel=0.002)
    np.testing.assert_allclose(run["a.total"] + run["b.total"], run["a.total"][0], rtol=1e-12)


@pytest.mark.validate
def test_a_pump_and_a_leak_balance():
    pump = {"across": "er", "between": ["b", "a"], "law": "vmax * b / (km + b)"}
    parameters = {"vmax": "3 uM*um/s", "km": "0.5 uM"}
    species = {"a": ("in er", 5, 0), "b": ("in cell", 5, 1)}
    case = nested(species, end=4, transport=[pump, CROSSING | {"permeability": 1}], parameters=parameters)
    run = Run(case)
    inner, outer = (run.model.compartments[name].volume for name in ("er", "cell"))
    free = brentq(lambda b: 3 * b / (0.5 + b) - ((1 - b) * outer / inner - b), 0, 1)
    np.testing.assert_allclose(run.field("b"), free, rtol=1e-4)


def test_binding_to_a_membrane_from_either_side_reaches_langmuirs_isotherm():
    species = {"a": ("in er", 5, 2), "b": ("in cell", 5, 1)}
    species |= {"r": ("on er", 0.1, "301.107038 / um^2"), "ar": ("on er", 0, 0), "br": ("on er", 1, 0)}
    network = [reaction("a + r <-> ar", "4 /uM/s", reverse=8), reaction("b + r <-> br", 10, reverse=5)]
    run = Run(nested(species, end=5, reactions=network, solver={"tolerance": 1e-5}))
    a, b = run.field("a").mean(), run.field("b").mean()
    for name, share in (("ar", a / 2), ("br", 2 * b)):
        np.testing.assert_allclose(run.field(name), 0.5 * share / (1 + a / 2 + 2 * b), rtol=1e-4)
    np.testing.assert_allclose(run["a.total"] + run["ar.total"], run["a.total"][0], rtol=1e-11)
    np.testing.assert_allclose(run["r.total"] + run["ar.total"] + run["br.total"], 0.5 * np.pi, rtol=1e-11)


def between_plates(lower, upper, diffusivity, end=3.0):
    case = vessel({"a": 0}, end=end, diffusivity=diffusivity, solver={"spacing": 0.125, "tolerance": 1e-7})
    return case | {
        "compartments": {"cell": {"shape": "box", "lower": [lower, 0, 0], "upper": [upper, 0.25, 0.25]}},
        "regions": {"left": slab(-1, lower), "right": slab(upper, 2)},
        "boundaries": [
            {"species": "a", "region": side, "value": v} for side, v in (("left", 1), ("right", 3))
        ],
    }


@pytest.mark.parametrize(("lower", "upper"), [(0, 1), (0.03, 1.004)])
def test_fixed_values_hold_on_the_wall_so_an_empty_box_has_tortuosity_one(lower, upper):
    run = Run(between_plates(lower, upper, 1.0))
    x = run.x("a")[:, 0]
    inside = (lower < x) & (x < upper)
    np.testing.assert_allclose(
        run.field("a")[inside], 1 + 2 * (x[inside] - lower) / (upper - lower), atol=1e-5
    )


def test_layers_of_different_diffusivity_add_their_resistances():
    run = Run(between_plates(0, 1, "where(x < 0.5, 1, 4)"))
    exact = np.interp(run.x("a")[:, 0], [0, 0.5, 1], [1, 1 + 2 * 0.8, 3])
    np.testing.assert_allclose(run.field("a"), exact, atol=1e-5)


def test_a_tensor_spreads_a_spot_by_twice_itself_times_the_time():
    tensor = [[1.0, "0.3 um^2/s", 0], [0.3, 0.5, 0], [0, 0, 0.2]]
    spot = "exp(-50 * ((x - 1)^2 + (y - 1)^2))"
    case = vessel({"a": spot}, end=0.01, diffusivity=tensor, size=(2, 2, 0.05), solver={"spacing": 0.05})
    run = Run(with_last_field(case))
    covariance = np.cov(run.x("a")[:, :2].T, aweights=run.field("a").clip(min=0), ddof=0)
    np.testing.assert_allclose(
        covariance, 0.01 * np.eye(2) + 0.02 * np.array([[1, 0.3], [0.3, 0.5]]), atol=2e-5
    )


def test_a_flux_through_part_of_a_wall_may_vary_in_time():
    influx = {"species": "b", "on": "er", "region": "cap", "flux": "2 * t * (t < 0.5)"}
    run = Run(
        nested(
            {"b": ("in cell", 1, 0)},
            end=1,
            spacing=0.0625,
            regions={"cap": slab(0.213, 2)},
            boundaries=[influx],
        )
    )
    cap = 2 * np.pi * 0.5 * 0.3
    np.testing.assert_allclose(run["b.total"], cap * np.minimum(run.times, 0.5) ** 2, rtol=0.01)


def test_a_ball_with_an_absorbing_wall_empties_at_its_slowest_mode():
    case = vessel(
        {"a": 1}, end=0.2, diffusivity=1, solver={"spacing": 0.05}, boundaries=[{"species": "a", "value": 0}]
    )
    total = Run(case | {"compartments": {"cell": ball(0.5)}})["a.total"]
    assert np.log(total[2] / total[3]) / 0.05 == pytest.approx(4 * np.pi**2, rel=0.015)


def test_spherical_harmonics_decay_at_second_order():
    def error(spacing):
        harmonic = "(x - 0.013) * (y - 0.021) * (z + 0.008)"
        species = {"m": {"on": "cell", "diffusivity": 0.25, "initial": harmonic}}
        case = vessel({}, end=1 / 12, solver={"spacing": spacing}) | {"compartments": {"cell": ball(0.5)}}
        run = Run(with_last_field(case | {"species": species}))
        mode = (run.x("m") - ball(0.5)["center"]).prod(axis=1)
        left = (run.sizes("m") * mode) @ run.field("m") / ((run.sizes("m") * mode) @ mode)
        return abs(-np.log(left) - 1)

    coarse, fine = error(0.1), error(0.025)
    assert fine < 0.003
    assert fine < coarse / 4**1.7


@pytest.mark.parametrize(
    ("table", "volume"),
    [
        ({"shape": "levelset", "function": TORUS, "lower": [-1] * 3, "upper": [1] * 3}, 0.04 * np.pi**2),
        ({"shape": "difference", "parts": [ball(0.6), ball(0.4)]}, 4 / 3 * np.pi * (0.6**3 - 0.4**3)),
        ({"shape": "union", "parts": [box(1, 0.5, 0.5), box(0.5, 1, 0.5)]}, 0.375),
    ],
)  # fmt: skip
def test_level_sets_and_combinations_are_compartments(table, volume):
    run = Run(vessel({"a": 1}, solver={"spacing": 0.05}) | {"compartments": {"cell": table}})
    assert run["a.total"][0] == pytest.approx(volume, rel=0.01)


def test_nothing_crosses_a_wall_one_voxel_thick_or_a_corner(tmp_path):
    mask = np.zeros((6, 6, 6), np.uint8)
    mask[:3, :3, :3] = mask[3:, 3:, 3:] = mask[4:, :2, :3] = 1
    np.save(tmp_path / "mask.npy", mask)
    first = "1.0 * (max(x, max(y, z)) < 0.31)"
    for method in ("deterministic", "gillespie"):
        case = vessel({"a": first, "b": 0}, [reaction("a <-> b", 9, reverse=9)], end=0.05, diffusivity=1)
        image = {"file": str(tmp_path / "mask.npy"), "voxel": 0.1, "walls": "voxel"}
        run = Run(case | {"compartments": {"cell": image}, "solver": {"method": method}})
        assert not run.field("b")[run.x("b").max(axis=1) > 0.3].any()
        assert run["b.total"][-1] > 0


def test_walls_do_not_depend_on_the_ranks(comm):
    species = {"a": ("in er", 1, "1 + x"), "b": ("in cell", [1, 0.5, "1 + x^2"], 0)}
    species |= {"r": ("on er", 0.1, "1 + noise"), "br": ("on er", 0.1, 0)}
    case = nested(
        species,
        end=0.02,
        solver={"tolerance": 1e-2},
        regions={"top": slab(0.2, 2)},
        transport=[CROSSING | {"law": "r * (a - b)"}, CROSSING | {"permeability": 1, "region": "top"}],
        reactions=[reaction("b + r <-> br", 8, reverse=2), reaction("br -> r", 1, region="top")],
        boundaries=[{"species": "b", "value": "1 + sin(100 * t)", "region": "top"}],
    )
    serial, parallel = Run(case), Run(case, comm)
    for name in species:
        np.testing.assert_allclose(parallel.field(name), serial.field(name), atol=1e-10)
