"""The record that a plant was fitted to, and whether it can identify a plant at all."""

import pymc as pm

from bayes_ssm.core.plants import PlantRV
from bayes_ssm.core.record import records_of
from bayes_ssm.intake.closed_loop import warn_of_feedback


def warn_if_unexcited(model: pm.Model) -> None:
    """Warn if a record of the model was logged in a loop that nothing outside it moved."""
    for record in records_of(model, PlantRV):
        op = record.owner.op
        if op.labels.input and (logged := op.logged(model, record)) is not None:
            warn_of_feedback(logged.y, logged.u, logged.opens, op.labels.input)
