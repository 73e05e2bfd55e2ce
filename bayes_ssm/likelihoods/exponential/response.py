"""The mean response on the scale of the data, for plots."""

from typing import TYPE_CHECKING

import numpy as np
from scipy.special import ndtri

from bayes_ssm.core.fit import ResponseBand
from bayes_ssm.kernels.arrays import Array
from bayes_ssm.kernels.gaussian.moments import SMOOTHED

from . import signals

if TYPE_CHECKING:
    from .fit import ExponentialFamilyFit

_UNITS = {"trials": " per trial", "exposure": " per exposure"}


def mean_response(fit: "ExponentialFamilyFit", probabilities: Array) -> ResponseBand:
    """Return its quantiles and the data: per trial or unit of exposure, if those vary."""
    from scipy.stats import qmc

    family, draws = fit.family, fit.posterior.sizes["chain"] * fit.posterior.sizes["draw"]
    varies, joint = np.ptp(fit.known, axis=0).any(), signals.is_joint(family)
    known = np.ones(fit.y.shape) if varies else fit.known
    total = np.clip(2**24 // fit.y.size, 256, 2048)
    power = int(np.ceil(np.log2(max(1, total / draws))))

    def work(values: list[Array], rng: np.random.Generator) -> tuple[Array]:
        problem = fit.problem(values)
        signal = signals.signal_moments(problem.iterated(), SMOOTHED)
        z = ndtri(qmc.Sobol(fit.seen.shape[1] if joint else 1, rng=rng).random_base2(power))
        if joint:  # the symmetric root changes smoothly over time, and so do the bands
            root = signal.root @ np.linalg.eigh(signal.cov)[1].transpose(0, 2, 1)
            eta = signal.mean + np.einsum("tij,kj->kti", root, z)
        else:
            eta = signal.mean + z[:, None] * signal.sd
        with np.errstate(over="ignore", invalid="ignore"):
            response = family.moments(eta, known, problem.parts.parameters.T)[0]
        return (np.where(signals.proper_cells(family, signal), response, np.nan),)

    # The points only integrate, so they are the same in every plot.
    [points] = fit.collect("Finding the bands", fit.outputs, work, rng=np.random.default_rng(0))
    data = fit.y / np.where(fit.known > 0, fit.known, np.nan) if varies else fit.y
    quantiles = np.quantile(points, probabilities, axis=(0, 1, 2))
    unit = _UNITS.get(family.known or "", "") if varies else ""
    return ResponseBand(quantiles, data, unit, family.link)
