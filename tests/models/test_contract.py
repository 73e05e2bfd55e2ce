"""What every zoo model must be able to do."""

import ast
import inspect

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytensor
import pytest
import xarray as xr
from zoo_table import ZOO

import bayes_ssm as bs
from bayes_ssm import models
from bayes_ssm.runtime.results import WITHIN_NOISE

# Each verb, plot and check, and the distributions that must refuse it by name.
NOT_PLANTS = {"Smoothing", "ExponentialFamily", "HiddenMarkov", "Epidemic", "Nonlinear"}
EVERY = {*NOT_PLANTS, "LinearGaussian", "ARX", "BoxJenkins"}
REFUSED_BY = {
    bs.decompose: {"Nonlinear"},
    bs.residuals: {"Nonlinear"},
    bs.check_residuals: {"Nonlinear"},
    bs.compute_log_likelihood: {"Nonlinear"},
    bs.sample_predictive: {"Nonlinear"},
    bs.viterbi: EVERY - {"HiddenMarkov"},
    bs.importance_sample: EVERY - {"ExponentialFamily"},
    bs.control.poles: NOT_PLANTS,
    bs.plot_states: set(),
    bs.plot_components: {"Nonlinear"},
    bs.plot_residuals: {"Nonlinear"},
}


def test_every_model_has_a_row():
    assert {name.partition("-")[0] for name in ZOO} == set(models.__all__)


@pytest.mark.parametrize("name", models.__all__)
def test_every_file_has_the_same_outline(name):
    """Equations, an example, the public functions, and then their helpers."""
    function = getattr(models, name)
    tree = ast.parse(inspect.getsource(inspect.getmodule(function)))
    _, equations, *_, example = ast.get_docstring(tree, clean=False).split("\n\n")
    assert equations.startswith("    ") and example.startswith(">>> ")
    parts = [node.name for node in tree.body if isinstance(node, ast.FunctionDef | ast.ClassDef)]
    assert parts == sorted(parts, key=lambda part: part not in models.__all__)
    first, *_, last = inspect.signature(function).parameters
    assert first == "y" and (last == "priors" or name in ("linear_system", "plant"))


@pytest.fixture(params=["FAST_COMPILE", pytest.param("NUMBA", marks=pytest.mark.slow)])
def linker(request):
    """Compiling every model takes minutes, so the quick run calls the kernels from Python."""
    with pytensor.config.change_flags(mode=request.param):
        yield


# PyMC's own NUTS lets the energy of a divergent step overflow.
@pytest.mark.filterwarnings("ignore:overflow encountered in dot:RuntimeWarning")
@pytest.mark.parametrize("name", ZOO)
def test_contract(name, linker, tmp_path):
    row = ZOO[name]
    model = row.build()
    [record] = model.observed_RVs
    steps = len(model.coords["time"])

    prior = pm.sample_prior_predictive(5, model=model, random_seed=0)
    assert np.isfinite(prior.prior_predictive[record.name]).all()

    estimate = bs.empirical_bayes(model, row.method, starts=2)
    expected = WITHIN_NOISE if record.owner.op.family_name == "Nonlinear" else "converged"
    assert estimate.attrs["status"].partition(":")[0] == expected
    assert np.isfinite(estimate.attrs["log_likelihood"])

    options = {"draws": 5, "tune": 10, "chains": 2, "cores": 1, "progressbar": False}
    idata = bs.sample(model, random_seed=0, **options | row.sample)
    for fit in (estimate, idata):
        draws = {dim: fit.posterior.sizes[dim] for dim in ("chain", "draw")}
        paths = bs.sample_states(model, fit, random_seed=0)
        assert paths.sizes.items() >= (draws | {"time": steps}).items()
        assert np.isfinite(paths).all()
        for verb in (bs.filter_states, bs.smooth_states):
            assert verb(model, fit).to_dataarray().notnull().all()

        ahead = bs.forecast(model, fit, 6, random_seed=1, **row.future)
        assert ahead.y.sizes.items() >= (draws | {"time": 6}).items()
        assert np.isfinite(ahead.to_dataarray()).all()
        assert (ahead.y_sd > 0).any()
        assert ahead.time[0] > paths.time[-1]

        fit.to_netcdf(tmp_path / "fit.nc")
        loaded = xr.load_datatree(tmp_path / "fit.nc")
        again = bs.forecast(row.build(), loaded, 6, random_seed=1, **row.future)
        xr.testing.assert_identical(again, ahead)

    check_every_verb(model, estimate, row)


def check_every_verb(model, fit, row):
    """Each works, or is refused with the name of the distribution."""
    [record] = model.observed_RVs
    family, series = record.owner.op.family_name, record.owner.op.labels.series
    one = {"var_name": series[0]} if series else {}
    for verb, refusing in REFUSED_BY.items():
        options = one if verb.__name__.startswith("plot") else {}
        if family in refusing:
            with pytest.raises((TypeError, ValueError), match=f"a {family} variable has no"):
                verb(model, fit, **options)
        elif verb is bs.control.poles and not row.is_constant:
            with pytest.raises(ValueError, match=r"varies in time|do not share one system"):
                verb(model, fit)
        else:
            result = verb(model, fit, **options)
            if verb is bs.plot_components:
                assert "Data" in [line.get_label() for line in result[0].lines]
        plt.close("all")
    [axis, *_] = bs.plot_forecast(model, fit, 6, random_seed=0, **one, **row.future)
    assert "Data" in [line.get_label() for line in axis.lines]
    plt.close("all")
    terms = bs.compute_log_likelihood(model, fit, "one-step").log_likelihood[record.name]
    assert terms.size and np.isfinite(terms).all()
    drawn = bs.sample_predictive(model, fit, "one-step", random_seed=0)
    assert drawn.posterior_predictive[record.name].notnull().any()
    assert len(bs.summary(bs.forecast(model, fit, 6, draws=100, **row.future))) % 6 == 0
