"""Read and check the records of an ARX model."""

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pytensor.graph import Variable

from bayes_ssm.aliases import Records
from bayes_ssm.core.labels import Labels
from bayes_ssm.intake import read_order, read_regressors
from bayes_ssm.intake.batches import is_batch, read_batch, read_batch_inputs
from bayes_ssm.intake.closed_loop import warn_of_feedback
from bayes_ssm.intake.matrices import Tensor
from bayes_ssm.likelihoods.arx.design import LagDesign
from bayes_ssm.likelihoods.arx.distribution import Law, observe_arx

from .declaration import read_univariate

# A column is a combination of earlier ones if this share of its length is all that they leave.
_COLLINEAR = 1e-10


class LaggedRegression:
    """The regression of an output on its own past and on past inputs.

    The arguments are those of `arx`. The coefficients θ are a, then b input by input, and with an
    ``offset`` a constant. The regression is on the data less their centres.

    Attributes
    ----------
    na, nb, delay, offset
        As given.
    inputs, coefficients : tuple of str
        Their names.
    y_centre, u_centre : float, array (input,)
        The means, or zero without an ``offset``.
    y_scale, u_scale : float, array (input,)
        The root mean squares about those centres.
    residual_sd : float
        That of least squares.
    """

    def __init__(
        self,
        y: Records,
        u: Records | None,
        na: int | None,
        nb: int,
        delay: int = 1,
        offset: bool = True,
        dt: float = 1.0,
    ) -> None:
        self.na = read_order(na, "na", 0)
        values, design, labels = _read_records(y, u, self.na, nb, delay, offset, dt)
        self._values, self._design, self._labels = values, design, labels
        self.nb, self.delay, self.offset = design.nb, design.delay, design.offset
        self.inputs = tuple(map(str, labels.input))
        self.coefficients = tuple(map(str, labels.state))
        self.y_centre, self.u_centre = design.y_centre, design.u_centre
        self.y_scale = float(np.sqrt(np.nanmean((values - design.y_centre) ** 2)))
        self.u_scale = np.sqrt(np.mean((design.u - design.u_centre) ** 2, axis=0))
        factor, count = design.statistics(values)
        self.residual_sd = abs(factor[-1, -1]) / np.sqrt(count - design.size)
        direct = range(len(self.inputs)) if design.delay == 0 else ()
        warn_of_feedback(values[:, None], design.u, design.opens, self.inputs, direct, "delay=1")

    def observe(
        self,
        name: str,
        mean: Tensor,
        root: Tensor,
        sigma: Variable,
        z: Variable,
        equations: str,
    ) -> Variable:
        """Add the record to the current model, with θ ~ N(mean, root rootᵀ) integrated out.

        ``sigma`` is the sd of the noise. Return a draw of θ given the record, which is made from
        ``z``, a standard normal variable with an entry for each coefficient.
        """
        size = len(self.coefficients)
        law = Law(mean, root, sigma, np.ones(size), np.zeros(size), z)
        return observe_arx(name, law, self._values, self._design, False, self._labels, equations)

    def observe_drifting(
        self,
        name: str,
        mean: Tensor,
        persistence: Variable,
        step: Variable,
        sigma: Variable,
        z: Variable,
        equations: str,
    ) -> None:
        """Do as `observe`, for θ[t+1] = mean + persistence (θ[t] - mean) + step w[t].

        Each coefficient has its own ``persistence`` and ``step``, and starts stationary.
        """
        root = np.eye(len(self.coefficients)) * step / pt.sqrt(1 - persistence**2)
        law = Law(mean, root, sigma, persistence, step, z)
        observe_arx(name, law, self._values, self._design, True, self._labels, equations)


def _read_records(
    y: Records, u: Records | None, na: int, nb: int, delay: int, offset: bool, dt: float
) -> tuple[np.ndarray, LagDesign, Labels]:
    """Return the outputs, the regression, and its labels with the coefficients as the states."""
    nb, delay = read_order(nb, "nb", 0), read_order(delay, "delay", 0)
    if not (isinstance(dt, int | float | np.number) and 0 < dt < np.inf):
        raise ValueError(f"dt must be a positive number, not {dt!r}")
    if (u is None) != (nb == 0):
        raise ValueError("nb needs an input u" if nb else "u is given, so nb must be at least 1")
    if na + nb == 0:
        raise ValueError("na and nb are both 0, so the model has no coefficients")
    if is_batch(y):
        batch = read_batch(y, "y")
        outputs = [read_univariate(record) for record in batch.members.values()]
        inputs = list(read_batch_inputs(u, "u", batch).members.values()) if u is not None else []
    else:
        outputs = [read_univariate(y)]
        inputs = [read_regressors(u, "u", outputs[0])] if u is not None else []
    names = inputs[0].columns if inputs else ()
    values = np.concatenate([x.values[:, 0] for x in outputs])
    drive = np.vstack([x.values for x in inputs]) if inputs else np.empty((len(values), 0))
    if np.isnan(values).all():
        raise ValueError("y has no observed value")
    starts = tuple(np.cumsum([0, *map(len, outputs[:-1])]).tolist())
    centres = 0.0, np.zeros(drive.shape[1])
    if offset:
        centres = float(np.nanmean(values)), drive.mean(axis=0)
    design = LagDesign(drive, starts, na, nb, delay, bool(offset), *centres)

    states = [f"a[{lag}]" for lag in range(1, na + 1)]
    parts = {"past outputs": tuple(range(na))} if na else {}
    for name in names:
        parts[name] = tuple(range(len(states), len(states) + nb))
        states += [f"b[{name}, {lag}]" for lag in range(delay, delay + nb)]
    if offset:
        states.append("constant")
    _check(values, design, states)
    time = outputs[0].index if len(outputs) == 1 else pd.RangeIndex(len(values))
    columns = outputs[0].columns
    return (
        values,
        design,
        Labels(time, tuple(states), columns, names, float(dt), tuple(parts.items())),
    )


def _check(y: np.ndarray, design: LagDesign, names: list[str]) -> None:
    factor, count = design.statistics(y)
    if count <= design.size:
        raise ValueError(
            f"y has too few data: {count} complete regression row(s) for {design.size} "
            f"coefficients. A record loses its first {design.reach} times, and a gap every row "
            "that it touches; lower na or nb"
        )
    spanned = abs(np.diagonal(factor)) <= _COLLINEAR * np.linalg.norm(factor, axis=0)
    if spanned[:-1].any():
        raise ValueError(
            f"the regressors are collinear: that of {names[spanned.argmax()]} is zero or a "
            "combination of those before it. Is y or u constant, an input repeated, or u too "
            "simple a signal for nb lags?"
        )
    if spanned[-1]:
        raise ValueError("y is an exact function of its regressors, so there is no noise to fit")
