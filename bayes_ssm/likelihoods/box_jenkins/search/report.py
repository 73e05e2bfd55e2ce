"""What the search found for one output, in words."""

from collections.abc import Iterator, Sequence

import numpy as np

from bayes_ssm.kernels.arrays import Array, Indices
from bayes_ssm.kernels.box_jenkins import polynomials as slots
from bayes_ssm.kernels.box_jenkins.likelihood import regress

from .findings import Findings

_EDGES = ("stable", "an integrator", "two integrators", "an unstable pole", "two unstable poles")
# An input shows an effect if the terms of its B lie this far from 0, in the units of a χ² test.
_CLEAR_EFFECT = 12.0


def _shares(values: Indices, weights: Array, names: Sequence[str] | None = None) -> str:
    """List the likeliest values, with their probabilities."""
    totals = np.bincount(values, weights)
    likeliest = [k for k in np.argsort(-totals, kind="stable")[:4] if totals[k] >= 0.02]
    likeliest = likeliest or [int(totals.argmax())]
    text = ", ".join(f"{names[k] if names else k} ({_percent(totals[k])})" for k in likeliest)
    if totals[likeliest].sum() < 0.9:
        low, high = np.searchsorted(totals.cumsum(), [0.05, 0.95])
        text += f"; 90% lies from {low} to {high}"
    return text


def _percent(share: float) -> str:
    return "over 99%" if share > 0.99 else f"{share:.0%}"


def silent_inputs(found: Findings) -> list[int]:
    """Return the positions of the inputs that have no clear effect on the output."""
    structure, terms = found.best.structure, found.best.structure[slots.TERMS]
    triangle = regress(found.target.record, structure, found.best.theta).triangle
    root = np.linalg.inv(triangle[:, :-1])
    mean, silent = root @ triangle[:, -1], []
    for j in range(len(structure) - slots.DELAYS):
        own = slice(j * terms, (j + 1) * terms)
        distance = np.linalg.lstsq(root[own], mean[own])[0]
        if distance @ distance < _CLEAR_EFFECT + terms:
            silent.append(j)
    return silent


def report(found: Findings, input_names: Sequence[object]) -> Iterator[str]:
    """Yield a line for each part of the structure."""
    structures, weights = found.mixture.structures, found.mixture.weights
    yield f"order: {_shares(structures[:, slots.ORDER], weights)}"
    yield f"poles: {_shares(structures[:, slots.EDGE], weights, _EDGES)}"
    silent = silent_inputs(found)
    for j, name in enumerate(input_names):
        delays = _shares(structures[:, slots.DELAYS + j], weights)
        yield f"delay of {name}, in samples: {'it has no clear effect' if j in silent else delays}"
    is_coloured = structures[:, slots.SHARED : slots.DRIFT].any(axis=1).astype(int)
    yield f"noise: {_shares(is_coloured, weights, ('white', 'coloured'))}"
    yield f"drift: {_shares(structures[:, slots.DRIFT], weights, ('no', 'yes'))}"
