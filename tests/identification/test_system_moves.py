"""Each move of a free system keeps the joint distribution of the system and the record.

A system from the prior is a posterior draw for the record that it then makes. So it must still be
one after a move, and no function of the two may change in the mean (Geweke 2004).
"""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from bayes_ssm.identification.free_system import moves
from bayes_ssm.identification.free_system.chart import Chart
from bayes_ssm.identification.free_system.moves import Moves, SystemMode, follow_gradient
from bayes_ssm.identification.free_system.pilots import log_mass_bounds
from bayes_ssm.identification.free_system.region import Region
from bayes_ssm.identification.free_system.sweeps import SweepProblem, SystemDraw, prior_square
from bayes_ssm.kernels.free_system.square_root import complete_record

N, STEPS, ELL = 2, 8, 60.0
M = np.array([[0.5, 0.6, 1, 0], [-0.6, 0.4, 0, 0.5], [1, 0, 0, 1], [0.3, -1, 0, 0]])
LAMBDA = (ELL - 5) * (0.5 * np.eye(4) + 0.5)
COLUMN_ROOT = 0.06 * (np.eye(4) + 0.3 * np.eye(4, k=-1))
U = np.c_[np.random.default_rng(0).normal(size=STEPS), np.ones(STEPS)]


def from_prior(rng):
    root = np.linalg.cholesky(stats.invwishart.rvs(ELL, LAMBDA, random_state=rng))
    return SystemDraw(M + root @ rng.normal(size=M.shape) @ COLUMN_ROOT.T, root)


def record_of(system, rng):
    state, y = 1 + rng.normal(size=N), np.empty((STEPS, 2))
    for t, noise in enumerate(rng.normal(size=(STEPS, 4)) @ system.noise_root.T):
        state, y[t] = np.split(system.coefficients @ np.r_[state, U[t]] + noise, [N])
    return SweepProblem.build(
        y, U, np.ones(N), np.eye(N), prior_square(M, COLUMN_ROOT, LAMBDA), ELL
    )


@pytest.fixture(scope="module")
def fitted():
    """Two regions with different charts, fitted to one record, and the draws for it."""
    rng = np.random.default_rng(1)
    draws = [from_prior(rng)]
    problem = record_of(draws[0], rng)
    for _ in range(600):
        draws.append(problem.sweep(draws[-1], 5, rng))
    regions = [
        Region.around(part, Chart.about(part, problem, True, sources, rng), problem.target)
        for part, sources in ((draws[:300], [2, 3]), (draws[300:], [2, 0]))
    ]
    return regions, problem, draws


def features(system, problem):
    coefficients, root = system
    likelihood = complete_record(
        *system, problem.record, problem.work, np.zeros(problem.state_normals)
    )
    scale = np.log(root.diagonal())
    entries = np.r_[(coefficients - M).ravel(), root[np.tril_indices(4, -1)], scale]
    return np.r_[entries, entries**2, scale.sum(), likelihood]


def largest_drift(move, rounds, log_weight=None, features=features):
    """Return the largest mean change in standard errors, and the share of systems that moved."""
    rng, changes = np.random.default_rng(2), []
    while len(changes) < rounds:
        system = from_prior(rng)
        if log_weight is None or log_weight(system) > -rng.standard_exponential():
            problem = record_of(system, rng)
            with np.errstate(all="ignore"):
                moved = move(system, problem.target, rng)
            changes.append(features(moved, problem) - features(system, problem))
    changes = np.array(changes)
    changes = changes[:, changes.std(0) > 1e-9]  # a move may leave a feature as it is
    drift = changes.mean(0) / changes.std(0) * np.sqrt(rounds)
    return abs(drift).max(), changes.any(axis=1).mean()


def slow_first_state(system):
    return -0.5 * ((system.coefficients[0, 0] - 0.6) / 0.1) ** 2


@pytest.mark.parametrize("log_weight", [None, slow_first_state])
def test_trajectories(fitted, log_weight):
    mode = SystemMode(fitted[0][0], 0.25)

    def move(system, target, rng):
        return follow_gradient(system, mode, target, log_weight, rng, count=2, depth=4).system

    drift, moved = largest_drift(move, 2000, log_weight)
    assert drift < 4
    assert moved > 0.9


def test_the_check_catches_a_density_that_is_a_little_off(fitted):
    mode = SystemMode(fitted[0][0], 0.25)

    def move(system, target, rng):
        wrong = target._replace(ell=ELL + 2)
        return follow_gradient(system, mode, wrong, None, rng, count=2, depth=4).system

    assert largest_drift(move, 1000)[0] > 6


def test_rotations(fitted):
    def move(system, target, rng):
        for _ in range(5):
            system = follow_gradient(
                system, SystemMode(fitted[0][0], 1), target, None, rng, count=0
            ).system
        return system

    drift, moved = largest_drift(move, 2000)
    assert drift < 4
    assert moved > 0.9


def shifted(region, share):
    centre = region.frame.centre + share * region.frame.axes[-1]
    return replace(region, frame=region.frame._replace(centre=centre))


@pytest.mark.parametrize(("log_weight", "chart"), [(None, 1), (slow_first_state, 0)])
def test_jumps(fitted, log_weight, chart, monkeypatch):
    """The modes lie either side of the posterior, and their masses are guessed wrong."""
    monkeypatch.setattr(moves, "TEMPERATURES", 6 if chart else 2)
    monkeypatch.setattr(moves, "follow_gradient", lambda system, *_: moves.Progress(system, 0, 0))
    first, second = shifted(fitted[0][0], -0.7), shifted(fitted[0][chart], 0.7)
    jumps = Moves([SystemMode(first, 0.3, 0.0), SystemMode(second, 0.2, -1.5)], trajectories=0)

    def move(system, target, rng):
        return jumps.advance(system, target, log_weight, rng)

    def with_the_shift(system, problem):
        return np.r_[features(system, problem), first.place(system).z[-1]]

    drift, moved = largest_drift(move, 3000, log_weight, with_the_shift)
    assert drift < 4
    assert moved > 0.03


def test_two_charts_of_one_mode_have_the_same_mass(fitted):
    regions, problem, draws = fitted
    first, second = ((SystemMode(region, 0.2), draws) for region in regions)
    rng = np.random.default_rng(3)
    with np.errstate(all="ignore"):
        low, high = np.transpose([log_mass_bounds(first, second, problem, rng) for _ in range(6)])
    assert low.mean() - 3 * stats.sem(low) < 0 < high.mean() + 3 * stats.sem(high)
    assert (high - low).mean() < 3
