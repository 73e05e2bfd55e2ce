"""A verb builds its function once for a model, so calling it in a loop costs no time or memory."""

import pytensor
import pytest
import xarray as xr
from zoo_table import ZOO

import bayes_ssm as bs
from bayes_ssm.core.parameters import Parameters

KINDS = ["structural", "arx", "arx-drift", "dynamic_glm-lags", "pooled_structural", "sir", "hmm"]


@pytest.mark.parametrize("name", KINDS)
def test_a_second_call_builds_nothing(name, monkeypatch):
    row = ZOO[name]
    parameters = Parameters(model := row.build())
    idata = parameters.result(parameters.start[None, None])

    def results():
        ahead = bs.forecast(model, idata, 6, random_seed=0, **row.future)
        return bs.smooth_states(model, idata), ahead

    first = results()
    monkeypatch.setattr(pytensor, "function", lambda *_, **__: pytest.fail("built again"))
    for one, other in zip(first, results(), strict=True):
        xr.testing.assert_identical(one, other)
