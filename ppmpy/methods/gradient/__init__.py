"""The gradient random walk for reaction fronts."""
