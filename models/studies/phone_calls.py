"""A drifting rate of phone calls, on simulated data and on a bank's calls (Wagenpfeil 1995).

This is the model of the paper's section 4.3. Its record is not public, so a week of half hours is
simulated from its estimates. Of its three values of q we take 0.0077: with 0.0976 or 0.44 the log
rate of a free random walk would move by about 6 or 12 in a week.
"""

from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm

from bayes_ssm import datasets
from bayes_ssm.models.dynamic_glm import dynamic_glm

from ._count_report import draw_fit, draw_gcv, draw_points, estimate, figure, point

A0, Q0, Q = -0.864, 0.015, 0.0077


def simulate(random_seed: int) -> pd.DataFrame:
    """Return the true rate and the counts in the 336 half hours of a week."""
    rng = np.random.default_rng(random_seed)
    rate = np.exp(rng.normal(A0, np.sqrt(Q0)) + rng.normal(0, np.sqrt(Q), 336).cumsum())
    return pd.DataFrame({"rate": rate, "y": rng.poisson(rate)})


def run(out: Path) -> None:
    """Estimate q by each method on both records, and draw the counterparts of Figures 7 to 9."""
    table = simulate(random_seed=1)
    model = dynamic_glm(table["y"], "poisson", initial_mean=A0, initial_cov=Q0, presample=True)
    print("Simulated data, not the paper's record")
    _report(model, table, "Phone calls (simulated data)", "half hour", out, "simulated")

    calls = datasets.calls().iloc[: 5 * 169].reset_index(drop=True).to_frame("y")
    print("\nReal data: calls to a bank in five-minute intervals, 3 to 7 March 2003")
    model = dynamic_glm(calls["y"], "poisson")
    _report(
        model, calls, "Calls to a bank (real data)", "five minutes, nights left out", out, "bank"
    )
    print(f"\nSaved the fit, the GCV curve and the estimates for each record in {out}")


def _report(
    model: pm.Model, table: pd.DataFrame, title: str, unit: str, out: Path, stem: str
) -> None:
    references = {"truth (the paper's estimate)": [Q]} if "rate" in table else {}
    fits = estimate(model, {"q": "sigma_level"}, references, out / f"{stem}_estimates.csv")
    best = point(fits["likelihood"])
    q = best["sigma_level"].item() ** 2
    with figure(out / f"{stem}_fit.png", f"{title}, q = {q:.3g}", unit, "calls") as axis:
        draw_points(axis, table["y"])
        draw_fit(axis, model, best, np.exp)
        if "rate" in table:
            axis.plot(table["rate"], "--", linewidth=1, label="truth")
    with figure(out / f"{stem}_gcv.png", title, "q", "GCV") as axis:
        draw_gcv(axis, model, q * np.geomspace(0.03, 30, 40), ["iterated"])
        axis.axvline(q, color="0.3", linestyle=":", label="likelihood estimate")
