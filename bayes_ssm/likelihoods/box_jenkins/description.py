"""The parts of `describe` for a plant whose structure is searched."""

import textwrap

import numpy as np
import pymc as pm
from pytensor.graph import Variable

from bayes_ssm.core.graph import value_of

from .search.report import report
from .searched import findings

EQUATIONS = [
    "y[t] = Σⱼ (Bⱼ / F) uⱼ[t - 1 - delayⱼ] + (C / D) e[t] + level + slope t",
    "e[t] ~ Normal(0, sigma²); B, C, D and F are polynomials in the lag, for each output its own",
    "Each experiment has its own first state, slope and level (a flat prior).",
]
_LISTED = 20


def describe_findings(model: pm.Model, record: Variable) -> dict[str, list[str]]:
    """Return a section on the structure of each output, and one on the outliers."""
    labels, sections = record.owner.op.labels, {}
    for name, found in zip(labels.output, findings(model, record), strict=True):
        count = len(np.unique(found.mixture.structures, axis=0))
        title = f"Found for {name} (approximate probabilities, over {count} structures)"
        sections[title] = list(report(found, labels.input))
    if "outliers" in model.named_vars:
        coords = [model.coords[dim] for dim in model.named_vars_to_dims["outliers"]]
        places = [
            " ".join(str(coord[i]) for coord, i in zip(coords, place, strict=True))
            for place in np.argwhere(value_of(model["outliers"]))
        ]
        listed = ", ".join(places[:_LISTED]) + (", ..." if len(places) > _LISTED else "")
        sections["Outliers, which became gaps"] = textwrap.wrap(f"{len(places)}, at {listed}", 96)
    return sections
