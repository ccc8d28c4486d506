"""Diffusion operators for sampled geometries, whose particles sit on a lattice."""
