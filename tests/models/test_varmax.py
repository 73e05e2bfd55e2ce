import numpy as np
import pandas as pd
import pymc as pm
import pytest
from statsmodels.tsa.statespace.varmax import VARMAX

import bayes_ssm as bs
from bayes_ssm.core.graph import NUMPY
from bayes_ssm.models import varmax

pytestmark = pytest.mark.filterwarnings("ignore:Estimation of VARMA")


def simulated(steps=80):
    rng, y = np.random.default_rng(1), np.zeros((steps, 2))
    for t in range(1, steps):
        y[t] = [[0.6, 0.3], [-0.2, 0.4]] @ y[t - 1] + [[1, 0], [0.5, 1]] @ rng.normal(size=2)
    y[5, 0] = y[11] = y[30, 1] = np.nan
    return pd.DataFrame(y, columns=["sales", "price"])


def peer_parameters(ar, ma, cov):
    rows = [np.hstack(list(matrices)).ravel() for matrices in (ar, ma) if len(matrices)]
    return np.concatenate([*rows, np.linalg.cholesky(cov)[np.tril_indices(len(cov))]])


@pytest.mark.parametrize(("p", "q"), [(1, 0), (0, 1), (3, 1), (1, 2)])
def test_likelihood_matches_statsmodels_with_gaps(p, q):
    rng, y = np.random.default_rng(2), simulated()
    X, beta = rng.normal(size=(80, 3)), rng.normal(size=(2, 3))
    ar, ma = rng.uniform(-0.2, 0.2, (p, 2, 2)), rng.uniform(-0.4, 0.4, (q, 2, 2))
    fixed = {"sigma": [1, 2], "correlation": [[1, 0.3], [0.3, 1]], "intercept": [1, -1]}
    fixed |= {"beta": beta} | {name: x for name, x in {"ar": ar, "ma": ma}.items() if len(x)}
    ours = varmax(y, (p, q), X, priors=fixed).observedlogp.eval(mode=NUMPY)
    peer = VARMAX(y - [1, -1] - X @ beta.T, order=(p, q), trend="n")
    assert ours == pytest.approx(peer.loglike(peer_parameters(ar, ma, [[1, 0.6], [0.6, 4]])))


def test_estimate_matches_statsmodels():
    y = simulated()
    fit = bs.empirical_bayes(varmax(y, (1, 0)), "likelihood", progressbar=False)
    peer = VARMAX(y, order=(1, 0)).fit(disp=False, maxiter=500)
    assert fit.attrs["status"] == "converged"
    assert fit.attrs["log_likelihood"] == pytest.approx(peer.llf, abs=1e-4)
    ar = fit["posterior"]["ar"]
    assert ar.dims[2:] == ("ar_lag", "output", "output_aux")
    assert list(ar.output_aux) == ["sales", "price"]
    np.testing.assert_allclose(ar[0, 0], peer.coefficient_matrices_var, atol=1e-3)


def test_default_prior_is_stationary_invertible_and_lkj():
    model = varmax(np.random.default_rng(3).normal(size=(20, 3)) * [1, 10, 0.1], (3, 2))
    names = ("ar", "ma", "correlation")
    ar, ma, correlation = pm.draw([model[x] for x in names], 300, random_seed=1, mode=NUMPY)
    for draws in (ar, -ma):
        shift = np.eye(3 * draws.shape[1])[:-3]
        radii = [abs(np.linalg.eigvals(np.vstack([np.hstack(x), shift]))).max() for x in draws]
        assert 0.99 < max(radii) < 1
    np.testing.assert_allclose(np.diagonal(correlation, axis1=1, axis2=2), 1)
    squares = correlation[:, *np.tril_indices(3, -1)] ** 2  # LKJ(2) in 3 dimensions: mean 1/6
    assert (abs(squares.mean(0) - 1 / 6) < 4 * squares.std(0) / np.sqrt(300)).all()


def test_units_do_not_change_the_posterior():
    y, X = simulated(), np.random.default_rng(4).normal(size=80)
    values = []
    for unit in (np.ones(2), np.array([1e3, 1e-2])):
        model = varmax((y + unit) * unit, (2, 1), (X + unit[0]) * unit[1])
        rng = np.random.default_rng(5)
        shapes = model.eval_rv_shapes()
        point = {x: rng.normal(0, 0.5, shapes[x.name]) for x in model.value_vars}
        point[model.rvs_to_values[model["sigma"]]] += np.log(unit)
        values.append(model.logp().eval(point, mode=NUMPY) + y.count() @ np.log(unit))
    assert values[0] == pytest.approx(values[1], rel=1e-8)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"order": (1, 0, 0)}, r"order must be \(p, q\)"),
        ({"y": simulated().assign(price=1.0)}, "'price' is constant"),
        ({"priors": {"ar": np.eye(2)}}, "not stationary"),
        ({"priors": {"correlation": [[1, 2], [2, 1]]}}, "correlation matrix"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(ValueError, match=message):
        varmax(**{"y": simulated()} | arguments)
