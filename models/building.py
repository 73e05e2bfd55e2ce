"""What the zoo's files are written with, so that a copy of one runs anywhere.

Most models need only `read_univariate`, `require_observations`, `spread` and `declare`: see
`local_level`. The type aliases `Record`, `Records`, `Matrix` and `Priors` annotate one record,
several, numbers or variables, and the argument ``priors``.
"""

from bayes_ssm.aliases import Matrix, Record, Records
from bayes_ssm.core.labels import data_over_time
from bayes_ssm.intake import Series, read_count, read_order, read_regressors, read_series
from bayes_ssm.intake.batches import read_batch
from bayes_ssm.intake.matrices import block_diagonal
from bayes_ssm.intake.seasons import season_of
from bayes_ssm.likelihoods.smoothing import observe_smoothing
from bayes_ssm.runtime.memory import require_states

from ._building.arx_records import LaggedRegression
from ._building.box_jenkins import BoxJenkins
from ._building.declaration import (
    Declaration,
    Priors,
    declare,
    read_univariate,
    refuse_unused_mean,
    require_observations,
    spread,
)
from ._building.epidemic_record import read_outbreak
from ._building.first_look import FirstLook
from ._building.free_system import FreeSystem
from ._building.matrix_polynomials import stable_matrix_polynomial
from ._building.measurement import Measurement
from ._building.parts import StructuralParts
from ._building.polynomials import require_stationary, stable_polynomial
from ._building.process_record import ProcessRecord
from ._building.regimes import declare_regimes, read_emissions
from ._building.regression_mean import declare_mean, typical_size
from ._building.responses import Response, past_responses
from ._building.shrinkage import shrink_regression

__all__ = [  # noqa: RUF022  (by purpose, which is the order of the reference)
    # Types
    "Matrix",
    "Priors",
    "Record",
    "Records",
    # Reading and checking
    "Series",
    "read_univariate",
    "read_series",
    "read_regressors",
    "read_batch",
    "read_count",
    "read_order",
    "require_observations",
    "require_states",
    "refuse_unused_mean",
    # Parameters and their default priors
    "declare",
    "Declaration",
    "spread",
    "typical_size",
    "data_over_time",
    # Parts that several models share
    "StructuralParts",
    "Measurement",
    "declare_mean",
    "shrink_regression",
    "stable_polynomial",
    "stable_matrix_polynomial",
    "require_stationary",
    "block_diagonal",
    # For one model each
    "LaggedRegression",
    "FreeSystem",
    "BoxJenkins",
    "ProcessRecord",
    "read_emissions",
    "declare_regimes",
    "Response",
    "past_responses",
    "read_outbreak",
    "season_of",
    "FirstLook",
    "observe_smoothing",
]
