"""Fit a model and use the fit. Nothing here knows one family from another."""
