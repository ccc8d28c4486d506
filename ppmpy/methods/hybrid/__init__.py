"""PDE-assisted Brownian dynamics: molecules in one region, and a field in the rest."""
