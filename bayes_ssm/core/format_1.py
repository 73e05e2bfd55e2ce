"""Read from draws what their structure note does not say, as in fits of version 0.1."""

import re

import xarray as xr

# The parameters of that version's zoo. The list is closed: newer fits note their own.
_PARAMETERS = re.compile(
    r"sigma_(obs|level|slope|difference_\d+|seasonal(_[\d.]+)?|cycle|ar|beta|state|drift)"
    r"|(seasonal_)?(ar|ma)|alpha|beta|gamma|delta|intercept|mu|B|overdispersion|transition"
    r"|cutpoints|initial_exposed"
)


def parameters_in(posterior: xr.Dataset) -> list[str]:
    """Return the variables whose names show them to be parameters of a zoo model."""
    return [str(name) for name in posterior.data_vars if _PARAMETERS.fullmatch(str(name))]


def advice(equations: str | None, posterior: xr.Dataset) -> str:
    """Say how to build the model of such a fit, where a default has been corrected since."""
    if posterior.attrs.get("bayes_ssm_version") == "0.1.0" and "sparse=False" in (equations or ""):
        return " Version 0.1.0 let the level of sparse counts walk: build it with sparse=False."
    return ""
