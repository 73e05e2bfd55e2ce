"""The zoo: each function returns a plain ``pm.Model``."""

from .arima import arima
from .arx import arx
from .auto import auto
from .dynamic_factor import dynamic_factor
from .dynamic_glm import dynamic_glm
from .epidemic import seir, sir
from .ets import ets
from .hmm import hmm
from .linear_regression import linear_regression
from .linear_system import linear_system
from .local_level import local_level
from .local_linear_trend import local_linear_trend
from .noisy_ar1 import noisy_ar1
from .nonlinear_benchmark import nonlinear_benchmark
from .normal_mean import normal_mean
from .plant import plant
from .pooled_structural import pooled_structural
from .process import process
from .stochastic_volatility import stochastic_volatility
from .structural import dynamic_regression, structural
from .traffic_density import traffic_density
from .traffic_speed import traffic_speed
from .varmax import varmax

__all__ = [
    "arima",
    "arx",
    "auto",
    "dynamic_factor",
    "dynamic_glm",
    "dynamic_regression",
    "ets",
    "hmm",
    "linear_regression",
    "linear_system",
    "local_level",
    "local_linear_trend",
    "noisy_ar1",
    "nonlinear_benchmark",
    "normal_mean",
    "plant",
    "pooled_structural",
    "process",
    "seir",
    "sir",
    "stochastic_volatility",
    "structural",
    "traffic_density",
    "traffic_speed",
    "varmax",
]
