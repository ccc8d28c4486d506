"""Small cases, and running them without writing files."""

import numpy as np
from mpi4py import MPI

import ppmpy as ppm

PER_AMOUNT = 602.214076


def box(*upper):
    return {"shape": "box", "lower": [0, 0, 0], "upper": list(upper)}


def ball(radius, **keys):
    return {"shape": "ball", "center": [0.013, 0.021, -0.008], "radius": radius, **keys}


def slab(lower, upper):
    """The region between two values of x."""
    return {"box": {"lower": [lower, -9, -9], "upper": [upper, 9, 9]}}


def reaction(equation, rate=None, **keys):
    return {"equation": equation, **({} if rate is None else {"rate": rate}), **keys}


def vessel(
    initial, reactions=(), *, end=1.0, records=4, diffusivity=0.0, size=(1, 1, 1), solver=None, **tables
):
    """A case in a box with the given initial values; unless the spacing is given, it is 8 particles."""
    return {
        "compartments": {"cell": box(*size)},
        "species": {name: {"diffusivity": diffusivity, "initial": value} for name, value in initial.items()},
        "reactions": list(reactions),
        "time": {"end": end, "record": [round(end * (k + 1) / records, 12) for k in range(records)]},
        "solver": {"spacing": 0.5, **(solver or {})},
        **tables,
    }


def nested(species, *, end, spacing=0.125, solver=None, **tables):
    """A ball, er, inside another, cell. ``species`` maps names to (home, diffusivity, initial)."""
    return {
        "compartments": {"er": ball(0.5), "cell": ball(0.9, exclude=["er"])},
        "species": {
            name: {home.split()[0]: home.split()[1], "diffusivity": diffusivity, "initial": initial}
            for name, (home, diffusivity, initial) in species.items()
        },
        "time": {"end": end, "record": [end / 4, end / 2]},
        "solver": {"spacing": spacing, **(solver or {})},
        **tables,
    }


class Run:
    """A finished run: ``run["a.total"]`` is a curve, and ``run.field("a")`` the last values in id order."""

    def __init__(self, tables, comm=MPI.COMM_SELF, settings=None):
        model = ppm.load_case(tables, settings=settings, comm=comm)
        simulation, self.lowest = ppm.prepare(model, comm=comm), np.inf
        self.solver, self.model = simulation.solver, simulation.solver.model
        simulation.add(self._look, ppm.At(model.output.snapshots))
        results = simulation.run()
        self.curves, self.summary = results.curves, results.summary
        self.times = self.curves["time_s"]

    def _look(self, simulation):
        self.lowest = min(self.lowest, self.model.state.min(initial=np.inf))

    def __getitem__(self, column):
        return self.curves[column]

    def field(self, name):
        return self._gathered(name, self.model.named(name).concentration)

    def x(self, name):
        return self._gathered(name, self.model.named(name).compartment.particles.x)

    def sizes(self, name):
        return self._gathered(name, self.model.named(name).operator.sizes)

    def counts(self, name):
        molecules = self.field(name) * self.sizes(name) * PER_AMOUNT
        np.testing.assert_allclose(molecules, molecules.round(), atol=1e-6)
        return molecules.round().astype(int)

    def _gathered(self, name, values):
        ids = self.model.named(name).compartment.particles.ids
        ids, values = (np.concatenate(self.model.comm.allgather(one)) for one in (ids, values))
        return values[np.argsort(ids)]
