"""A linear system with every matrix free: its records, its prior and its variables."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import Variable

from bayes_ssm.aliases import Records
from bayes_ssm.identification import innovation_form
from bayes_ssm.identification.mniw import MNIW, declare_pair
from bayes_ssm.identification.setup import Setup, scale_record, set_up
from bayes_ssm.intake import Series, read_order
from bayes_ssm.intake.closed_loop import warn_of_feedback
from bayes_ssm.kernels.arrays import Array
from bayes_ssm.system.statespace import StateSpace

from .delayed_records import Delay, read_experiments


class FreeSystem:
    """The experiments on a system whose matrices are all unknown, and the prior that suits them.

    The arguments are those of `linear_system`. Here ``stable`` only keeps the samplers' start
    stable: the model must add the constraint itself.

    Attributes
    ----------
    order : int
    inputs : tuple of str
        Their names.
    delays : tuple of int
        The dead time of each input, in samples.
    coords : dict
        The coordinates that the model needs.
    """

    def __init__(
        self,
        y: Records,
        u: Records | None,
        order: int | None,
        form: str = "full",
        *,
        prior: MNIW | None = None,
        stable: bool = False,
        offset: bool = True,
        delay: Delay = 0,
        feedthrough: bool = True,
    ) -> None:
        order = read_order(order, "order")
        if form not in ("full", "innovation"):
            raise ValueError(f"form must be 'full' or 'innovation', not {form!r}")
        if form != "full" and prior is not None:
            raise ValueError("prior is for form='full'; give the innovation form a pm.Potential")
        if prior is not None and not isinstance(prior, MNIW):
            raise TypeError(f"prior must be a bayes_ssm.MNIW, not {type(prior).__name__}")
        if not isinstance(feedthrough, bool | np.bool_):
            raise TypeError(f"feedthrough must be True or False, not {feedthrough!r}")
        self._form, self._prior, self._stable, self._offset = form, prior, stable, offset
        self._logged = logged = read_experiments(y, u, delay)
        self.order, self.inputs, self.delays = order, logged.input_names, logged.delays
        aligned = logged.aligned()
        outputs = aligned.y.joined()
        _check_record(outputs, order, offset, logged.longest_delay)
        self._y, self._u, opens = aligned.arrays()
        scaled = scale_record(self._y, self._u, order, offset, opens)
        self._scaled = scaled._replace(feedthrough=bool(feedthrough) or not self.inputs)
        direct = [j for j, samples in enumerate(self.delays) if feedthrough and samples == 0]
        warn_of_feedback(*logged.arrays(), self.inputs, direct, "feedthrough=False")

        responses = [f"x{i}[t+1]" for i in range(order)] + [f"{x}[t]" for x in outputs.columns]
        self.coords = {
            "state": range(order),
            "state_aux": range(order),
            "output": outputs.columns,
            "response": responses,
            "response_aux": responses,
        }
        if self.inputs:
            self.coords["input"] = self.inputs

    def declare(self) -> tuple[dict[str, Variable], Variable, Array]:
        """Add ``coefficients``, ``noise_cov`` and, in the innovation form, ``K`` to the model.

        Returns
        -------
        blocks : dict
            By keyword of ``bs.StateSpace``: A and C, with inputs B and D, and any offsets.
        noise_cov : variable
            The covariance of the state noise and the output noise together.
        first_cov : array
            The covariance of the first state, whose mean is zero.
        """
        n, scaled, offset, stable = self.order, self._scaled, self._offset, self._stable
        if self._form == "full":
            setup = set_up(self._y, self._u, scaled, n, self._prior, offset, stable)
            parts, Pi = _declare_full(setup, self.inputs, offset, scaled.feedthrough)
            first_cov = setup.first_cov
        else:
            parts, Pi, first_cov = innovation_form.declare(scaled, n, offset, stable)
            Pi = pm.Deterministic("noise_cov", Pi, dims=("response", "response_aux"))
        names = "A", "B", "C", "D", "state_offset", "output_offset"
        blocks = {name: pt.as_tensor(part) for name, part in zip(names, parts, strict=True)}
        if not self.inputs:
            del blocks["B"], blocks["D"]
        if not offset:
            del blocks["state_offset"], blocks["output_offset"]
        return blocks, Pi, first_cov

    def observe(
        self, name: str, system: StateSpace, dt: float, equations: str, *, as_declared: bool = False
    ) -> Variable:
        """Add the experiments to the current model, as the outputs of this system.

        ``as_declared`` promises that the system holds just what `declare` returned. With one
        output, the innovation form then has a faster likelihood, wrong for any other system.
        """
        is_armax = as_declared and self._form == "innovation" and self._y.shape[1] == 1
        return self._logged.observe(name, system, dt, equations, is_armax)


def _check_record(outputs: Series, order: int, offset: bool, delay: int) -> None:
    if len(outputs.values) < 2 * order + 2:
        rows = f"{len(outputs.values)} rows" + (f" after a delay of {delay}" if delay else "")
        raise ValueError(f"y has {rows}, and order {order} needs at least {2 * order + 2}")
    for name, column in zip(outputs.columns, outputs.values.T, strict=True):
        seen = column[~np.isnan(column)]
        if len(seen) < 2 or (np.ptp(seen) == 0 and (offset or seen[0] == 0)):
            raise ValueError(f"y must vary, but its column {name!r} is constant or missing")


def _declare_full(
    setup: Setup, inputs: tuple[str, ...], offset: bool, feedthrough: bool
) -> tuple[list[Variable], Variable]:
    """Add Γ and Π to the model, and return the blocks of Γ, and Π."""
    n, m = len(setup.first_cov), len(inputs)
    start, start_root = setup.start
    regressors = [f"x{i}[t]" for i in range(n)] + [f"{name}[t]" for name in inputs]
    if offset:
        regressors.append("1")
    pm.modelcontext(None).add_coord("regressor", regressors)
    Gamma, Pi = declare_pair(
        setup.M,
        setup.column_root,
        setup.Lambda,
        setup.ell,
        dims=(("response", "regressor"), ("response", "response_aux")),
        start=(start, start_root @ start_root.T),
        zero_block=None if feedthrough else np.s_[n:, n : n + m],
    )
    blocks = [Gamma[:n, :n], Gamma[:n, n : n + m], Gamma[n:, :n], Gamma[n:, n : n + m]]
    return [*blocks, Gamma[:n, -1], Gamma[n:, -1]], Pi
