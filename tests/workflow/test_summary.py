"""Tables of forecasts and margins, against closed forms."""

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats

import bayes_ssm as bs
from bayes_ssm import models

POINT = xr.Dataset(coords={"chain": [0], "draw": [0]})


def test_the_nile_has_its_interval_from_a_point_estimate():
    model = models.local_level(bs.datasets.nile())
    fit = bs.empirical_bayes(model, "likelihood")
    table = bs.summary(bs.forecast(model, fit, 2), [0.5, 0.9])
    assert list(table) == ["mean", "sd", "median", "5%", "25%", "75%", "95%"]
    # Durbin and Koopman (2012): the last level is 798.4 with a variance of 4032.
    sd = np.sqrt(4032 + 1469.1 + 15099)
    assert_allclose(
        table.iloc[0, 2:], stats.norm(798.4, sd).ppf([0.5, 0.05, 0.25, 0.75, 0.95]), atol=0.2
    )
    paths = bs.forecast(model, fit, 1, draws=2000, random_seed=1).y
    assert paths.shape == (1, 2000, 1) and abs(paths.std() / sd - 1) < 4 / 4000**0.5


def test_counts_have_the_quantiles_of_their_paths():
    with pm.Model() as model:
        bs.HiddenMarkov("y", [[1.0]], rate=2.0, observed=[1, 2, 3])
    with pytest.raises(ValueError, match="draws=1000"):
        bs.summary(bs.forecast(model, POINT, 1))
    table = bs.summary(bs.forecast(model, POINT, 1, draws=2000, random_seed=1), 0.8)
    assert_allclose(table.iloc[0], [2, 2**0.5, *stats.poisson(2).ppf([0.5, 0.1, 0.9])])


def test_draws_are_taken_evenly_from_all_chains():
    with pm.Model() as model:
        system = bs.StateSpace(A=0, C=1, Q=1, R=0, output_offset=pm.Normal("m"))
        bs.LinearGaussian("y", system, observed=[0.0, 1.0])
    idata = xr.Dataset({"m": (("chain", "draw"), np.arange(8.0).reshape(2, 4))})
    assert bs.forecast(model, idata, 1, draws=4).y_mean.values.ravel().tolist() == [0, 2, 4, 6]


def test_each_series_has_its_own_rows():
    with pm.Model() as model:
        level = bs.StateSpace(A=1, C=1, Q=1, R=0)
        bs.LinearGaussian("y", level, observed={"a": [1.0, 2, 3], "b": [5.0, 6]})
    table = bs.summary(bs.forecast(model, POINT, 1))
    assert table["median"].to_dict() == {("a", 3): 3, ("b", 2): 6}


def test_margins():
    with pm.Model() as model:  # k / (z - 1) has the gain margin 2 / k
        system = bs.StateSpace(A=1, B=pm.Normal("k"), C=1, Q=1, R=1)
        bs.LinearGaussian("y", system, inputs=[1, -1, 0, 2], observed=[0.0, 1, 3, 2])
    idata = xr.Dataset({"k": (("chain", "draw"), [[0.5, 0.8, 1, 1.6, 4]])})
    table = bs.summary(bs.control.margins(model, idata, 1), 0.9)
    assert_allclose(table.loc["gain_margin"], [2, 0.5, 4, 0.2])
    assert table.loc["sensitivity_peak", "95%"] == np.inf
    with pytest.raises(TypeError, match=r"use az\.summary"):
        bs.summary(idata)
