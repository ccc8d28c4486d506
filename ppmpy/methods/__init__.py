"""Whole methods, composed from the framework."""

from ppmpy.runtime.exports import export

__all__, __getattr__, __dir__ = export(
    __name__,
    {
        "gradient_initial": ["InitialGradient"],
        "gradient_walk": ["GradientWalk"],
        "random_walk": ["random_walk_step"],
    },
)
