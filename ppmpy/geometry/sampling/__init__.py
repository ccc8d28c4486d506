"""Filling geometries with particles."""
