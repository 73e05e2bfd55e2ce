import control
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from bayes_ssm.control import loop_margins, margins, pid

pytestmark = pytest.mark.filterwarnings("ignore:Setting the shape:DeprecationWarning:control")


@pytest.mark.parametrize(("ti", "td"), [(np.inf, 0), (3, 0), (np.inf, 0.5), (3, 0.5)])
def test_pid_is_its_formula(ti, td):
    s = 1j * np.geomspace(0.01, 100, 9)
    K = pid(xr.DataArray(-2.0), ti, td, derivative_filter=8)
    assert K.dt == 0
    assert len(K.poles()) == (ti < np.inf) + (td > 0)
    assert_allclose(K(s), -2 * (1 + (1 / ti) / s + td * s / (1 + td * s / 8)))


@pytest.mark.parametrize("dt", [1e-3, 0.25])
@pytest.mark.parametrize(
    "K",
    [
        pid(0.8),
        pid(0.8, 4),
        pid(2, 4, 0.5),
        pid(2, td=0.5),
        control.tf([0.1], [1, 0]),
        control.ss(control.tf([1, 3, 1], [0.01, 0.2, 1, 0])),
        control.tf([-0.125, 1], [0.125, 1]),  # at dt = 0.25 its zero goes to infinity
    ],
)
def test_continuous_controllers_follow_tustins_rule(given_draws, K, dt):
    draws = given_draws(control.sample_system(control.ss(control.tf(2, [2, 3, 1])), dt))
    sampled = control.sample_system(control.ss(K), dt, "tustin") if len(K.poles()) else K(0).real
    xr.testing.assert_allclose(margins(*draws, K), margins(*draws, sampled), rtol=1e-6)


@pytest.mark.parametrize("dt", [1e-9, 1e7])
def test_any_unit_of_time(given_draws, dt):
    def result(dt):
        found = margins(*given_draws(control.ss(0.8, 0.2, 1, 0, dt)), pid(1, 5 * dt, 0.5 * dt))
        return found[["phase_margin", "gain_margin", "sensitivity_peak", "stable"]]

    xr.testing.assert_allclose(result(dt), result(1))


def test_a_continuous_loop_is_still_refused():
    with pytest.raises(ValueError, match="continuous-time"):
        loop_margins(control.tf(1, [1, 0]), dt=0.1)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"kp": np.inf}, ValueError, "`kp` must be finite"),
        ({"kp": np.nan}, ValueError, "`kp` must be a number"),
        ({"kp": "1"}, TypeError, "`kp` must be a real number"),
        ({"ti": 0}, ValueError, "`ti` must be a positive time"),
        ({"ti": None}, TypeError, "`ti`"),
        ({"td": -1}, ValueError, "`td`"),
        ({"derivative_filter": np.inf}, ValueError, "`derivative_filter`"),
    ],
)
def test_bad_settings(arguments, error, message):
    with pytest.raises(error, match=message):
        pid(**{"kp": 1} | arguments)
