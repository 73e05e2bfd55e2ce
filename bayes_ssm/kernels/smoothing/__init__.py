"""Exponential smoothing with Student-t errors, between additive and multiplicative."""
