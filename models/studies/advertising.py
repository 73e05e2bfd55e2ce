"""A drifting response to advertising, on simulated data (Wagenpfeil 1995).

This is the model of the paper's section 4.2. Its survey is not public, so the counts are simulated
from the paper's EM estimates. The length, the campaigns and the first state are our choice.
"""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy.signal import lfilter
from scipy.special import expit

from bayes_ssm.models.dynamic_glm import dynamic_glm

from ._count_report import draw_fit, draw_points, estimate, figure, point

WEEKS, PEOPLE = 171, 66
TRUE_VARIANCES = (0.0016, 0.00031)


def simulate(random_seed: int) -> pd.DataFrame:
    """Return the adstock of a six-week campaign each half year, the true share and the counts."""
    rng = np.random.default_rng(random_seed)
    campaign = np.where(np.arange(WEEKS) % 26 < 6, 1.0, 0.0)
    adstock = lfilter([1], [1, -0.85], campaign)
    steps = rng.normal(size=(WEEKS, 2)) * np.sqrt(TRUE_VARIANCES)
    level, effect = (np.array([-1.0, 0.3]) + steps.cumsum(axis=0)).T
    share = expit(level + adstock * effect)
    return pd.DataFrame({"adstock": adstock, "share": share, "y": rng.binomial(PEOPLE, share)})


def run(out: Path) -> None:
    """Estimate both variances by each method, and draw the counterpart of Figure 6."""
    table = simulate(random_seed=1)
    model = dynamic_glm(table["y"], "binomial", trials=PEOPLE, X=table["adstock"], drifting=True)
    print("Simulated data, not the paper's survey")
    variances = {"q1": "sigma_level", "q2": "sigma_beta"}
    references = {"truth (the paper's EM estimate)": TRUE_VARIANCES}
    fits = estimate(model, variances, references, out / "simulated_estimates.csv")
    title = "Advertising (simulated data): the fit by EM"
    with figure(out / "simulated_fit.png", title, "week", "share of positive answers") as axis:
        draw_points(axis, table["y"] / PEOPLE)
        draw_fit(axis, model, point(fits["EM, iterated"]), expit)
        axis.plot(table["share"], "--", linewidth=1, label="truth")
    print(f"\nSaved simulated_fit.png and simulated_estimates.csv in {out}")
