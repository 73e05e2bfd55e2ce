"""The verbs. Each takes a model and the result of ``bs.sample`` or ``bs.empirical_bayes``.

``var_name`` picks the record in a model that has several, or one series of a batch. Results run
over (chain, draw), and are conditional on each draw's parameters.
"""

import pymc as pm
import xarray as xr

from bayes_ssm.aliases import Posterior, RandomSeed, Records
from bayes_ssm.core.draws import with_draws
from bayes_ssm.core.fit import Fit
from bayes_ssm.core.future import Future
from bayes_ssm.intake import read_count


def filter_states(
    model: pm.Model,
    idata: Posterior,
    *,
    covariances: bool = False,
    var_name: str | None = None,
    progressbar: bool = True,
) -> xr.Dataset:
    """Return ``state_mean`` and ``state_sd`` of x[t] given y up to and including time t.

    The sd is infinite while a state is still diffuse. ``covariances`` adds ``state_cov``.
    """
    fit = Fit.of(model, idata, var_name, progressbar)
    return fit.require_states(2, covariances).states(False, covariances)


def smooth_states(
    model: pm.Model,
    idata: Posterior,
    *,
    covariances: bool = False,
    var_name: str | None = None,
    progressbar: bool = True,
) -> xr.Dataset:
    """Return ``state_mean`` and ``state_sd`` of x[t] given the whole record.

    ``covariances`` adds ``state_cov``.
    """
    fit = Fit.of(model, idata, var_name, progressbar)
    return fit.require_states(2, covariances).states(True, covariances)


def sample_states(
    model: pm.Model,
    idata: Posterior,
    *,
    random_seed: RandomSeed = None,
    var_name: str | None = None,
    progressbar: bool = True,
) -> xr.DataArray:
    """Return a path of the states for each draw: together, a sample of their posterior."""
    return Fit.of(model, idata, var_name, progressbar).require_states(1).sample_states(random_seed)


def decompose(
    model: pm.Model, idata: Posterior, *, var_name: str | None = None, progressbar: bool = True
) -> xr.Dataset:
    """Return each named part's share of the output, given the whole record.

    ``component_mean`` and ``component_sd`` run over ``component``, where ``"offset"`` is D u plus
    the output offset. ``signal_mean`` and ``signal_sd`` describe their sum: y without its noise.

    For an exponential family these are on the scale of the link. ``response_mean`` and
    ``response_sd`` then describe E[y | signal]; ``rate_*`` the same for one trial or unit of
    exposure; and ``probability_*`` each ordinal ``category``.
    """
    return Fit.of(model, idata, var_name, progressbar).decompose()


def residuals(
    model: pm.Model, idata: Posterior, *, var_name: str | None = None, progressbar: bool = True
) -> xr.DataArray:
    """Return the one-step prediction errors, each divided by its sd.

    They are NaN where the value is missing or its prediction is diffuse. Several outputs are
    predicted in turn, each given the ones before it, so all residuals are uncorrelated.

    For an exponential family they are Pearson residuals: the mean and the sd are those of y[t]
    given earlier times, with the signal integrated out.
    """
    return Fit.of(model, idata, var_name, progressbar).residuals()


def forecast(
    model: pm.Model,
    idata: Posterior,
    steps: int | None = None,
    *,
    draws: int | None = None,
    random_seed: RandomSeed = None,
    var_name: str | None = None,
    progressbar: bool = True,
    **future: Records | None,
) -> xr.Dataset:
    """Return a future path ``y`` for each draw, with that draw's ``y_mean`` and ``y_sd``.

    Parameters
    ----------
    steps : int, optional
        The horizon; by default the length of the future data. The times continue the record's.
    draws : int, optional
        The number of paths, as one chain. The posterior's draws are thinned or repeated evenly. A
        point estimate needs this for its paths to give an interval.
    **future
        Future values of whatever the model takes over time: regressors ``X=``, inputs ``u=``,
        ``trials=``, ``exposure=``, or any ``pm.Data`` by its name. Columns match by name, and
        dated rows by date.
    """
    if draws is not None and "draws" in getattr(model, "named_vars", ()):  # the model's own data
        future, draws = future | {"draws": draws}, None
    if draws is not None:
        idata = with_draws(idata, read_count(draws, "draws"))
    fit = Fit.of(model, idata, var_name, progressbar)
    if steps is not None:
        numbers = 3 * read_count(steps, "steps") * len(fit.labels.output)
        fit.require_room(numbers, "forecast fewer steps, or ")
    return fit.forecast(Future(fit.labels.time, steps, future), random_seed)
