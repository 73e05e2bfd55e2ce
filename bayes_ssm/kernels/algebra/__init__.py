"""Linear algebra on small matrices, and an exponential."""
