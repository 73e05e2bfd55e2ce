"""Responses, roots and stability margins of every posterior draw of a linear plant."""

from .controllers import pid
from .each_draw import apply, to_control
from .loop_plots import plot_closed_loop, plot_nyquist
from .plots import plot_bode, plot_margins
from .responses import dc_gain, frequency_response, impulse_response, poles, step_response, zeros
from .stability import loop_margins, margins
from .transients import closed_loop
from .tuning import tune
from .validation import validate
from .validation_plot import plot_validation

__all__ = [
    "apply",
    "closed_loop",
    "dc_gain",
    "frequency_response",
    "impulse_response",
    "loop_margins",
    "margins",
    "pid",
    "plot_bode",
    "plot_closed_loop",
    "plot_margins",
    "plot_nyquist",
    "plot_validation",
    "poles",
    "step_response",
    "to_control",
    "tune",
    "validate",
    "zeros",
]
