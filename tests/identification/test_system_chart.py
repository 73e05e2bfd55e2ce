"""The density that the gradient moves follow, against dense algebra, SciPy and differences."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import linalg, stats

from bayes_ssm.identification.free_system.chart import Chart
from bayes_ssm.identification.free_system.region import Place, Region
from bayes_ssm.identification.free_system.sweeps import SweepProblem, SystemDraw, prior_square
from tests.identification.test_sweep_kernels import dense_posterior

ELL = 9.0


class Case:
    """A random prior, a record, and systems scattered about one that may be unstable."""

    def __init__(self, seed, n, m, p, *, offset, strict=False, gaps=False, steps=12, first=1.0):
        self.rng = rng = np.random.default_rng(seed)
        self.n, self.offset, d, k = n, offset, n + p, n + m + offset
        self.free = np.ones((d, k), dtype=bool)
        self.free[n:, n : n + m] = not strict
        self.M = rng.normal(size=(d, k)) * self.free
        self.columns, self.Lambda = (stats.wishart(s + 3, np.eye(s)).rvs(1, rng) for s in (k, d))
        self.columns = np.atleast_2d(self.columns)
        prior = prior_square(self.M, np.linalg.cholesky(self.columns), self.Lambda)
        y, u = rng.normal(size=(steps, p)), np.c_[3 + rng.normal(size=(steps, m)), np.ones(steps)]
        if gaps:
            y[2, 0] = y[5] = np.nan
        self.opens = np.isin(np.arange(steps), [0, 7])
        first_state = rng.normal(size=n), first * (np.eye(n) + 0.3)
        self.problem = SweepProblem.build(
            y, u[:, : k - n], *first_state, prior, ELL, self.opens, m * strict
        )
        self.centre = rng.normal(size=(d, k)) * self.free
        self.centre[:n, :n] *= (
            rng.uniform(0.3, 1.2) / abs(linalg.eigvals(self.centre[:n, :n])).max()
        )
        self.noise = stats.wishart(d + 3, np.eye(d) / d).rvs(1, rng)

    def system(self):
        coefficients = self.centre * (1 + 0.03 * self.rng.normal(size=self.centre.shape))
        noise = stats.wishart(100, self.noise / 100).rvs(1, self.rng)
        return SystemDraw(coefficients, np.linalg.cholesky(noise))

    def region(self):
        draws = [self.system() for _ in range(45)]
        chart = Chart.about(draws, self.problem, self.offset, None, self.rng)
        return Region.around(draws, chart, self.problem.target)

    def log_posterior(self, system):
        record, noise = self.problem.record, system.noise_root @ system.noise_root.T
        total = stats.invwishart(ELL, self.Lambda).logpdf(noise)
        for rows in (slice(0, 7), slice(7, None)):
            part = record._replace(y=record.y[rows], u=record.u[rows])
            total += dense_posterior(part, system)[2]
        free, cov = self.free.ravel(), np.kron(noise, self.columns)
        given_zeros = np.linalg.inv(np.linalg.inv(cov)[np.ix_(free, free)])
        law = stats.multivariate_normal(self.M.ravel()[free], given_zeros)
        return total + law.logpdf(system.coefficients.ravel()[free])

    def log_jacobian(self, region, place):
        """Of the map from z and a small rotation to the free entries of Γ and Π."""
        size, pairs = len(place.z), np.triu_indices(self.n, 1)

        def entries(change):
            skew = np.zeros((self.n, self.n))
            skew[pairs] = change[size:]
            moved = Place(place.z + change[:size], place.rotation @ linalg.expm(skew - skew.T))
            coefficients, root = region.system(moved)
            return np.r_[coefficients[self.free], (root @ root.T)[np.tril_indices(len(root))]]

        nudges = 1e-5 * np.eye(size + len(pairs[0]))
        return np.linalg.slogdet([(entries(x) - entries(-x)) / 2e-5 for x in nudges])[1]


cases = st.builds(
    Case,
    st.integers(0, 10**6),
    st.integers(1, 3),
    st.integers(0, 2),
    st.integers(1, 3),
    offset=st.booleans(),
    strict=st.booleans(),
    gaps=st.booleans(),
    steps=st.integers(9, 20),
    first=st.sampled_from([0.0, 0.01, 10.0]),  # below and above the steady covariance
)


@settings(max_examples=25)
@given(cases)
def test_the_density_is_likelihood_times_prior_times_jacobian_in_every_region(case):
    excess = []
    for region in (case.region(), case.region()):
        for system in (case.system(), case.system()):
            place = region.place(system)
            for found, expected in zip(region.system(place), system, strict=True):
                assert_allclose(found, expected, atol=1e-8)
            expected = case.log_posterior(system) + case.log_jacobian(region, place)
            excess.append(region.log_density(place, case.problem.target)[0] - expected)
    assert np.ptp(excess) < 1e-4


@settings(max_examples=25)
@given(cases)
def test_the_gradient_matches_differences(case):
    region, target = case.region(), case.problem.target
    z, rotation = region.place(case.system())

    def value(z):
        return region.log_density(Place(z, rotation), target)[0]

    differences = [(value(z + x) - value(z - x)) / 2e-6 for x in 1e-6 * np.eye(len(z))]
    gradient = region.log_density(Place(z, rotation), target)[1]
    assert_allclose(gradient, differences, atol=1e-5 * abs(gradient).max())


@pytest.mark.parametrize("steps", [300, 1024, 3001])
def test_the_steady_state_form_equals_the_filter_on_long_records(steps):
    case = Case(steps, 4, 2, 2, offset=True, steps=steps)
    region, target = case.region(), case.problem.target
    place = region.place(case.system())
    steady, filtered = (
        region.log_density(place, target._replace(has_gaps=x)) for x in (False, True)
    )
    assert steady[0] == pytest.approx(filtered[0], rel=1e-11)
    assert_allclose(steady[1], filtered[1], atol=1e-8 * abs(filtered[1]).max())
