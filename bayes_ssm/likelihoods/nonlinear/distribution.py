"""The distribution of a whole record whose states a particle filter integrates out."""

from collections.abc import Mapping, Sequence

import numpy as np
import pytensor.tensor as pt
import xarray as xr
from pymc.distributions.distribution import Distribution
from pymc.logprob.abstract import _logprob
from pymc.pytensorf import normalize_rng_param
from pytensor.graph import Variable

from bayes_ssm.aliases import Dims, Matrix, Record
from bayes_ssm.core.estimation import Estimation
from bayes_ssm.core.labels import Labels
from bayes_ssm.core.record import as_record, register_record
from bayes_ssm.intake import read_count, read_series
from bayes_ssm.intake.matrices import is_symbolic, shape_of

from .density import FilteredRV
from .estimators import search
from .filtering.compiled import read_parameters
from .filtering.dynamics import Dynamics
from .filtering.estimator import Estimator, ModelEstimator, Values
from .filtering.model import METHODS, Model
from .op import Filtering, FixedSeedLikelihood, SimulateRecord


class NonlinearRV(FilteredRV):
    """A record that a particle filter simulates and scores."""

    name = "nonlinear"
    _print_name = ("Nonlinear", "\\operatorname{Nonlinear}")

    @classmethod
    def rv_op(
        cls, filtering: Filtering, values: Sequence[Variable], record: Variable, *, labels: Labels
    ) -> Variable:
        inputs = [normalize_rng_param(None), *values, record]
        inner = [variable.type() for variable in inputs]
        next_rng, seed = pt.random.integers(0, 2**62, rng=inner[0], return_next_rng=True)
        y = SimulateRecord(filtering)(inner[-1], seed, *cls.unpack(inner))
        return cls(inner, [next_rng, y], labels=labels, filtering=filtering)(*inputs)

    def estimate(self, record: Variable, request: Estimation) -> xr.DataTree:
        with request.progress() as advance:
            optimum = search(request.parameters, request.method, request.rng, advance)
        return request.result(optimum)


@_logprob.register(NonlinearRV)
def _logp(op: NonlinearRV, values: Sequence[Variable], *inputs: Variable, **_: object) -> Variable:
    y = pt.as_tensor(values[0])
    if y.ndim != inputs[-1].ndim:
        raise ValueError(f"the value must have {inputs[-1].ndim} dimension(s), not {y.ndim}")
    return FixedSeedLikelihood(op.filtering)(y, *op.unpack(inputs))


class Nonlinear(Distribution):
    """A whole record y from any state-space model, with its likelihood estimated by particles.

    ``pm.sample`` gives its parameters to ``bs.ParticleStep``, whose draws follow the exact
    posterior with any number of particles. More particles only make the chain mix better.

    Parameters
    ----------
    name : str
    model : bs.particle.Model or bs.particle.Estimator
    parameters : dict, optional
        What the model's functions find in ``p``: numbers, arrays, and variables of the PyMC model.
        Give a covariate as ``pm.Data`` over time, so that ``bs.forecast`` can extend it.
    observed : array, pandas or xarray object, or ``pm.Data``, optional
        y, with the shape (time,) or (time, outputs). NaN is a gap.
    particles : int
        Aim at an sd of the log-likelihood near 1: see ``log_likelihood_sd`` in ``sample_stats``.
    method : {"bootstrap", "adapted"}
        The filter of a ``Model``, as in ``bs.particle.Filter``.
    steps, outputs : int, optional
        The shape, if nothing is observed.
    equations : str, optional
        The model in your own words, for ``bs.describe``.

    Notes
    -----
    ``pm.logp`` is an estimate under a fixed seed: it repeats, but is rough and has no gradient.

    Examples
    --------
    >>> with pm.Model():
    ...     Nonlinear("y", walk, {"sigma": pm.HalfNormal("sigma")}, observed=y)
    ...     idata = bs.sample()
    """

    rv_type = NonlinearRV
    rv_op = NonlinearRV.rv_op

    def __new__(
        cls,
        name: str,
        model: Model | Estimator,
        parameters: Mapping[str, Matrix] | None = None,
        *,
        observed: Record | Variable | None = None,
        particles: int = 500,
        method: str = "bootstrap",
        steps: int | None = None,
        outputs: int = 1,
        dims: Dims = None,
        equations: str | None = None,
        **kwargs: object,
    ) -> Variable:
        rv = _build(model, parameters, observed, particles, method, steps, outputs)
        return register_record(rv, name, observed is not None, dims, equations, **kwargs)

    @classmethod
    def dist(
        cls,
        model: Model | Estimator,
        parameters: Mapping[str, Matrix] | None = None,
        *,
        steps: int,
        outputs: int = 1,
        particles: int = 500,
        method: str = "bootstrap",
    ) -> Variable:
        """Return the distribution outside a model, for ``pm.draw`` and ``pm.logp``."""
        return _build(model, parameters, None, particles, method, steps, outputs)


def _estimator(
    model: Model | Estimator, parameters: Mapping[str, Matrix], method: str
) -> Estimator:
    if method not in METHODS:
        raise ValueError(f"method must be one of {list(METHODS)}, not {method!r}")
    if isinstance(model, Model):
        examples: Values = {
            name: np.full(shape_of(value, name), 0.5) if is_symbolic(value) else value
            for name, value in parameters.items()
        }
        dynamics = Dynamics(model, examples)
        if method == "adapted":
            dynamics.require("the adapted filter", "predictive", "conditional")
        return ModelEstimator(model, method == "adapted", dynamics.state_names)
    if not isinstance(model, Estimator):
        raise TypeError(
            "model must be a bs.particle.Model, or have everything that bs.particle.Estimator "
            f"lists, and a {type(model).__name__} does not"
        )
    if method != "bootstrap":
        raise ValueError("method chooses the filter of a Model, but an Estimator has its own")
    return model


def _build(
    model: Model | Estimator,
    given: Mapping[str, Matrix] | None,
    observed: Record | Variable | None,
    particles: int,
    method: str,
    steps: int | None,
    outputs: int,
) -> Variable:
    if not isinstance(given := {} if given is None else given, Mapping):
        raise TypeError(f"parameters must be a dict by name, not {type(given).__name__}")
    estimator = _estimator(model, given, method)
    values = [
        pt.as_tensor(x if is_symbolic(x) else np.array(read_parameters({name: x})[0]))
        for name, x in given.items()
    ]
    if observed is None:
        shape = read_count(steps, "steps"), read_count(outputs, "outputs")
        observed = np.full(shape if outputs > 1 else steps, np.nan)
    y = read_series(np.zeros(shape_of(observed, "y")) if is_symbolic(observed) else observed, "y")
    if steps not in (None, len(y)):
        raise ValueError(f"steps is {steps}, but observed has {len(y)} rows")
    record = as_record(observed, y)
    filtering = Filtering(estimator, tuple(given), read_count(particles, "particles", 2))
    labels = Labels(y.index, tuple(estimator.state_names), y.columns, (), 1.0)
    return NonlinearRV.rv_op(filtering, values, record, labels=labels)
