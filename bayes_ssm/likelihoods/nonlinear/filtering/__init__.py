"""A nonlinear model as compiled loops, and the filter that estimates its likelihood."""
