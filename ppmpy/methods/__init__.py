"""Whole methods, composed from the framework."""
