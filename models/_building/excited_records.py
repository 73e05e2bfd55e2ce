"""Read the experiments on a plant, and refuse those that cannot show how it responds."""

import numpy as np

from bayes_ssm.aliases import Records
from bayes_ssm.intake.batches import Batch
from bayes_ssm.intake.excitation import diagnose_record, no_excitation_message
from bayes_ssm.intake.jitter import steadied

from .delayed_records import Experiments, read_experiments

_FEWEST_VALUES = 12


def read_plant_records(y: Records, u: Records, dt: float) -> tuple[Experiments, Batch]:
    """Return the experiments, and their inputs."""
    if not (isinstance(dt, int | float | np.number) and 0 < dt < np.inf):
        raise ValueError(f"dt must be a positive number, not {dt!r}")
    logged = read_experiments(*steadied(y, u), 0)
    if logged.u is None:
        raise ValueError("u is needed: a plant is a response to an input")
    outputs, inputs, opens = logged.arrays()
    for name, column in zip(logged.y.first.columns, outputs.T, strict=True):
        pieces = np.split(column, np.flatnonzero(opens)[1:])
        if any(np.isnan(piece).all() for piece in pieces):
            where = " in an experiment" if len(pieces) > 1 else ""
            raise ValueError(f"y has no value of {name!r}{where}")
        count = np.isfinite(column).sum()
        if count < _FEWEST_VALUES:
            raise ValueError(f"y has {count} value(s) of {name!r}, and needs {_FEWEST_VALUES}")
        if not any(np.nanmax(piece) > np.nanmin(piece) for piece in pieces):
            raise ValueError(f"y must vary, but {name!r} is constant")
    diagnosis = diagnose_record(outputs, inputs, opens)
    if diagnosis.unexcited:
        raise ValueError(no_excitation_message(diagnosis, logged.input_names))
    return logged, logged.u
