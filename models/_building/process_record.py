"""The record of a process with lags and a dead time, and a rough fit at which samplers start."""

from numbers import Real

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Variable

from bayes_ssm.aliases import Record
from bayes_ssm.intake import Series, read_count
from bayes_ssm.likelihoods.gaussian.lag_response import LagResponse
from bayes_ssm.likelihoods.gaussian.rough_process import Form, rough_process
from bayes_ssm.runtime.results import log

from .declaration import Declaration
from .excited_records import read_plant_records


class ProcessRecord:
    """One experiment on a process that starts at rest, with a rough fit by least squares.

    The arguments are those of `process`.

    Attributes
    ----------
    y, u : Series
    u_before : float
    lags, integrators : int
        A damped pair counts as two lags.
    underdamped : bool
    rough_gain, rough_sigma : float
        The fit's gain, per sample if it integrates, and the sd of its innovations.
    """

    def __init__(
        self,
        y: Record,
        u: Record,
        dt: float = 1.0,
        lags: int = 1,
        integrating: bool = False,
        underdamped: bool = False,
        u_before: float | None = None,
    ) -> None:
        form = _read_form(lags, integrating, underdamped)
        self.lags, self.integrators, self.underdamped = form
        self.y, self.u, self.u_before = _read(y, u, dt, u_before)
        self._rough = rough_process(form, self.y.values[:, 0], self.u.values[:, 0] - self.u_before)
        self.rough_gain, self.rough_sigma = float(self._rough.values["gain"]), self._rough.sigma
        self._units = {"gain": dt**-self.integrators, "time_constant": dt, "dead_time": dt}

    def parameter(self, zoo: Declaration, name: str, default: Variable) -> Variable:
        """Declare a parameter, in the units of ``dt``, whose chains start near the rough fit.

        The likelihood can have a mode for each cycle of the input, so the start matters. ``name``
        is ``gain``, ``time_constant`` (over ``lag``), ``damping``, ``dead_time``, ``sigma_obs`` or
        ``sigma_disturbance``.
        """
        if name not in self._rough.values:
            raise ValueError(f"name must be one of {list(self._rough.values)}, not {name!r}")
        start, width = self._rough.values[name], self._rough.widths[name]
        if name == "time_constant":  # the steps between them must be positive
            start = start + np.cumsum(width[::-1] / 10)[::-1]
        elif name not in ("gain", "damping"):
            start = np.maximum(start, width)
        dims = ("lag",) if name == "time_constant" else ()
        unit = self._units.get(name, 1.0)
        return zoo.parameter(name, default, dims, start=unit * start, width=2 * unit * width)

    def response(
        self, u: Variable, gain: Variable, a1: Variable, a2: Variable, dead_time: Variable
    ) -> Variable:
        """Return the response from rest to ``u`` (time,), which is held between the samples.

        The process is gain exp(-dead_time s) / (a2 s² + a1 s + 1), over s if it integrates, with
        time in samples. With one lag ``a2`` is ignored, and with none ``a1`` too.
        """
        parameters = pt.stack([gain, a1, a2, dead_time])
        return LagResponse(self.lags, self.integrators)(parameters, u)[0]


def _read_form(lags: int, integrating: bool, underdamped: bool) -> Form:
    for name, flag in (("integrating", integrating), ("underdamped", underdamped)):
        if not isinstance(flag, bool | np.bool_):
            raise TypeError(f"{name} must be True or False, not {flag!r}")
    lags = read_count(lags, "lags", 0 if integrating and not underdamped else 1)
    if lags > 2:
        raise ValueError(f"lags must be at most 2, not {lags}: models.plant finds higher orders")
    return Form(2 if underdamped else lags, int(integrating), bool(underdamped))


def _read(y: Record, u: Record, dt: float, u_before: float | None) -> tuple[Series, Series, float]:
    if u_before is not None and not (isinstance(u_before, Real) and np.isfinite(u_before)):
        raise ValueError(f"u_before must be a finite number, not {u_before!r}")
    logged, batch = read_plant_records(y, u, dt)
    outputs, inputs = logged.y.first, batch.first
    if not logged.is_single or len(outputs.columns) > 1 or len(inputs.columns) > 1:
        raise ValueError(
            "y and u must be one experiment with one output and one input: models.plant takes more"
        )
    if dt == 1 and outputs.index.dtype.kind in "iuf":
        step = (outputs.index[-1] - outputs.index[0]) / (len(outputs) - 1)
        if abs(step - 1) > 0.01:
            log.warning("y's index has a step of %g, but dt is 1: times will be in samples.", step)
    rest = float(inputs.values[0, 0] if u_before is None else u_before)
    if (inputs.values[:-1] == rest).all():
        raise ValueError(
            f"u stays at {rest:g}, so the record cannot show its effect. If its step came before "
            "the first row, give its earlier value as u_before="
        )
    return outputs, inputs, rest
