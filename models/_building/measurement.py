"""How a structural model meets its data: the scale of y, and the distribution of its errors."""

from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import Variable
from scipy.ndimage import median_filter

from bayes_ssm.core.labels import declare_dimension
from bayes_ssm.core.record import register_record
from bayes_ssm.core.started import StartedRV
from bayes_ssm.intake import Series, refuse
from bayes_ssm.intake.timetable import Calendar
from bayes_ssm.kernels.arrays import Array
from bayes_ssm.likelihoods.gaussian import DatedGaussianRV, LinearGaussian, read_record
from bayes_ssm.likelihoods.transformed import StudentRV, TransformedRV, Warp, to_model_scale
from bayes_ssm.system.statespace import StateSpace

from .declaration import Declaration, spread
from .parts import StructuralParts

# The degrees of freedom that Lange, Little and Taylor (1989) advise for robust regression.
_NU = 4.0
# The sd of a normal variable, over its median absolute deviation.
_MAD_TO_SD = 1.4826

_LEFT = {None: "y[t]", "log": "log y[t]", "box-cox": "z[t]"}
_BOX_COX = "z[t] = log y_typical + ((y[t] / y_typical)^power - 1) / power"
_STUDENT = "Given its weight, the error is normal. Without it, it is Student t with nu degrees."


@dataclass(frozen=True, eq=False)
class Measurement:
    """One series with the ``transform`` and the ``errors`` of `structural`, which are checked."""

    series: Series
    transform: str | None = None
    errors: str = "normal"

    def __post_init__(self) -> None:
        if self.transform not in list(_LEFT):
            raise ValueError(f"transform must be 'log', 'box-cox' or None, not {self.transform!r}")
        if self.errors not in ("normal", "student-t"):
            raise ValueError(f"errors must be 'normal' or 'student-t', not {self.errors!r}")
        if self.transform:
            what = f"a value that is not positive, as transform={self.transform!r} needs,"
            refuse(self.series, self.series.values <= 0, "y", what)

    @property
    def _typical(self) -> float:
        """The geometric mean."""
        return float(np.exp(np.nanmean(np.log(self.series.values))))

    @property
    def _roughly_transformed(self) -> Array:
        """y on the model's scale, with any power in the middle of its default range."""
        y, power = self.series.values[:, 0], 0.0 if self.transform == "log" else 0.5
        return to_model_scale(y, power, self._typical)[0] if self.transform else y

    def spread(self, differences: int) -> float:
        """Return the scale for default priors, on the model's scale; NaN for a constant series.

        With Student-t errors, no deviation counts for more than five robust sds.
        """
        z = self._roughly_transformed
        scale = spread(z, differences, strict=False)
        if self.errors == "normal" or np.isnan(scale):
            return scale
        steps = np.diff(z[~np.isnan(z)], differences)
        deviations = steps - np.median(steps)
        most = 5 * _MAD_TO_SD * np.median(abs(deviations))
        clipped = float(np.std(deviations.clip(-most, most)))
        return clipped if clipped > 1e-6 * scale else scale

    def observe(self, zoo: Declaration, system: StateSpace, parts: StructuralParts) -> Variable:
        """Declare ``power``, ``nu`` and ``weight`` where they are needed, and add the record y."""
        is_student, equations = self.errors == "student-t", self._equations(parts)
        if not (self.transform or is_student) and parts.calendar == Calendar():
            return LinearGaussian("y", system, observed=self.series, equations=equations)
        u, record, labels = read_record(system, None, self.series, None, 1.0)
        arrays, calendar = system._system, parts.calendar
        if self.transform or is_student:
            warp = Warp(*self._declare_scale(zoo), *self._declare_errors(zoo))
            kind = StudentRV if is_student else TransformedRV
            rv = kind.rv_op(
                arrays, warp, record, labels=labels, transform=self.transform, calendar=calendar
            )
        else:
            rv = DatedGaussianRV.rv_op(arrays, u, record, labels=labels, calendar=calendar)
        return register_record(rv, "y", True, equations=equations)

    def _declare_scale(self, zoo: Declaration) -> tuple[Variable, Variable]:
        if self.transform != "box-cox":
            return pt.constant(np.float64(0)), pt.constant(np.float64(1))
        power = zoo.parameter("power", pm.Uniform.dist(0, 1))
        if (fixed := zoo.fixed("power")) is not None and fixed < 0:
            raise ValueError(f"priors['power'] cannot be negative, or y could be infinite: {fixed}")
        # PyMC cannot take the draws of a deterministic that is a bare constant.
        return power, pm.Deterministic("y_typical", 1 * zoo.from_record(self._typical))

    def _declare_errors(self, zoo: Declaration) -> tuple[Variable, Variable]:
        if self.errors == "normal":
            return pt.constant(np.float64(np.inf)), pt.constant(np.ones(1))
        nu = zoo.parameter("nu", _NU)
        if (fixed := zoo.fixed("nu")) is not None and fixed <= 2:
            raise ValueError(f"priors['nu'] must exceed 2, or the errors have no sd, not {fixed}")
        if zoo.fixed("sigma_obs") == 0:
            raise ValueError("errors='student-t' needs errors, but priors['sigma_obs'] is 0")
        time = declare_dimension(zoo.model, "time", self.series.index, "weight")
        prior = pm.Gamma.dist(nu / 2, nu / 2, shape=len(self.series))
        weights = StartedRV.rv_op(prior, self._first_weights())
        log = pm.distributions.transforms.log
        return nu, zoo.model.register_rv(weights, "weight", dims=(time,), default_transform=log)

    def _first_weights(self) -> Array:
        """Return where samplers begin: low for a value far from the median of five around it."""
        z, weights = self._roughly_transformed, np.ones(len(self.series))
        seen = ~np.isnan(z)
        deviations = (z[seen] - median_filter(z[seen], 5, mode="mirror")) / self.spread(1)
        weights[seen] = 1 / np.fmax(deviations**2 / _NU, 1)
        return weights

    def _equations(self, parts: StructuralParts) -> str:
        is_student = self.errors == "student-t"
        error = "sigma_obs e[t] / √weight[t]" if is_student else "sigma_obs e[t]"
        lines = [parts.equations(_LEFT[self.transform], error)]
        if self.transform == "box-cox":
            lines.insert(0, _BOX_COX)
        if is_student:
            lines.append(_STUDENT)
        return "\n".join(lines)
