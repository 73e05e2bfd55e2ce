"""Linear systems with conjugate priors: their distributions, starts, EM and the Gibbs step."""
