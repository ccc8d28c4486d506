"""Laws on a wall see the concentration there, and regions count by their true size, however small."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import brentq

import ppmpy as ppm
from ppmpy.geometry import Ball, Cuboid, Cylinder, Membrane, Surface
from ppmpy.geometry.sampling.sampling import sample_together
from ppmpy.runtime.mpi import MPI
from tests.geometry.walls import CENTRE, globe
from tests.reactions.cases import PER_AMOUNT, Run, ball, box, nested, reaction, slab, vessel

CORNER = np.array([0.013, 0.021, -0.008])


def consumer(shape, spacing, boundaries, **tables):
    """The steady amount of a species with a decay length of 1, which is also its uptake."""
    case = vessel({"p": 0}, [reaction("p ->", 1)], end=12, diffusivity=1, **tables)
    case["solver"] = {"spacing": spacing, "tolerance": 1e-5}
    laws = [{"species": "p"} | one for one in boundaries]
    return Run(case | {"compartments": {"cell": shape}, "boundaries": laws})["p.total"][-1]


def error_of_a_ball(spacing, center=CORNER, radius=2.0):
    slope = 1 / np.tanh(radius) - 1 / radius
    exact = 4 * np.pi * radius**2 * slope / (1 + slope / 5)
    return consumer(ball(radius, center=center.tolist()), spacing, [{"flux": "5 * (1 - p)"}]) / exact - 1


def error_of_a_slab(spacing, normal, radius=2.4, corner=CORNER):
    def cylinder(start, end, radius):
        ends = corner + np.outer([start, end], normal) / np.linalg.norm(normal)
        return {"start": ends[0].tolist(), "end": ends[1].tolist(), "radius": radius}

    uptake = consumer(
        {"shape": "cylinder"} | cylinder(0, 1.5, radius),
        spacing,
        [{"flux": "5 * (1 - p)", "region": "face"}],
        regions={"face": {"cylinder": cylinder(-5, 0, 5)}},
    )
    return uptake / (np.pi * radius**2 * np.tanh(1.5) / (1 + np.tanh(1.5) / 5)) - 1


def test_a_ball_takes_up_what_the_closed_form_says():
    assert abs(error_of_a_ball(0.3)) < 0.02


def test_an_oblique_slab_converges_at_second_order():
    coarse, fine = (error_of_a_slab(spacing, (1, 2, 3)) for spacing in (0.3, 0.15))
    assert abs(coarse) < 0.02
    assert np.log2(abs(coarse / fine)) > 1.8


SPACINGS = np.array([0.3, 0.15, 0.075])
#: A flat wall's error depends on where it cuts the cells, so each of these places is kept as the spacing shrinks.
PLACES = np.r_[[CORNER / 0.3], np.random.default_rng(0).random((2, 3))]


def errors_in_each_place(normal):
    """Indexed [place, spacing]. Without a normal, those of the ball."""
    errors = np.array(
        [
            [
                error_of_a_slab(h, normal, corner=h * at) if normal else error_of_a_ball(h, h * at)
                for h in SPACINGS
            ]
            for at in PLACES
        ]
    )
    print(normal, (100 * np.abs(errors).max(axis=0)).round(3))
    return errors


@pytest.mark.validate
@pytest.mark.parametrize(
    "normals",
    [
        [None],
        [(1, 1, 0), (1, 1, 1), (1, 2, 3), (1, 0.2, 0.1), (1, 0.5, 0.02)],
        [(0, 1, 1), (0, 1, -1), (0, 1, 2), (0, 1, 0.3)],
    ],
)
def test_uptake_converges_at_second_order(normals):
    errors = np.concatenate([errors_in_each_place(normal) for normal in normals])
    typical = np.sqrt((errors**2).mean(axis=0))
    order = np.polyfit(np.log(SPACINGS), np.log(typical), 1)[0]
    print("root mean square", (100 * typical).round(3), "order", order.round(2))
    assert (np.abs(errors) < 0.02 * (SPACINGS / 0.3) ** 2).all()
    assert order > 1.8


def test_flux_through_slivers_that_the_rays_miss_skips_no_particles():
    """A tenth of this wall lies in such slivers, and gave an error of +0.7 % that fell at first order."""
    assert abs(error_of_a_slab(0.3, (0, 1, -1), corner=0.3 * PLACES[2])) < 0.005


@pytest.mark.parametrize(("normal", "shift"), [((1, 1, 0), 0.0), ((1, 0, 0), 0.15), ((1, 0, 0), 0.25)])
def test_uptake_is_right_where_the_wall_passes_near_the_particles(normal, shift):
    assert abs(error_of_a_slab(0.3, normal, corner=np.array([shift, 0, 0]))) < 0.02


def test_laws_on_one_wall_share_its_concentration():
    """A supply and a saturating pump, in series with the diffusion into a slab."""
    laws = [{"flux": flux, "region": "face"} for flux in ("20 * (1 - p)", "-15 * p / (0.2 + p)")]
    wall = brentq(lambda w: 20 * (1 - w) - 15 * w / (0.2 + w) - np.tanh(2) * w, 0, 1)
    uptake = consumer(box(2, 0.1, 0.1), 0.1, laws, regions={"face": slab(-1, 0)})
    assert uptake == pytest.approx(0.01 * np.tanh(2) * wall, rel=0.002)


def test_fast_transport_is_limited_by_diffusion_on_both_sides():
    case = vessel({}, end=8, solver={"spacing": 0.25}) | {
        "compartments": {"one": box(1, 0.25, 0.25), "two": box(3, 0.25, 0.25) | {"lower": [1, 0, 0]}},
        "species": {"a": {"in": "one", "diffusivity": 1}, "b": {"in": "two", "diffusivity": 4, "initial": 0}},
        "regions": {"left": slab(-1, 0), "right": slab(3, 4)},
        "boundaries": [
            {"species": "a", "region": "left", "value": 1},
            {"species": "b", "region": "right", "value": 0},
        ],
        "transport": [{"across": "one", "between": ["a", "b"], "permeability": 50}],
    }
    run, flux = Run(case), 1 / (1 / 1 + 1 / 50 + 2 / 4)
    np.testing.assert_allclose(run.field("b"), flux * (3 - run.x("b")[:, 0]) / 4, rtol=1e-4)


@pytest.mark.parametrize("law", [{"flux": "40 * (20 - p)"}, {"value": 20}])
def test_whole_molecules_see_the_wall_too(law):
    case = vessel({"p": 0}, end=0.05, diffusivity=1, size=(1, 2, 2), regions={"face": slab(-1, 0)})
    case |= {"boundaries": [{"species": "p", "region": "face"} | law], "solver": {"spacing": 0.25}}
    expected = Run(case)["p.total"][-1] * PER_AMOUNT
    counted = Run(case, settings={"solver.method": "gillespie", "solver.step": 1e-4}).counts("p").sum()
    assert abs(counted - expected) < 4 * np.sqrt(expected)


@pytest.mark.parametrize("radius", [0.03, 0.005, 0.003])
def test_a_source_smaller_than_a_cell_gives_its_rate_times_its_volume(radius):
    source = reaction("-> a", 1 / (4 / 3 * np.pi * radius**3), region="spot")
    regions = {"spot": {"ball": {"center": [0.52, 0.47, 0.513], "radius": radius}}}
    run = Run(vessel({"a": 0}, [source], diffusivity=1, solver={"spacing": 0.1}, regions=regions))
    assert run["a.total"][-1] == pytest.approx(1, rel=1e-4)


@pytest.fixture(scope="module")
def shell():
    core, around = sample_together([Ball(CENTRE, 0.5), Ball(CENTRE, 1)], 0.1, MPI.COMM_SELF, exclude={1: [0]})
    return around, Membrane(core)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.floats(0.1, 3.0), st.floats(0, 6.2))
def test_a_region_of_a_tenth_of_a_spacing_is_measured_wherever_it_lies(shell, polar, azimuth):
    (around, membrane), radius = shell, 0.005
    outward = np.array([np.sin(polar) * np.cos(azimuth), np.sin(polar) * np.sin(azimuth), np.cos(polar)])
    for distance, share in ((0.75, 1), (0.99, 1), (0.51, 1), (0.5, 0.5 + 3 * radius / 8), (0.49, 0)):
        found = around.region(Ball(CENTRE + distance * outward, radius)).local_size(
            around.particles["volume"]
        )
        assert found == pytest.approx(share * 4 / 3 * np.pi * radius**3, rel=0.01)
    for channel in (Ball(CENTRE + 0.5 * outward, radius), Cylinder(CENTRE, CENTRE + outward, radius)):
        on_particles = membrane.region(channel).local_size(membrane.particles["volume"])
        for area in (membrane.wall.within(channel) @ membrane.wall.area, on_particles):
            assert area == pytest.approx(np.pi * radius**2, rel=0.01)


def test_a_small_region_is_cut_by_the_triangles_of_a_surface():
    surface = Surface(*globe())
    (body,) = sample_together([surface], 0.1, MPI.COMM_SELF)
    middle = surface.vertices[surface.faces[len(surface.faces) // 2]].mean(axis=0)
    found = body.region(Cuboid(middle - 0.0005, middle + 0.0005)).local_size(body.particles["volume"])
    assert found == pytest.approx(0.001**3 / 2, rel=0.01)


def test_a_thin_region_that_spans_many_cells_covers_each_of_them_whole():
    (sheet,) = sample_together([Cuboid((0, 0, 0), (30, 30, 0.1))], 0.1, MPI.COMM_SELF)
    rows, fraction = sheet.region(Cylinder((15, 15, -0.2), (15, 15, 0.3), 40))
    assert (len(rows), fraction.min()) == (90_000, 1)


@pytest.mark.ranks(1, 2, 3, 4, 5)
def test_a_channel_and_a_source_deliver_their_amounts_on_any_ranks(comm):
    pore = {"ball": {"center": (CORNER + 0.5 * np.array([0.6, 0, 0.8])).tolist(), "radius": 0.006}}
    case = nested(
        {"a": ("in er", 1, 1), "b": ("in cell", 1, 0), "c": ("in cell", 1, 0)},
        end=0.01,
        regions={"pore": pore},
        transport=[{"across": "er", "between": ["a", "b"], "law": "100", "region": "pore"}],
        reactions=[reaction("-> c", 1e6, region="pore")],
    )
    run = Run(case, comm)
    assert run["b.total"][-1] == pytest.approx(np.pi * 0.006**2, rel=0.01)
    assert run["c.total"][-1] == pytest.approx(1e4 * 2 / 3 * np.pi * 0.006**3, rel=0.01)
    np.testing.assert_allclose(run["a.total"] + run["b.total"], run["a.total"][0], rtol=1e-12)
    np.testing.assert_allclose(run.field("b"), Run(case).field("b"), rtol=1e-7, atol=1e-14)


@pytest.mark.parametrize(
    ("flux", "initial", "final", "warns"),
    [
        ("200 * a^4 / (0.5^4 + a^4) * (2 - a)", 0.1, 2, True),
        ("0.5 * a * (2 - a)", 1, 2, False),
        ("-5 * log(a / 0.1)", 10, 0.1, False),
    ],
)
def test_a_law_that_feeds_itself_or_has_a_pole_reaches_its_rest(flux, initial, final, warns):
    case = vessel({"a": initial}, end=3, diffusivity=1, boundaries=[{"species": "a", "flux": flux}])
    run = Run(case | {"compartments": {"cell": ball(0.5)}, "solver": {"spacing": 0.125, "tolerance": 1e-4}})
    np.testing.assert_allclose(run.field("a"), final, rtol=1e-3)
    assert ["feeds itself" in one for one in run.solver.warnings] == [True] * warns


@pytest.mark.parametrize(
    ("law", "warns"), [({"value": 0}, True), ({"flux": "-1e8 * a"}, True), ({"flux": "-a"}, False)]
)
def test_a_narrow_channel_that_diffusion_limits_gets_a_warning(law, warns):
    pore = {"pore": {"ball": {"center": [0, 0.43, 0.56], "radius": 0.002}}}
    case = vessel(
        {"a": 1}, diffusivity=1, regions=pore, boundaries=[{"species": "a", "region": "pore"} | law]
    )
    warnings = ppm.prepare(ppm.load_case(case, settings={"solver.spacing": 0.1})).solver.warnings
    assert ["narrower than a spacing" in one for one in warnings] == [True] * warns


@pytest.mark.parametrize(
    ("body", "lower", "upper", "volume"),
    [
        (Cuboid((0, 0, 0), (0.95, 1, 1)), 0.949, 1.5, 0.001),
        (Cuboid((0, 0, 0), (0.95, 1, 1)), 0.96, 0.97, 0),
        (Ball((0, 0, 0), 0.53), 0.52, 9, np.pi * 0.01**2 * (0.53 - 0.01 / 3)),
        (Ball((0, 0, 0), 0.5), 0.31, 0.32, np.pi * (0.25 * 0.01 - (0.32**3 - 0.31**3) / 3)),
    ],
)
def test_a_box_that_takes_a_thin_slice_is_measured_in_cut_cells(comm, body, lower, upper, volume):
    (sampled,) = sample_together([body], 0.1, comm)
    region = sampled.region(Cuboid((lower, -9, -9), (upper, 9, 9)))
    assert comm.allreduce(region.local_size(sampled.particles["volume"])) == pytest.approx(volume, rel=0.01)
