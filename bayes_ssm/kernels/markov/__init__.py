"""The recursions of a hidden Markov model."""
