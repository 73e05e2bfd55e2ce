"""Fit one model to each of many separate series, in parallel."""

import logging
import os
from collections.abc import Callable, Hashable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from bayes_ssm.aliases import RandomSeed, Records
from bayes_ssm.core.estimation import METHODS
from bayes_ssm.core.graph import require_model
from bayes_ssm.intake import read_count
from bayes_ssm.intake.batches import by_name
from bayes_ssm.intake.long_tables import Columns
from bayes_ssm.runtime.interruption import keeping_draws
from bayes_ssm.runtime.parallel import usable_cores
from bayes_ssm.runtime.progress import progress
from bayes_ssm.runtime.results import CONVERGED, log, stamped
from bayes_ssm.runtime.turns import turn
from bayes_ssm.runtime.workers import on_cluster, on_processes

from .empirical_bayes import empirical_bayes
from .nuts import sample_nuts
from .sampling import checked, is_all_nuts, sample
from .store import Store, fingerprint, format_1_agrees, is_of_format_1, short_digest

_SAMPLE_OPTIONS = {"draws", "tune", "chains", "target_accept", "gibbs"}
_ESTIMATE_OPTIONS = {"starts", "smoother"}


class Fits(dict[Any, xr.DataTree]):
    """The result of each series that could be fitted, by name.

    ``errors`` has the reason for each of the others, and ``status`` a line for every series.
    """

    errors: dict[Any, str]
    status: pd.Series

    def __repr__(self) -> str:
        return f"{len(self)} fits and {len(self.errors)} errors\n{self.status}"


class _Task(NamedTuple):
    build: Callable[..., pm.Model]
    data: Any
    method: str
    options: dict[str, Any]
    seed: int
    seeded: bool
    stored: str | None  # the fingerprint of the result that is on disk already
    earlier: xr.DataTree | None  # that result, if its fingerprint alone cannot vouch for it


def fit_many(
    build: Callable[..., pm.Model],
    data: Records | Mapping[Hashable, object],
    method: str = "sample",
    *,
    columns: Columns | None = None,
    random_seed: RandomSeed = None,
    cores: int | None = None,
    client: Any = None,
    folder: str | os.PathLike[str] | None = None,
    progressbar: bool = True,
    **options: Any,
) -> Fits:
    """Fit a model to each series on its own. A process compiles once for each model structure.

    Parameters
    ----------
    build : function
        From one series to its model: ``models.local_level``, say, or a lambda.
    data : dict or list of series, a table with a column for each, or a long table
        A tuple, such as ``(y, u)``, is passed to ``build`` as several arguments.
    method : {"sample", "map", "likelihood", "em", "gcv"}
        As ``bs.sample``, or as ``bs.empirical_bayes`` with that method.
    columns : (id, time, value), optional
        The columns of a long table, if they are not plain from its contents. A list of columns may
        form the id. With a list for the value, ``build`` gets a table of those columns.
    random_seed
        A series' result depends on this and on its name, and not on where it runs.
    cores : int, optional
        The number of local processes; by default one a core. With 1, the work stays in this one.
    client : dask.distributed.Client, optional
        Run on its cluster instead.
    folder : path, optional
        Write each result there as it finishes. A later call reads those whose model, data, options
        and seed are unchanged, and fits the rest.
    **options
        ``draws``, ``tune``, ``chains``, ``target_accept`` or ``gibbs`` for sampling; else
        ``starts`` or ``smoother``.

    Returns
    -------
    dict
        A DataTree for each name. ``.errors`` says why any series is missing, and ``.status`` has
        each one's ``"converged"`` or trouble. After Ctrl-C it holds what has finished.
    """
    if not callable(build):
        raise TypeError(
            f"build must be a function that returns a model, not {type(build).__name__}"
        )
    if method not in ("sample", *METHODS):
        raise ValueError(f"method must be one of {['sample', *METHODS]}, not {method!r}")
    known = _SAMPLE_OPTIONS if method == "sample" else _ESTIMATE_OPTIONS
    if unknown := sorted(options.keys() - known):
        raise TypeError(f"method={method!r} takes the options {sorted(known)}, not {unknown}")
    if client is not None and not hasattr(client, "get_executor"):
        raise TypeError(f"client must be a dask.distributed.Client, not {type(client).__name__}")
    items = by_name(data, "data", columns)
    cores = read_count(cores or usable_cores(), "cores")
    root = int(np.random.default_rng(random_seed).integers(2**63))
    store = Store(folder)

    def tasks() -> Iterator[tuple[Any, _Task]]:
        for name, item in items.items():
            seed, stored = int(short_digest(root, str(name))[:15], 16), store.key(name)
            earlier, seeded = (
                store.read(name) if is_of_format_1(stored) else None,
                random_seed is not None,
            )
            yield name, _Task(build, item, method, options, seed, seeded, stored, earlier)

    if client is None:
        outcomes = on_processes(_fit, tasks(), min(cores, len(items)))
    else:
        outcomes = on_cluster(_fit, tasks(), client)
    found: dict[Any, Any] = {}
    with progress("Fitting the series", len(items), progressbar) as advance:
        try:
            for name, outcome in outcomes:
                if isinstance(outcome, xr.DataTree):
                    store.write(name, outcome)
                found[name] = store.read(name) if outcome is None else outcome
                advance()
        except KeyboardInterrupt:
            outcomes.close()
    return _report({name: found.get(name, KeyboardInterrupt("not fitted")) for name in items})


def _report(outcomes: Mapping[Any, Any]) -> Fits:
    fits = Fits({name: x for name, x in outcomes.items() if isinstance(x, xr.DataTree)})
    fits.errors = {
        name: x if isinstance(x, str) else f"{type(x).__name__}: {x}"
        for name, x in outcomes.items()
        if name not in fits
    }
    lines = [fits.errors.get(name) or fits[name].attrs["status"] for name in outcomes]
    fits.status = pd.Series(lines, pd.Index(list(outcomes), tupleize_cols=False), name="status")
    if fits.errors:
        name, reason = next(iter(fits.errors.items()))
        message = "%d of %d series were not fitted: see .errors. For %r: %s"
        log.warning(message, len(fits.errors), len(outcomes), name, reason)
    if earlier := sum(is_of_format_1(fit.attrs.get("fingerprint")) for fit in fits.values()):
        log.warning(
            "%d of %d fits were stored by version 0.1.0, whose key cannot vouch for every prior "
            "and option. They agree with the model as far as can be checked. If you have changed "
            "it since, use a new folder.",
            earlier,
            len(fits),
        )
    if noticed := [name for name, fit in fits.items() if "notices" in fit.attrs]:
        message = "%d of %d fits have attrs['notices'] on how their data were read. For %r: %s"
        log.warning(message, len(noticed), len(fits), noticed[0], fits[noticed[0]].attrs["notices"])
    if doubtful := sum(fit.attrs["status"] != CONVERGED for fit in fits.values()):
        log.warning("%d of %d fits may not have converged: see .status.", doubtful, len(fits))
    return fits


def _fit(task: _Task) -> xr.DataTree | str | None:
    """Return the result, or the reason why there is none, or None if the stored one holds."""
    with turn():
        level = log.level
        log.setLevel(logging.ERROR)  # a result's troubles are in its status
        try:
            return _fit_or_raise(task)
        except Exception as error:  # as text, since not every error survives pickling
            return f"{type(error).__name__}: {error}"
        finally:
            log.setLevel(level)


def _build(task: _Task) -> tuple[pm.Model, str]:
    """Return the model, and the warnings that building it logged, which a worker cannot show."""
    notices: dict[str, None] = {}

    def keep(record: logging.LogRecord) -> bool:
        notices[record.getMessage()] = None
        return False

    level = log.level
    log.setLevel(logging.WARNING)
    log.addFilter(keep)
    try:
        model = task.build(*task.data) if isinstance(task.data, tuple) else task.build(task.data)
    finally:
        log.removeFilter(keep)
        log.setLevel(level)
    return model, " ".join(notices)


def _fit_or_raise(task: _Task) -> xr.DataTree | None:
    model, notices = _build(task)
    require_model(model)
    options = task.options
    settings = task.method, sorted(options.items()), task.seeded and task.seed
    key = fingerprint(model, settings)
    if key == task.stored:
        return None
    if task.earlier is not None and format_1_agrees(model, settings, task.earlier):
        return None
    if task.method != "sample":
        fit = empirical_bayes(
            model, task.method, random_seed=task.seed, progressbar=False, **options
        )
    elif is_all_nuts(model):
        options = {"chains": 4} | options
        fit = keeping_draws(
            sample_nuts, False, model=model, random_seed=task.seed, cores=1, **options
        )
        fit = fit if "interrupted" in fit.attrs else checked(model, fit, quiet=True)
    else:
        python = {"mode": "FAST_COMPILE"}  # the work is in the kernels, so compile nothing else
        fit = sample(
            model, random_seed=task.seed, cores=1, quiet=True, compile_kwargs=python, **options
        )
    if "interrupted" in fit.attrs:  # part of a fit must not be stored as the whole
        raise KeyboardInterrupt
    fit.attrs["fingerprint"] = key
    if notices:
        fit.attrs["notices"] = notices
    return stamped(fit)
