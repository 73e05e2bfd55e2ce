"""A request for a point estimate, as each family's estimators receive it, and their answer."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pymc as pm
import xarray as xr

from bayes_ssm.aliases import RandomSeed
from bayes_ssm.kernels.arrays import Array, Mask
from bayes_ssm.runtime.progress import progress
from bayes_ssm.runtime.results import stamped

from .parameters import Parameters
from .record import records_of

METHODS = ("map", "likelihood", "em", "gcv")
SMOOTHERS = ("iterated", "one-pass")


class Optimum(NamedTuple):
    """The best vector found. ``at_limit`` marks entries at the end of their range."""

    vector: Array
    value: float
    status: str
    at_limit: Mask


@dataclass
class Estimation:
    """The arguments of `bs.empirical_bayes`."""

    model: pm.Model
    method: str
    smoother: str
    starts: int = 1
    random_seed: RandomSeed = 0
    progressbar: bool = True

    def __post_init__(self) -> None:
        if self.method not in METHODS:
            raise ValueError(f"method must be one of {list(METHODS)}, not {self.method!r}")
        if self.smoother not in SMOOTHERS:
            raise ValueError(f"smoother must be one of {list(SMOOTHERS)}, not {self.smoother!r}")
        if (self.method, self.smoother) == ("map", "one-pass"):
            raise ValueError('smoother="one-pass" serves the methods "likelihood", "em" and "gcv"')
        self.rng = np.random.default_rng(self.random_seed)

    @cached_property
    def parameters(self) -> Parameters:
        """The model's free variables as one vector."""
        return Parameters(self.model)

    @property
    def needs_smoothers(self) -> bool:
        """Whether only a record that has a choice of smoothers can serve the request."""
        return self.method == "gcv" or self.smoother != "iterated"

    def require_smoothers(self) -> None:
        """Refuse a model whose records have no such choice."""
        if not any(record.owner.op.has_smoothers for record in records_of(self.model)):
            raise ValueError(
                f"{self.method} with the {self.smoother} smoother needs a "
                "bs.ExponentialFamily model"
            )

    def require_one_record(self) -> None:
        """Refuse a model with other observations, which EM would leave out."""
        if len(self.model.observed_RVs) > 1:
            raise ValueError('EM needs a model with one observed variable: use method="likelihood"')

    def progress(self, total: int | None = None) -> AbstractContextManager[Callable[[], None]]:
        """Show the progress of the search."""
        return progress(f"Estimating by {self.method}", total, self.progressbar)

    def result(self, optimum: Optimum) -> xr.DataTree:
        """Return an optimum as a posterior of one draw."""
        parameters = self.parameters
        [log_likelihood] = parameters.function([parameters.model.observedlogp])(optimum.vector)
        result = parameters.result(optimum.vector[None, None])
        at_limit = dict.fromkeys(np.array(parameters.names)[optimum.at_limit])
        result.attrs.update(
            log_likelihood=float(log_likelihood),
            method=self.method,
            status=optimum.status,
            at_limit=", ".join(at_limit),
        )
        return stamped(result)
