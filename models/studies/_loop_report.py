"""What the control studies share: print the margins, and save the figures and the draws."""

from collections.abc import Mapping
from pathlib import Path

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import xarray as xr

from bayes_ssm import control
from bayes_ssm.aliases import Controller
from bayes_ssm.runtime.results import stamped


def report(
    model: pm.Model,
    idata: xr.DataTree,
    controllers: Mapping[str, Controller],
    out: Path,
    true_plant: Controller | None = None,
) -> None:
    """Write ``bode.png``, ``phase_margin.png`` and ``posterior.nc``, which has the margins too."""
    margins = {name: control.margins(model, idata, each) for name, each in controllers.items()}
    for name, draws in margins.items():
        print(f"\n{name} controller")
        print(az.summary(draws, var_names=["phase_margin", "gain_margin"]).to_string())
        print(f"probability of instability: {1 - float(draws['stable'].mean()):.4f}")
        if uncrossed := int(np.isinf(draws["phase_margin"]).sum()):
            print(f"draws with no crossover: {uncrossed}")

    figures = {
        "bode.png": control.plot_bode(
            model, idata, reference=true_plant, reference_label="True plant"
        ),
        "phase_margin.png": control.plot_margins(margins, "phase_margin"),
    }
    for name, axes in figures.items():
        figure = axes[0].figure
        figure.savefig(out / name, dpi=150)
        plt.close(figure)
    saved = idata.copy()
    saved["margins"] = xr.concat(list(margins.values()), "controller").assign_coords(
        controller=list(margins)
    )
    stamped(saved).to_netcdf(out / "posterior.nc")
    print(f"\nSaved {', '.join(figures)} and posterior.nc in {out}")
