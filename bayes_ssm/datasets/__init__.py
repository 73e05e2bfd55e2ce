"""Real records for examples, as pandas objects. Each docstring credits its source.

Most come from an installed package. `hair_dryer`, `tclab_step`, `tclab_sine`, `tokyo_rainfall`,
`boarding_school` and `freeway` are downloaded once into a cache folder, which the environment
variable ``BAYES_SSM_DATA`` can name.
"""

from .downloaded import boarding_school, freeway, hair_dryer, tclab_sine, tclab_step, tokyo_rainfall
from .packaged import (
    air_passengers,
    bj_sales,
    calls,
    geyser,
    lh,
    longley,
    nile,
    seatbelts,
    sunspots,
)
from .printed import eyam

__all__ = [
    "air_passengers",
    "bj_sales",
    "boarding_school",
    "calls",
    "eyam",
    "freeway",
    "geyser",
    "hair_dryer",
    "lh",
    "longley",
    "nile",
    "seatbelts",
    "sunspots",
    "tclab_sine",
    "tclab_step",
    "tokyo_rainfall",
]
