"""The posterior phase margin of a PI controller on Ljung's hair dryer, from the raw record."""

from pathlib import Path

from bayes_ssm import datasets, sample
from bayes_ssm.models.linear_system import linear_system

from ._loop_report import report

CONTROLLER = ([1, -0.85], [1, -1])


def run(out: Path) -> None:
    """Fit order 4 and report the margins of (z - 0.85)/(z - 1)."""
    record = datasets.hair_dryer()
    model = linear_system(record["y"], record["u"], order=4, dt=record.attrs["dt"])
    report(model, sample(model, random_seed=1), {"PI": CONTROLLER}, out)
