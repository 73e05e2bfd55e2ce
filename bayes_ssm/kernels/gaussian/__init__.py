"""The Kalman filter, its smoother, its gradient and its draws."""
