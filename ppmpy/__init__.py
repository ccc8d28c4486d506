"""Distributed particle-mesh methods, and diffusion in reconstructed organelles."""

from ppmpy.runtime.exports import export

__version__ = "0.1.0"

__all__, __getattr__, __dir__ = export(
    __name__,
    {
        "domain": ["Box", "Topology"],
        "particles": ["Balancer", "Mapping", "Neighbours", "Particles", "Search", "pair_kernel", "vector"],
        "mesh": ["Mesh", "Poisson"],
        "cli.run": ["run"],
        "runtime.errors": ["InputError"],
        "runtime.timers": ["timers"],
    },
    packages=["geometry", "io", "mesh", "methods", "nbody", "operators", "stepping"],
)
