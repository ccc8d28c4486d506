"""Whole jobs, for commands and scripts alike."""
