"""Whole molecules on a model's particles, by Gillespie's method."""
