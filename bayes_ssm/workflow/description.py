"""A model in words and numbers: its equations, its first state and its priors."""

import html
import inspect
import textwrap
from collections.abc import Iterator
from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph import Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.type import RandomType

from bayes_ssm.core import graph
from bayes_ssm.core.labels import RecordRV
from bayes_ssm.core.started import StartedRV
from bayes_ssm.likelihoods.box_jenkins.description import (
    EQUATIONS,
    describe_findings,
    describe_prior,
)
from bayes_ssm.likelihoods.box_jenkins.distribution import BoxJenkinsRV
from bayes_ssm.likelihoods.box_jenkins.priors import PlantCoefficientsRV, StructureRV
from bayes_ssm.likelihoods.box_jenkins.searched import searched_record
from bayes_ssm.likelihoods.exponential.distribution import ExponentialFamilyRV
from bayes_ssm.likelihoods.gaussian.dead_time import dead_times
from bayes_ssm.likelihoods.gaussian.distribution import LinearGaussianRV

# The arguments of the graph's node, where they are not the first ones of ``dist``.
_ARGUMENTS = {
    "HalfNormal": (None, "sigma"),
    "Exponential": ("scale",),
    "Gamma": ("alpha", "scale"),
    "MultivariateNormal": ("mu", "cov"),
    "StudentT": ("nu", "mu", "sigma"),
    "InverseWishart": ("nu", "scale"),
    "MatrixNormal": ("M", "row_root", "column_root"),
    **dict.fromkeys(("Normal", "LogNormal", "Lognormal"), ("mu", "sigma")),
}


class Description(str):
    """Text that shows itself without quotes at a prompt, and preformatted in a notebook."""

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        # The classes keep a notebook from typesetting what lies between two dollar signs.
        return f'<pre class="tex2jax_ignore mathjax_ignore">{html.escape(self)}</pre>'


def describe(model: pm.Model) -> Description:
    """Describe a model's data, equations, first state, priors and fixed values.

    Returns
    -------
    str
        It displays itself at a prompt and in a notebook. Numbers have four digits.
    """
    if not isinstance(model, pm.Model):
        raise TypeError(f"model must be a pm.Model, not {type(model).__name__}")
    sections: dict[str, list[str]] = {}
    records = [rv for rv in model.observed_RVs if isinstance(rv.owner.op, RecordRV)]
    for record in records:
        suffix = f" of {record.name}" if len(records) > 1 else ""
        sections[f"Data{suffix}"] = [_data(model, record)]
        equations = getattr(record.tag, "equations", None)
        sections[f"Equations{suffix}"] = [equations] if equations else _system(model, record)
        if isinstance(record.owner.op, LinearGaussianRV | ExponentialFamilyRV):
            sections[f"First state{suffix}"] = list(_start(model, record))
    if (searched := searched_record(model)) is not None:
        sections |= describe_findings(model, searched)
    others = [rv for rv in model.observed_RVs if rv not in records]
    sections["Observations"] = [_distribution(model, rv) for rv in others]
    sections["Priors"] = [_distribution(model, rv) for rv in model.free_RVs]
    sections["Fixed values"] = [
        _assignment(f"{x.name}{_labels(model, x)}", x.get_value())
        for x in model.data_vars
        if x not in model.rvs_to_values.values()
        and not any(str(dim).endswith("time") for dim in model.named_vars_to_dims.get(x.name) or ())
    ]
    sections["Potentials"] = [f"{x.name}: {_function(model, x)}" for x in model.potentials]
    blocks = (
        title + "\n" + textwrap.indent("\n".join(lines), "  ")
        for title, lines in sections.items()
        if lines
    )
    return Description("\n\n".join(blocks))


def _data(model: pm.Model, record: Variable) -> str:
    y, labels = graph.observed_values(model, record), record.owner.op.labels
    first, last = labels.time[[0, -1]].to_flat_index().astype(str)
    text = f"{record.name}: {len(y)} times from {first} to {last}, {np.isnan(y).sum()} missing"
    if labels.series:
        seen = np.isfinite(y).sum()
        text = f"{record.name}: {len(y)} series within {first} to {last}, {seen} observed values"
    for kind, names in (("outputs", labels.output), ("inputs", labels.input)):
        text += f"\n{kind}: {', '.join(map(str, names))}" if names else ""
    if any(delays := dead_times(record)):
        text += f"\ndelay of each input, in samples: {', '.join(map(str, delays))}"
    return text


def _system(model: pm.Model, record: Variable) -> list[str]:
    op = record.owner.op
    if isinstance(op, BoxJenkinsRV):
        return EQUATIONS
    if not isinstance(op, LinearGaussianRV | ExponentialFamilyRV):
        return [f"{record.name} ~ {_family(record)}: {_function(model, record)}"]
    system = op.unpack(record.owner.inputs)[0]
    values = {name: _value(model, getattr(system, name)) for name in "ABCDQSRcd"}
    values = {k: x for k, x in values.items() if isinstance(x, str) or k in "ACQR" or x.any()}

    def terms(*candidates: str) -> str:
        return " + ".join(term for term in candidates if term[0] in values)

    noise = "Cov(v, e) = S" if "S" in values else "independent"
    signal = terms("C x[t]", "D u[t]", "d")
    observation = [
        f"{record.name}[t] = {signal} + e[t]",
        f"v[t] ~ Normal(0, Q), e[t] ~ Normal(0, R), {noise}",
    ]
    if isinstance(op, ExponentialFamilyRV):
        del values["R"]
        observation = [
            f"{record.name}[t] ~ {op.family} with the signal {signal}",
            "v[t] ~ Normal(0, Q)",
        ]
    return [
        f"x[t+1] = {terms('A x[t]', 'B u[t]', 'c')} + v[t]",
        *observation,
        *(
            _assignment(k, x if isinstance(x, str) else x[0] if len(x) == 1 else "varies in time")
            for k, x in values.items()
        ),
    ]


def _start(model: pm.Model, record: Variable) -> Iterator[str]:
    system = record.owner.op.unpack(record.owner.inputs)[0]
    diffuse, stationary, mean, cov = (
        _value(model, x) for x in (system.diffuse, system.stationary, system.mean, system.cov)
    )
    groups: dict[str, list[str]] = {}
    for i, state in enumerate(record.owner.op.labels.state):
        centre = mean if isinstance(mean, str) else _numbers(mean[i])
        sd = cov if isinstance(cov, str) else _numbers(np.sqrt(cov[i, i]))
        if diffuse[i]:
            start = "diffuse (a flat prior)"
        elif stationary[1]:
            start = "stationary" if stationary[0] else f"stationary covariance, mean {centre}"
        else:
            start = f"Normal(mu={centre}, sigma={sd})"
            if not isinstance(cov, str) and np.delete(cov[i], i).any():
                start += ", correlated with other states"
        groups.setdefault(start, []).append(state if isinstance(state, str) else f"x{state}")
    for start, states in groups.items():
        yield textwrap.fill(f"{', '.join(states)}: {start}", 96, subsequent_indent="  ")


def _family(rv: Variable) -> str:
    op = rv.owner.op
    return str(getattr(op, "_print_name", [type(op).__name__.removesuffix("RV")])[0])


def _arguments(rv: Variable) -> list[tuple[str | None, Any]]:
    op, family = rv.owner.op, _family(rv)
    if getattr(op, "extended_signature", True):
        values = list(op.dist_params(rv.owner))
    else:
        values = [x for x in rv.owner.inputs if not isinstance(x.type, RandomType)]
    names: Any = _ARGUMENTS.get(family)
    if names is None and hasattr(getattr(pm, family, None), "dist"):
        names = list(inspect.signature(getattr(pm, family).dist).parameters)
        # Only some families pass their arguments on in order; the rest go unnamed.
        in_order = "Uniform Beta InverseGamma Cauchy HalfCauchy Laplace Dirichlet HalfStudentT"
        names = names[: len(values)] if family in in_order.split() else None
    if hasattr(op, "base_rv_op"):  # pm.Truncated, whose first input is the size
        values = values[1:]
        base = _ARGUMENTS.get(family.removeprefix("Truncated"), [""] * (len(values) - 2))
        names = *base, "lower", "upper"
    elif family == "TruncatedNormal":
        names = "mu", "sigma", "lower", "upper"
    if names is None or len(names) != len(values):
        return [(None, value) for value in values]
    return [(name, value) for name, value in zip(names, values, strict=True) if name is not None]


def _distribution(model: pm.Model, rv: Variable) -> str:
    """A variable's ``tag.prior``, a family and a dict of arguments, overrides its graph."""
    if isinstance(rv.owner.op, StructureRV | PlantCoefficientsRV):
        return "\n".join(describe_prior(rv))
    prior = rv.owner.inputs[0] if isinstance(rv.owner.op, StartedRV) else rv
    family, given = getattr(rv.tag, "prior", (_family(prior), None))
    inline, below = [], []
    for position, (name, value) in enumerate(given.items() if given else _arguments(prior), 1):
        value = _value(model, value) if isinstance(value, Variable) else value
        if np.size(value) == 1 or (np.size(value) and np.all(value == np.ravel(value)[0])):
            value = np.ravel(value)[0] if not isinstance(value, str) else value
        if np.ndim(value) > 1:
            inline.append(name or f"argument_{position}")
            below.append(textwrap.indent(_assignment(inline[-1], value), "  "))
        else:
            inline.append(f"{name}={_numbers(value)}" if name else _numbers(value))
    return "\n".join([f"{rv.name}{_labels(model, rv)} ~ {family}({', '.join(inline)})", *below])


def _labels(model: pm.Model, variable: Variable) -> str:
    dims = list(model.named_vars_to_dims.get(variable.name) or ())
    if len(dims) == 1 and 0 < len(labels := model.coords.get(dims[0]) or ()) <= 12:
        return f"[{', '.join(map(str, labels))}]"
    names = dims or (variable.type.shape if None not in variable.type.shape else ())
    return f" ({' × '.join(map(str, names))})" if names else ""


def _function(model: pm.Model, variable: Variable) -> str:
    named = [x for x in (*model.free_RVs, *model.deterministics) if x is not variable]
    reached = set(ancestors([variable], blockers=named))
    return f"f({', '.join(x.name for x in named if x in reached)})"


def _value(model: pm.Model, variable: Variable) -> Any:
    """Return a variable's numbers, or as text what it depends on."""
    if variable in model.basic_RVs or variable in model.deterministics:
        return variable.name
    if variable.owner is not None and hasattr(variable.owner.op, "dist_params"):
        values = ((name, _numbers(_value(model, x))) for name, x in _arguments(variable))
        return f"{_family(variable)}({', '.join(f'{k}={x}' if k else x for k, x in values)})"
    if any(isinstance(x.type, RandomType) for x in ancestors([variable])):
        return _function(model, variable)
    value = variable.data if hasattr(variable, "data") else variable.eval(mode=graph.NUMPY)
    return "None" if value is None else np.asarray(value)


def _numbers(value: Any, prefix: str = "") -> str:
    if isinstance(value, str):
        return value
    formatter: Any = {"all": lambda x: f"{x:.4g}"}
    return np.array2string(
        np.asarray(value), 96, separator=", ", prefix=prefix, formatter=formatter, threshold=150
    )


def _assignment(name: str, value: Any) -> str:
    value = value.item() if isinstance(value, np.ndarray) and value.size == 1 else value
    return f"{name} = {_numbers(value, f'{name} = ')}"
