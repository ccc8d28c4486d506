"""Giving each separate piece of a compartment in a cell its own particle. Start with ``split.py``."""
