"""The chain over structures, against importance sampling from the prior."""

import arviz as az
import numpy as np
import pymc as pm
import pytest
from scipy.signal import lfilter
from scipy.special import softmax

import bayes_ssm as bs
from bayes_ssm import models
from bayes_ssm.kernels.box_jenkins import polynomials as slots
from bayes_ssm.kernels.box_jenkins.likelihood import OutputRecord, regress
from bayes_ssm.likelihoods.box_jenkins.search.chain import Chain
from bayes_ssm.likelihoods.box_jenkins.search.findings import findings_for
from bayes_ssm.likelihoods.box_jenkins.search.priors import default_prior


def short_record(steps):
    rng = np.random.default_rng(3)
    u = rng.normal(size=steps)
    return lfilter([0, 1], [1, -0.6], u) + 0.8 * rng.normal(size=steps), u


def test_the_chain_has_the_posterior_of_the_structures_that_it_visits():
    y, u = short_record(14)
    record = OutputRecord(y, (u - u[0])[None], np.array([0, 14]), 1e-5, 0.1)
    prior = default_prior(record, None, [None])
    # Few structures and narrow priors let draws from the prior cover the posterior.
    form, noise = np.zeros_like(prior.form), np.zeros_like(prior.noise)
    form[1:3, 1:4, slots.STABLE], noise[0, 0, :2, 0] = 1 / 6, 1 / 2
    delays = np.array([[0.7, 0.3]])
    prior = prior._replace(
        form=form, noise=noise, delays=delays, mean=0 * prior.mean, sd=prior.sd**0
    )
    found, rng = findings_for(record, prior, lambda: None), np.random.default_rng(0)

    def quantities(structure, theta):
        return [*structure[[0, 1, 5, 7]], theta[0], theta[1] ** 2, theta[slots.F_SLOTS], theta[-1]]

    known, count = np.unique(found.mixture.structures, axis=0), 40_000
    assert len(known) > 12
    shares = np.array([prior.probability(x) for x in known])
    structures = rng.choice(known, count, p=shares / shares.sum())
    points = list(zip(structures, rng.normal(size=(count, len(prior.mean))), strict=True))
    fits = (regress(record, *point) for point in points)
    weights = softmax([-fit.penalty - fit.residuals @ fit.residuals / 2 for fit in fits])
    values = np.array([quantities(*point) for point in points])
    expected = weights @ values
    error = np.sqrt(weights**2 @ (values - expected) ** 2)

    chain, draws = Chain(found, 50, rng), []
    for _ in range(6000):
        structure, *_ = chain.advance()
        draws.append(quantities(structure, chain.place[1]))
    draws = np.array(draws[50:])
    error = np.hypot(error, [az.mcse(x[None]) for x in draws.T])
    assert (abs(draws.mean(axis=0) - expected) < 4 * error).all()


def test_a_potential_reweights_the_draws():
    model = models.plant(*short_record(60))
    options = {"random_seed": 0, "cores": 1, "chains": 2, "quiet": True, "draws": 800}
    options["compile_kwargs"] = {"mode": "FAST_COMPILE"}
    plain = bs.sample(model, **options).posterior["sigma"].values[..., 0]
    with model:
        pm.Potential("belief", -6 * model["sigma"].sum())
    tilted = bs.sample(model, **options).posterior["sigma"].values[..., 0]
    expected = np.average(plain, weights=np.exp(-6 * plain))
    error = np.hypot(az.mcse(tilted), 1.3 * az.mcse(plain))
    assert abs(tilted.mean() - expected) < 4 * error < plain.mean() - expected
    with pytest.raises(ValueError, match=r"potentials needs bs\.sample"):
        bs.empirical_bayes(model)
