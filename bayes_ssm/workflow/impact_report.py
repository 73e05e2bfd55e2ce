"""An impact as a table, and in words."""

import numpy as np
import pandas as pd
import xarray as xr

from bayes_ssm.aliases import Posterior
from bayes_ssm.core.draws import posterior_of
from bayes_ssm.intake.times import show
from bayes_ssm.kernels.arrays import Array
from bayes_ssm.runtime.results import CONVERGED, WITHIN_NOISE

from .amounts import by_output


def _quantiles(draws: Array, targets: Array) -> Array:
    return np.quantile(draws, targets, method="inverted_cdf")  # which an infinite draw leaves alone


def _totals(result: xr.Dataset) -> tuple[int, float, Array]:
    """Return one output's number of observations, their total, and each path's total effect."""
    observed = result["observed"]
    effect = result["effect"].sum("time").values.ravel()
    return int(observed.count()), float(observed.sum()), effect


def _relative(observed: float, effect: Array, targets: Array) -> Array:
    """Return quantiles of the relative effect, or NaN if the total that it divides by may be 0."""
    expected = observed - effect
    ends = _quantiles(expected, targets)
    if ends.min() <= 0 <= ends.max():
        return np.full(len(targets), np.nan)
    with np.errstate(divide="ignore", invalid="ignore"):
        return _quantiles(np.where(effect == 0, 0.0, effect / abs(expected)), targets)


def impact_table(result: xr.Dataset, targets: Array, columns: list[str]) -> pd.DataFrame:
    """Return these quantiles of the averages over the observed times, and of the total effects."""
    tables = {}
    for name, one in by_output(result).items():
        count, observed, effect = _totals(one)
        total, positive = _quantiles(effect, targets), np.mean(effect > 0)
        rows = {
            "average_observed": [*np.full(len(targets), observed / count), np.nan],
            "average_counterfactual": [*_quantiles(observed - effect, targets) / count, np.nan],
            "average_effect": [*total / count, positive],
            "cumulative_effect": [*total, positive],
            "relative_effect": [*_relative(observed, effect, targets), positive],
        }
        tables[name] = pd.DataFrame.from_dict(rows, orient="index", columns=[*columns, "P(>0)"])
    return pd.concat(tables, names=["output", None]) if "output" in result.dims else tables[name]


def report(result: xr.Dataset, prob: float, idata: Posterior) -> str:
    """Return a paragraph for each output, and then any doubt about the fit."""
    lines = [_paragraph(one, name, prob) for name, one in by_output(result).items()]
    status = idata.attrs.get("status", CONVERGED)
    if status != CONVERGED and not status.startswith(WITHIN_NOISE):
        lines.append(f"The fit may not have converged ({status}).")
    posterior = posterior_of(idata)
    if posterior.sizes["chain"] * posterior.sizes["draw"] == 1 and posterior.data_vars:
        lines.append("The fit is a point estimate, so the intervals may be too narrow.")
    return "\n".join(lines)


def _paragraph(result: xr.Dataset, name: str, prob: float) -> str:
    count, observed, effect = _totals(result)
    targets = np.array([0.5, (1 - prob) / 2, (1 + prob) / 2])
    centre, low, high = _quantiles(effect, targets)
    # Round to the third digit of the interval's width. Counts stay whole.
    width = high - low or abs(centre) or 1.0
    is_whole = observed % 1 == 0 and not (effect % 1).any()
    decimals = 0 if is_whole else max(0, 2 - int(np.floor(np.log10(width))))

    def amount(value: float, sign: str = "") -> str:
        return f"{value:{sign}z,.{decimals}f}"

    first, last = map(show, result.indexes["time"][[0, -1]])
    period = f"At {first}" if first == last else f"From {first} to {last}"
    if gaps := result.sizes["time"] - count:
        period += f", leaving out {gaps} time{'s' if gaps > 1 else ''} without a value"
    text = (
        f"{period}, the total of {name} was {amount(observed)}, against an expected "
        f"{amount(observed - centre)} without the intervention: a difference of "
        f"{amount(centre, '+')} ({100 * prob:g}% interval {amount(low, '+')} to "
        f"{amount(high, '+')})"
    )
    shares = _relative(observed, effect, targets)
    if np.isfinite(shares).all():
        digits = 0 if shares[2] - shares[1] > 0.1 else 1 if shares[2] - shares[1] > 0.005 else 2
        text += ", or {} ({} to {})".format(*(f"{x:+z.{digits}%}" for x in shares))
    if low <= 0 <= high:
        return f"{text}. The interval includes zero, so the data do not establish an effect."
    change, chance = ("rise", np.mean(effect > 0)) if low > 0 else ("fall", np.mean(effect < 0))
    return (
        f"{text}. The probability of a {change} is "
        f"{'over 99%' if chance > 0.99 else f'{chance:.0%}'}; it is the intervention's doing only "
        "if nothing else changed at that time."
    )
