"""Geometry as the zero set of a function, and the narrow band around it."""
