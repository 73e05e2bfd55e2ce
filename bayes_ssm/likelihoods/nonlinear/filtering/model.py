"""A nonlinear state-space model, given as plain Python functions of one particle."""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass

from numpy.typing import ArrayLike

type Function = Callable[..., ArrayLike]

# The filters that a model can run on.
METHODS = ("bootstrap", "adapted")


@dataclass(frozen=True)
class Model:
    """The functions that define a model. numba compiles them, so they use ``math`` and NumPy.

    A state ``x`` is a number, or a vector that may be returned as a tuple or an array. ``y`` is a
    number or a row, ``t`` counts from 0, ``rng`` is a NumPy generator, and ``p`` holds the
    parameters by name: ``p.sigma``, or ``p.covariate[t]``. A time with no observation at all is
    skipped; a row with some gaps is passed on with NaN in them. Leave the arguments unchanged.

    Parameters
    ----------
    initial : ``(rng, p) -> x``
        Draws the state at the first observation.
    transition : ``(rng, x, t, p) -> x``
        Draws the state at time t given the one before.
    observation : ``(y, x, t, p) -> float``
        log p(y[t] | x[t]).
    predictive, conditional : ``(y, x, t, p) -> float`` and ``(rng, y, x, t, p) -> x``, optional
        log p(y[t] | x[t-1]), and a draw of x[t] given x[t-1] and y[t]: for the adapted filter.
    initial_density, transition_density : ``(x, p) -> float`` and ``(x, before, t, p) -> float``
        Log-densities, for the grid filter and for backward sampling. Optional.
    emit : ``(rng, x, t, p) -> y``, optional
        Draws an observation, for simulation and forecasts.
    state_names : sequence of str, optional

    Examples
    --------
    >>> walk = Model(
    ...     initial=lambda rng, p: rng.normal(),
    ...     transition=lambda rng, x, t, p: x + p.sigma * rng.normal(),
    ...     observation=lambda y, x, t, p: -0.5 * ((y - x) ** 2 + math.log(2 * math.pi)),
    ... )
    >>> bs.particle.filter(walk, y, parameters={"sigma": 0.5})
    """

    initial: Function
    transition: Function
    observation: Function
    _: KW_ONLY
    predictive: Function | None = None
    conditional: Function | None = None
    initial_density: Function | None = None
    transition_density: Function | None = None
    emit: Function | None = None
    state_names: Sequence[str] | None = None

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            optional = name not in ("initial", "transition", "observation")
            if name == "state_names" or (optional and value is None):
                continue
            if not callable(value):
                raise TypeError(f"{name} must be a function, not {type(value).__name__}")
        if self.state_names is not None:
            object.__setattr__(self, "state_names", tuple(self.state_names))
