"""The SIR and SEIR equations, and counts around their solution."""
