"""Chemical kinetics."""
