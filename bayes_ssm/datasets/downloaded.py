"""Records that no Python package ships, read from pinned files."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from .sources import PinnedFile, fetch, import_extra

HAIR_DRYER = PinnedFile(
    "twmeggs/anfis",
    "8cddba45727cd14f167fca0097f94ce06e6961fa",
    "dryer.txt",
    "c45c2d6b7b1f54992465d151c62b3766ababebd7e554f2b54b4ff1830c31f2f3",
)
TCLAB_STEP = PinnedFile(
    "dowlinglab/pyomo-doe",
    "4feb3bd041cf144b9c82bc3c123d568378ee4e8d",
    "data/validation_experiment_env_2_step_50_run_2.csv",
    "bd249f911ac8635bf2cf0d50dbf74405ebd10f879f9784feae90544d046cdbe4",
)
TCLAB_SINE = PinnedFile(
    "dowlinglab/pyomo-doe",
    "4feb3bd041cf144b9c82bc3c123d568378ee4e8d",
    "data/tclab_sine_test_5min_period.csv",
    "12abe51379ee107ee593986e1923aa849939aa2254412c551886708c26aa7f6d",
)
TOKYO_RAINFALL = PinnedFile(
    "hrue/r-inla",
    "3973ce5e00819e0f5ea1c09fb7c99c4b49b7b817",
    "r-inla.org/examples/tokyo/Tokyo.txt",
    "11223c711b137591b63f1338ce18b54f5343192c2f7b6bd4485c8e7ed2ce0274",
)
BOARDING_SCHOOL = PinnedFile(
    "cran/outbreaks",
    "99947652833f75ed2954b56a8bbb482028c55956",
    "data/influenza_england_1978_school.RData",
    "395f577bb82f1d93e3a43cfbf6a23330316e80b26bba4b61e7f15fd1cca1f7b2",
)
FREEWAY = PinnedFile(
    "cran/LPCM",
    "1fbc8b6fa277bb56827ae30dc4e540c96ae4cdef",
    "data/calspeedflow.rda",
    "82b194c2f2ee45e6e8b34f247330c95930b59b0dbcfa4e1e46d92e58b7eba42b",
)


def hair_dryer() -> pd.DataFrame:
    """A laboratory hair dryer, driven by a binary input and sampled every 0.08 s.

    From Ljung (1987) and the DaISy database. The file is an unlabelled copy in the repository
    twmeggs/anfis that fits the published description.

    Returns
    -------
    pandas.DataFrame
        1,000 rows indexed by seconds: heater voltage ``u`` and air temperature ``y``, with their
        offsets. ``attrs["dt"]`` is the sample time.
    """
    frame = pd.read_csv(fetch(HAIR_DRYER), names=["u", "y"])
    frame.index = pd.Index(np.arange(len(frame)) * 8 / 100, name="time")
    frame.attrs["dt"] = 0.08
    return frame


def tclab_step() -> pd.DataFrame:
    """A step test on a Temperature Control Lab: the heater goes from off to 50% at the first row.

    From the Dowling Lab, University of Notre Dame, in the repository dowlinglab/pyomo-doe (BSD
    3-Clause licence). The logged times are within 0.02 s of whole seconds, and are rounded to them.

    Returns
    -------
    pandas.DataFrame
        901 rows indexed by seconds: heater power ``u`` in % and temperature ``y`` in °C.
        ``attrs["dt"]`` is the sample time, and ``attrs["u_before"]``, 0, the input before the first
        row. ``u`` is 50 throughout, so the step shows only against ``u_before``.
    """
    return _read_tclab(TCLAB_STEP)


def tclab_sine() -> pd.DataFrame:
    """A Temperature Control Lab whose heater swings between 0 and 100% with a period of 5 minutes.

    From the Dowling Lab, University of Notre Dame, in the repository dowlinglab/pyomo-doe (BSD
    3-Clause licence). The logged times are within 0.02 s of whole seconds, and are rounded to them.

    Returns
    -------
    pandas.DataFrame
        901 rows indexed by seconds: heater power ``u`` in % and temperature ``y`` in °C.
        ``attrs["dt"]`` is the sample time, and ``attrs["u_before"]``, 0, the input before the first
        row.
    """
    return _read_tclab(TCLAB_SINE)


def tokyo_rainfall() -> pd.DataFrame:
    """Rain in Tokyo on each calendar day of 1983 and 1984.

    From Kitagawa (1987), by way of R-INLA.

    Returns
    -------
    pandas.DataFrame
        Indexed by day, 1 to 366: it rained in ``y`` years out of ``n`` (2, but 1 on 29 February).
    """
    frame = pd.read_csv(fetch(TOKYO_RAINFALL), sep=" ", index_col="time")
    return frame.rename_axis("day")


def boarding_school() -> pd.DataFrame:
    """Influenza in an English boarding school of 763 boys, in 1978.

    From the British Medical Journal (1978) 1:578, by way of the R package outbreaks. Needs the
    ``data`` extra.

    Returns
    -------
    pandas.DataFrame
        14 days: boys ``in_bed`` and ``convalescent``. ``attrs["population"]`` is 763.
    """
    table = _read_r_table(BOARDING_SCHOOL)
    frame = table[["in_bed", "convalescent"]].astype("int64")
    frame.index = pd.DatetimeIndex(table["date"], freq="D", name="date")
    frame.attrs["population"] = 763
    return frame


def freeway() -> pd.DataFrame:
    """Traffic over one loop detector on California's SR57, on 9 and 10 July 2007.

    From PeMS and Einbeck and Dwyer (2011), by way of the R package LPCM. Needs the ``data`` extra.

    Returns
    -------
    pandas.DataFrame
        444 five-minute intervals: vehicles ``flow_per_5min`` and their ``speed_mph``.
    """
    table = _read_r_table(FREEWAY)
    stamps = table["Date"].astype(str) + " " + table["Timestamp"].astype(str)
    times = pd.to_datetime(stamps, format="%m/%d/%Y %H:%M:%S")
    return pd.DataFrame(
        {
            "flow_per_5min": table["Lane5Flow"].to_numpy("int64"),
            "speed_mph": table["Lane5Speed"].to_numpy("float64"),
        },
        index=pd.DatetimeIndex(times, freq="5min", name="time"),
    )


def _read_tclab(file: PinnedFile) -> pd.DataFrame:
    """Read the first heater and its sensor. The second heater is off throughout."""
    table = pd.read_csv(fetch(file), dtype="float64")
    frame = pd.DataFrame({"u": table["Q1"], "y": table["T1"]})
    frame.index = pd.Index(table["Time"].round(), name="time")
    frame.attrs.update(dt=1.0, u_before=0.0)
    return frame


def _read_r_table(file: PinnedFile) -> pd.DataFrame:
    """Read the one data frame in an R data file."""
    rdata = import_extra("rdata")
    constructors = {**rdata.conversion.DEFAULT_CLASS_MAP, "Date": _dates_from_r}
    (table,) = rdata.read_rda(fetch(file), constructor_dict=constructors).values()
    return table.rename(columns=str)


def _dates_from_r(
    days_since_1970: np.ndarray, attributes: Mapping[str, object]
) -> pd.DatetimeIndex:
    return pd.to_datetime(days_since_1970, unit="D")
