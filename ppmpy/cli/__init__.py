"""The ppmpy command."""
