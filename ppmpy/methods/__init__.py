"""Whole methods, composed from the framework."""

from ppmpy.runtime.exports import export

__all__, __getattr__, __dir__ = export(
    __name__,
    {
        "brownian.advice": ["StepWarning"],
        "brownian.dynamics": ["Brownian"],
        "brownian.kinetics": ["Reaction"],
        "brownian.potentials": ["Potential"],
        "brownian.walls": ["Adsorbing"],
        "chemotaxis.cells": ["Chemotaxis"],
        "chemotaxis.chemical": ["MeshChemical"],
        "chemotaxis.green": ["GreenChemical"],
        "ensembles": ["Statistics", "ensemble"],
        "gradient_initial": ["InitialGradient"],
        "gradient_walk": ["GradientWalk"],
        "hybrid.coupling": ["Hybrid"],
        "hybrid.regions": ["Influx", "Reservoir"],
        "p3m": ["P3M"],
        "random_walk": ["random_walk_step"],
    },
)
