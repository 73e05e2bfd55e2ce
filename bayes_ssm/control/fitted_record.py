"""The record that a plant was fitted to, and whether it can identify a plant at all."""

import numpy as np
import pymc as pm
from pytensor.graph.traversal import ancestors

from bayes_ssm.core.graph import NUMPY, observed_values
from bayes_ssm.intake.closed_loop import warn_of_feedback
from bayes_ssm.likelihoods.arx.distribution import ARXRV
from bayes_ssm.likelihoods.gaussian.batch_distribution import BatchRV
from bayes_ssm.likelihoods.gaussian.dead_time import dead_times, logged_inputs
from bayes_ssm.likelihoods.gaussian.distribution import LinearGaussianRV


def warn_if_unexcited(model: pm.Model) -> None:
    """Warn if a record of the model was logged in a loop that nothing outside it moved."""
    for variable in model.observed_RVs if isinstance(model, pm.Model) else ():
        op = variable.owner.op
        if not (isinstance(op, ARXRV | BatchRV | LinearGaussianRV) and op.labels.input):
            continue
        names, y = op.labels.input, observed_values(model, variable)
        if isinstance(op, ARXRV):
            opens = np.isin(np.arange(len(y)), op.design.starts)
            warn_of_feedback(y, op.design.u, opens, names)
            continue
        _, drive, *rest = op.unpack(variable.owner.inputs)
        logged, delays = logged_inputs(drive), dead_times(variable)
        if not set(ancestors([logged])).isdisjoint(model.basic_RVs):
            continue  # these inputs are no data
        u = logged.data if hasattr(logged, "data") else logged.eval(mode=NUMPY)
        u = np.asarray(u, dtype=float)[..., max(delays) :, :]
        if isinstance(op, BatchRV):
            spans, time = rest[0].data, np.arange(u.shape[1])
            inside = (spans[:, :1] <= time) & (time < spans[:, 1:])
            y = y.reshape(*inside.shape, -1)
            warn_of_feedback(y[inside], u[inside], (time == spans[:, :1])[inside], names)
        elif len(u) == len(y):
            warn_of_feedback(y, u, None, names)
