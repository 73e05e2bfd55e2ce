"""The inner loops of the particle filters."""
