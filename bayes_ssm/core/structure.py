"""What gives a model's parameters their meaning, kept with a fit so that no other model takes it.

A structure holds nothing that follows from the data, the priors or the user's names. Its keys and
values are stored in results, so they must keep their form; only the keys that both sides have are
compared, which lets later versions add more.
"""

import json

import pymc as pm
import xarray as xr

from .format_1 import advice, parameters_in
from .graph import named_parents
from .record import records_of

ATTRIBUTE = "bayes_ssm_structure"
# Beside the structure, a record that states its equations notes the parameters in them.
_PARAMETERS = "parameters"


def with_structure(model: pm.Model, idata: xr.DataTree) -> xr.DataTree:
    """Note the model's structure in the ``attrs`` of a fit's posterior, and return the fit."""
    if "posterior" in idata.children:
        notes = {}
        for record in records_of(model):
            notes[record.name] = note = record.owner.op.structure(record)
            if record.owner.op.equations:
                note[_PARAMETERS] = [x.name for x in named_parents(model, record)]
        idata["posterior"].attrs[ATTRIBUTE] = json.dumps(notes)
    return idata


def require_structure(model: pm.Model, posterior: xr.Dataset) -> None:
    """Refuse draws that were fitted to another structure. Draws that note none pass."""
    notes = json.loads(posterior.attrs.get(ATTRIBUTE, "{}"))
    for record in records_of(model):
        name, ours = record.name, record.owner.op.structure(record)
        for key, theirs in notes.get(name, {}).items():
            if ours.get(key, theirs) != theirs:
                raise ValueError(
                    f"idata is the result of another model: for {name}, the {key} is {theirs} "
                    f"there and {ours[key]} here.{advice(record.owner.op.equations, posterior)} "
                    "To use its draws anyway, first "
                    f"del idata.posterior.attrs[{ATTRIBUTE!r}]"
                )
        if record.owner.op.equations:
            _require_parameters(model, posterior, notes.get(name, {}).get(_PARAMETERS))


def _require_parameters(model: pm.Model, posterior: xr.Dataset, noted: list[str] | None) -> None:
    """Refuse draws of a part that the model lacks. Other variables may be the user's additions."""
    fitted = parameters_in(posterior) if noted is None else noted
    if extra := [name for name in fitted if name in posterior and name not in model.named_vars]:
        raise ValueError(
            f"idata has draws of {extra}, which the model lacks: is it the result of another "
            "model? If you added them yourself, give them other names"
        )
