"""The Gibbs sweep, EM and the gradient moves of a system whose matrices are all free."""
