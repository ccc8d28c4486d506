"""Each fault gets one message that names its place in the case file."""

import re

import h5py
import numpy as np
import pytest

import ppmpy
from ppmpy.runtime.errors import InputError
from tests.reactions.cases import Run, ball, nested, reaction, slab, vessel

SPECIES = {"ca": ("in er", 1, 1), "buffer": ("in er", 1, 1), "b": ("in cell", 1, 0), "r": ("on er", 0, 1)}
CROSSING = {"across": "er", "between": ["ca", "b"]}
REGIONS = {"middle": {"ball": {"radius": 0.1}}, "rim": slab(0.8, 1)}


def reacting(*arguments, **keys):
    return {"reactions": [reaction("ca -> buffer", 1), reaction(*arguments, **keys)]}


FAULTS = [
    (reacting("ca + bufer -> ca", 1), "reactions[1].equation: there is no species 'bufer'; did you mean 'buffer'?"),
    (reacting("ca = buffer", 1), "reactions[1].equation: 'ca = buffer' needs one arrow"),
    (reacting("0.5 ca -> buffer", 1), "reactions[1].equation: cannot read"),
    (reacting("ca + -> buffer", 1), "reactions[1].equation: cannot read"),
    (reacting("ca -> ca", 1), "changes nothing"),
    (reacting("ca + buffer ->", "2 / s"), "reactions[1].rate: '2 / s' has the dimension 1 / [time]; expected the "
     'rate constant of a reaction of order 2, such as "2 /uM/s"'),
    (reacting("ca <-> buffer", 1, reverse="1 /uM/s"), "reactions[1].reverse: '1 /uM/s' has the dimension"),
    (reacting("b -> r", "1 / s"), 'of order 1 on a wall, such as "2 um/s"'),
    (reacting("ca <-> buffer", 1), "reactions[1]: 'ca <-> buffer' goes both ways"),
    (reacting("ca -> buffer", 1, reverse=1), "reactions[1].reverse: 'ca -> buffer' goes one way"),
    (reacting("ca ->", -1), "reactions[1].rate: must not be negative"),
    (reacting("ca ->", "2 * ca"), "reactions[1].rate: it cannot depend on the species ca; give the whole rate as law"),
    (reacting("ca ->"), "reactions[1]: a reaction needs either rate"),
    (reacting("ca ->", law="2 * caa"), "reactions[1].law: cannot use the expression '2 * caa': 'caa' is unknown"),
    (reacting("ca ->", law="__import__('os')"), "reactions[1].law: cannot use the expression"),
    (reacting("ca ->", law="k * ca^2") | {"parameters": {"k": "1 / s"}}, "is in uM^2/s; expected a rate per volume"),
    (reacting("ca ->", law="ca / (k + ca)") | {"parameters": {"k": "1 s"}}, "adds or compares s and uM"),
    ({"parameters": {"ca": 1}}, "parameters.ca: this name is taken"),
    ({"parameters": {"v": "3 mV"}}, "parameters.v: 'mV' is not made of lengths, times and amounts"),
    (reacting("ca -> b", 1), "reactions[1]: ca is in er, b is in cell; name the compartment on whose wall"),
    (reacting("b -> r", 1, on="cell"), "reactions[1]: it takes place on the wall of cell, but r is on er"),
    (reacting("ca -> b", 1, on="cell"), "reactions[1]: the wall of cell does not touch er"),
    (reacting("ca ->", 1, region="rim"), "reactions[1].region: rim misses its species in er"),
    ({"transport": [CROSSING | {"permeability": "1 / s"}]}, "transport[0].permeability: '1 / s' has the dimension"),
    ({"transport": [CROSSING | {"between": ["ca", "buffer"], "law": 1}]}, "transport[0].between: one must live in er"),
    ({"transport": [CROSSING | {"law": 1, "region": "middle"}]}, "transport[0].region: middle misses its species on"),
    ({"boundaries": [{"species": "r", "flux": 1}]}, "boundaries[0].species: r is on er"),
    ({"boundaries": [{"species": "b"}]}, "boundaries[0]: a boundary needs either value"),
    ({"compartments.cell.exclude": []}, "compartments.cell: it overlaps compartments.er by 0.5"),
    ({"compartments.cell.exclude": ["err"]}, "compartments.cell.exclude: there is no compartment 'err'"),
    ({"compartments.er.exclude": "cell"}, ".exclude: er excludes cell excludes er"),
    ({"compartments.er": ball(2)}, "compartments.cell.exclude: nothing of cell is left"),
    ({"species.r.in": "er"}, "species.r: it lives either in a compartment or on its membrane"),
    ({"species.r.initial": "1 uM"}, "species.r.initial: '1 uM' has the dimension"),
    ({"species.b.diffusivity": "x"}, "species.b.diffusivity: the diffusivity -"),
    ({"species.b.diffusivity": [1, 2]}, "species.b.diffusivity: expected one value, three along x, y and z"),
    ({"species.b.diffusivity": [[1, 2, 0], [2, 1, 0], [0, 0, 1]]}, "has a negative eigenvalue"),
    ({"bleach": {"region": "middle", "species": "r"}}, "bleach.region: at (-0.1, -0.1, -0.1) to"),
    ({"bleach": {"region": "middle", "every": "1 ns"}}, "bleach: every 1e-09 s makes 1e+08 events"),
    ({"events": [{"kind": "activate", "region": "rim", "species": "b", "into": "r"}]}, "events[0].into: b lives in"),
    (reacting("ca ->", 1) | {"solver.stepper": "chebyshev"}, 'solver.stepper: "chebyshev" is for pure diffusion'),
    (reacting("ca ->", 1e6) | {"solver.stepper": "euler", "solver.step": 1e-4},
     "solver.step: 0.0001 s is beyond the stability limit of euler for reactions[1] at t = 0 s, 1.99"),
    ({"solver.method": "gillespie", "solver.step": 0.1}, "solver.step: 0.1 s is beyond the limit for hops"),
    ({"solver.method": "gillespie", "species.b.initial": "x"}, "species.b.initial: a particle would hold -"),
]  # fmt: skip


@pytest.mark.parametrize(("settings", "message"), FAULTS, ids=[message[:50] for _, message in FAULTS])
def test_a_fault_is_named(settings, message):
    with pytest.raises(InputError, match=re.escape(message)):
        Run(nested(SPECIES, end=0.1, regions=REGIONS), settings=settings)


@pytest.mark.parametrize("solver", [{}, {"stepper": "euler"}, {"method": "gillespie"}])
def test_a_rate_that_is_no_number_is_blamed(solver):
    with pytest.raises(InputError, match=r"reactions\[1\]: the solution blows up at t = 0"):
        Run(vessel({"a": 1, "b": 0}, [reaction("a ->", 1), reaction("-> a", law="b / b")], solver=solver))


@pytest.mark.ranks(1, 3)
def test_a_blow_up_names_its_reaction_and_leaves_the_results_so_far(comm, shared_path, monkeypatch):
    if comm.size > 1:  # Following it to the end takes thousands of steps.
        monkeypatch.setattr("ppmpy.methods.continuum.stabilised.LARGEST", 1e3)
    network = [reaction("a ->", 0.0), reaction("2 a -> 3 a", 2, region="left")]
    tables = {"regions": {"left": slab(0, 0.5)}, "output": {"snapshots": [0.25]}}
    case = vessel({"a": 1}, network, records=5, solver={"tolerance": 1e-4}, **tables)
    with pytest.raises(
        InputError, match=r"reactions\[1\]: the solution blows up at t = 0.(499|50)\d* s.* at \(0.25, "
    ):
        ppmpy.run(case, shared_path, comm=comm)
    comm.Barrier()
    _, left, _ = np.loadtxt(shared_path / "curves.csv", delimiter=",", skiprows=1).T
    np.testing.assert_allclose(left, 1 / (1 - 2 * np.array([0, 0.2, 0.4])), rtol=0.01)
    with h5py.File(shared_path / "snapshot_0000.vtkhdf") as file:
        assert file["VTKHDF/PointData/a"][:].max() == pytest.approx(2, rel=0.01)
