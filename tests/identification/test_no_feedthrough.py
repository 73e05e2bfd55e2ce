"""D = 0: the conditioned prior, the Gibbs draw and the M-step, against dense Gaussian algebra."""

import numpy as np
import pymc as pm
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

from bayes_ssm.identification.free_system.sweeps import SweepProblem, SystemDraw, prior_square
from bayes_ssm.identification.mniw import declare_pair

# Two states, two outputs, an input and an offset.
N, BLOCK = 2, np.s_[2:, 2:3]
M = np.array([[0.5, 0.2, 1, 0], [-0.3, 0.4, 0, 0.2], [1, 0, 0, -0.5], [0.3, -1, 0, 0]])
COLUMN_ROOT = 0.2 * np.array([[1, 0, 0, 0], [0.3, 1, 0, 0], [0.8, -0.6, 1, 0], [0, 0.5, -0.9, 1]])
ELL, LAMBDA = 12.0, 7 * (0.3 * np.eye(4) + 0.7)
FREE = np.ones((4, 4), bool)
FREE[BLOCK] = False


def given_zero(noise_cov):
    """The covariance of the free entries of Γ, given Π and D = 0. Their mean stays that of M."""
    precision = np.linalg.inv(np.kron(noise_cov, COLUMN_ROOT @ COLUMN_ROOT.T))
    return np.linalg.inv(precision[np.ix_(FREE.ravel(), FREE.ravel())])


def test_the_prior_is_the_matrix_normal_given_that_d_is_zero():
    with pm.Model() as model:
        Gamma, Pi = declare_pair(M, COLUMN_ROOT, LAMBDA, ELL, zero_block=BLOCK)
    law = stats.multivariate_normal(M[FREE], given_zero(LAMBDA))
    Gamma = pm.do(model, {Pi: LAMBDA})[Gamma.name]
    draws = pm.draw(Gamma, 2000, random_seed=0, mode="FAST_COMPILE")
    assert (draws[:, ~FREE] == 0).all()
    white = np.linalg.solve(np.linalg.cholesky(law.cov), (draws[:, FREE] - law.mean).T)
    assert abs(white.mean(axis=1)).max() < 4.5 / np.sqrt(2000)
    assert abs(np.cov(white) - np.eye(14)).max() < 4.5 * np.sqrt(2 / 2000)

    def logp(value):
        return pm.logp(Gamma, value, warn_rvs=False).eval(mode="FAST_COMPILE")

    assert_allclose(logp(draws[0]), law.logpdf(draws[0, FREE]))
    assert logp(draws[0] + 0.1) == -np.inf


@pytest.mark.parametrize(("sweeps", "relaxation"), [(1, 0.0), (4, 0.9)])
def test_sweeps_between_fresh_records_leave_the_prior_in_place(sweeps, relaxation):
    rng, steps, rounds = np.random.default_rng(5), 4, 6000
    u, gaps = np.c_[rng.normal(1, 2, steps), np.ones(steps)], np.zeros((steps, 2), bool)
    gaps[1, 0] = True
    prior = prior_square(M, COLUMN_ROOT, LAMBDA)
    y = np.where(gaps, np.nan, 0)
    problem = SweepProblem.build(y, u, np.ones(N), np.eye(N), prior, ELL, strict_inputs=1)

    def features(free, root):
        first = np.r_[free, root[np.tri(4, dtype=bool)]]
        return np.r_[first, first**2, free[2] * free[8:]]

    direct = []
    for noise_cov in stats.invwishart(ELL, LAMBDA).rvs(rounds, random_state=rng):
        free = M[FREE] + np.linalg.cholesky(given_zero(noise_cov)) @ rng.normal(size=14)
        direct.append(features(free, np.linalg.cholesky(noise_cov)))

    current, chain = SystemDraw(M, np.eye(4)), []
    for _ in range(rounds):
        state = 1 + rng.normal(size=N)
        for t in range(steps):
            both = current.coefficients @ np.r_[state, u[t]] + current.noise_root @ rng.normal(
                size=4
            )
            state, problem.record.y[t] = both[:N], np.where(gaps[t], np.nan, both[N:])
        current = problem.sweep(current, sweeps, rng, relaxation)
        chain.append(features(current.coefficients[FREE], current.noise_root))
    assert (current.coefficients[BLOCK] == 0).all()
    batches = np.reshape(chain, (60, rounds // 60, -1)).mean(axis=1)
    error = np.sqrt(batches.var(axis=0, ddof=1) / 60 + np.var(direct, axis=0) / rounds)
    assert abs((batches.mean(axis=0) - np.mean(direct, axis=0)) / error).max() < 4.5


@settings(max_examples=25)
@given(
    seed=st.integers(0, 10**6),
    n=st.integers(1, 4),
    m=st.integers(1, 3),
    p=st.integers(1, 3),
    offset=st.integers(0, 1),
)
def test_the_m_step_solves_the_normal_equations_of_the_free_entries(seed, n, m, p, offset):
    rng, k = np.random.default_rng(seed), n + m + offset
    rows = rng.normal(size=(41, n + m + offset + p)) @ rng.normal(size=(k + p, k + p))
    states, u, y = rows[:, :n], rows[:-1, n:k], rows[:-1, k:]
    prior = np.zeros((k + n + p,) * 2)
    problem = SweepProblem.build(y, u, np.zeros(n), np.eye(n), prior, 0, strict_inputs=m)
    Gamma, root = problem.regress(states, y)

    regressors = np.c_[states[:-1], u]
    errors = np.c_[states[1:], y] - regressors @ Gamma.T
    expected = errors.T @ errors / (40 + len(prior) + 1)
    assert_allclose(root @ root.T, expected, atol=1e-9 * expected.max())
    score = np.linalg.solve(expected, errors.T @ regressors)
    largest, score[n:, n : n + m] = abs(score).max(), 0
    assert abs(score).max() < 1e-6 * largest and (Gamma[n:, n : n + m] == 0).all()
