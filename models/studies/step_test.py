"""From a step test on a heater to a tuned PI controller, and its probability of instability."""

from pathlib import Path

import arviz as az
import matplotlib.pyplot as plt

from bayes_ssm import control, datasets, sample
from bayes_ssm.models.process import process
from bayes_ssm.runtime.results import stamped


def run(out: Path) -> None:
    """Fit two lags and a dead time, check them on another day's record, and tune the loop."""
    step, sine = datasets.tclab_step(), datasets.tclab_sine()
    model = process(step["y"], step["u"], step.attrs["dt"], 2, u_before=step.attrs["u_before"])
    idata = sample(model, random_seed=1)
    print("\nThe process, in °C, % and seconds")
    print(az.summary(idata, var_names=["gain", "time_constant", "dead_time"]).to_string())

    few = idata.isel(draw=slice(None, None, 10))
    check = control.validate(model, few, sine["y"], sine["u"])
    print(f"\nIts simulation of a sine test on another day fits {float(check['fit_of_mean']):.1f}%")
    print(f"Its 95% band, which knows one day only, holds {float(check['coverage']):.0%} of that")

    controller = control.tune(model, idata, "pi")
    margins = control.margins(model, idata, controller)
    print(f"\nPI controller: kp = {controller.kp:.3g} %/°C, ti = {controller.ti:.3g} s")
    names = ["phase_margin", "gain_margin", "sensitivity_peak"]
    print(az.summary(margins, var_names=names).to_string())
    print(f"held-out draws that meet the margins: {controller.share:.1%}")
    unstable, draws = int((~margins["stable"]).sum()), margins["stable"].size
    print(f"probability of instability: {unstable / draws:.4f} ({unstable} of {draws} draws)")

    figures = {
        "validation.png": control.plot_validation(check),
        "closed_loop.png": control.plot_closed_loop(control.closed_loop(model, few, controller)),
        "nyquist.png": control.plot_nyquist(model, few, controller),
    }
    for name, axes in figures.items():
        figure = axes[0].figure
        figure.savefig(out / name, dpi=150)
        plt.close(figure)
    saved = idata.copy()
    saved["margins"] = margins.assign_attrs(kp=controller.kp, ti=controller.ti)
    stamped(saved).to_netcdf(out / "posterior.nc")
    print(f"\nSaved {', '.join(figures)} and posterior.nc in {out}")
