import os
from pathlib import Path

import matplotlib
import pandas as pd
import pytest
from hypothesis import HealthCheck, settings

matplotlib.use("Agg")

NO_RECORDS = "they need the real records, which are not in ../shared/data"

# No deadline: the first example pays for compilation.
settings.register_profile(
    "seeded", derandomize=True, deadline=None, suppress_health_check=[HealthCheck.too_slow]
)
settings.load_profile("seeded")


def lacks_records(report):
    """Say whether a test stopped at the fixture `shared_data`."""
    is_skip = report.skipped and not hasattr(report, "wasxfail")
    return is_skip and report.longrepr[-1] == f"Skipped: {NO_RECORDS}"


# A test can ask for the records as it runs, so it is deselected then, and not at collection.
@pytest.hookimpl(tryfirst=True)
def pytest_report_teststatus(report):
    if lacks_records(report):
        return "deselected", "", "DESELECTED"
    return None


def pytest_terminal_summary(terminalreporter):
    deselected = terminalreporter.stats.get("deselected", [])
    count = sum(isinstance(x, pytest.TestReport) for x in deselected)
    if count:
        terminalreporter.write_line(f"{count} test(s) deselected: {NO_RECORDS}", yellow=True)


def fail_if_skipped_in_ci(report):
    is_skip = report.skipped and not hasattr(report, "wasxfail")
    if os.environ.get("CI") and is_skip and not lacks_records(report):
        report.outcome = "failed"
        report.longrepr = f"CI allows no skip. {report.longrepr[-1]}"
    return report


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_runtest_makereport():
    return fail_if_skipped_in_ci((yield))


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_make_collect_report():
    return fail_if_skipped_in_ci((yield))


@pytest.fixture(scope="session")
def shared_data():
    """The folder of other people's records, which the repository does not hold."""
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip(NO_RECORDS)
    return folder


@pytest.fixture(scope="session")
def record(shared_data):
    """Read one of the real records by name."""
    return lambda name, **options: pd.read_csv(shared_data / f"{name}.csv", **options)


@pytest.fixture
def filled_cache(shared_data, monkeypatch):
    """Let `bayes_ssm.datasets` find its files without a download."""
    monkeypatch.setenv("BAYES_SSM_DATA", str(shared_data / "original"))
