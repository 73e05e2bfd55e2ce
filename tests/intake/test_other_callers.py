"""Functions outside the zoo follow the rows when intake sorts them or adds a gap."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

import bayes_ssm as bs
from bayes_ssm import models
from bayes_ssm.intake.batches import read_batch, read_batch_inputs

DATES = pd.date_range("2020-01", periods=8, freq="MS", name="time")
X = np.arange(1.0, 9)
Y = pd.Series(X**2, DATES)


def test_differences_keep_their_times():
    untidy, expected = Y.drop(DATES[3])[::-1], Y.mask(X == 4).diff()[1:]
    assert bs.arma.difference(untidy).equals(expected)
    assert bs.arma.difference(untidy.to_period("M")).equals(expected.to_period("M"))
    xr.testing.assert_equal(bs.arma.difference(untidy.to_xarray()), expected.to_xarray())


def test_a_regression_takes_any_index():
    found = bs.regression.least_squares(Y.set_axis([3, 1, 1, 9, 0, 2, 2, 7]), X)
    assert_array_equal(found.residual, bs.regression.least_squares(Y.to_numpy(), X).residual)


def test_exposure_moves_with_the_counts():
    with pm.Model() as model:
        system = bs.StateSpace(A=1, C=1, Q=1, R=0)
        bs.ExponentialFamily("y", system, "poisson", observed=Y[::-1], exposure=X[::-1])
    assert_array_equal(model["exposure"].get_value(), X)


def test_trials_that_are_summed_from_the_counts_stay_with_them():
    counts = pd.DataFrame({"a": X, "b": X**2}, DATES)
    model = models.dynamic_glm(counts[::-1], "multinomial")
    assert_array_equal(model["trials"].get_value(), X + X**2)


def test_a_variable_is_not_paired_with_sorted_rows():
    with pm.Model(), pytest.raises(ValueError, match="the variable inputs cannot follow"):
        bs.LinearGaussian("y", bs.StateSpace(1, 1, 1, 1, B=1), pm.Data("u", X), observed=Y[::-1])


def test_the_inputs_of_a_batch_move_with_its_rows():
    inputs = read_batch_inputs([X[::-1], X], "u", read_batch([Y[::-1], Y], "y"))
    assert_array_equal(inputs.padded()[..., 0], [X, X])
