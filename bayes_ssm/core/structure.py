"""What gives a model's parameters their meaning, kept with a fit so that no other model takes it.

A structure holds nothing that follows from the data, the priors or the user's names. Its keys and
values are stored in results, so they must keep their form; only the keys that both sides have are
compared, which lets later versions add more.
"""

import json
import re
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.graph import Variable
from pytensor.graph.basic import Constant

from bayes_ssm.likelihoods.arx.distribution import ARXRV
from bayes_ssm.likelihoods.box_jenkins.distribution import BoxJenkinsRV
from bayes_ssm.likelihoods.exponential.distribution import ExponentialFamilyRV
from bayes_ssm.likelihoods.gaussian.batch_distribution import BatchRV
from bayes_ssm.likelihoods.gaussian.dead_time import dead_times
from bayes_ssm.likelihoods.gaussian.distribution import LinearGaussianRV
from bayes_ssm.likelihoods.gaussian.lag_response import lag_node
from bayes_ssm.likelihoods.markov.distribution import HiddenMarkovRV

ATTRIBUTE = "bayes_ssm_structure"

_GAUSSIAN = "gaussian (identity link)"
_WAVE = re.compile(r"seasonal.*_cos_\d+")


def _of_record(record: Variable) -> dict[str, Any]:
    op, inputs = record.owner.op, record.owner.inputs
    if isinstance(op, HiddenMarkovRV):
        return {"family": f"hidden Markov ({', '.join(op.emission.names)})"}
    if isinstance(op, BoxJenkinsRV):
        return {"family": "Box-Jenkins"}
    if isinstance(op, ARXRV):
        design = op.design
        return {"family": "ARX", "(na, nb, delay)": [design.na, design.nb, design.delay]}
    if isinstance(op, ExponentialFamilyRV):
        family, system = f"{op.family.name} ({op.family.link} link)", op.unpack(inputs).system
    elif isinstance(op, LinearGaussianRV | BatchRV):
        family, system = _GAUSSIAN, op.unpack(inputs)[0]
    else:
        return {}
    states, feedback = op.labels.state, getattr(op, "feedback", None)
    found = {
        "family": family,
        "number of states": len(states),
        "list of lagged responses": list(feedback.lags) if feedback else [],
    }
    if (node := lag_node(record)) is not None:
        found["(lags, integrators)"] = list(node.op.constants)
    if op.labels.input:
        delays = dead_times(record)
        found["delay"] = list(delays) if any(delays) else 0
    if op.labels.components:
        found["number of seasonal waves"] = sum(bool(_WAVE.search(str(x))) for x in states)
        # This tells apart seasons of different periods that are cut to as many waves.
        if isinstance(system.A, Constant) and system.A.data.size == len(states) ** 2:
            trace = np.trace(system.A.data, axis1=-2, axis2=-1).item()
            found["trace of A"] = round(trace, 6)
    return found


def _of_model(model: pm.Model) -> dict[str, dict[str, Any]]:
    return {record.name: _of_record(record) for record in model.observed_RVs}


def with_structure(model: pm.Model, idata: xr.DataTree) -> xr.DataTree:
    """Note the model's structure in the ``attrs`` of a fit's posterior, and return the fit."""
    if "posterior" in idata.children:
        idata["posterior"].attrs[ATTRIBUTE] = json.dumps(_of_model(model))
    return idata


def require_structure(model: pm.Model, posterior: xr.Dataset) -> None:
    """Refuse draws that were fitted to another structure. Draws that note none pass."""
    fitted = json.loads(posterior.attrs.get(ATTRIBUTE, "{}"))
    for name, ours in _of_model(model).items():
        for key, theirs in fitted.get(name, {}).items():
            if ours.get(key, theirs) != theirs:
                raise ValueError(
                    f"idata is the result of another model: for {name}, the {key} is {theirs} "
                    f"there and {ours[key]} here. To use its draws anyway, first "
                    f"del idata.posterior.attrs[{ATTRIBUTE!r}]"
                )
