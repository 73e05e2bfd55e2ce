"""The Gibbs sampler of a system whose matrices are all free."""
