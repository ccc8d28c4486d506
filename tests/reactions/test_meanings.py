"""What a model says is what is run: its names mean one thing, and its fixed values are not averaged."""

import re

import numpy as np
import pytest

import ppmpy as ppm
from tests.reactions.cases import Run, reaction, slab, vessel


@pytest.mark.parametrize("name", ["e", "pi", "y", "z", "t", "enzyme"])
def test_a_rate_constant_never_reads_a_species_as_something_else(name):
    with pytest.raises(
        ppm.InputError, match=f"cannot depend on the species {name}; give the whole rate as law"
    ):
        ppm.load_case(vessel({"s": 1, name: 0.1}, [reaction("s ->", f"2 * {name}")]))


@pytest.mark.validate
@pytest.mark.parametrize(("name", "warns"), [("e", False), ("y", True)])
def test_in_a_law_the_name_is_the_species(name, warns):
    run = Run(vessel({"s": 1, name: 0.1}, [reaction("s ->", law=f"{name} * s")]))
    assert run["s.total"][-1] == pytest.approx(np.exp(-0.1), rel=1e-5)
    assert any("not the coordinate" in warning for warning in run.solver.warnings) == warns


@pytest.mark.parametrize(
    ("case", "message"),
    [
        (vessel({"a": "2 * e", "e": 1}), "rename the species if Euler's number is meant"),
        (vessel({"a": "noise", "noise": 1}), "noise is a species"),
        (vessel({"y": 1}, diffusivity="1 + y"), "rename the species if the coordinate is meant"),
        (
            vessel({"a": 1, "z": 1}, boundaries=[{"species": "a", "value": "z"}], diffusivity=1),
            "rate as flux",
        ),
        (vessel({"a": 1, "b": 1, "a-b": 1}, [reaction("a ->", law="2 * a-b")]), "read as arithmetic"),
        (vessel({"a": 1, "True": 3}, [reaction("a ->", law="True * a")]), "read as arithmetic"),
        (vessel({"a": 1}, [reaction("a ->", "2 / h")], parameters={"h": 4}), "the unit or the parameter"),
    ],
)
def test_a_name_with_two_meanings_is_refused(case, message):
    with pytest.raises(ppm.InputError, match=re.escape(message)):
        ppm.load_case(case)


def test_the_ways_out_of_two_meanings_are_taken():
    reactions = [reaction("a ->", "(2) / h"), reaction("a ->", law="a - b"), reaction("s ->", "2 / s")]
    model = ppm.load_case(vessel({"a": 1, "b": 1, "a-b": 1, "s": 1}, reactions, parameters={"h": 4}))
    assert [one.reaction.rate for one in model.placed_reactions()] == [0.5, None, 2]


def held(*values):
    boundaries = [{"species": "a", "value": value} | ({"region": at} if at else {}) for value, at in values]
    regions = {"left": slab(-1, 0), "same": slab(-2, 0), "rest": slab(1e-9, 2)}
    return vessel({"a": 0}, diffusivity=1, end=0.2, solver={"spacing": 0.25}, boundaries=boundaries, regions={
        name: region for name, region in regions.items() if name in dict(map(reversed, values))
    })  # fmt: skip


@pytest.mark.validate
@pytest.mark.ranks(1, 3)
def test_the_narrower_of_two_fixed_values_holds(comm):
    apart = Run(held((1, "left"), (0.2, "rest")))
    for values in ([(0.2, None), (1, "left")], [(1, "left"), (0.2, None)]):
        np.testing.assert_allclose(Run(held(*values), comm).field("a"), apart.field("a"), atol=1e-5)
    assert apart.field("a").max() > 0.6  # the mean of the two


@pytest.mark.parametrize("regions", [(None, None), ("left", "same")])
def test_two_fixed_values_on_the_same_wall_are_refused(regions):
    with pytest.raises(
        ppm.InputError, match=r"boundaries\[1\]: boundaries\[0\] fixes a on 100% of the same wall"
    ):
        Run(held(*zip((0, 1), regions, strict=True)))
