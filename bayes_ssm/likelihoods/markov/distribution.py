"""The distribution of a whole record from a hidden Markov model, with the states summed out."""

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import Distribution
from pytensor.compile import SharedVariable
from pytensor.graph import Variable
from scipy.sparse.csgraph import connected_components

from bayes_ssm.aliases import Dims, Matrix, Record, Records
from bayes_ssm.core.labels import Labels
from bayes_ssm.core.record import register_record
from bayes_ssm.intake import Series, read_count, read_series
from bayes_ssm.intake.matrices import is_symbolic, read_matrix, shape_of
from bayes_ssm.kernels.arrays import Array
from bayes_ssm.kernels.markov.chain import SUM_TOLERANCE

from .effects import Effects, switching_record
from .emissions import EMISSIONS
from .record import HiddenMarkovRV
from .sequences import Sequences, are_sequences, check_values, read_sequences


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
    X, beta : record and (states, regressors) or (regressors,), optional
        ``beta[s[t]] @ X[t]`` is added to ``mu``, or to the logarithm of ``rate``.
    ar : (states, lags) or (lags,), optional
        Makes the deviations of a Gaussian y from its state's mean an autoregression. The density
        is conditional on the first values, and on as many after each gap.
    Z, delta : record and (moves, triggers), optional
        ``delta @ Z[t]`` is added to the log-odds of each move into time t, against staying. The
        moves run row by row through ``transition``, without its diagonal.
    observed : array, pandas or xarray object, or ``pm.Data``, optional
        y, with the shape (time,). NaN is a gap. A dict or a list holds independent sequences, for
        which ``X`` and ``Z`` are one record each, or one for all.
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
        X: Records | None = None,
        beta: Matrix | None = None,
        ar: Matrix | None = None,
        Z: Records | None = None,
        delta: Matrix | None = None,
        observed: Records | Variable | None = None,
        steps: int | None = None,
        dims: Dims = None,
        equations: str | None = None,
        **kwargs: object,
    ) -> Variable:
        given = {"mu": mu, "sigma": sigma, "rate": rate, "probability": probability}
        effects = Effects(X, beta, ar, Z, delta)
        rv = _build(transition, initial, given, effects, observed, steps, name)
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
        X: Records | None = None,
        beta: Matrix | None = None,
        ar: Matrix | None = None,
        Z: Records | None = None,
        delta: Matrix | None = None,
    ) -> Variable:
        """Return the distribution outside a model, for ``pm.draw`` and ``pm.logp``."""
        given = {"mu": mu, "sigma": sigma, "rate": rate, "probability": probability}
        return _build(transition, initial, given, Effects(X, beta, ar, Z, delta), None, steps)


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
    effects: Effects,
    observed: Records | Variable | None,
    steps: int | None,
    name: str | None = None,
) -> Variable:
    names = tuple(key for key, value in given.items() if value is not None)
    emission = next((x for x in EMISSIONS.values() if x.names == names), None)
    if emission is None:
        raise ValueError(f"give mu and sigma, or rate, or probability; not {list(names)}")
    transition = _read(transition, "transition")
    n, numbers = shape_of(transition)[0], _known(transition)
    groups = 1 if numbers is None else connected_components(numbers > 0, connection="strong")[0]
    if initial is None and groups > 1:
        raise ValueError("initial is needed, since in transition some state cannot reach another")
    initial = np.empty(0) if initial is None else _read(initial, "initial", n)
    parameters = [_read(given[key], key, n) for key in names]

    y, record = _read_observed(observed, steps)
    check_values(emission, y, shape_of(parameters[0])[1] if names == ("probability",) else np.inf)
    values = [pt.as_tensor(x) for x in (transition, initial, *parameters)]
    labels = Labels(y.index, tuple(range(n)), y.columns, (), 1.0)
    if isinstance(y, Series) and all(x is None for x in effects):
        return HiddenMarkovRV.rv_op(emission, values, record, labels=labels)
    return switching_record(emission, values, effects, y, record, labels, name)


def _read_observed(
    observed: Records | Variable | None, steps: int | None
) -> tuple[Series | Sequences, Variable]:
    """Return the data, and the last input of the record's node."""
    if are_sequences(observed):
        if steps is not None:
            raise ValueError("steps is for one series, and observed holds several")
        sequences = read_sequences(observed)
        return sequences, pt.constant(sequences.padded()[..., 0])
    if observed is None:
        observed = np.full(read_count(steps, "steps"), np.nan)
    data = _known(observed) if is_symbolic(observed) else observed
    y = read_series(np.zeros(shape_of(observed, "y")) if data is None else data, "y")
    if len(y.columns) != 1 or (is_symbolic(observed) and not y.is_vector):
        raise ValueError(f"observed must be one series, but has the shape {y.values.shape}")
    if steps not in (None, len(y)):
        raise ValueError(f"steps is {steps}, but observed has {len(y)} rows")
    return y, observed.astype("float64") if is_symbolic(observed) else pt.constant(y.values[:, 0])
