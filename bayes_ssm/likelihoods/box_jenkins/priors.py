"""The two free variables of a Box-Jenkins model. `PlantStep` knows them by their Ops."""

from collections.abc import Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable, _support_point
from pymc.logprob.abstract import _logprob
from pymc.pytensorf import normalize_rng_param
from pytensor.graph import Apply, Variable
from pytensor.tensor.random.basic import NormalRV

from bayes_ssm.core.graph import value_of
from bayes_ssm.core.priors import OwnPrior
from bayes_ssm.kernels.arrays import Array
from bayes_ssm.kernels.box_jenkins import polynomials as slots

ENTRIES = ("order", "terms", "edge", "shared", "noise_zeros", "noise_poles", "drift")


def slot_names(inputs: Sequence[str]) -> list[str]:
    """Return the labels of the coefficients. Those of F, C and D are partial autocorrelations."""
    counts = {"F": slots.MOST_POLES, "C": slots.MOST_NOISE_TERMS, "D": slots.MOST_NOISE_TERMS}
    return [
        *("log_sigma", "log_tau", "log_growth", "unstable_angle"),
        *(f"{name}_{k}" for name, count in counts.items() for k in range(1, count + 1)),
        *(f"log_scale[{name}]" for name in inputs),
        *(f"B_{k}[{name}]" for name in inputs for k in range(1, slots.MOST_TERMS + 1)),
    ]


class PlantCoefficientsRV(NormalRV, OwnPrior):
    """Independent normals (output, slot). A slot that a structure does not use keeps its prior."""

    def describe(self, model: pm.Model, variable: Variable) -> str:
        mean, sd = map(value_of, self.dist_params(variable.owner))
        inputs = (mean.shape[1] - slots.SCALE_SLOTS) // (1 + slots.MOST_TERMS)
        lines = [f"{variable.name}: independent normals, among them"]
        for name, own in (
            ("log sigma", np.s_[slots.LOG_SIGMA]),
            ("log sd of the first state", np.s_[slots.LOG_TAU]),
            ("log sd of B's terms", np.s_[slots.SCALE_SLOTS : slots.SCALE_SLOTS + inputs]),
        ):
            centres = ", ".join(f"{value:.4g}" for value in mean[:, own].flat)
            lines.append(f"  {name}: mu {centres}, sigma {sd[:, own].flat[0]:.4g}")
        return "\n".join(lines)


class StructureRV(SymbolicRandomVariable, OwnPrior):
    """A structure for each output, (output, entry), from the tables of `search.priors.Prior`.

    Its inputs are the generator, and the tables of the form, the noise and the dead times, each
    with a leading axis over the outputs.
    """

    name = "structure"
    _print_name = ("Structure", "\\operatorname{Structure}")

    def update(self, node: Apply) -> dict[Variable, Variable]:
        return {node.inputs[0]: node.outputs[0]}

    @classmethod
    def rv_op(
        cls,
        form: Array,
        noise: Array,
        delays: Array,
        size: None = None,
        rng: Variable | None = None,
    ) -> Variable:
        inputs = [normalize_rng_param(rng), *map(pt.as_tensor, (form, noise, delays))]
        inner = [variable.type() for variable in inputs]
        next_rng, picks = inner[0], []
        for table in (inner[1].flatten(2), inner[2].flatten(2), inner[3]):
            next_rng, pick = pt.random.categorical(table, rng=next_rng, return_next_rng=True)
            picks.append(pick)
        signature = "[rng],(p,a,b,c),(p,d,e,f,g),(p,m,h)->[rng],(p,k)"
        outputs = [next_rng, _structures(picks, inner[1:])]
        return cls(inputs=inner, outputs=outputs, extended_signature=signature)(*inputs)

    def describe(self, model: pm.Model, variable: Variable) -> str:
        form, noise, delays = (value_of(table)[0] for table in variable.owner.inputs[1:])
        edges = form.sum(axis=(0, 1))
        return (
            f"{variable.name}: order {_span(form.sum(axis=(1, 2)))}\n"
            f"  delay {', '.join(map(_span, delays))}\n"
            f"  degrees of C and D {_span(noise.sum(axis=(0, 2, 3)))}\n"
            f"  P(integrator) = {edges[1 : slots.UNSTABLE].sum():.2f}, P(unstable) = "
            f"{edges[slots.UNSTABLE :].sum():.2f}, P(drift) = {noise[..., 1].sum():.2f}"
        )


def _span(probabilities: Array) -> str:
    first, last = np.flatnonzero(probabilities)[[0, -1]]
    median = np.searchsorted(probabilities.cumsum(), 0.5)
    return f"{first}" if first == last else f"{first} to {last} (median {median})"


def _structures(picks: Sequence[Variable], tables: Sequence[Variable]) -> Variable:
    """Turn positions in the flattened tables into structures."""
    columns = []
    for pick, table in zip(picks[:2], tables[:2], strict=True):
        sizes = table.type.shape[1:]
        columns += [pick // int(np.prod(sizes[k + 1 :])) % size for k, size in enumerate(sizes)]
    outputs, inputs, _ = tables[2].type.shape
    joined = pt.concatenate([pt.stack(columns, axis=1), picks[2]], axis=1).astype("int64")
    return pt.specify_shape(joined, (outputs, slots.DELAYS + inputs))


@_logprob.register(StructureRV)
def _logp(op: StructureRV, values: Sequence[Variable], *inputs: Variable, **_: object) -> Variable:
    _, form, noise, delays = inputs
    outputs, count, longest = delays.type.shape
    sizes = np.r_[form.type.shape[1:], noise.type.shape[1:], [longest] * count]
    given = pt.as_tensor(values[0])
    at, row = pt.clip(given, 0, sizes - 1), np.arange(outputs)
    probability = (
        form[row, *(at[:, k] for k in range(slots.SHARED))]
        * noise[row, *(at[:, k] for k in range(slots.SHARED, slots.DELAYS))]
        * delays[row[:, None], np.arange(count), at[:, slots.DELAYS :]].prod(axis=1)
    )
    return pt.switch(pt.eq(at, given).all(), pt.log(probability).sum(), -np.inf)


@_support_point.register(StructureRV)
def _likeliest(op: StructureRV, rv: Variable, *inputs: Variable) -> Variable:
    _, form, noise, delays = inputs
    picks = [table.argmax(axis=-1) for table in (form.flatten(2), noise.flatten(2), delays)]
    return _structures(picks, inputs[1:])
