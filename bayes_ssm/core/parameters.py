"""A model's free variables as one unconstrained vector, and functions of it."""

from collections.abc import Callable, Sequence

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import xarray as xr
from arviz_base import from_dict
from pymc.backends.arviz import coords_and_dims_for_inferencedata, find_constants, find_observations
from pymc.initial_point import make_initial_point_expression
from pymc.pytensorf import compile as compile_graph
from pymc.pytensorf import rewrite_pregrad
from pytensor.graph import Variable, graph_replace, vectorize_graph

from bayes_ssm.intake.matrices import shape_of
from bayes_ssm.kernels.arrays import Array
from bayes_ssm.runtime.templates import Template
from bayes_ssm.runtime.turns import turn

from .conditioning import replaced_constants
from .graph import NUMPY
from .structure import with_structure

type Objective = Callable[[Array], tuple[float, Array]]


class Parameters:
    """The vector holds each variable on the scale that NUTS would use."""

    def __init__(self, model: pm.Model) -> None:
        if not getattr(model, "observed_RVs", None):
            raise ValueError("model must be a pm.Model with an observed variable")
        if model.discrete_value_vars:
            names = [variable.name for variable in model.discrete_value_vars]
            raise ValueError(f"model has discrete variables, which cannot be optimised: {names}")
        self.model = model
        values = self._initial_values()
        self.start = np.concatenate([np.empty(0), *(np.ravel(value) for value in values)])
        self.vector = pt.dvector("parameters")
        self.names: list[str] = []  # the variable that each entry belongs to
        self._pieces: dict[Variable, Variable] = {}
        for rv, value in zip(model.free_RVs, values, strict=True):
            piece = self.vector[len(self.names) : len(self.names) + np.size(value)]
            variable = model.rvs_to_values[rv]
            piece = piece[0] if np.ndim(value) == 0 else piece.reshape(np.shape(value))
            self._pieces[variable] = variable.type.filter_variable(piece.astype(variable.dtype))
            self.names += [rv.name] * np.size(value)
        transforms = {rv.name: model.rvs_to_transforms[rv] for rv in model.free_RVs}
        self.transformed = np.array([transforms[name] is not None for name in self.names], bool)

    def _initial_values(self) -> list[Array]:
        model = self.model
        values = make_initial_point_expression(
            free_rvs=model.free_RVs,
            rvs_to_transforms=model.rvs_to_transforms,
            initval_strategies=model.rvs_to_initial_values,
            jitter_rvs=set(),
            return_transformed=True,
        )
        return compile_graph([], values, random_seed=0, mode=NUMPY)()

    def _of_vector(self, outputs: Sequence[Variable]) -> list[Variable]:
        replaced = self._pieces | replaced_constants(self.model)
        return graph_replace(list(outputs), replaced, strict=False)

    def function(self, outputs: Sequence[Variable]) -> Callable[[Array], list[Array]]:
        """Return variables of the model as a function of the vector, without compiling."""
        values = self._of_vector(self.model.replace_rvs_by_values(list(outputs)))
        return compile_graph([self.vector], values, mode=NUMPY, on_unused_input="ignore")

    def template(self, logp: Variable) -> Template:
        """Return a log-density of the model as a function of the vector and of the data."""
        shapes = [shape_of(self.model.rvs_to_values[rv]) for rv in self.model.observed_RVs]
        lengths = {shape[0] for shape in shapes if shape}
        return Template([self.vector], self._of_vector([logp]), lengths)

    def result(self, vectors: Array) -> xr.DataTree:
        """Return the model's variables at vectors (chain, draw, entry), and its data."""
        model, variables = self.model, self.model.unobserved_RVs
        flat = pt.dmatrix()
        outputs = self._of_vector(model.replace_rvs_by_values(variables))
        batched = vectorize_graph(outputs, {self.vector: flat}) if outputs else []
        evaluate = compile_graph([flat], batched, mode=NUMPY, on_unused_input="ignore")
        leading, posterior = vectors.shape[:2], {}
        values = evaluate(vectors.reshape(leading[0] * leading[1], vectors.shape[2]))
        for variable, value in zip(variables, values, strict=True):
            shape = value.shape[value.ndim - variable.ndim :]
            value = np.broadcast_to(value, (leading[0] * leading[1], *shape))
            posterior[variable.name] = value.reshape(*leading, *shape).copy()
        coords, dims = coords_and_dims_for_inferencedata(model)
        groups = {"posterior": posterior, "observed_data": find_observations(model)}
        if constants := find_constants(model):
            groups["constant_data"] = constants
        result = from_dict(groups, coords=coords, dims=dims)
        counts = {"chain": np.arange(leading[0]), "draw": np.arange(leading[1])}
        result["posterior"] = result["posterior"].to_dataset().assign_coords(counts)
        return with_structure(model, result)

    def objective(self, with_prior: bool) -> Objective:
        """Return the log-likelihood or the log-posterior, with its gradient, as compiled code.

        The posterior has no Jacobian term, so its mode is that of the variables as declared.
        """
        model = self.model

        template = self.template(model.logp(jacobian=False) if with_prior else model.observedlogp)

        def build() -> Callable[..., list[Array]]:
            vector, data = pt.dvector(), [kind() for kind in template.types]
            logp = rewrite_pregrad(template.apply([vector], data)[0])
            gradient = pytensor.grad(logp, vector, disconnected_inputs="ignore")
            options = {"on_unused_input": "ignore", "trust_input": True}
            return compile_graph([vector, *data], [logp, gradient], **options)

        compiled = template.compiled(("objective", str(pytensor.config.mode)), build)

        def evaluate(vector: Array) -> tuple[float, Array]:
            with turn(), np.errstate(all="ignore"):
                value, gradient = compiled(np.ascontiguousarray(vector, float), *template.values)
                if np.isfinite(value) and np.isfinite(gradient).all():
                    return float(value), gradient.copy()
            return -np.inf, np.zeros_like(vector)

        return evaluate

    def pack(self, values: dict[str, Array]) -> Array:
        """Return the vector for these values of the free variables."""
        given = {rv: pt.constant(values[rv.name]) for rv in self.model.free_RVs}
        pieces = []
        for rv, value in given.items():
            transform = self.model.rvs_to_transforms[rv]
            pieces.append(
                value if transform is None else transform.forward(value, *rv.owner.inputs)
            )
        given = {rv: rv.type.filter_variable(value) for rv, value in given.items()}
        pieces = compile_graph([], graph_replace(pieces, given, strict=False), mode=NUMPY)()
        return np.concatenate([np.ravel(piece) for piece in pieces])
