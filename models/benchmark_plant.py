"""A sixth-order plant with three resonances, in the setting of Wills et al. (2012), section 7.

The paper does not give its plant. This one has its order, noise levels and record length.
"""

import numpy as np
from scipy.linalg import block_diag

import bayes_ssm as bs

POLES = ((0.9, 0.2), (0.88, 0.7), (0.85, 1.4))  # radius and angle
A = block_diag(*(r * np.array([[np.cos(w), np.sin(w)], [-np.sin(w), np.cos(w)]]) for r, w in POLES))
B = np.array([[0.0, 0.4, 0.0, 0.3, 0.0, 0.2]]).T
C = np.array([[1.0, 0.0, 0.8, 0.0, 0.6, 0.0]])
D = np.zeros((1, 1))
Q = 1e-3 * np.eye(6)
R = np.array([[1e-4]])


def simulate_record(
    steps: int = 200, random_seed: int | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The output y of the plant, started at rest, and the white input u that drove it."""
    rng = np.random.default_rng(random_seed)
    u = rng.standard_normal(steps)
    plant = bs.StateSpace(
        A, C, Q, R, B=B, D=D, initial_mean=np.zeros(6), initial_cov=np.zeros((6, 6))
    )
    return plant.simulate(u=u, random_seed=rng)["y"].to_numpy().ravel(), u
