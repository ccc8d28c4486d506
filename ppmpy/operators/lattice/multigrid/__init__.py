"""Multigrid for the exchange operators, by aggregation. Start with ``multigrid.py``."""
