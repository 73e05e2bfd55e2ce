"""The panels that show counts and categories on the scale of the data."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from bayes_ssm.kernels.arrays import Array
from bayes_ssm.kernels.gaussian.moments import SMOOTHED
from bayes_ssm.likelihoods.exponential import signals
from bayes_ssm.likelihoods.exponential.fit import ExponentialFamilyFit
from bayes_ssm.runtime.canvas import as_text, fill_bands

from . import panels

_UNITS = {"trials": " per trial", "exposure": " per exposure"}


def draw_responses(axes: Any, fit: ExponentialFamilyFit, outputs: list[Any], levels: Array) -> None:
    """Draw each output's mean response over its data: per trial or exposure, if those vary."""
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
    for axis, name in zip(axes, outputs, strict=True):
        i = fit.labels.output.index(name)
        quantiles = np.quantile(points[..., i], panels.probabilities(levels), axis=(0, 1, 2))
        panels.draw_bands(axis, fit.labels.time, quantiles, levels, "Mean response")
        panels.draw_data(axis, fit.labels.time, data[:, i])
        low, high = axis.get_ylim()
        axis.set_ylim(low, high + 0.15 * (high - low))  # room for the legend
        axis.set_ylabel(as_text(name) + (_UNITS.get(family.known or "", "") if varies else ""))


def draw_count_forecast(
    axis: Any, time: pd.Index, quantiles: Array, mean: Array, levels: Array
) -> None:
    """Draw the mean, which says more than a whole-number median, and the bands as steps."""
    from matplotlib.ticker import MaxNLocator

    axis.yaxis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True))
    if len(time) == 1:
        panels.draw_bands(axis, time, np.vstack([mean, quantiles[1:]]), levels, "Forecast mean")
        return
    x = pd.Index(panels.positions(time))
    (line,) = axis.plot(x, mean, label="Forecast mean")
    half = (x[1:] - x[:-1]) / 2
    edges = (x[:1] - half[:1]).append([x[:-1] + half, x[-1:] + half[-1:]]).repeat(2)[1:-1]
    bands = quantiles[1:].reshape(len(levels), 2, -1).repeat(2, axis=2)
    fill_bands(axis, edges, levels, bands, line.get_color())
