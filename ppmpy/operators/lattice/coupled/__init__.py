"""Multigrid for species that diffuse and react with each other. Start with ``multigrid.py``."""
