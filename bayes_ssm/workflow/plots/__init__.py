"""Plots of a fitted model over time."""

from .backtest import plot_backtest
from .impact import plot_impact
from .series import plot_components, plot_forecast, plot_residuals, plot_states

__all__ = [
    "plot_backtest",
    "plot_components",
    "plot_forecast",
    "plot_impact",
    "plot_residuals",
    "plot_states",
]
