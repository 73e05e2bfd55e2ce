"""The parts of `describe` for a plant whose structure is searched."""

import textwrap
from collections.abc import Iterator

import numpy as np
import pymc as pm
from pytensor.graph import Variable

from bayes_ssm.core.graph import NUMPY
from bayes_ssm.kernels.arrays import Array
from bayes_ssm.kernels.box_jenkins import polynomials as slots

from .priors import StructureRV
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
            for place in np.argwhere(model["outliers"].get_value())
        ]
        listed = ", ".join(places[:_LISTED]) + (", ..." if len(places) > _LISTED else "")
        sections["Outliers, which became gaps"] = textwrap.wrap(f"{len(places)}, at {listed}", 96)
    return sections


def _span(probabilities: Array) -> str:
    first, last = np.flatnonzero(probabilities)[[0, -1]]
    median = np.searchsorted(probabilities.cumsum(), 0.5)
    return f"{first}" if first == last else f"{first} to {last} (median {median})"


def describe_prior(variable: Variable) -> Iterator[str]:
    """Yield the lines for the structure's prior, or for that of the coefficients."""
    node = variable.owner
    if isinstance(node.op, StructureRV):
        form, noise, delays = (table.eval(mode=NUMPY)[0] for table in node.inputs[1:])
        edges = form.sum(axis=(0, 1))
        yield f"{variable.name}: order {_span(form.sum(axis=(1, 2)))}"
        yield f"  delay {', '.join(map(_span, delays))}"
        yield f"  degrees of C and D {_span(noise.sum(axis=(0, 2, 3)))}"
        yield (
            f"  P(integrator) = {edges[1 : slots.UNSTABLE].sum():.2f}, P(unstable) = "
            f"{edges[slots.UNSTABLE :].sum():.2f}, P(drift) = {noise[..., 1].sum():.2f}"
        )
        return
    mean, sd = (x.eval(mode=NUMPY) for x in node.op.dist_params(node))
    inputs = (mean.shape[1] - slots.SCALE_SLOTS) // (1 + slots.MOST_TERMS)
    yield f"{variable.name}: independent normals, among them"
    for name, own in (
        ("log sigma", np.s_[slots.LOG_SIGMA]),
        ("log sd of the first state", np.s_[slots.LOG_TAU]),
        ("log sd of B's terms", np.s_[slots.SCALE_SLOTS : slots.SCALE_SLOTS + inputs]),
    ):
        centres = ", ".join(f"{value:.4g}" for value in mean[:, own].flat)
        yield f"  {name}: mu {centres}, sigma {sd[:, own].flat[0]:.4g}"
