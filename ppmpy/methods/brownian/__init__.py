"""Brownian dynamics: molecules in a box, and inside any geometry."""
