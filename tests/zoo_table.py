"""Every zoo model, on a small record. A new model joins the contract test with one row."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_ssm import models, traffic

_rng = np.random.default_rng(0)
DATES = pd.date_range("2015-01", periods=66, freq="MS")
_regressors = pd.DataFrame(_rng.normal(size=(66, 2)), DATES, ["price", "rain"])
X, X_FUTURE = _regressors[:60], _regressors[60:]
NOISE = pd.DataFrame(_rng.normal(size=(60, 2)), X.index, ["north", "south"])
NOISE.iloc[[7, 30], 0] = np.nan
STATIONARY = NOISE.north + 0.6 * NOISE.south.shift(fill_value=0) + 0.8 * NOISE.south
WALK = NOISE.north + NOISE.south.cumsum()
RESPONSE = NOISE.north + 20 * X.price.shift(2, fill_value=0).ewm(alpha=0.3, adjust=False).mean()
TALLIES = np.floor(8 * np.exp(NOISE / 3).mul(np.exp(WALK.ffill() / 8), axis=0))
OUTBREAK = pd.Series([2, 9, 21, 70, 190, np.nan, 270, 210, 160, 95, 70, 33], X.index[:12])
ROAD = traffic.Road(3, [0, 2], dx=1, dt=0.02, jam_density=320, upstream=30 + X.rain, downstream=30)


class Row(NamedTuple):
    build: Callable
    future: dict = {}  # noqa: RUF012  (six steps of whatever the model takes over time)
    method: str = "map"
    sample: dict = {}  # noqa: RUF012  (further arguments of bs.sample)
    is_constant: bool = True  # whether A, B, C and D are the same at all times


ZOO = {
    "local_level": Row(lambda: models.local_level(WALK)),
    "local_linear_trend": Row(lambda: models.local_linear_trend(WALK)),
    "structural": Row(
        lambda: models.structural(WALK, "level", 4, X, ar=1), {"X": X_FUTURE}, is_constant=False
    ),
    "dynamic_regression": Row(
        lambda: models.dynamic_regression(WALK, X), {"X": X_FUTURE}, is_constant=False
    ),
    "arima": Row(lambda: models.arima(WALK, (0, 1, 1), (1, 0, 0, 4), X), {"X": X_FUTURE}),
    "arx": Row(lambda: models.arx(STATIONARY + X.price, X, na=2, nb=2, delay=0), {"u": X_FUTURE}),
    "arx-drift": Row(lambda: models.arx(STATIONARY, None, 1, drifting=True)),
    "dynamic_glm": Row(lambda: models.dynamic_glm(TALLIES.north, "poisson", X=X), {"X": X_FUTURE}),
    "dynamic_glm-lags": Row(lambda: models.dynamic_glm(TALLIES, "negative_binomial", lags=1)),
    "dynamic_glm-ordinal": Row(lambda: models.dynamic_glm(TALLIES.south.rank() // 21, "ordinal")),
    "pooled_structural": Row(
        lambda: models.pooled_structural(NOISE.add(WALK.ffill(), axis=0), X=X),
        {"X": X_FUTURE},
        is_constant=False,
    ),
    "normal_mean": Row(lambda: models.normal_mean(STATIONARY)),
    "noisy_ar1": Row(lambda: models.noisy_ar1(WALK)),
    "linear_regression": Row(lambda: models.linear_regression(NOISE.north, X), {"X": X_FUTURE}),
    "sir": Row(lambda: models.sir(OUTBREAK, 800)),
    "seir": Row(lambda: models.seir(OUTBREAK, 1500, observed_as="incidence")),
    "nonlinear_benchmark": Row(lambda: models.nonlinear_benchmark(STATIONARY)),
    "stochastic_volatility": Row(lambda: models.stochastic_volatility(STATIONARY)),
    "traffic_density": Row(
        lambda: models.traffic_density(30 + 4 * NOISE[:20], ROAD, free_speed=40),
        {"upstream": 30 + X_FUTURE.rain.to_numpy()},
    ),
    "traffic_speed": Row(
        lambda: models.traffic_speed(60 + WALK[:20], X.price[:20], X.rain[:20]),
        {"X": X_FUTURE.price.to_numpy(), "Z": X_FUTURE.rain.to_numpy()},
    ),
    "hmm": Row(lambda: models.hmm(WALK, 2, "gaussian")),
    "hmm-poisson": Row(lambda: models.hmm(TALLIES.north, 2, "poisson"), method="em"),
    "hmm-categorical": Row(lambda: models.hmm(WALK.rank() // 20, 2, "categorical")),
    "hmm-switching": Row(
        lambda: models.hmm(WALK, 2, X=X, ar=2, Z=np.cos(np.arange(60)), switching="mu"),
        {"X": X_FUTURE, "Z": np.cos(np.arange(60, 66))},
    ),
    "hmm-sequences": Row(
        lambda: models.hmm(dict(TALLIES), 2, "poisson", X=X.price), {"X": X_FUTURE.price}
    ),
    "dynamic_factor": Row(lambda: models.dynamic_factor(NOISE.assign(mix=STATIONARY))),
    "auto": Row(lambda: models.auto(WALK + 20, X=X), {"X": X_FUTURE}),
    "ets": Row(lambda: models.ets(WALK, "linear")),
    "varmax": Row(lambda: models.varmax(NOISE, (1, 0), X), {"X": X_FUTURE}),
    "plant": Row(lambda: models.plant(RESPONSE, X.price), {"u": X_FUTURE.price}),
    "process": Row(lambda: models.process(RESPONSE, X.price, u_before=0), {"u": X_FUTURE.price}),
    "linear_system-innovation": Row(
        lambda: models.linear_system(
            NOISE.add(X.price, axis=0), X.price, order=1, form="innovation"
        ),
        {"u": X_FUTURE.price},
    ),
    "linear_system": Row(
        lambda: models.linear_system(STATIONARY + X.price, X.price, 1),
        {"u": X_FUTURE.price},
        "em",
    ),
}
