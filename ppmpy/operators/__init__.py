"""Differential operators on particles."""
