"""Brownian cells that secrete, take up and follow a chemical."""
