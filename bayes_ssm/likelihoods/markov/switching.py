"""The Op of a hidden Markov record with several sequences, regressors, lags or moves that vary."""

from collections.abc import Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.abstract import _logprob
from pymc.pytensorf import normalize_rng_param
from pytensor.graph import Variable
from pytensor.raise_op import CheckAndRaise

from bayes_ssm.core.estimation import Estimation
from bayes_ssm.core.labels import Labels
from bayes_ssm.core.record import if_as_long
from bayes_ssm.kernels.markov.emissions import CATEGORICAL, GAUSSIAN

from .emissions import Emission
from .op import Autoregress, SimulateStates, SwitchingLogDensity
from .record import INVALID_CHAIN, HiddenMarkovRV, chain_equations, of_size


class SwitchingRV(HiddenMarkovRV):
    """After the emission's parameters, its inputs are beta, ar, delta, X, Z, spans and the record.

    They have the shapes of `kernels.markov.switching`, but for one sequence the data have no axis
    over the series, and ``spans`` is not used.
    """

    __props__ = (*HiddenMarkovRV.__props__, "regressors", "triggers", "order")
    regressors: tuple[str, ...]  # the columns of X
    triggers: tuple[str, ...]  # the columns of Z
    order: int

    def checked(self, inputs: Sequence[Variable]) -> list[Variable]:
        """Return the kernels' six parameters from a node's inputs, with their shapes checked."""
        sizes = len(self.labels.state), len(self.regressors), self.order, len(self.triggers)
        return _parameters(self.emission, inputs, *sizes)

    @classmethod
    def of(
        cls,
        emission: Emission,
        values: Sequence[Variable],
        labels: Labels,
        regressors: tuple[str, ...],
        triggers: tuple[str, ...],
        order: int,
    ) -> Variable:
        """Return the record, given all inputs but the generator."""
        inputs = [normalize_rng_param(None), *values]
        inner = [variable.type() for variable in inputs]
        k, q = len(regressors), len(triggers)
        parameters = _parameters(emission, inner, len(labels.state), k, order, q)
        rng, y = _draw(emission, parameters, _data(inner, inner[-1], k, q), inner[0])
        y = pt.specify_shape(y if labels.series else y[0], inner[-1].type.shape)
        props = {"emission": emission, "regressors": regressors, "triggers": triggers}
        return cls(inner, [rng, y], labels=labels, order=order, **props)(*inputs)

    def structure(self, record: Variable) -> dict[str, object]:
        """A plain record notes only its family, so that must tell the two apart."""
        terms = list(self.emission.names)
        for name, size in (("beta", self.regressors), ("ar", self.order), ("delta", self.triggers)):
            if size:
                terms.append(name)
        return {"family": f"hidden Markov ({', '.join(terms)})"}

    def default_equations(self, model: pm.Model, record: Variable) -> list[str]:
        stationary = record.owner.inputs[2].type.shape == (0,)
        lines = [chain_equations(record.name, self.emission, stationary)]
        if self.regressors:
            scale = "mu" if self.emission.kind == GAUSSIAN else "log rate"
            lines.append(f"beta[s[t]] X[t] is added to {scale}.")
        if self.order:
            lines.append(f"The deviations from that mean are AR({self.order}), with ar[s[t]].")
        if self.triggers:
            lines.append("delta Z[t] is added to the log-odds of each move into time t.")
        return lines

    def estimate(self, record: Variable, request: Estimation) -> None:
        if request.method == "em":
            raise ValueError(
                "EM does not serve a HiddenMarkov variable with several sequences, X, ar or Z: "
                'use method="likelihood"'
            )


@_logprob.register(SwitchingRV)
def _logp(op: SwitchingRV, values: Sequence[Variable], *inputs: Variable, **_: object) -> Variable:
    y = pt.as_tensor(values[0]).astype("float64")
    if y.ndim != inputs[-1].ndim:
        raise ValueError(f"the value must have {inputs[-1].ndim} dimension(s), not {y.ndim}")
    data = _data(inputs, y, len(op.regressors), len(op.triggers))
    return SwitchingLogDensity(op.emission.kind)(*op.checked(inputs), *data)[0][0]


def _parameters(
    emission: Emission, inputs: Sequence[Variable], n: int, k: int, p: int, q: int
) -> list[Variable]:
    _, transition, initial, *emitted, beta, ar, delta = inputs[:-4]

    def by_state(x: Variable, size: int) -> Variable:
        x = x if x.ndim == 2 else pt.stack([x] * n)
        return pt.specify_shape(x, (n, size))

    chain = of_size(n, transition, initial, emission.theta(emitted, n))
    return [*chain, by_state(beta, k), by_state(ar, p), pt.specify_shape(delta, (n * (n - 1), q))]


def _data(inputs: Sequence[Variable], y: Variable, k: int, q: int) -> list[Variable]:
    """Return the kernels' X, Z, spans and y, with their shapes checked."""
    X, Z, spans, record = inputs[-4:]
    if y.ndim == 1:
        X, Z, y = X[None], Z[None], y[None]
        spans = pt.stack([np.int64(0), y.shape[1]])[None]
    else:
        y = pt.specify_shape(y, record.type.shape)

    def over_time(x: Variable, size: int) -> Variable:
        shape = y.shape[0], y.shape[1], size
        if size == 0:
            return pt.zeros(shape, "float64")
        return pt.specify_shape(if_as_long(x, [x], y.shape[1], axis=1), shape)

    return [over_time(X, k), over_time(Z, q), spans, y]


def _draw(
    emission: Emission, parameters: Sequence[Variable], data: Sequence[Variable], rng: Variable
) -> tuple[Variable, Variable]:
    """Return the next generator, and sequences (series, time) that start as the record does."""
    (transition, initial, theta, beta, ar, delta), (X, Z, spans, record) = parameters, data
    rng, uniforms = pt.random.uniform(size=record.shape, rng=rng, return_next_rng=True)
    paths = SimulateStates()(transition, initial, delta, Z, spans, uniforms)
    paths = CheckAndRaise(ValueError, INVALID_CHAIN)(paths, (paths >= 0).all())
    columns, effect = theta[:, paths.ravel()], (beta[paths] * X).sum(axis=-1).ravel()
    if emission.kind == GAUSSIAN:
        columns = columns[0].inc(effect)
    elif emission.kind != CATEGORICAL:
        columns = columns * pt.exp(effect)
    rng, y = emission.symbolic_draw(columns, rng)
    y = y.astype("float64").reshape(record.shape)
    level = columns[0].reshape(record.shape) if emission.kind == GAUSSIAN else 0.0
    return rng, level + Autoregress()(ar, paths, spans, y - level, record - level)
