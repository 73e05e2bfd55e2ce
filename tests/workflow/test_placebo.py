"""Where nothing happened, the interval of an impact covers zero at its stated rate.

``pytest -m slow -s tests/workflow/test_placebo.py`` prints the table of docs/impact.md.
"""

from functools import partial

import numpy as np
import pymc as pm
import pytensor
import pytest
from scipy import stats
from shrunk import shrunk, with_controls

import bayes_ssm as bs
from bayes_ssm import models

LEVELS = (0.5, 0.8, 0.95)
SAMPLING = {"method": "sample", "chains": 2, "tune": 300, "draws": 500}
HORIZON = 12


def covered(build, records, paths=None, **options):
    """Say for each (y, X) and level whether the interval of the last rows' effect holds zero."""
    before = [tuple(None if x is None else x[:-HORIZON] for x in record) for record in records]
    fits = bs.fit_many(build, before, random_seed=1, cores=1, progressbar=False, **options)
    assert not fits.errors
    print(f"\n{fits.status.str.contains('divergent').sum()} of {len(fits)} fits had a divergence")
    rows = []
    for i, (y, X) in enumerate(records):
        later = {"y": y[-HORIZON:], "X": None if X is None else X[-HORIZON:]}
        result = bs.impact(build(*before[i]), fits[i], **later, draws=paths, random_seed=i)
        ends = bs.summary(result, LEVELS).loc["cumulative_effect"].to_numpy()[1:-1]
        rows.append(((ends[:3] <= 0) & (ends[:2:-1] >= 0))[::-1])
    return np.array(rows)


def assert_rates(name, hits, alternative="two-sided"):
    counts = hits.sum(axis=0)
    print(f"\n{name}: {len(hits)} placebos, of which {counts} cover zero at {LEVELS}")
    for count, level in zip(counts, LEVELS, strict=True):
        assert stats.binomtest(count, len(hits), level, alternative).pvalue > 0.001


def simulated(count, rows, controls):
    return [with_controls(np.random.default_rng(i), rows + HORIZON, controls) for i in range(count)]


def with_level(y, X, **options):
    return models.structural(y, X=X, **options)


def test_simulated_series_with_known_variances():
    build = partial(with_level, priors={"sigma_obs": 0.7, "sigma_level": 0.1})
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        assert_rates("known", covered(build, simulated(30, 30, 2), 200, method="map"))


@pytest.mark.slow
def test_series_whose_variances_come_from_the_priors():
    """Here alone must the rates be exact, since the posterior is then calibrated."""
    records = []
    for rng in map(np.random.default_rng, range(100)):
        X = with_controls(rng, 60 + HORIZON, 2)[1]
        noise, steps = abs(rng.normal(0, [[1], [0.3]])) * rng.normal(size=(2, len(X)))
        records.append((X @ [1, 0.6] + steps.cumsum() + noise, X))
    priors = {"sigma_obs": pm.HalfNormal.dist(1), "sigma_level": pm.HalfNormal.dist(0.3)}
    assert_rates(
        "from the priors", covered(partial(with_level, priors=priors), records, **SAMPLING)
    )


@pytest.mark.slow
def test_the_default_priors_are_cautious_about_a_level_that_hardly_moves():
    """The record cannot rule out a faster drift, which those priors allow."""
    assert_rates("two controls", covered(with_level, simulated(100, 60, 2), **SAMPLING), "less")


@pytest.mark.slow
def test_simulated_series_with_twenty_shrunken_controls():
    assert_rates("twenty controls", covered(shrunk, simulated(30, 30, 20), **SAMPLING))


@pytest.mark.slow
def test_each_year_of_road_casualties_before_the_law():
    roads = np.log(bs.datasets.seatbelts()[:"1983-01"].drop(columns="law"))
    records = [
        (roads[name][:stop], roads[["kms", "PetrolPrice"]][:stop])
        for name in ("drivers", "front", "rear")
        for stop in range(len(roads), 60, -HORIZON)
    ]
    assert_rates("roads", covered(partial(with_level, seasonal=12), records, **SAMPLING))
