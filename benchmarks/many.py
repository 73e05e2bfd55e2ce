"""The cost of a pooled model's log-density and gradient against the number of series."""

from functools import partial

import numpy as np

from bayes_ssm import models
from bayes_ssm.core.parameters import Parameters

from .table import duration, markdown
from .timing import local, race

COUNTS = (10, 100, 1000)


def table() -> str:
    """Return the time for each series, of 50 to 150 points."""
    rng = np.random.default_rng(0)
    lengths = rng.integers(50, 151, max(COUNTS))
    y = [rng.normal(size=n).cumsum() + rng.normal(size=n) for n in lengths]
    found = []
    for name, seasonal in (("local level", None), ("level and a season of 4", 4)):
        each = [Parameters(models.pooled_structural(y[:n], seasonal=seasonal)) for n in COUNTS]
        times = race(*(local(partial(x.objective(with_prior=True), x.start)) for x in each))
        found.append([name, *(duration(t / n) for t, n in zip(times, COUNTS, strict=True))])
    return markdown(["Time a series", *(f"{n:,} series" for n in COUNTS)], found)
