"""The variables of a graph in words and numbers, for `bs.describe`."""

import inspect
import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
from numpy.typing import ArrayLike
from pytensor.graph import Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.type import RandomType

from bayes_ssm.kernels.arrays import Array

from .graph import named_parents, value_of
from .priors import prior_of

type Sections = dict[str, list[str]]  # the lines under each title
type Arguments = Sequence[tuple[str | None, Variable | Array]]

# The arguments of the graph's node, where they are not the first ones of ``dist``.
_ARGUMENTS: dict[str, tuple[str | None, ...]] = {
    "HalfNormal": (None, "sigma"),
    "Exponential": ("scale",),
    "Gamma": ("alpha", "scale"),
    "MultivariateNormal": ("mu", "cov"),
    "StudentT": ("nu", "mu", "sigma"),
    "InverseWishart": ("nu", "scale", None),
    "MatrixNormal": ("M", "row_root", "column_root"),
    **dict.fromkeys(("Normal", "LogNormal", "Lognormal"), ("mu", "sigma")),
}


def family_of(rv: Variable) -> str:
    """Return the name of a random variable's distribution."""
    op = rv.owner.op
    return str(getattr(op, "_print_name", [type(op).__name__.removesuffix("RV")])[0])


def arguments_of(rv: Variable) -> Arguments:
    """Return the parameters of a random variable, each with its name if that is known."""
    op, family = rv.owner.op, family_of(rv)
    if getattr(op, "extended_signature", True):
        values = list(op.dist_params(rv.owner))
    else:
        values = [x for x in rv.owner.inputs if not isinstance(x.type, RandomType)]
    names: Sequence[str | None] | None = _ARGUMENTS.get(family)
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


def distribution(model: pm.Model, rv: Variable) -> str:
    """Return a random variable with its family and its arguments."""
    return prior_of(rv).describe(model, rv) or drawn_from(
        model, rv, family_of(rv), arguments_of(rv)
    )


def drawn_from(model: pm.Model, rv: Variable, family: str, arguments: Arguments) -> str:
    """Return ``rv ~ family(arguments)``, with any matrices on the lines below."""
    inline, below = [], []
    for position, (name, argument) in enumerate(arguments, 1):
        value = shown(model, argument) if isinstance(argument, Variable) else argument
        if not isinstance(value, str) and len(np.unique(value)) == 1:
            value = np.asarray(value.flat[0])
        if np.ndim(value) > 1:
            inline.append(name or f"argument_{position}")
            below.append(textwrap.indent(assignment(inline[-1], value), "  "))
        else:
            inline.append(f"{name}={numbers(value)}" if name else numbers(value))
    return "\n".join([f"{rv.name}{extent(model, rv)} ~ {family}({', '.join(inline)})", *below])


def extent(model: pm.Model, variable: Variable) -> str:
    """Return a variable's labels if they are few, and else its dimensions."""
    dims = list(model.named_vars_to_dims.get(variable.name) or ())
    if len(dims) == 1 and 0 < len(labels := model.coords.get(dims[0]) or ()) <= 12:
        return f"[{', '.join(map(str, labels))}]"
    names = dims or (variable.type.shape if None not in variable.type.shape else ())
    return f" ({' × '.join(map(str, names))})" if names else ""


def as_function(model: pm.Model, variable: Variable) -> str:
    """Return ``f(...)`` with the named variables that a variable is computed from."""
    return f"f({', '.join(x.name for x in named_parents(model, variable))})"


def shown(model: pm.Model, variable: Variable) -> Array | str:
    """Return a variable's numbers, or as text what it depends on."""
    if variable in model.basic_RVs or variable in model.deterministics:
        return variable.name
    if variable.owner is not None and hasattr(variable.owner.op, "dist_params"):
        values = ((name, numbers(shown(model, x))) for name, x in arguments_of(variable))
        return f"{family_of(variable)}({', '.join(f'{k}={x}' if k else x for k, x in values)})"
    if any(isinstance(x.type, RandomType) for x in ancestors([variable])):
        return as_function(model, variable)
    value = value_of(variable)
    return "None" if value is None else np.asarray(value)


def numbers(value: ArrayLike, prefix: str = "") -> str:
    """Write numbers with four digits. Further lines are indented to follow ``prefix``."""
    if isinstance(value, str):
        return value
    formatter: Any = {"all": lambda x: f"{x:.4g}"}
    return np.array2string(
        np.asarray(value), 96, separator=", ", prefix=prefix, formatter=formatter, threshold=150
    )


def assignment(name: str, value: ArrayLike) -> str:
    """Return ``name = value``."""
    value = value.item() if isinstance(value, np.ndarray) and value.size == 1 else value
    return f"{name} = {numbers(value, f'{name} = ')}"
