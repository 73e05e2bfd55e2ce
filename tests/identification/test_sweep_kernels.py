"""The square-root kernels against one dense Gaussian and the textbook MNIW formulas."""

from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import linalg, stats

from bayes_ssm.identification.free_system.sweeps import SweepProblem, SystemDraw, prior_square
from bayes_ssm.kernels.free_system.square_root import complete_record
from bayes_ssm.kernels.free_system.square_root_em import improve


def random_case(seed, n, m, p, steps, gaps, first_rank=None):
    rng = np.random.default_rng(seed)
    coefficients = rng.normal(size=(n + p, n + m))
    coefficients[:n, :n] *= 0.8 / abs(linalg.eigvals(coefficients[:n, :n])).max()
    noise = rng.normal(size=(n + p, n + p + 2))
    y = rng.normal(size=(steps, p))
    y[rng.random(y.shape) < gaps] = np.nan
    first = rng.normal(size=(n, n if first_rank is None else first_rank))
    prior = np.zeros((2 * n + m + p,) * 2)
    u = rng.normal(size=(steps, m))
    problem = SweepProblem.build(y, u, rng.normal(size=n), first @ first.T, prior, 0)
    return problem, SystemDraw(coefficients, np.linalg.cholesky(noise @ noise.T))


def dense_posterior(record, parameters):
    """Mean and covariance of every (x[t], u[t], x[t+1], y[t]), and the log-likelihood."""
    (steps, p), n = record.y.shape, len(record.first_mean)
    sources = n + steps * (n + p)
    # Each quantity is a row of loadings on the noise sources, with its mean in the last column.
    state = np.c_[record.first_root, np.zeros((n, sources - n)), record.first_mean]
    rows = []
    for t, u in enumerate(record.u):
        regressors = np.r_[state, np.c_[np.zeros((len(u), sources)), u]]
        response = parameters.coefficients @ regressors
        response[:, n + t * (n + p) : n + (t + 1) * (n + p)] += parameters.noise_root
        rows.append(np.r_[regressors, response])
        state = response[:n]
    rows = np.array(rows)
    seen = ~np.isnan(record.y)
    outputs, every = rows[:, -p:][seen], rows.reshape(-1, sources + 1)
    H, error = outputs[:, :-1], record.y[seen] - outputs[:, -1]
    gain = np.linalg.solve(H @ H.T, H).T
    mean = every[:, -1] + every[:, :-1] @ gain @ error
    cov = every[:, :-1] @ (np.eye(sources) - gain @ H) @ every[:, :-1].T
    log_likelihood = stats.multivariate_normal(cov=H @ H.T).logpdf(error) if seen.any() else 0.0
    return mean, cov, log_likelihood


def completed(problem, parameters, normals):
    log_likelihood = complete_record(*parameters, problem.record, problem.work, normals)
    return problem.work.stack[:, : len(problem.record.y)].T.flatten(), log_likelihood


def assert_draws_are_exact(problem, parameters, dense=None):
    mean, cov, log_likelihood = dense or dense_posterior(problem.record, parameters)
    centre, value = completed(problem, parameters, np.zeros(problem.state_normals))
    # A draw is affine in its normals, so unit vectors give its covariance with no Monte Carlo.
    root = np.array([completed(problem, parameters, e)[0] for e in np.eye(problem.state_normals)])
    assert_allclose(value, log_likelihood, rtol=1e-9, atol=1e-9)
    assert_allclose(centre, mean, atol=1e-9 * abs(mean).max())
    assert_allclose((root - centre).T @ (root - centre), cov, atol=1e-9 * abs(cov).max())


@settings(max_examples=40)
@given(
    seed=st.integers(0, 10**6),
    n=st.integers(1, 4),
    m=st.integers(0, 2),
    p=st.integers(1, 3),
    steps=st.integers(1, 9),
    gaps=st.sampled_from([0.0, 0.3, 0.8]),
    first_rank=st.sampled_from([None, 0, 1]),
)
def test_state_draws_match_dense_conditioning(seed, n, m, p, steps, gaps, first_rank):
    assert_draws_are_exact(*random_case(seed, n, m, p, steps, gaps, first_rank))


@pytest.mark.parametrize(("n", "p"), [(7, 2), (7, 3), (15, 4)])
def test_rows_that_fill_a_pair_of_vectors_or_spill_over(n, p):
    assert_draws_are_exact(*random_case(n + p, n, 2, p, 8, 0.3))
    assert_em_step_is_exact(*random_case(n + p, n, 2, p, 30, 0.3))


def case_with_steady_stretches():
    problem, parameters = random_case(1, 2, 1, 2, 200, 0.0)
    y = problem.record.y.copy()
    y[60:62] = y[100:170, 0] = y[170:175, 1] = np.nan
    return SweepProblem(problem.record._replace(y=y), problem.prior, 0), parameters


def test_the_steady_state_is_exact_and_returns_after_gaps():
    problem, parameters = case_with_steady_stretches()
    assert_draws_are_exact(problem, parameters)
    slot = problem.work.slot
    assert slot[58] == slot[59] < slot[98] == slot[99] < slot[168] == slot[169] < slot[170]


@pytest.mark.parametrize(
    "case",
    [
        random_case(2, 3, 2, 2, 30, 0.3),
        random_case(3, 1, 0, 1, 90, 0.0),
        case_with_steady_stretches(),
    ],
)
def test_an_em_step_matches_dense_expectations(case):
    assert_em_step_is_exact(*case)


def assert_em_step_is_exact(problem, parameters, dense=None):
    (d, k), steps = parameters.coefficients.shape, len(problem.record.y)
    mean, cov, _ = dense or dense_posterior(problem.record, parameters)
    moments = (cov + np.outer(mean, mean)).reshape(steps, k + d, steps, k + d)
    sums = np.einsum("titj->ij", moments)
    expected = np.linalg.solve(sums[:k, :k], sums[:k, k:]).T

    coefficients, root = parameters.copy()
    zeros = np.zeros(problem.state_normals)
    improve(coefficients, root, problem.record, problem.work, problem.prior, float(steps), zeros)
    assert_allclose(coefficients, expected, atol=1e-9)
    assert_allclose(root @ root.T, (sums[k:, k:] - expected @ sums[:k, k:]) / steps, atol=1e-9)


def test_experiments_are_independent_given_the_parameters():
    problem, parameters = random_case(6, 2, 1, 2, 90, 0.02)
    edges = [0, 1, 60, 90]
    opens = np.isin(np.arange(90), edges)
    joined = SweepProblem(problem.record._replace(opens=opens), problem.prior, 0)
    parts = [dense_posterior(problem.window(*x).record, parameters) for x in pairwise(edges)]
    means, covs, values = zip(*parts, strict=True)
    dense = np.concatenate(means), linalg.block_diag(*covs), sum(values)
    assert_draws_are_exact(joined, parameters, dense)
    assert_em_step_is_exact(joined, parameters, dense)


def test_parameter_draws_have_the_mniw_moments():
    # With no states a sweep is the MNIW draw of a regression, and sweeps are independent.
    rng = np.random.default_rng(4)
    steps, d, k, ell, draws = 12, 3, 2, 4.0, 20_000
    u, y, M = rng.normal(size=(steps, k)), rng.normal(size=(steps, d)), rng.normal(size=(d, k))
    V, Lambda = (stats.wishart(size + 1, np.eye(size)).rvs(random_state=rng) for size in (k, d))
    prior = prior_square(M, np.linalg.cholesky(np.linalg.inv(V)), Lambda)
    problem = SweepProblem.build(y, u, np.zeros(0), np.zeros((0, 0)), prior, ell)
    sample = [problem.sweep(SystemDraw(M, np.eye(d)), 1, rng) for _ in range(draws)]
    coefficients = np.array([draw.coefficients.ravel() for draw in sample])
    noise = np.array([draw.noise_root @ draw.noise_root.T for draw in sample])

    Sigma, Psi = u.T @ u + V, y.T @ u + M @ V
    mean = Psi @ np.linalg.inv(Sigma)
    law = stats.invwishart(steps + ell, Lambda + y.T @ y + M @ V @ M.T - mean @ Psi.T)
    centred = coefficients - mean.ravel()
    for values, expected in [
        (coefficients, mean.ravel()),
        (centred[:, :, None] * centred[:, None], np.kron(law.mean(), np.linalg.inv(Sigma))),
        (noise, law.mean()),
        ((noise - law.mean()) ** 2, law.var()),
    ]:
        assert (abs(values.mean(0) - expected) < 4.5 * values.std(0) / np.sqrt(draws)).all()


@pytest.mark.parametrize(("sweeps", "relaxation"), [(1, 0.0), (4, 0.9)])
def test_geweke_joint_distribution(sweeps, relaxation):
    """Alternating a sweep with fresh data must leave the prior in place (Geweke 2004)."""
    rng = np.random.default_rng(5)
    steps, n, d, ell, rounds = 4, 2, 4, 12.0, 20_000
    M = np.array([[0.5, 0.2, 1.0], [-0.3, 0.4, 0.0], [1.0, 0.0, 0.2], [0.3, -1.0, 0.0]])
    Lambda = (ell - d - 1) * (0.3 * np.eye(d) + 0.7)  # S is far from zero
    column_root = 0.2 * np.array([[1.0, 0, 0], [0.3, 1, 0], [0, -0.4, 1]])
    u, gaps = rng.normal(size=(steps, 1)), np.zeros((steps, 2), dtype=bool)
    gaps[1, 0] = gaps[2] = True
    prior = prior_square(M, column_root, Lambda)
    problem = SweepProblem.build(np.where(gaps, np.nan, 0), u, np.ones(n), np.eye(n), prior, ell)

    def features(coefficients, root):
        first = np.r_[coefficients.ravel(), root[np.tril_indices(d)]]
        return np.r_[first, first**2]

    roots = np.linalg.cholesky(stats.invwishart(ell, Lambda).rvs(rounds, random_state=rng))
    matrices = M + roots @ rng.normal(size=(rounds, d, 3)) @ column_root.T
    direct = np.array([features(*pair) for pair in zip(matrices, roots, strict=True)])

    current, chain = SystemDraw(matrices[0], roots[0]), []
    for _ in range(rounds):
        state = 1 + rng.normal(size=n)
        for t, noise in enumerate(rng.normal(size=(steps, d)) @ current.noise_root.T):
            response = current.coefficients @ np.append(state, u[t]) + noise
            state, problem.record.y[t] = response[:n], np.where(gaps[t], np.nan, response[n:])
        current = problem.sweep(current, sweeps, rng, relaxation)
        chain.append(features(*current))
    batches = np.reshape(chain, (100, rounds // 100, -1)).mean(1)
    error = np.sqrt(batches.var(0, ddof=1) / 100 + direct.var(0) / rounds)
    assert abs((batches.mean(0) - direct.mean(0)) / error).max() < 4.5
