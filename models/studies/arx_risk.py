"""The risks of the marginal and empirical-Bayes ARX estimates (Leahu and Picci).

This redraws the paper's Figures 1-3, and its Tables 1-3 as Monte Carlo means with standard errors.
The paper's risk formulas stand beside the real squared errors, and its prior recovery beside the
marginal-likelihood estimate.
"""

import logging
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from bayes_ssm import arx
from bayes_ssm.kernels.arrays import Array
from bayes_ssm.runtime.progress import progress
from bayes_ssm.runtime.results import log

THETA, PERSISTENCE = np.array([1.5, -0.7]), np.array([0.98, 0.97])
DRIFTS, PRIORS, LENGTHS, RUNS = (0.0, 0.01, 0.02), (0.01, 0.08), (50, 100, 200), 200
BURN_IN = 200

# The mean diagonal of P̂₀ as printed in Tables 1-3, for each prior and then each length.
PRINTED = {
    0.0: (0.0120, 0.0144, 0.0141, 0.623, 0.590, 0.465),
    0.01: (0.0112, 0.0150, 0.0136, 0.450, 0.597, 0.440),
    0.02: (0.0110, 0.0144, 0.0159, 0.444, 0.525, 0.517),
}
PANELS = {
    "Estimates": ["marginal a1", "marginal a2", "EB a1", "EB a2"],
    "The paper's risks and the real squared errors": [
        "marginal (47)",
        "marginal real",
        "EB (46)",
        "EB (24)",
        "EB real",
        "EB real, ML prior",
    ],
    "The prior variance (mean diagonal)": ["(28)", "backward", "ML", "(28) fails at σ²=1"],
}


def simulate(runs: int, length: int, drift: float, random_seed: int) -> Array:
    """Simulate (45) from a stationary start: two first values, then ``length`` drifting steps."""
    rng = np.random.default_rng(random_seed)
    y, offset = rng.standard_normal((runs, BURN_IN + length)), np.zeros((runs, 2))
    for t in range(2, y.shape[1]):
        a1, a2 = (THETA + offset).T
        y[:, t] += a1 * y[:, t - 1] + a2 * y[:, t - 2]
        if t >= BURN_IN:
            offset = PERSISTENCE * offset + drift * rng.standard_normal((runs, 2))
    return y[:, BURN_IN - 2 :]


def measure(y: Array) -> list[dict[str, float]]:
    """Compute one record's row of the table, for each prior."""
    fitted = arx.estimate_prior(y, na=2)
    tuned = arx.posterior(y, na=2, prior_cov=fitted["prior_cov"])["estimate"].values
    rows = []
    for Pi in PRIORS:
        risk = arx.risk(y, na=2, prior_cov=Pi, truth=THETA)
        fit = arx.posterior(y, na=2, prior_cov=Pi)
        cov, variance = fit["cov"].values, float(fit["noise_variance"])
        same = arx.recover_prior(y, na=2, cov=cov, noise_variance=variance)
        coupled = arx.forward_backward(y, na=2, prior_cov=Pi)
        # The filter is run with the true σ² = 1, and (28) takes σ² from (27).
        mixed = arx.recover_prior(y, na=2, cov=cov / variance, noise_variance=variance)
        estimates = np.r_[risk["marginal_estimate"].values, fit["estimate"].values]
        rows.append(
            {
                "Pi": Pi,
                "N": len(y) - 2,
                **dict(zip(PANELS["Estimates"], estimates, strict=True)),
                "marginal (47)": float(risk["marginal_risk"]),
                "marginal real": float(risk["marginal_error"]),
                "EB (46)": float(risk["realised_risk"]),
                "EB (24)": float(risk["posterior_risk"]),
                "EB real": float(risk["posterior_error"]),
                "EB real, ML prior": np.sum((tuned - THETA) ** 2),
                "(28)": same["prior_cov"].values.trace() / 2,
                "backward": coupled["final_P"].values.trace() / 2,
                "ML": float(fitted["scale"]),
                "(28) fails at σ²=1": float(mixed.attrs["status"] == "not positive definite"),
            }
        )
    return rows


def tabulate(drift: float, runs: int) -> pd.DataFrame:
    """Return the mean and the standard error of every column, for each prior and length."""
    rows, level = [], log.level
    log.setLevel(logging.ERROR)  # failed recoveries are counted, not reported one by one
    try:
        with progress(f"λ = {drift:g}", runs * len(LENGTHS)) as advance:
            for y, N in product(simulate(runs, max(LENGTHS), drift, random_seed=1), LENGTHS):
                rows += measure(y[: N + 2])
                advance()
    finally:
        log.setLevel(level)
    return pd.DataFrame(rows).groupby(["Pi", "N"]).agg(["mean", "sem"])


def show(table: pd.DataFrame, drift: float) -> None:
    """Print a table as means, with standard errors in brackets."""
    for title, columns in PANELS.items():
        cells = {
            name: [f"{mean:.3g} ({error:.1g})" for mean, error in table[name].round(10).to_numpy()]
            for name in columns
        }
        if "ML" in columns:
            cells["printed"] = [f"{value:g}" for value in PRINTED[drift]]
        print(f"\n{title}\n{pd.DataFrame(cells, table.index).to_string()}")


def risk_curves(runs: int) -> xr.Dataset:
    """Compute the risks of records of 50 samples over a range of Π, with σ² = 1 known."""
    grid, records = np.geomspace(1e-3, 10, 17), simulate(runs, 50, 0.0, random_seed=2)
    names = ["marginal_risk", "posterior_risk", "marginal_error", "posterior_error"]
    values = np.empty((len(names) + 2, runs, len(grid)))
    with progress("Risk curves", values[0].size) as advance:
        for (i, y), (j, Pi) in product(enumerate(records), enumerate(grid)):
            risk = arx.risk(y, na=2, prior_cov=Pi, truth=THETA, noise_variance=1)
            bias, totals = np.sum(risk["bias"].values ** 2), [float(risk[name]) for name in names]
            values[:, i, j] = *totals, bias, totals[1] - bias
            advance()
    columns = zip([*names, "bias", "variance"], values, strict=True)
    return xr.Dataset({name: (("run", "Pi"), value) for name, value in columns}, {"Pi": grid})


def draw_curves(curves: xr.Dataset, lines: dict[str, tuple[str, str]], title: str) -> Figure:
    """Draw Monte Carlo means, each in a band of two standard errors."""
    figure = Figure(figsize=(7, 4.5), layout="constrained")
    axis = figure.subplots()
    for name, (label, style) in lines.items():
        mean = curves[name].mean("run")
        reach = 2 * curves[name].std("run", ddof=1) / np.sqrt(curves.sizes["run"])
        (line,) = axis.loglog(curves["Pi"], mean, style, label=label)
        axis.fill_between(
            curves["Pi"], mean - reach, mean + reach, color=line.get_color(), alpha=0.2, linewidth=0
        )
    axis.set(xlabel="π, where Π = πI", ylabel="mean ± 2 standard errors", title=title)
    axis.legend()
    return figure


def draw_outputs() -> Figure:
    """Draw the output with fixed and with drifting coefficients, for the same noise."""
    figure = Figure(figsize=(8, 5), layout="constrained")
    for axis, drift in zip(figure.subplots(2, sharex=True, sharey=True), DRIFTS[1:], strict=True):
        for value, label in ((0.0, "fixed"), (drift, "drifting")):
            axis.plot(range(1, 101), simulate(1, 100, value, random_seed=3)[0, 2:], label=label)
        axis.set(ylabel="y", title=f"λ = {drift:g}")
    axis.set(xlabel="time")
    figure.legend(*axis.get_legend_handles_labels(), loc="outside upper right", ncols=2)
    return figure


def run(out: Path, runs: int = RUNS) -> None:
    """Print and save the three tables, and save the three figures."""
    print(f"Means of {runs} runs (standard errors). EB: empirical Bayes; ML: marginal likelihood.")
    print("(28): recovered from one run; backward: after Remark 7; printed: the paper's value.")
    print("(28) fails: the share not positive definite if P(N) assumes σ² = 1 and (28) uses (27).")
    for number, drift in enumerate(DRIFTS, 1):
        table = tabulate(drift, runs)
        print(f"\n=== Table {number}: λ = {drift:g} ===")
        show(table, drift)
        table.to_csv(out / f"table-{number}.csv")
    curves = risk_curves(runs)
    parts = {
        "marginal_risk": ("marginal variance (21)", "C0-"),
        "variance": ("empirical-Bayes variance (20)", "C2-"),
        "bias": ("squared bias (23)", "C3-"),
    }
    totals = {
        "marginal_risk": ("marginal: risk (21)", "C0-"),
        "marginal_error": ("marginal: real squared error", "C0--"),
        "posterior_risk": ("empirical Bayes: risk (24)", "C1-"),
        "posterior_error": ("empirical Bayes: real squared error", "C1--"),
    }
    draw_curves(curves, parts, "Variances and bias, AR(2), N = 50").savefig(out / "figure-1.png")
    draw_curves(curves, totals, "Risk and real error, AR(2), N = 50").savefig(out / "figure-2.png")
    draw_outputs().savefig(out / "figure-3.png")
    print(f"\nSaved the tables and figures in {out}")
