"""Particle data, migration, ghosts, neighbour lists and pair loops."""

from ppmpy.particles.particles import Particles

__all__ = ["Particles"]
