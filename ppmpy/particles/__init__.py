"""Particle data, migration, ghosts, neighbour lists and pair loops."""

from typing import TYPE_CHECKING

from ppmpy.particles.particles import Particles as Particles
from ppmpy.runtime.exports import export

if TYPE_CHECKING:
    from ppmpy.particles.kernels import pair_kernel as pair_kernel
    from ppmpy.particles.neighbours import Neighbours as Neighbours
    from ppmpy.particles.values import vector as vector

__all__, __getattr__, __dir__ = export(
    __name__,
    {
        "particles": ["Particles"],
        "neighbours": ["Neighbours"],
        "kernels": ["pair_kernel"],
        "balance": ["Balancer"],
        "mapping": ["Mapping"],
        "queries": ["Search"],
        "values": ["vector"],
    },
)
