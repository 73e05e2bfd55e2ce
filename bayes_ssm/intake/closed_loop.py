"""Tell the user what a record that was logged under feedback cannot show."""

import os
import warnings
from collections.abc import Collection, Sequence
from pathlib import Path

from bayes_ssm.kernels.arrays import Array, Mask

from .excitation import diagnose_record, no_excitation_message

# A warning points at the first line outside these folders, which is the user's call. The zoo lies
# beside the package in a checkout, and inside it once installed.
_PACKAGE = Path(__file__).parents[1]
_OURS = f"{_PACKAGE}{os.sep}", f"{_PACKAGE.parent / 'models'}{os.sep}"


def warn_of_feedback(
    y: Array,
    u: Array,
    opens: Mask | None,
    input_names: Sequence[object],
    direct: Collection[int] = (),
    remedy: str = "",
) -> None:
    """Warn if nothing outside the loop moves an input, or if a direct term can copy the controller.

    ``direct`` holds the positions of the inputs whose u[t] the model lets act on y[t], and
    ``remedy`` is the argument that stops that.
    """
    diagnosis = diagnose_record(y, u, opens)
    confounded = [repr(input_names[j]) for j in diagnosis.fed_back if j in direct]
    if diagnosis.unexcited:
        message = no_excitation_message(diagnosis, input_names)
    elif confounded:
        message = (
            f"The record shows feedback: the input {', '.join(confounded)} reacts to the outputs, "
            "as in closed loop. A free direct term D from u[t] to y[t] then fits the controller in "
            f"place of the plant, which biases every response and margin. Give {remedy}."
        )
    else:
        return
    warnings.warn(message, UserWarning, skip_file_prefixes=_OURS)
