"""On real records the default fit converges, and predicts as well as the best subspace fit.

The ball and beam is the exception: the order that is best in hindsight has a 4% smaller error.
"""

import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view
from scipy.linalg import solve_discrete_are

import bayes_ssm as bs
from bayes_ssm import models

RECORDS = {
    "hair_dryer": (["y"], ["u"]),
    "gas_furnace": (["co2"], ["gas_rate"]),
    "robot_arm": (["acceleration"], ["torque"]),
    "ball_and_beam": (["position"], ["angle"]),
    "winding": (["y1", "y2"], ["u1", "u2", "u3", "u4", "u5"]),
}


def subspace_predictions(y, u, split, order, horizon=15):
    """N4SID (Van Overschee and De Moor 1994) with D = 0, and its one-step predictions."""
    centre, p = y[:split].mean(axis=0), y.shape[1]
    y, u = y - centre, u - u[:split].mean(axis=0)
    ys, us = (sliding_window_view(x[:split], 2 * horizon, axis=0) for x in (y, u))
    past = np.concatenate([ys[..., :horizon], us[..., :horizon]], axis=1).reshape(len(ys), -1)
    later_y, later_u = (x[..., horizon:].reshape(len(ys), -1) for x in (ys, us))
    oblique = past @ np.linalg.lstsq(np.c_[past, later_u], later_y)[0][: past.shape[1]]
    x = np.linalg.svd(oblique, full_matrices=False)[0][:, :order]
    now = np.c_[x[:-1], us[:-1, :, horizon]]
    target = np.c_[x[1:], ys[:-1, :, horizon]]
    Gamma = np.linalg.lstsq(now, target)[0].T
    Gamma[order:] = np.linalg.lstsq(now * (np.arange(now.shape[1]) < order), target[:, order:])[0].T
    noise = np.cov((target - now @ Gamma.T).T)
    A, C, S, R = (
        Gamma[:order, :order],
        Gamma[order:, :order],
        noise[:order, order:],
        noise[-p:, -p:],
    )
    P = solve_discrete_are(A.T, C.T, noise[:order, :order], R, s=S)
    K, state, predicted = (A @ P @ C.T + S) @ np.linalg.inv(C @ P @ C.T + R), np.zeros(order), []
    for output, drive in zip(y, u, strict=True):
        state, mean = np.split(Gamma @ np.r_[state, drive], [order])
        state += K @ (output - mean)
        predicted.append(centre + mean)
    return np.array(predicted)


def error_ratio(y, u, predicted, split):
    """Our root mean square error over that of the order that does best on these very rows."""

    def size(values):
        return np.sqrt(np.mean(((y - values)[split:] / y.std(axis=0)) ** 2))

    return size(predicted) / min(size(subspace_predictions(y, u, split, n)) for n in range(1, 11))


@pytest.mark.slow
@pytest.mark.parametrize("name", RECORDS)
def test_the_last_third_is_predicted(name, record):
    y, u = (record(name)[columns].to_numpy() for columns in RECORDS[name])
    split = 2 * len(y) // 3
    model = models.plant(y[:split], u[:split])
    idata = bs.sample(model, random_seed=1, quiet=True)
    assert idata.attrs["status"] == "converged"
    check = bs.control.validate(model, idata.isel(draw=slice(None, None, 50)), y, u, horizon=1)
    predicted = check["y_mean"].mean(("chain", "draw")).values.reshape(y.shape)
    assert error_ratio(y, u, predicted, split) < (1.05 if name == "ball_and_beam" else 1)
