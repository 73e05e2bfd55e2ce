"""Tune a PI or PID controller on some draws of a plant, and check it on the others."""

from typing import TYPE_CHECKING, Literal, NamedTuple

import numpy as np
import pymc as pm

from bayes_ssm.aliases import Posterior
from bayes_ssm.kernels.arrays import Indices, Mask
from bayes_ssm.runtime.progress import progress

from .channel import Channel, channel_factors, channel_matrices
from .controllers import real_number, sampled_pid
from .factors import Factors
from .fixed import fixed_controller
from .nyquist_curves import Limits
from .pid_search import PIDSearch, Trial
from .plant import read_plant
from .realisation import Matrices
from .stability import stack_margins

if TYPE_CHECKING:
    from .tuned import TunedController

# What each try adds: standard errors to the share, and a fraction to the margins.
_CAUTION = ((0, 0.002), (1, 0.004), (2, 0.008), (3, 0.02), (4, 0.05), (6, 0.12), (9, 0.3))


class _Demands(NamedTuple):
    """The user's arguments, checked."""

    phase_margin: float
    sensitivity_peak: float
    probability: float
    max_gain: float

    def limits(self, lead: float, more_share: float, more_margin: float) -> Limits:
        """Return limits for the search, somewhat stricter than was asked."""
        lag = min(np.radians(self.phase_margin) * (1 + more_margin), np.pi)
        distance = 1 / (1 + (self.sensitivity_peak - 1) / (1 + 2 * more_margin))
        share = min(self.probability + more_share, 1.0)
        return Limits(float(lag), float(max(lag, lead)), distance, share, self.max_gain)


def tune(
    model: pm.Model,
    idata: Posterior,
    kind: Literal["pi", "pid"] = "pi",
    phase_margin: float = 45,
    sensitivity_peak: float = 2,
    probability: float = 0.95,
    *,
    max_gain: float = np.inf,
    input: Channel = None,
    output: Channel = None,
) -> "TunedController":
    """Find the PI or PID controller that rejects a load best and probably keeps its margins.

    It minimises the integrated absolute error after a step in the load at the plant's input. The
    search sees at most half of the draws, and the others check the result.

    Parameters
    ----------
    model, idata
        A model with a time-invariant linear system that has an input, and its draws.
    kind : {"pi", "pid"}
        The actions of the controller, whose form is that of `pid`.
    phase_margin, sensitivity_peak : float
        The least phase margin in degrees, and the largest peak, as `margins` gives them.
    probability : float
        The least share of draws in which the loop must be stable and meet both.
    max_gain : float
        A limit on the size of kp, for when noise or the actuator's range would not bear the gain
        that the margins allow.
    input, output : name or position, optional
        The channel to close, if the plant has several. The others stay open.

    Returns
    -------
    control.TransferFunction
        In discrete time at the plant's ``dt``. Its attributes ``kp``, ``ti`` and ``td`` are the
        settings, ``share`` is the share of held-out draws that meet the margins, and ``held_out``
        marks those draws.

    Raises
    ------
    ValueError
        If no controller is found that meets the margins in enough draws.
    """
    from .tuned import TunedController

    if not isinstance(kind, str) or kind.lower() not in ("pi", "pid"):
        raise ValueError(f'`kind` must be "pi" or "pid"; got {kind!r}')
    demands = _read_demands(phase_margin, sensitivity_peak, probability, max_gain)
    plant = read_plant(model, idata)
    plants = channel_matrices(plant, input, output)
    factors, searched = channel_factors(plants), _searched_draws(*plant.A.shape[:2])
    held_out = ~np.isin(np.arange(plant.size), searched)
    with progress("Tuning", None) as advance:
        search = PIDSearch(
            plants.take(searched), factors.take(searched), kind.lower() == "pid", advance
        )
        found, share = _first_to_pass(search, plants, factors, held_out, demands)
    marks = plant.label({"held_out": ((), held_out)})["held_out"]
    dt = plant.dt
    return TunedController(found.kp, found.ti * dt, found.td * dt, dt, share, marks)


def _read_demands(phase_margin: float, peak: float, probability: float, gain: float) -> _Demands:
    demands = _Demands(
        real_number(phase_margin, "phase_margin"),
        real_number(peak, "sensitivity_peak"),
        real_number(probability, "probability"),
        real_number(gain, "max_gain"),
    )
    if not 0 <= demands.phase_margin < 180:
        raise ValueError(f"`phase_margin` must be from 0 to below 180 degrees; got {phase_margin}")
    if not 1 < demands.sensitivity_peak < np.inf:
        raise ValueError(
            f"`sensitivity_peak` must be a finite factor above 1, usually 1.2 to 2; got {peak}"
        )
    if not 0 < demands.probability <= 1:
        raise ValueError(f"`probability` must be above 0 and at most 1; got {probability}")
    if demands.max_gain <= 0:
        raise ValueError(f"`max_gain` limits the size of kp, so it must be positive; got {gain}")
    return demands


def _searched_draws(size: int, states: int) -> Indices:
    """Choose every other run of draws, since a chain's neighbours are alike, and shuffle them."""
    run = int(np.clip(size // 40, 1, 50))
    rows = np.flatnonzero(np.arange(size) // run % 2 == 0)
    most = np.clip(25_000 // max(states, 1), 250, 1000)  # a long dead time makes long curves
    return np.random.default_rng(0).permutation(rows)[:most]


def _first_to_pass(
    search: PIDSearch, plants: Matrices, factors: Factors, held_out: Mask, demands: _Demands
) -> tuple[Trial, float]:
    """Try ever more cautious controllers until one passes; return it and its held-out share."""
    asked, lead = demands.probability, np.pi / 2
    standard_error = np.sqrt(asked * (1 - asked) / np.sum(~held_out))
    found, nearest = None, None
    for errors, more_margin in _CAUTION:
        limits = demands.limits(lead, errors * standard_error, more_margin)
        latest = search.best(limits) if found is None else search.near(found, limits)
        if found is not None and latest.error == np.inf:  # some draws allow no controller at all
            latest = search.near(found, limits._replace(share=asked))
        if latest.error == np.inf:
            break
        found = latest
        if abs(found.kp) >= search.boundless_gain / 10:
            raise ValueError(
                "the margins set no limit on the gain, since this plant passes its input straight "
                "to its output: give `max_gain`, or fit a model without feedthrough"
            )
        meets, leads = _check(found, plants, factors, demands)
        share = meets[held_out].mean() if held_out.any() else np.nan
        if meets.mean() >= asked and (np.isnan(share) or share >= asked):
            return found, share
        nearest = max(nearest or 0.0, np.fmin(share, meets.mean()))
        if (meets | leads).mean() >= asked > meets.mean() and lead < np.pi:
            found, lead = None, np.pi  # start again, with no crossover above the real axis
    raise ValueError(_refusal(search, demands, latest.share, nearest))


def _check(
    found: Trial, plants: Matrices, factors: Factors, demands: _Demands
) -> tuple[Mask, Mask]:
    """Say which draws meet the margins exactly, and which fail only by a negative phase margin."""
    fixed = fixed_controller(sampled_pid(found.kp, found.ti, found.td, 1.0), 1.0)
    margins = stack_margins(factors.times(fixed.factors), plants, fixed.matrices, 1.0)
    _, phase = margins["phase_margin"]
    _, peak = margins["sensitivity_peak"]
    damped = peak <= demands.sensitivity_peak  # never so for an unstable loop
    return damped & (phase >= demands.phase_margin), damped & (phase <= -demands.phase_margin)


def _refusal(search: PIDSearch, demands: _Demands, searched: float, checked: float | None) -> str:
    reached = f"The most that any reached was {searched:.1%}"
    if checked is not None:
        reached = f"Some did so in the search, but reached at most {checked:.1%} in the check"
    ways = "Ask for less, or record more data if the draws disagree about the plant"
    if not search.derivative:
        ways = f'Try "pid". {ways}'
    return (
        f"no {'PID' if search.derivative else 'PI'} controller was found that is stable with "
        f"`phase_margin` ≥ {demands.phase_margin:g}° and `sensitivity_peak` ≤ "
        f"{demands.sensitivity_peak:g} in a share `probability` = {demands.probability:g} of the "
        f"draws. {reached}. {ways}"
    )
