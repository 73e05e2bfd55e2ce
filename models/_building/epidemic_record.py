"""Read the counts of an epidemic: when they were made, and of what."""

from typing import NamedTuple

from bayes_ssm.aliases import Record
from bayes_ssm.intake import Series, read_series
from bayes_ssm.intake.series import Times
from bayes_ssm.likelihoods.epidemic.distribution import (
    QUANTITIES,
    Instant,
    ObservedAs,
    read_schedule,
)

from .declaration import require_observations


class Outbreak(NamedTuple):
    """The counts of an epidemic, with the defaults of their arguments filled in."""

    series: Series
    observed_as: tuple[str, ...]
    start: Instant
    duration: float


def read_outbreak(
    y: Record,
    population: float,
    observed_as: ObservedAs = None,
    times: Times | None = None,
    start: Instant | str | None = None,
    latent: bool = False,
) -> Outbreak:
    """Read counts as `sir` does, or as `seir` does if there is a ``latent`` stage.

    Returns
    -------
    series : Series
    observed_as : tuple of str
        What each column counts. Prevalence is called ``"infective"``.
    start : number, date or duration
    duration : float
        The time from the start to the last row.
    """
    series = read_series(y, "y", "uneven", times)
    argument = "the index of y" if times is None else "times"
    schedule = read_schedule(series, population, observed_as, start, latent, argument)
    require_observations(series, 1)
    counted = tuple(QUANTITIES[row] for row in schedule.rows)
    return Outbreak(series, counted, schedule.start, schedule.times[-1])
