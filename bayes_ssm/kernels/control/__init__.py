"""Margins, peaks and responses of a feedback loop."""
