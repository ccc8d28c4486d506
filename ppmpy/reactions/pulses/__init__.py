"""Finding the pulses of rates in time, so that no step passes over one. Start with ``guard.py``."""
