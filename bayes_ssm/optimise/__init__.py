"""Optimisers and the acceleration of EM. They know no model."""
