"""Bayesian state-space models for PyMC.

The public names are those in ``__all__``: here, in the modules that it lists, and in
``bayes_ssm.models.building``. Every other module is internal.
"""

from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING

from . import arma, arx, components, control, datasets, epidemics, particle, regression, traffic
from .identification.gibbs import GibbsStep
from .identification.inverse_wishart import InverseWishart
from .identification.mniw import MNIW
from .likelihoods.exponential import ExponentialFamily, Family, importance_sample
from .likelihoods.gaussian import LinearGaussian
from .likelihoods.markov import HiddenMarkov, viterbi
from .likelihoods.nonlinear import Nonlinear, ParticleStep
from .runtime.results import __version__
from .system.statespace import StateSpace
from .workflow.backtest import backtest
from .workflow.checks import check_residuals
from .workflow.comparison import compare
from .workflow.criterion import criterion
from .workflow.description import describe
from .workflow.empirical_bayes import empirical_bayes
from .workflow.held_out import compute_log_likelihood, sample_predictive
from .workflow.impact import impact
from .workflow.many import fit_many
from .workflow.plots import (
    plot_backtest,
    plot_components,
    plot_forecast,
    plot_impact,
    plot_residuals,
    plot_states,
)
from .workflow.sampling import sample
from .workflow.summary import summary
from .workflow.verbs import (
    decompose,
    filter_states,
    forecast,
    residuals,
    sample_states,
    smooth_states,
)

if TYPE_CHECKING:
    from . import models

__all__ = [
    "MNIW",
    "ExponentialFamily",
    "Family",
    "GibbsStep",
    "HiddenMarkov",
    "InverseWishart",
    "LinearGaussian",
    "Nonlinear",
    "ParticleStep",
    "StateSpace",
    "__version__",
    "arma",
    "arx",
    "backtest",
    "check_residuals",
    "compare",
    "components",
    "compute_log_likelihood",
    "control",
    "criterion",
    "datasets",
    "decompose",
    "describe",
    "empirical_bayes",
    "epidemics",
    "filter_states",
    "fit_many",
    "forecast",
    "impact",
    "importance_sample",
    "models",
    "particle",
    "plot_backtest",
    "plot_components",
    "plot_forecast",
    "plot_impact",
    "plot_residuals",
    "plot_states",
    "regression",
    "residuals",
    "sample",
    "sample_predictive",
    "sample_states",
    "smooth_states",
    "summary",
    "traffic",
    "viterbi",
]


def __getattr__(name: str) -> ModuleType:
    """Import the zoo on first use, since it is written with the names above."""
    if name != "models":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return import_module(f"{__name__}.models")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
