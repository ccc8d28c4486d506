"""Kinetics: networks of reactions, compiled, and run at particles or on walls."""
