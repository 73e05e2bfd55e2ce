"""The distribution of a whole record from a hidden Markov model, with the states summed out."""

from collections.abc import Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pymc.distributions.distribution import Distribution
from pymc.logprob.abstract import _logprob
from pymc.pytensorf import normalize_rng_param
from pytensor.compile import SharedVariable
from pytensor.graph import Variable
from pytensor.raise_op import CheckAndRaise
from scipy.sparse.csgraph import connected_components

from bayes_ssm.aliases import Dims, Matrix, Record
from bayes_ssm.core.estimation import Estimation
from bayes_ssm.core.labels import Labels
from bayes_ssm.core.record import RecordRV, register_record
from bayes_ssm.intake import read_count, read_series
from bayes_ssm.intake.matrices import is_symbolic, read_matrix, shape_of
from bayes_ssm.kernels.arrays import Array
from bayes_ssm.kernels.markov.chain import SUM_TOLERANCE

from .emissions import EMISSIONS, Emission
from .estimators import baum_welch
from .op import MarkovLogDensity, SimulateChain

INVALID_CHAIN = (
    "the chain is not valid for some draw: transition's rows and initial must be probabilities "
    "that sum to 1, and without initial every state must be able to reach every other"
)


class HiddenMarkovRV(RecordRV):
    """Its inputs are the generator, transition, initial, the emission's parameters and the record.

    An empty ``initial`` stands for the stationary distribution.
    """

    name = "hidden_markov"
    _print_name = ("HiddenMarkov", "\\operatorname{HiddenMarkov}")
    __props__ = (*RecordRV.__props__, "emission")
    emission: Emission

    def unpack(self, inputs: Sequence[Variable]) -> list[Variable]:
        """Return the kernels' transition, initial and theta from a node's inputs."""
        return [*inputs[1:3], self.emission.theta(inputs[3:-1], len(self.labels.state))]

    def checked(self, inputs: Sequence[Variable]) -> list[Variable]:
        """Do as `unpack`, with the shapes checked: ``pm.set_data`` can change them."""
        return _of_size(len(self.labels.state), *self.unpack(inputs))

    @classmethod
    def rv_op(
        cls, emission: Emission, values: Sequence[Variable], record: Variable, *, labels: Labels
    ) -> Variable:
        inputs = [normalize_rng_param(None), *values, record]
        inner = [variable.type() for variable in inputs]
        rng, uniforms = pt.random.uniform(size=inner[-1].shape, rng=inner[0], return_next_rng=True)
        n = len(labels.state)
        transition, initial, theta = _of_size(n, inner[1], inner[2], emission.theta(inner[3:-1], n))
        path = SimulateChain()(transition, initial, uniforms)
        path = CheckAndRaise(ValueError, INVALID_CHAIN)(path, (path >= 0).all())
        rng, y = emission.symbolic_draw(theta[:, path], rng)
        y = pt.specify_shape(y.astype("float64"), record.type.shape)
        return cls(inner, [rng, y], labels=labels, emission=emission)(*inputs)

    def structure(self, record: Variable) -> dict[str, object]:
        return {"family": f"hidden Markov ({', '.join(self.emission.names)})"}

    def default_equations(self, model: pm.Model, record: Variable) -> list[str]:
        _, _, initial, *_ = record.owner.inputs
        return [chain_equations(record.name, self.emission, initial.type.shape == (0,))]

    def estimate(self, record: Variable, request: Estimation) -> xr.DataTree | None:
        if request.method != "em":
            return None
        request.require_one_record()
        with request.progress() as advance:
            optimum = baum_welch(request.parameters, request.starts, request.rng, advance)
        return request.result(optimum)


@_logprob.register(HiddenMarkovRV)
def _logp(
    op: HiddenMarkovRV, values: Sequence[Variable], *inputs: Variable, **_: object
) -> Variable:
    y = pt.as_tensor(values[0]).astype("float64")
    if y.ndim != 1:
        raise ValueError(f"the value must have 1 dimension, not {y.ndim}")
    return MarkovLogDensity(op.emission.kind)(*op.checked(inputs), y)[0][0]


def _of_size(n: int, transition: Variable, initial: Variable, theta: Variable) -> list[Variable]:
    initial = initial if initial.type.shape == (0,) else pt.specify_shape(initial, n)
    return [pt.specify_shape(transition, (n, n)), initial, pt.specify_shape(theta, (None, n))]


class HiddenMarkov(Distribution):
    """A whole series y, each value of which depends on the state of a hidden Markov chain.

    Name one emission by its parameters: ``mu`` and ``sigma``, or ``rate``, or ``probability``.
    Every parameter may be numbers or a variable of the model.

    Parameters
    ----------
    name : str
    transition : (states, states)
        Row i holds the probabilities of the next state after state i. Zeros are allowed.
    mu, sigma : number or (states,)
        Gaussian emissions.
    rate : number or (states,)
        Poisson emissions.
    probability : (states, categories)
        Categorical emissions, coded 0, 1, ...
    initial : (states,), optional
        The probabilities of the first state; by default the stationary distribution.
    observed : array, pandas or xarray object, or ``pm.Data``, optional
        y, with the shape (time,). NaN is a gap.
    steps : int, optional
        The length, if nothing is observed.
    equations : str, optional
        The model in your own words, for ``bs.describe``.

    Notes
    -----
    The likelihood is the same however the states are numbered. Tell them apart by their priors, or
    by ``transform=pm.distributions.transforms.ordered``.

    Examples
    --------
    >>> with pm.Model():
    ...     transition = pm.Dirichlet("transition", [[8, 1], [1, 8]])
    ...     rate = pm.Gamma("rate", alpha=[10, 30], beta=1)
    ...     HiddenMarkov("y", transition, rate=rate, observed=y)
    """

    rv_type = HiddenMarkovRV
    rv_op = HiddenMarkovRV.rv_op

    def __new__(
        cls,
        name: str,
        transition: Matrix,
        *,
        mu: Matrix | None = None,
        sigma: Matrix | None = None,
        rate: Matrix | None = None,
        probability: Matrix | None = None,
        initial: Matrix | None = None,
        observed: Record | Variable | None = None,
        steps: int | None = None,
        dims: Dims = None,
        equations: str | None = None,
        **kwargs: object,
    ) -> Variable:
        given = {"mu": mu, "sigma": sigma, "rate": rate, "probability": probability}
        rv = _build(transition, initial, given, observed, steps)
        return register_record(rv, name, observed is not None, dims, equations, **kwargs)

    @classmethod
    def dist(
        cls,
        transition: Matrix,
        *,
        steps: int,
        mu: Matrix | None = None,
        sigma: Matrix | None = None,
        rate: Matrix | None = None,
        probability: Matrix | None = None,
        initial: Matrix | None = None,
    ) -> Variable:
        """Return the distribution outside a model, for ``pm.draw`` and ``pm.logp``."""
        given = {"mu": mu, "sigma": sigma, "rate": rate, "probability": probability}
        return _build(transition, initial, given, None, steps)


def chain_equations(name: str, emission: Emission, stationary: bool) -> str:
    """Return the model as ``bs.describe`` shows it."""
    first = "the stationary distribution" if stationary else "Categorical(initial)"
    return (
        f"s[0] ~ {first}\ns[t+1] ~ Categorical(transition[s[t]])\n{name}[t] ~ {emission.equation}"
    )


def _known(value: Record | Variable) -> Array | None:
    """Return the numbers of an array or of ``pm.Data``, or None."""
    if isinstance(value, SharedVariable):
        return value.get_value()
    return None if is_symbolic(value) else np.asarray(value)


def _read(value: Matrix, argument: str, n: int | None = None) -> Array | Variable:
    """Check a parameter's shape for n states, and its range if it is known."""
    value = read_matrix(value, argument)
    shape, numbers = shape_of(value, argument), _known(value)
    expected, fits = {
        "transition": ("(states, states)", len(shape) == 2 and shape[0] == shape[1] > 0),
        "probability": (f"({n}, categories)", len(shape) == 2 and shape[0] == n),
        "initial": (f"({n},)", shape == (n,)),
    }.get(argument, (f"({n},) or be a number", shape in ((), (n,))))
    if not fits:
        raise ValueError(f"{argument} must have the shape {expected}, not {shape}")
    if numbers is None or argument == "mu":
        return value
    if np.any(numbers <= 0 if argument == "sigma" else numbers < 0):
        need = "be positive" if argument == "sigma" else "not be negative"
        raise ValueError(f"{argument} must {need}, but holds {np.min(numbers):g}")
    if argument not in ("sigma", "rate") and np.any(abs(numbers.sum(-1) - 1) > SUM_TOLERANCE):
        rows = "each row of " if len(shape) == 2 else ""
        raise ValueError(f"{rows}{argument} must sum to 1, not {numbers.sum(-1)}")
    return value


def _build(
    transition: Matrix,
    initial: Matrix | None,
    given: dict[str, Matrix | None],
    observed: Record | Variable | None,
    steps: int | None,
) -> Variable:
    names = tuple(name for name, value in given.items() if value is not None)
    emission = next((x for x in EMISSIONS.values() if x.names == names), None)
    if emission is None:
        raise ValueError(f"give mu and sigma, or rate, or probability; not {list(names)}")
    transition = _read(transition, "transition")
    n, numbers = shape_of(transition)[0], _known(transition)
    groups = 1 if numbers is None else connected_components(numbers > 0, connection="strong")[0]
    if initial is None and groups > 1:
        raise ValueError("initial is needed, since in transition some state cannot reach another")
    initial = np.empty(0) if initial is None else _read(initial, "initial", n)
    parameters = [_read(given[name], name, n) for name in names]

    if observed is None:
        observed = np.full(read_count(steps, "steps"), np.nan)
    data = _known(observed) if is_symbolic(observed) else observed
    y = read_series(np.zeros(shape_of(observed, "y")) if data is None else data, "y")
    if len(y.columns) != 1 or (is_symbolic(observed) and not y.is_vector):
        raise ValueError(f"observed must be one series, but has the shape {y.values.shape}")
    if steps not in (None, len(y)):
        raise ValueError(f"steps is {steps}, but observed has {len(y)} rows")
    emission.check(y, shape_of(parameters[0])[1] if names == ("probability",) else np.inf)
    record = observed.astype("float64") if is_symbolic(observed) else pt.constant(y.values[:, 0])
    values = [pt.as_tensor(x) for x in (transition, initial, *parameters)]
    labels = Labels(y.index, tuple(range(n)), y.columns, (), 1.0)
    return HiddenMarkovRV.rv_op(emission, values, record, labels=labels)
