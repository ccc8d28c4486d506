"""One kind of reaction and one network, with deterministic, Gillespie and molecular back ends."""
