"""A linear Gaussian system as a plain object, and the Kalman recursions on it."""
