"""The structural parts in continuous time, seen at uneven times (Harvey 1989, chapter 9).

Over a gap Δ, the states of dx = F x dt + dw move by A = exp(F Δ), and gain a noise whose covariance
is the integral of exp(F s) Cov(dw) exp(Fᵀ s) up to Δ. All of these are in closed form here.
"""

from collections.abc import Sequence
from math import factorial

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Variable

from bayes_ssm import components
from bayes_ssm.components import Component
from bayes_ssm.intake.matrices import Tensor
from bayes_ssm.system.blocks import diagonal_over_time

# Below this fading, a series is more accurate than the difference that it stands for.
_SLIGHT = 0.01


def _changed(
    part: Component, Q: Tensor, A: Tensor | None = None, C: Tensor | None = None
) -> Component:
    """Return a part with the same states and start, and other matrices."""
    [block] = part._blocks
    A, C = block.A if A is None else A, block.C if C is None else C
    return Component((block._replace(A=A, C=C, Q=Q),))


def _rotations(angles: Variable) -> Variable:
    return pt.cos(angles) * np.eye(2) + pt.sin(angles) * np.array([[0.0, 1], [-1, 0]])


class ContinuousTime:
    """Has the functions of `bs.components`, for the times ``elapsed``. Each sigma is per unit."""

    def __init__(self, elapsed: Variable) -> None:
        self.elapsed = elapsed
        # The step after the last time is never taken.
        self.gaps = pt.concatenate([elapsed[1:] - elapsed[:-1], [1.0]])[:, None, None]

    def trend(self, *sigmas: Variable, damping: Variable | None = None) -> Component:
        """Each state is a Brownian motion plus the integral of the next."""
        part, order = components.trend(*sigmas, damping=damping), len(sigmas)
        if damping is not None:
            return self._damped_trend(part, sigmas, -pt.log(damping))
        A = sum(self.gaps**k / factorial(k) * np.eye(order, k=k) for k in range(order))
        Q = 0.0
        for j, sigma in enumerate(
            sigmas
        ):  # state i takes the noise of state j integrated j - i times
            times = np.maximum(j - np.arange(order), 0)
            weights = (np.arange(order) <= j) / np.array([factorial(k) for k in times], float)
            powers = np.add.outer(times, times) + 1.0
            Q = Q + sigma**2 * (self.gaps**powers * (np.outer(weights, weights) / powers))
        return _changed(part, A=A, Q=Q)

    def _damped_trend(
        self, part: Component, sigmas: Sequence[Variable], rate: Variable
    ) -> Component:
        """The slope is an Ornstein-Uhlenbeck process, which fades at this rate."""
        gaps, (sigma_level, sigma_slope) = self.gaps, sigmas
        x = rate * gaps
        lost = -pt.expm1(-x)
        series = 1 / 3 - x / 4 + 7 * x**2 / 60 - x**3 / 24 + 31 * x**4 / 2520
        integral = pt.switch(x < _SLIGHT, series, (x - lost - lost**2 / 2) / x**3)
        level, slope, upper = np.diag([1.0, 0]), np.diag([0, 1.0]), np.eye(2, k=1)
        A = level + lost / rate * upper + pt.exp(-x) * slope
        from_slope = (
            gaps**3 * integral * level
            + (lost / rate) ** 2 / 2 * (upper + upper.T)
            - pt.expm1(-2 * x) / (2 * rate) * slope
        )
        return _changed(part, A=A, Q=sigma_level**2 * gaps * level + sigma_slope**2 * from_slope)

    def seasonal(
        self, period: float, sigma: Variable, *, form: str, harmonics: list[int] | None, name: str
    ) -> Component:
        """Each wave turns in proportion to the gap.

        At whole steps a wave of period 2 shows no sine. So it keeps its one state, which is here
        the height of a cosine that peaks at the first time.
        """
        part = components.seasonal(period, sigma, form=form, harmonics=harmonics, name=name)
        [block] = part._blocks
        waves = [k for k in harmonics or () if 2 * k < period]
        turns = [_rotations(2 * np.pi * k / period * self.gaps) for k in waves]
        C = block.C
        if len(C) > 2 * len(waves):
            turns.append(np.eye(1))
            C = C + (pt.cos(np.pi * self.elapsed) - 1)[:, None] * np.eye(len(C))[-1]
        return _changed(part, A=diagonal_over_time(turns), C=C, Q=block.Q * self.gaps)

    def cycle(self, period: Variable, damping: Variable, sigma: Variable) -> Component:
        """The cycle that equals the discrete one at whole steps."""
        part, fading = components.cycle(period, damping, sigma), pt.log(damping)
        A = pt.exp(fading * self.gaps) * _rotations(2 * np.pi / period * self.gaps)
        growth = pt.expm1(2 * fading * self.gaps) / pt.expm1(2 * fading)
        return _changed(part, A=A, Q=sigma**2 * growth * np.eye(2))

    def regression(
        self, X: object, sigma: Variable | float, *, columns: Sequence[str]
    ) -> Component:
        """A coefficient that drifts is a Brownian motion."""
        part = components.regression(X, sigma, columns=columns)
        return _changed(part, Q=part._blocks[0].Q * self.gaps)
