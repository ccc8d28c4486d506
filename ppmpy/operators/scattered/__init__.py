"""Operators for particles at any positions."""
