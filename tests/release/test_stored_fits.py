"""A fit that the release stored still opens, and still gives the release's answers."""

import json
import shutil
from functools import cache
from pathlib import Path

import numpy as np
import pytensor
import pytest
import xarray as xr
from release import cases
from release.cases import CASES

import bayes_ssm as bs

FOLDER = Path(__file__).parent / "format_1"
RELEASED = {name: json.loads((FOLDER / "fits" / f"{name}.json").read_text()) for name in CASES}
NOTE = "bayes_ssm_structure"
TOLERANCE = 1e-9  # relative, which leaves room for another processor's rounding
STANDARD_ERRORS = 6  # for an average over random paths; some thousands of them are compared


@pytest.fixture(autouse=True)
def without_compiling():
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        yield


@cache
def model_of(name):
    return CASES[name].build()


@cache
def fit_of(name):
    return xr.load_datatree(FOLDER / "fits" / f"{name}.nc")


@pytest.mark.parametrize("name", CASES)
def test_the_fit_opens_whole(name):
    idata = fit_of(name)
    groups = {key: sorted(group.data_vars) for key, group in idata.children.items()}
    assert groups == RELEASED[name]["groups"]
    assert idata.attrs["bayes_ssm_format"] == 1
    assert list(json.loads(idata.posterior.attrs[NOTE])) == list(idata.observed_data.data_vars)


@pytest.mark.parametrize("name", CASES)
def test_the_model_has_the_same_logp_at_its_initial_point(name):
    noise = STANDARD_ERRORS * np.sqrt(2) * CASES[name].logp_error
    expected = pytest.approx(RELEASED[name]["initial_logp"], rel=TOLERANCE, abs=noise)
    assert cases.initial_logp(model_of(name)) == expected


@pytest.mark.parametrize(
    ("name", "verb"), [(name, verb) for name in CASES for verb in RELEASED[name]["answers"]]
)
def test_a_verb_gives_the_same_answer(name, verb):
    released = RELEASED[name]["answers"][verb]
    result, errors = cases.answer(CASES[name], verb, model_of(name), fit_of(name))
    assert cases.labels(result).items() >= released["labels"].items()
    for key, old in released["variables"].items():
        assert (list(result[key].dims), list(result[key].shape)) == (old["dims"], old["shape"]), key
        found, expected = result[key].values.ravel().astype(float), np.array(old["values"], float)
        finite = np.isfinite(expected)
        np.testing.assert_array_equal(found[~finite], expected[~finite], err_msg=key)

        # A number that is zero but for rounding is held to the size of its neighbours.
        size = abs(expected[finite])
        allowed = TOLERANCE * (size + 1e-3 * size.max(initial=0))
        if errors is not None:
            allowed += STANDARD_ERRORS * np.hypot(old["errors"], errors[key].values.ravel())[finite]
        difference = abs(found[finite] - expected[finite])
        assert (difference <= allowed).all(), f"{key} differs by up to {difference.max():.3g}"


@pytest.mark.parametrize("name", CASES)
def test_a_model_of_another_structure_refuses_the_fit(name):
    released = RELEASED[name]["refusal"]
    with pytest.raises((TypeError, ValueError)) as caught:
        bs.smooth_states(CASES[name].other(), fit_of(name))
    assert released["type"] in [cls.__name__ for cls in caught.type.__mro__]
    if released["by_note"]:
        assert NOTE in str(caught.value)


@pytest.mark.parametrize("name", CASES)
def test_every_key_of_the_structure_note_is_still_compared(name):
    idata = fit_of(name).copy(deep=True)
    [(record, note)] = json.loads(idata.posterior.attrs[NOTE]).items()
    for key in note:
        idata["posterior"].attrs[NOTE] = json.dumps({record: note | {key: "another"}})
        with pytest.raises(ValueError, match=NOTE):
            bs.smooth_states(model_of(name), idata)


def test_fit_many_resumes_without_fitting_or_writing(tmp_path, caplog):
    def files():
        return {x.name: (x.stat().st_mtime_ns, x.read_bytes()) for x in folder.iterdir()}

    folder = shutil.copytree(FOLDER / "fit_many", tmp_path / "fits")
    before = files()
    fits = cases.fit_many(folder)
    assert fits.errors == {}
    assert [name for name, file in files().items() if file != before.get(name)] == []
    for fit, path in zip(fits.values(), sorted(folder.iterdir()), strict=True):
        xr.testing.assert_identical(fit, xr.load_datatree(path))
    assert "2 of 2 fits were stored by version 0.1.0" in caplog.text


def test_fit_many_keeps_the_files_that_it_cannot_use(tmp_path):
    folder = shutil.copytree(FOLDER / "fit_many", tmp_path / "fits")
    before = {x.read_bytes() for x in folder.iterdir()}
    fits = bs.fit_many(bs.models.local_linear_trend, cases.PANEL, "map", cores=1, folder=folder)
    assert all("sigma_slope" in fit.posterior for fit in fits.values())
    assert before < {x.read_bytes() for x in folder.iterdir()}
