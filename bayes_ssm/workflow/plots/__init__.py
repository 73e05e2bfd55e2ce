"""Plots of a fitted model over time."""

from .series import plot_components, plot_forecast, plot_residuals, plot_states

__all__ = ["plot_components", "plot_forecast", "plot_residuals", "plot_states"]
