"""Each move of the dynamic linear model's Gibbs sampler keeps the joint distribution (Geweke 2004).

Parameters and a record are drawn from the model, and the parameters are moved given the record. Any
function of the two must keep its mean. The pairs are independent, so the standard errors are exact.
"""

from functools import cache

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import bayes_ssm as bs
from bayes_ssm.identification.variances import coefficient_moves, noise_moves, trade_offs
from bayes_ssm.identification.variances.sampler import VarianceSampler
from bayes_ssm.identification.variances.univariate import draw_log_gig
from bayes_ssm.kernels.gaussian.draws import simulate
from bayes_ssm.kernels.gaussian.noises import whiten

STEPS = 6


def scales():
    """A shared sd, a variance of rank one and a precision that varies, with a Potential."""
    y = np.zeros(STEPS)
    y[2] = np.nan
    with pm.Model() as model:
        sd = pm.HalfNormal("sd", 1.0)
        variance = pm.InverseGamma("variance", 3, 2)
        precision = pm.Gamma("precision", 3, 2, shape=2)
        pm.Potential("tie", -((sd - variance) ** 2))
        parts = bs.components.cycle(5, 0.8, sd) + bs.components.arma([0.7], [0.5], variance**0.5)
        system = parts.system()
        R = np.linspace(0.5, 2, STEPS) / precision[np.arange(STEPS) // 4]
        system = bs.StateSpace(system.A, system.C, system.Q, R, diffuse=False)
        bs.LinearGaussian("y", system, observed=y)
    return model


def matrices():
    """A covariance across a state and two outputs with ragged gaps, and every kind of normal."""
    y = np.zeros((STEPS, 2))
    y[1, 0] = y[3, 1] = y[4] = np.nan
    with pm.Model() as model:
        V = bs.InverseWishart("V", 6, [[3, 1, 0], [1, 2, -1], [0, -1, 4]])
        sd = pm.HalfNormal("sd", 1.0)
        rowcov, colcov = np.array([[0.2, 0.1], [0.1, 0.2]]), np.array([[1, -0.3], [-0.3, 0.5]])
        A = pm.MatrixNormal("A", np.full((2, 2), 0.2), rowcov=rowcov, colcov=colcov)
        drift = pm.Normal("drift", A[0, 0], sd, shape=2)
        offset = pm.MvNormal("offset", [1.0, 0.0], [[1, 0.5], [0.5, 2]])
        pm.Potential("tie", -0.3 * (offset[0] - V[0, 0]) ** 2)
        rows, units = np.array([3, 1, 2]), np.array([1.0, 2.0, 0.5])
        noise = pt.zeros((4, 4))[rows[:, None], rows].set(units[:, None] * V * units)
        noise = noise[0, 0].set(sd**2)
        system = bs.StateSpace(
            A=A,
            C=[[1, 0.5], [0, 1]],
            Q=noise[:2, :2],
            S=noise[:2, 2:],
            R=noise[2:, 2:],
            state_offset=drift,
            output_offset=offset,
            diffuse=False,
        )
        bs.LinearGaussian("y", system, observed=y)
    return model


@cache
def joint_draws(build, count):
    """Return a sampler, and pairs of a point and a record. A Potential or unstable A thins them."""
    model, rng = build(), np.random.default_rng(1)
    options = {"sweeps": 1, "moves": True, "point": model.initial_point(), "compile_kwargs": {}}
    sampler = VarianceSampler(model, model.free_RVs, **options)
    transforms = [model.rvs_to_transforms[x] for x in model.free_RVs]
    values = [
        x if transform is None else transform.forward(x, *x.owner.inputs)
        for x, transform in zip(model.free_RVs, transforms, strict=True)
    ]
    draw = pm.compile([], [model["tie"], *values], random_seed=2, mode="FAST_COMPILE")
    names, pairs = [x.name for x in model.value_vars], []
    while len(pairs) < count:
        tie, *drawn = draw()
        at = sampler.model.start(dict(zip(names, drawn, strict=True)))
        if tie > -rng.exponential() and at.first_moments is not None:
            normals = rng.standard_normal((STEPS + 1, at.noise_cov.shape[1]))
            y, _ = simulate(*at.system[:11], at.u, at.y[:0], *at.system[11:], normals)
            pairs.append((at.point, np.where(np.isnan(at.y), np.nan, y)))
    return sampler, pairs


def each_block(move):
    def moved(sampler, at, rng):
        for block in sampler.blocks:
            states = at.draw_states(rng)
            at = move(block, at, states[0], at.noise(states), rng)
        return at

    return moved


def trade_off(sampler, at, rng):
    size = sum(block.size for block in sampler.blocks)
    return trade_offs.along_axes(sampler.blocks, at, 0.3 * rng.normal(size=(3, size)), rng)


NOISE_MOVES = {
    "centred": each_block(lambda *given: noise_moves.centred(*given)[0]),
    "non-centred": each_block(noise_moves.non_centred),
    "marginal": each_block(
        lambda b, at, _, __, rng: noise_moves.marginal(b, at, range(b.size), rng)
    ),
    "trade-off": trade_off,
}
MOVES = NOISE_MOVES | {
    "regression": lambda s, at, rng: coefficient_moves.given_states(
        s.regression, at, at.draw_states(rng), rng
    )[0],
    "offsets": lambda s, at, rng: coefficient_moves.without_states(s.offsets, at, rng)[0],
    "coefficients": lambda s, at, rng: coefficient_moves.marginal(s.regression, at, rng),
    "sweep": lambda s, at, rng: s.model.at(s.advance(at.point, rng)[0]),
}


def features(at):
    entries = np.concatenate([value.ravel() for value in at.point.values()])
    return np.array([*entries, *abs(entries), at.log_likelihood, at.log_prior()])


@pytest.mark.parametrize(
    ("count", "repeats"), [(500, 1), pytest.param(2000, 3, marks=pytest.mark.slow)]
)
@pytest.mark.parametrize(
    ("build", "move"),
    [*((scales, x) for x in (*NOISE_MOVES, "sweep")), *((matrices, x) for x in MOVES)],
)
def test_a_move_keeps_the_joint_distribution(build, move, count, repeats):
    (sampler, pairs), rng = joint_draws(build, count), np.random.default_rng(3)
    changes = []
    for point, y in pairs:
        sampler.model._fixed["y"] = y
        at = start = sampler.model.start(point)
        for _ in range(repeats):
            at = MOVES[move](sampler, at, rng)
        changes.append(features(at) - features(start))
    changes = np.array(changes)
    assert (abs(changes[:, -2]) > 1e-6).mean() > 0.8
    errors = changes.std(axis=0) / np.sqrt(count)
    np.testing.assert_array_less(abs(changes.mean(axis=0)), 4.2 * errors + 1e-12)


@pytest.mark.parametrize("build", [scales, matrices])
def test_the_non_centred_form_rebuilds_the_noise_and_keeps_its_standardised_size(build):
    (sampler, pairs), rng = joint_draws(build, 500), np.random.default_rng(4)
    point, sampler.model._fixed["y"] = pairs[0]
    at = sampler.model.start(point)
    noise = at.noise(at.draw_states(rng))
    for block in sampler.blocks:
        shapes, sizes = block.shapes(at, noise, rng), []
        for there in (block.moved(at, rng.normal(size=block.size)), at):
            own = np.tensordot(block.root_entries(block.entries(there)), shapes, 1)
            white, _ = whiten(np.where(block.owned, own, np.nan), there.noise_cov)
            sizes.append(np.nansum(white**2, axis=1))
        np.testing.assert_allclose(*sizes)
        known = block.owned & ~np.isnan(noise)
        np.testing.assert_allclose(own[known], noise[known])


@pytest.mark.parametrize(
    ("order", "a", "b", "expected"),
    [
        (-49.5, 1e-4, 300.0, stats.geninvgauss(-49.5, 0.03**0.5, scale=3e6**0.5)),
        (0.0, 0.1, 0.1, stats.geninvgauss(0.0, 0.1)),
        (0.5, 2e12, 2e-12, stats.geninvgauss(0.5, 2.0, scale=1e-12)),
        (-5e5, 0.0, 4e-20, stats.invgamma(5e5, scale=2e-20)),
        (-0.1, 0.0, 2.0, stats.invgamma(0.1)),
        (0.5, 4.0, 0.0, stats.gamma(0.5, scale=0.5)),
    ],
)
def test_generalised_inverse_gaussian_draws_have_scipys_distribution(order, a, b, expected):
    rng, levels = np.random.default_rng(0), np.array([0.002, 0.02, 0.2, 0.5, 0.8, 0.98, 0.998])
    draws = np.exp([draw_log_gig(order, a, b, rng) for _ in range(10_000)])
    found = expected.cdf(np.quantile(draws, levels))
    np.testing.assert_array_less(abs(found - levels), 4 * np.sqrt(levels * (1 - levels) / 10_000))


def test_an_improper_variance_is_an_error():
    with pytest.raises(FloatingPointError, match="improper"):
        draw_log_gig(-3.0, 1.0, 0.0, np.random.default_rng(0))


def test_whitening_is_the_density_of_the_known_and_independent_entries():
    rng = np.random.default_rng(0)
    root = rng.normal(size=(4, 3)) * np.array([1e-6, 1, 1, 1e6])[:, None]
    root[1] = 3e6 * root[0]
    cov, noise = root @ root.T, rng.normal(size=(2, 3)) @ root.T
    noise[1, 0] = np.nan
    white, log_determinant = whiten(noise, cov[None])
    expected = 0.0
    for t, kept in enumerate(([0, 2, 3], [1, 2, 3])):
        lower = np.linalg.cholesky(cov[np.ix_(kept, kept)])
        np.testing.assert_allclose(lower @ white[t, kept], noise[t, kept])
        expected += np.log(lower.diagonal()).sum()
    assert np.isnan(white).sum() == 2
    assert log_determinant == pytest.approx(expected)
