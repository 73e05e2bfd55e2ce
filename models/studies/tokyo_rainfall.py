"""The chance of rain on each day in Tokyo, smoothed three ways (Wagenpfeil 1995).

This is the paper's section 4.1, with its Figures 1 to 5.
"""

from pathlib import Path

import numpy as np
from scipy.special import expit

from bayes_ssm import criterion, datasets
from bayes_ssm.models.dynamic_glm import dynamic_glm

from ._count_report import ESTIMATORS, draw_fit, draw_gcv, draw_points, estimate, figure

PUBLISHED = 0.032


def run(out: Path) -> None:
    """Estimate q by each method, and draw the figures."""
    table = datasets.tokyo_rainfall()
    model = dynamic_glm(
        table["y"],
        "binomial",
        trials=table["n"],
        initial_mean=-1.51,
        initial_cov=0.0019,
        presample=True,
    )
    references = {"published, for all three": [PUBLISHED]}
    fits = estimate(model, {"q": "sigma_level"}, references, out / "estimates.csv", [*ESTIMATORS])
    ours = fits["EM, one-pass"].posterior["sigma_level"].item() ** 2

    shares = table["y"] / table["n"]
    for number, title, q in (
        (1, "Tokyo rainfall, 1983-84", None),
        (2, "A rough fit", 0.5),
        (3, "A smooth fit", 0.001),
        (5, "The fit by EM", ours),
    ):
        title = f"{title}, q = {q:.3g}" if q else title
        with figure(out / f"figure_{number}.png", title, "day", "probability of rain") as axis:
            draw_points(axis, shares)
            if q:
                draw_fit(axis, model, {"sigma_level": np.sqrt(q)}, expit, "one-pass")
    grid = np.geomspace(0.001, 1, 40)
    with figure(out / "figure_4.png", "Generalised cross-validation", "q", "GCV") as axis:
        draw_gcv(axis, model, grid, ("iterated", "one-pass"))
        axis.axvline(PUBLISHED, color="0.3", linestyle=":", label="published estimate")
    with figure(out / "likelihood.png", "The approximate likelihood", "q", "log L") as axis:
        axis.semilogx(grid, criterion(model, "sigma_level", np.sqrt(grid)), label="likelihood")
        axis.axvline(PUBLISHED, color="0.3", linestyle=":", label="published estimate")
    print(f"\nSaved figure_1.png to figure_5.png, likelihood.png and estimates.csv in {out}")
