"""Simulation-based calibration (Talts et al. 2018).

Draw parameters from the prior, simulate a record, and sample its posterior. If the sampler is
right, the rank of the truth among independent draws is uniform, whatever the quantity.
"""

from collections.abc import Mapping
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy import stats

from bayes_ssm.kernels.arrays import Array

KEPT = 49  # draws that a rank is taken among
LEVEL = 0.01  # the chance that a right sampler fails


def rank(truth: float, draws: Array, rng: np.random.Generator) -> float:
    """Return the truth's rank among thinned draws, spread evenly over its slot of (0, 1)."""
    draws = np.ravel(draws)
    kept = draws[np.linspace(0, len(draws) - 1, KEPT).round().astype(int)]
    return float(((kept < truth).sum() + rng.random()) / (KEPT + 1))


def p_value(ranks: Array) -> float:
    """Test for uniformity by Neyman's smooth test, whose terms see bias, width, skew and tails."""
    terms = np.polynomial.legendre.legvander(2 * np.asarray(ranks) - 1, 4)[:, 1:]
    scores = terms.mean(axis=0) * np.sqrt(len(terms) * np.array([3, 5, 7, 9]))
    return float(stats.chi2.sf(scores @ scores, 4))


def summarise(ranks: pd.DataFrame) -> dict[str, object]:
    """Return the least p-value over the columns, and whether it passes Bonferroni's bound."""
    values = ranks.apply(p_value)
    return {
        "records": len(ranks),
        "quantities": len(values),
        "least p": values.min(),
        "at": values.idxmin(),
        "passes": bool(values.min() > LEVEL / len(values)),
    }


def plot(cases: Mapping[str, pd.DataFrame], path: Path) -> None:
    """Draw each rank ECDF less the uniform one, in Kolmogorov's 99% band."""
    columns = min(3, len(cases))
    rows = -(-len(cases) // columns)
    figure, axes = plt.subplots(
        rows, columns, figsize=(3.6 * columns, 2.7 * rows), squeeze=False, layout="constrained"
    )
    grid = np.linspace(0, 1, 101)
    for axis, (name, ranks) in zip(axes.flat, cases.items(), strict=False):
        band = stats.kstwo.isf(LEVEL, len(ranks))
        axis.axhspan(-band, band, color="0.92")
        for quantity, values in ranks.items():
            axis.plot(grid, stats.ecdf(values).cdf.evaluate(grid) - grid, lw=1, label=quantity)
        axis.set(title=name, xlabel="rank", xlim=(0, 1), ylim=(-1.3 * band, 2.3 * band))
        axis.legend(fontsize=7, ncols=2, frameon=False, loc="upper center")
    for axis in axes[:, 0]:
        axis.set_ylabel("ECDF less uniform")
    for axis in axes.flat[len(cases) :]:
        axis.remove()
    figure.savefig(path, dpi=90)
    plt.close(figure)
