"""The distribution of a whole record whose states a particle filter integrates out."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import Distribution, _support_point
from pymc.logprob.abstract import MeasurableOp, _logprob
from pymc.pytensorf import normalize_rng_param
from pytensor.graph import Variable
from pytensor.graph.traversal import ancestors

from bayes_ssm.core.labels import Labels, RecordRV, register_record
from bayes_ssm.intake import read_count, read_series
from bayes_ssm.intake.matrices import is_symbolic, shape_of

from .filtering.compiled import read_parameters
from .filtering.dynamics import Dynamics
from .filtering.estimator import Estimator, ModelEstimator
from .filtering.model import METHODS, Model
from .op import Filtering, FixedSeedLikelihood, SimulateRecord


class NonlinearRV(RecordRV):
    """Its inputs are the generator, the parameters in the order of their names, and the record."""

    name = "nonlinear"
    _print_name = ("Nonlinear", "\\operatorname{Nonlinear}")
    filtering: Filtering

    @staticmethod
    def unpack(inputs: Any) -> list[Variable]:
        """Return the parameters among a node's inputs."""
        return list(inputs[1:-1])

    @classmethod
    def rv_op(
        cls, filtering: Filtering, values: Any, record: Any, *, labels: Labels, rng: Any = None
    ) -> Variable:
        inputs = [normalize_rng_param(rng), *values, record]
        inner = [variable.type() for variable in inputs]
        next_rng, seed = pt.random.integers(0, 2**62, rng=inner[0], return_next_rng=True)
        y = SimulateRecord(filtering)(inner[-1], seed, *cls.unpack(inner))
        rv = cls.apply(inputs, inner, [next_rng, y], labels)
        rv.owner.op.filtering = filtering
        return rv


@_logprob.register(NonlinearRV)
def _logp(op: NonlinearRV, values: Any, *inputs: Variable, **kwargs: Any) -> Variable:
    y = pt.as_tensor(values[0])
    if y.ndim != inputs[-1].ndim:
        raise ValueError(f"the value must have {inputs[-1].ndim} dimension(s), not {y.ndim}")
    return FixedSeedLikelihood(op.filtering)(y, *op.unpack(inputs))


@_support_point.register(NonlinearRV)
def _zeros(op: NonlinearRV, rv: Variable, *inputs: Variable) -> Variable:
    return pt.zeros_like(inputs[-1])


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
        parameters: Mapping[str, Any] | None = None,
        *,
        observed: Any = None,
        particles: int = 500,
        method: str = "bootstrap",
        steps: int | None = None,
        outputs: int = 1,
        dims: Any = None,
        **kwargs: Any,
    ) -> Variable:
        rv = _build(model, parameters, observed, particles, method, steps, outputs)
        for source in ancestors(NonlinearRV.unpack(rv.owner.inputs)):
            if source.owner and isinstance(source.owner.op, MeasurableOp):
                source.tag.feeds_particles = True  # a step's competence sees only the variable
        return register_record(rv, name, observed is not None, dims, **kwargs)

    @classmethod
    def dist(
        cls,
        model: Model | Estimator,
        parameters: Mapping[str, Any] | None = None,
        *,
        steps: int,
        outputs: int = 1,
        particles: int = 500,
        method: str = "bootstrap",
    ) -> Variable:
        """Return the distribution outside a model, for ``pm.draw`` and ``pm.logp``."""
        return _build(model, parameters, None, particles, method, steps, outputs)


def _estimator(model: Any, parameters: Mapping[str, Any], method: str) -> Estimator:
    if method not in METHODS:
        raise ValueError(f"method must be one of {list(METHODS)}, not {method!r}")
    if isinstance(model, Model):
        examples = {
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
    model: Any, given: Any, observed: Any, particles: int, method: str, steps: Any, outputs: int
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
    if not is_symbolic(observed):
        observed = pt.constant(y.values[:, 0] if y.is_vector else y.values)
    filtering = Filtering(estimator, tuple(given), read_count(particles, "particles", 2))
    labels = Labels(y.index, tuple(estimator.state_names), y.columns, (), 1.0)
    return NonlinearRV.rv_op(filtering, values, observed.astype("float64"), labels=labels)
