"""Regressions with random coefficients."""
