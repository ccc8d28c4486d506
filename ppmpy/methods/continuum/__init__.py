"""Deterministic solvers for the concentrations of a model."""
