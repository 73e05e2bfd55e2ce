"""What the studies of epidemics share."""

from pathlib import Path

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from bayes_ssm import plot_states, sample
from bayes_ssm.workflow.plots.panels import draw_data


def report(model: pm.Model, data: pd.DataFrame, title: str, stem: Path) -> xr.DataTree:
    """Sample, print and save a summary, and draw the compartments over the columns of ``data``."""
    idata = sample(model, random_seed=1)
    table = az.summary(idata, round_to=3)
    print(f"\n{title}: {idata.attrs['status']}\n{table.to_string()}")
    table.to_csv(stem.with_suffix(".csv"))
    idata.to_netcdf(stem.with_suffix(".nc"))
    axes = plot_states(model, idata)
    for axis in axes:
        if axis.get_ylabel() in data:
            draw_data(axis, data.index, np.array(data[axis.get_ylabel()], dtype=float))
    axes[0].set_title(title)
    axes[0].figure.savefig(stem.with_suffix(".png"), dpi=150)
    plt.close(axes[0].figure)
    return idata
