"""Margins, peaks and responses of a feedback loop, and a plant's zeros and predictions.

Systems are in discrete time. A frequency ω is in radians a sample, and z = exp(iω).
"""
