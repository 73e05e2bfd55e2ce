"""The point estimate of a linear Gaussian model by EM."""

import numpy as np

from bayes_ssm.core.estimation import Estimation, Optimum
from bayes_ssm.kernels.arrays import Array
from bayes_ssm.kernels.gaussian.system import System
from bayes_ssm.optimise.optimiser import judge, natural_steps
from bayes_ssm.optimise.squarem import accelerate

from .em import check_applicable, em_step
from .record import Observation

_EM_CYCLES = 300


def by_em(request: Estimation, data: Observation) -> Optimum:
    """Climb the likelihood from the model's initial point."""
    request.require_one_record()
    parameters = request.parameters
    evaluate = parameters.function([*data.system, data.u])

    def matrices(vector: Array) -> tuple[System, Array]:
        *arrays, u = (np.require(array, requirements=["C", "W"]) for array in evaluate(vector))
        return System(*arrays), u

    objective, transformed = parameters.objective(with_prior=False), parameters.transformed
    steps = natural_steps(objective, parameters.start, transformed)
    check_applicable(matrices, parameters.start, steps)
    with request.progress() as advance:
        vector, _ = accelerate(
            lambda vector: em_step(matrices, data.y, vector, steps),
            lambda vector: objective(vector)[0],
            parameters.start,
            steps,
            _EM_CYCLES,
            advance,
        )
    return judge(objective, vector, transformed, parameters.names)
