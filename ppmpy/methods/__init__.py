"""Whole methods, composed from the framework."""

from ppmpy.runtime.exports import export

__all__, __getattr__, __dir__ = export(
    __name__,
    {
        "gradient_initial": ["InitialGradient"],
        "gradient_walk": ["GradientWalk"],
        "p3m": ["P3M"],
        "random_walk": ["random_walk_step"],
    },
)
