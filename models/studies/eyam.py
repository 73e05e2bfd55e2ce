"""The plague of 1666 in Eyam: the final-size estimate, the peak, and an SIR posterior (Sokolov)."""

from pathlib import Path

import pandas as pd
import pymc as pm

from bayes_ssm import datasets
from bayes_ssm.epidemics import peak_prevalence, threshold_from_final_size
from bayes_ssm.models.epidemic import sir

from ._epidemic_report import report


def by_formula() -> pd.DataFrame:
    """Return the threshold, R0 and the peak that follow from the first and last rows alone."""
    table = datasets.eyam()
    S0, I0, survivors = table.susceptible[0], table.infective[0], table.susceptible.iloc[-1]
    first_cases = pd.Series({"first cases neglected": 0, "first cases counted": I0})
    threshold = threshold_from_final_size(S0, survivors, first_cases)
    R0, peak = table.attrs["population"] / threshold, peak_prevalence(S0, I0, threshold)
    return pd.DataFrame({"threshold": threshold, "R0": R0, "peak": peak})


def build() -> pm.Model:
    """Return the model of both columns, in months. The first row is the known start."""
    table = datasets.eyam()
    counts, priors = table[["susceptible", "infective"]], {"initial_infective": table.infective[0]}
    return sir(counts.iloc[1:], table.attrs["population"], family="poisson", start=0, priors=priors)


def run(out: Path) -> None:
    """Apply the formulas, and fit the whole table."""
    formulas = by_formula()
    print(formulas.round(2).to_string())
    print("The slides neglect the first cases and give a peak of 30.4; 29 were seen.")
    formulas.to_csv(out / "formulas.csv")
    report(build(), datasets.eyam(), "Eyam, 1666", out / "sir")
    print(f"\nSaved the tables, the draws and a figure in {out}")
