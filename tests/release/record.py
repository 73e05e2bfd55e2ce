"""Record what a release promises, for the tests in this folder to replay.

Run it from an unpacked release, with this checkout's copy of the script:

    git archive --prefix=release/ COMMIT | tar -x -C build
    cd build/release
    ln -s ../models bayes_ssm/models
    PYTHONPATH=. ../../.venv/bin/python ../../tests/release/record.py FOLDER

`format_1` is the record of version 0.1.0, commit 9a647cc. It is never written again: a later
release gets a folder of its own.
"""

import argparse
import json
import re
import shutil
from pathlib import Path

import cases
import interface
import pytensor
import xarray as xr

import bayes_ssm as bs


def write_json(path, content):
    """Write indented JSON in which each innermost list takes one line."""
    text = json.dumps(content, indent=1)
    path.write_text(re.sub(r"\[\n[^][{}]*\]", lambda x: re.sub(r"\n *", "", x[0]), text) + "\n")


def record_names(folder):
    page = (Path(bs.__file__).parents[1] / "docs" / "api.md").read_text()
    modules = re.findall(r"^## `([\w.]+)`$", page, re.MULTILINE)
    names = {module: interface.of_module(module) for module in modules}
    write_json(folder / "names.json", {"modules": names, "commands": interface.commands()})


def record_fit(folder, name):
    case, path = cases.CASES[name], folder / f"{name}.nc"
    options = {"draws": 5, "tune": 10, "chains": 2, "cores": 1, "progressbar": False}
    bs.sample(case.build(), random_seed=0, **options).to_netcdf(path, engine="h5netcdf")

    model, idata = case.build(), xr.load_datatree(path)
    answers = {}
    for verb in cases.verbs(case):
        try:
            answers[verb] = stored_answer(*cases.answer(case, verb, model, idata))
        except (TypeError, ValueError) as error:
            print(f"{name} has no {verb}: {error}", flush=True)
    content = {
        "groups": {key: sorted(group.data_vars) for key, group in idata.children.items()},
        "initial_logp": cases.initial_logp(model),
        "refusal": refusal(case.other(), idata),
        "answers": answers,
    }
    write_json(path.with_suffix(".json"), content)


def stored_answer(result, errors):
    variables = {}
    for name, x in result.data_vars.items():
        variables[name] = {"dims": x.dims, "shape": x.shape, "values": x.values.ravel().tolist()}
        if errors is not None:
            variables[name]["errors"] = [float(f"{e:.3g}") for e in errors[name].values.ravel()]
    return {"labels": cases.labels(result), "variables": variables}


def refusal(model, idata):
    """Say how a model of another structure refuses the fit."""
    try:
        bs.smooth_states(model, idata)
    except (TypeError, ValueError) as error:
        return {"type": type(error).__name__, "by_note": "bayes_ssm_structure" in str(error)}
    raise RuntimeError("the other model takes the fit")


def record_many(folder):
    shutil.rmtree(folder, ignore_errors=True)
    if errors := cases.fit_many(folder).errors:
        raise RuntimeError(errors)


def main():
    parts = ["names", *cases.CASES, "fit_many"]
    parser = argparse.ArgumentParser(description="Record a release's names, fits and answers.")
    parser.add_argument("folder", type=Path)
    parser.add_argument("--only", nargs="+", choices=parts, default=parts, metavar="PART")
    options = parser.parse_args()
    (options.folder / "fits").mkdir(parents=True, exist_ok=True)
    for part in options.only:
        print(f"Recording {part} from {Path(bs.__file__).parent}", flush=True)
        with pytensor.config.change_flags(mode="FAST_COMPILE"):
            if part == "names":
                record_names(options.folder)
            elif part == "fit_many":
                record_many(options.folder / "fit_many")
            else:
                record_fit(options.folder / "fits", part)


if __name__ == "__main__":
    main()
