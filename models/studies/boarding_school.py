"""Influenza in a boarding school in 1978: SIR as in Grinsztajn et al. (2021), and SEIR."""

from pathlib import Path

import pymc as pm

from bayes_ssm import compare, datasets
from bayes_ssm.models.epidemic import seir, sir

from ._epidemic_report import report


def build() -> pm.Model:
    """Return the paper's model: one boy is infective on the day before the first count."""
    table = datasets.boarding_school()
    priors = {
        "beta": pm.TruncatedNormal.dist(2, 1, lower=0),
        "gamma": pm.TruncatedNormal.dist(0.4, 0.5, lower=0),
        "overdispersion": pm.Exponential.dist(5),
        "initial_infective": 1,
    }
    return sir(table["in_bed"], table.attrs["population"], priors=priors)


def run(out: Path) -> None:
    """Fit both models to the boys in bed, and compare them."""
    table = datasets.boarding_school()
    data = table.rename(columns={"in_bed": "infective"})
    start = {"initial_infective": 1, "initial_exposed": 0}
    models = {"SIR": build(), "SEIR": seir(table.in_bed, table.attrs["population"], priors=start)}
    fits = {
        name: (model, report(model, data, f"Boarding school, {name}", out / name.lower()))
        for name, model in models.items()
    }
    print("\nA third party's SIR run: beta 1.74 (sd 0.05), gamma 0.54 (0.05), R0 3.22 (0.28)")
    ranking = compare(fits)[["elpd_diff", "dse", "pareto_k"]]
    print(f"\nLeave-one-out comparison\n{ranking.round(2).to_string()}")
    print(f"\nSaved the summaries, the draws and the figures in {out}")
