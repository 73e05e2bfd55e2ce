"""The Gibbs sampler of a dynamic linear model."""
