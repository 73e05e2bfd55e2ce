"""Responses, roots and stability margins of every posterior draw of a linear plant."""

from .controllers import pid
from .each_draw import apply, to_control
from .plots import plot_bode, plot_margins
from .responses import dc_gain, frequency_response, impulse_response, poles, step_response, zeros
from .stability import loop_margins, margins

__all__ = [
    "apply",
    "dc_gain",
    "frequency_response",
    "impulse_response",
    "loop_margins",
    "margins",
    "pid",
    "plot_bode",
    "plot_margins",
    "poles",
    "step_response",
    "to_control",
    "zeros",
]
