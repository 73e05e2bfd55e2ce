"""`models.auto` against statsforecast on the M3 competition (Makridakis and Hibon 2000).

`python -m benchmarks.forecasts 1` takes all 3,003 series, which needs about four processor hours.
"""

import sys
import time
import warnings

import numpy as np
import pandas as pd

import bayes_ssm as bs
from bayes_ssm import models
from bayes_ssm.runtime.progress import progress

from .environments import ROOT, peer
from .table import duration, markdown

PEERS = "AutoETS", "AutoTheta", "AutoARIMA"
TARGETS = [0.5, 0.1, 0.9, 0.025, 0.975]
KINDS = "yearly", "quarterly", "monthly", "other"


def scores(past: np.ndarray, future: np.ndarray, period: int, quantiles: np.ndarray) -> dict:
    """Return MASE, the 95% interval score on the same scale, and the two intervals' coverage."""
    centre, low, high, lowest, highest = quantiles
    scale = np.mean(abs(past[period:] - past[:-period]))
    misses = (lowest - future).clip(0) + (future - highest).clip(0)
    return {
        "MASE": np.mean(abs(future - centre)) / scale,
        "interval": np.mean(highest - lowest + 2 / 0.05 * misses) / scale,
        "80%": np.mean((low <= future) & (future <= high)),
        "95%": np.mean(misses == 0),
    }


def _ours(past: np.ndarray, period: int, steps: int) -> dict:
    began = time.process_time()
    with warnings.catch_warnings(action="ignore"):
        model = models.auto(past, period)
    idata = bs.sample(model, random_seed=1, quiet=True)
    paths = bs.forecast(model, idata, steps, random_seed=1, progressbar=False)["y"]
    return {
        "quantiles": paths.quantile(TARGETS, ("chain", "draw")).values,
        "seconds": time.process_time() - began,
        "converged": idata.attrs["status"] == "converged",
    }


def table(every: int = 7) -> str:
    """Return each method's means over the series of each frequency, and over them all."""
    rows = []
    with peer("statsforecast") as theirs:
        competition = theirs.call("series", every=every)
        with progress("Forecasting", len(competition)) as advance:
            for number, each in enumerate(competition):
                past, future = (np.array(each[part], float) for part in ("past", "future"))
                task = {"past": past, "period": each["period"], "steps": len(future)}
                found = {"auto": _ours(**task)}
                found |= {name: theirs.call("forecast", method=name, **task) for name in PEERS}
                for method, result in found.items():
                    quantiles = np.array(result.pop("quantiles"))
                    labels = {"series": number * every + 1, "kind": each["kind"], "method": method}
                    rows.append(labels | result | scores(past, future, each["period"], quantiles))
                advance()
    results = pd.DataFrame(rows)
    (ROOT / "results").mkdir(exist_ok=True)
    results.to_csv(ROOT / "results" / "forecasts.csv", index=False)
    lines = []
    for kind in (*KINDS, "all"):
        chosen = results if kind == "all" else results[results["kind"] == kind]
        for method, own in chosen.groupby("method", sort=False):
            means = [f"{own['MASE'].mean():.3f}", f"{own['interval'].mean():.2f}"]
            means += [f"{own[level].mean():.1%}" for level in ("80%", "95%")]
            converged = f"{own['converged'].mean():.1%}" if method == "auto" else ""
            seconds = duration(own["seconds"].median())
            lines.append([f"{kind}, {len(own)}", method, *means, converged, seconds])
    headings = ["Series", "Method", "MASE", "Interval score", "In the 80%", "In the 95%"]
    return markdown([*headings, "Converged", "Processor time"], lines)


if __name__ == "__main__":
    print(table(*map(int, sys.argv[1:])))
