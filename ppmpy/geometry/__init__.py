"""Shapes, label images and surfaces, sampled into particles."""
