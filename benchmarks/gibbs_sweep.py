"""One plain Gibbs sweep on the benchmark plant, against dynamax."""

from collections.abc import Iterator

import numpy as np

from bayes_ssm.identification.free_system.sweeps import SweepProblem, SystemDraw, prior_square
from bayes_ssm.kernels.free_system.square_root import complete_record
from bayes_ssm.models import benchmark_plant as plant

from .environments import peer
from .table import Row
from .timing import local, race

STATES, WEIGHT, ELL = 6, 1e-3, 9  # the prior is M = 0, V = Λ = WEIGHT I
OUR_SWEEPS, THEIR_SWEEPS = 1000, 20


def rows() -> Iterator[Row]:
    """Both must find the same smoothed states. Ours is then timed on draws from the posterior."""
    y, u = plant.simulate_record(random_seed=1)
    rng, eye = np.random.default_rng(0), np.eye(STATES + 1)
    prior = prior_square(0 * eye, eye / np.sqrt(WEIGHT), WEIGHT * eye)
    problem = SweepProblem.build(
        y[:, None], u[:, None], np.zeros(STATES), np.eye(STATES), prior, ELL
    )
    noise_root = np.diag(np.sqrt([*plant.Q.diagonal(), plant.R.item()]))
    truth = SystemDraw(np.block([[plant.A, plant.B], [plant.C, plant.D]]), noise_root)
    complete_record(*truth, problem.record, problem.work, np.zeros(problem.state_normals))
    smoothed = problem.work.stack[:STATES, : len(y)].T.copy()

    start = problem.sweep(truth, 500, rng)
    ours = local(lambda: problem.sweep(start, OUR_SWEEPS, rng))
    arrays = {name: getattr(plant, name) for name in "ABCQR"} | {"y": y, "u": u}
    with peer("dynamax") as dynamax:
        np.testing.assert_allclose(dynamax.call("smoothed", **arrays), smoothed, atol=1e-4)
        for fused, name in ((False, "dynamax"), (True, "dynamax's sweep in `lax.scan`")):
            theirs = dynamax.enter("sweeps", count=THEIR_SWEEPS, fused=fused, **arrays)
            np.testing.assert_array_equal(np.isfinite(theirs.value), True)
            own, other = race(ours, theirs)
            yield Row("plant: one plain Gibbs sweep", name, own / OUR_SWEEPS, other / THEIR_SWEEPS)
