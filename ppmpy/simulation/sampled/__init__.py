"""A model on particles: its fields, operators and reaction sites, and the base of its solvers."""
