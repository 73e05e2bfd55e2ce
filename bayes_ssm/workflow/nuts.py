"""NUTS for one model after another, compiling only when the structure is new."""

from typing import Any

import numpy as np
import nutpie
import pymc as pm
import pytensor
import xarray as xr

from bayes_ssm.aliases import RandomSeed
from bayes_ssm.core.parameters import Parameters
from bayes_ssm.runtime.turns import repeatable


@repeatable()
def sample_nuts(
    model: pm.Model, *, random_seed: RandomSeed = None, draws: int = 1000, **options: Any
) -> xr.DataTree:
    """Return what ``pm.sample`` would. The options are those of ``nutpie.sample``."""
    parameters = Parameters(model)
    template = parameters.template(model.logp())
    values = {f"data_{i}": value for i, value in enumerate([*template.values, parameters.start])}

    def build() -> Any:
        *data, start = (
            pytensor.shared(value, name, shape=shape)
            for (name, value), shape in zip(
                values.items(),
                [*(kind.shape for kind in template.types), parameters.start.shape],
                strict=True,
            )
        )
        with pm.Model(model=None) as general:
            offset = pm.Flat("offset", shape=parameters.start.shape)
            pm.Potential("logp", template.apply([start + offset], data)[0])
        return nutpie.compile_pymc_model(general, freeze_model=False)

    compiled = template.compiled("nutpie", build)
    used = {variable.name for variable in compiled.shared_var_keys}
    trace = nutpie.sample(
        compiled.with_data(**{name: x for name, x in values.items() if name in used}),
        draws=draws,
        seed=int(np.random.default_rng(random_seed).integers(2**63)),
        save_warmup=False,
        progress_bar=False,
        **options,
    )
    result = parameters.result(parameters.start + trace["posterior"]["offset"].values)
    result["sample_stats"] = trace["sample_stats"]
    return result
