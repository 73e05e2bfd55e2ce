"""The distribution of a record under exponential smoothing. Its equations are with the kernels."""

from collections.abc import Mapping, Sequence

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.abstract import _logprob
from pymc.pytensorf import normalize_rng_param
from pytensor.graph import Variable

from bayes_ssm.aliases import Matrix
from bayes_ssm.core.labels import Labels
from bayes_ssm.core.record import RecordRV, if_as_long, register_record
from bayes_ssm.intake import Series
from bayes_ssm.intake.matrices import shape_of
from bayes_ssm.kernels.smoothing.recursion import NU, PARAMETERS

from .op import ContinueRecord, SmoothingLogDensity


class SmoothingRV(RecordRV):
    """Its inputs are the generator, theta, the first seasons, offset, reference and the record."""

    name = "smoothing"
    _print_name = ("Smoothing", "\\operatorname{Smoothing}")
    target_accept = 0.97  # the smaller the level's gain, the more sharply the data fix the drift

    def structure(self, record: Variable) -> dict[str, object]:
        # The first states are parameters, so a fit serves only records that begin where it did.
        period = record.owner.inputs[2].type.shape[0]
        return {"family": "smoothing", "season": period, "first time": str(self.labels.time[0])}


@_logprob.register(SmoothingRV)
def _logp(op: SmoothingRV, values: Sequence[Variable], *inputs: Variable, **_: object) -> Variable:
    y, parts = pt.as_tensor(values[0]).astype("float64"), inputs[1:-1]
    if y.ndim != 1:
        raise ValueError(f"the value must have 1 dimension, not {y.ndim}")
    nu = parts[0][NU]
    constant = pt.gammaln((nu + 1) / 2) - pt.gammaln(nu / 2) - pt.log(np.pi * nu) / 2
    return SmoothingLogDensity()(*parts, y)[0][0] + (~pt.isnan(y)).sum() * constant


def observe_smoothing(
    name: str,
    series: Series,
    parameters: Mapping[str, Matrix],
    first_seasons: Variable | None,
    offset: Variable | None,
    reference: Variable | None,
    equations: str,
) -> Variable:
    """Add a series to the current model, under the exponential smoothing of `auto`.

    Parameters
    ----------
    name : str
    series : Series
    parameters : dict
        A number or a variable for each of ``level_gain``, ``slope_gain``, ``season_gain``,
        ``volatility_gain``, ``damping``, ``drift``, ``drift_power``, ``season_power``,
        ``noise_power``, ``sigma``, ``nu``, ``first_level`` and ``first_slope``. Any other than
        ``sigma`` and ``nu`` may be left out, and is then zero.
    first_seasons : (period,) variable or None
        The season at the first times, as it would be at the reference level.
    offset : (time,) variable or None
        Added to the mean.
    reference : variable or None
        The level to which the powers refer. With None all is additive, and y may be negative.
    equations : str
        For ``bs.describe``.
    """
    if set(parameters) - set(PARAMETERS) or {"sigma", "nu"} - set(parameters):
        raise ValueError(f"parameters must hold sigma, nu, and only others of {PARAMETERS}")
    if len(series.columns) != 1:
        raise ValueError(f"series must have one column, not {len(series.columns)}")
    theta = pt.stack([pt.as_tensor(parameters.get(x, 0.0)).astype("float64") for x in PARAMETERS])
    parts: list[tuple[str, tuple[int, ...]]] = [("trend", (0, 1))]
    if first_seasons is not None:
        first_seasons = pt.specify_shape(first_seasons, shape_of(first_seasons))
        parts.append(("seasonal", (2,)))
    states = ("level", "slope", "seasonal")[: len(parts) + 1]
    given = first_seasons, offset, None if reference is None else reference[None]
    arrays = [pt.constant(np.zeros(1)) if x is None else x.astype("float64") for x in given]
    inputs = [normalize_rng_param(None), theta, *arrays, pt.constant(series.values[:, 0])]

    rng, theta, seasons, offset, reference, record = inner = [x.type() for x in inputs]
    shape = 1, record.shape[0]
    next_rng, noise = pt.random.t(theta[NU], size=shape, rng=rng, return_next_rng=True)
    noise = if_as_long(noise, [offset], record.shape[0])
    mean, scale = ContinueRecord()(theta, seasons, offset, reference, np.empty(0), noise)
    y = (mean + scale * noise)[0]
    y = pt.specify_shape(pt.switch(reference[0] > 0, pt.maximum(y, 0), y), record.type.shape)
    labels = Labels(series.index, states, series.columns, (), 1.0, tuple(parts))
    rv = SmoothingRV(inner, [next_rng, y], labels=labels)(*inputs)
    return register_record(rv, name, True, equations=equations)
