"""The Op of one hidden Markov record, whose parameters are constant in time."""

from collections.abc import Sequence

import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pymc.logprob.abstract import _logprob
from pymc.pytensorf import normalize_rng_param
from pytensor.graph import Variable
from pytensor.raise_op import CheckAndRaise

from bayes_ssm.core.estimation import Estimation
from bayes_ssm.core.labels import Labels
from bayes_ssm.core.record import RecordRV

from .emissions import Emission
from .estimators import baum_welch
from .op import MarkovLogDensity, SimulateChain

INVALID_CHAIN = (
    "the chain is not valid for some draw: transition's rows and initial must be probabilities "
    "that sum to 1, and without initial every state must be able to reach every other"
)


class HiddenMarkovRV(RecordRV):
    """Its inputs are the generator, transition, initial, the emission's parameters and the record.

    An empty ``initial`` stands for the stationary distribution.
    """

    name = "hidden_markov"
    _print_name = ("HiddenMarkov", "\\operatorname{HiddenMarkov}")
    __props__ = (*RecordRV.__props__, "emission")
    emission: Emission

    def unpack(self, inputs: Sequence[Variable]) -> list[Variable]:
        """Return the kernels' transition, initial and theta from a node's inputs."""
        return [*inputs[1:3], self.emission.theta(inputs[3:-1], len(self.labels.state))]

    def checked(self, inputs: Sequence[Variable]) -> list[Variable]:
        """Do as `unpack`, with the shapes checked: ``pm.set_data`` can change them."""
        return of_size(len(self.labels.state), *self.unpack(inputs))

    @classmethod
    def rv_op(
        cls, emission: Emission, values: Sequence[Variable], record: Variable, *, labels: Labels
    ) -> Variable:
        inputs = [normalize_rng_param(None), *values, record]
        inner = [variable.type() for variable in inputs]
        rng, uniforms = pt.random.uniform(size=inner[-1].shape, rng=inner[0], return_next_rng=True)
        n = len(labels.state)
        transition, initial, theta = of_size(n, inner[1], inner[2], emission.theta(inner[3:-1], n))
        path = SimulateChain()(transition, initial, uniforms)
        path = CheckAndRaise(ValueError, INVALID_CHAIN)(path, (path >= 0).all())
        rng, y = emission.symbolic_draw(theta[:, path], rng)
        y = pt.specify_shape(y.astype("float64"), record.type.shape)
        return cls(inner, [rng, y], labels=labels, emission=emission)(*inputs)

    def structure(self, record: Variable) -> dict[str, object]:
        return {"family": f"hidden Markov ({', '.join(self.emission.names)})"}

    def default_equations(self, model: pm.Model, record: Variable) -> list[str]:
        _, _, initial, *_ = record.owner.inputs
        return [chain_equations(record.name, self.emission, initial.type.shape == (0,))]

    def estimate(self, record: Variable, request: Estimation) -> xr.DataTree | None:
        if request.method != "em":
            return None
        request.require_one_record()
        with request.progress() as advance:
            optimum = baum_welch(request.parameters, request.starts, request.rng, advance)
        return request.result(optimum)


@_logprob.register(HiddenMarkovRV)
def _logp(
    op: HiddenMarkovRV, values: Sequence[Variable], *inputs: Variable, **_: object
) -> Variable:
    y = pt.as_tensor(values[0]).astype("float64")
    if y.ndim != 1:
        raise ValueError(f"the value must have 1 dimension, not {y.ndim}")
    return MarkovLogDensity(op.emission.kind)(*op.checked(inputs), y)[0][0]


def of_size(n: int, transition: Variable, initial: Variable, theta: Variable) -> list[Variable]:
    """Return the three, checked to be for n states."""
    initial = initial if initial.type.shape == (0,) else pt.specify_shape(initial, n)
    return [pt.specify_shape(transition, (n, n)), initial, pt.specify_shape(theta, (None, n))]


def chain_equations(name: str, emission: Emission, stationary: bool) -> str:
    """Return the model as ``bs.describe`` shows it."""
    first = "the stationary distribution" if stationary else "Categorical(initial)"
    return (
        f"s[0] ~ {first}\ns[t+1] ~ Categorical(transition[s[t]])\n{name}[t] ~ {emission.equation}"
    )


def impossible(name: str, emission: Emission) -> ValueError:
    """Return the error for a draw under which the record has no density."""
    return ValueError(
        f"{name} is impossible under some draw: no path of states emits it, "
        f"or {' or '.join(emission.names)} is out of range"
    )
