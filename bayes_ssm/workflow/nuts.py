"""NUTS for one model after another, compiling only when the structure is new."""

import time
from itertools import compress, pairwise
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor
import xarray as xr
from pymc.progress_bar import NutpieProgressBarManager

from bayes_ssm.aliases import RandomSeed
from bayes_ssm.core.parameters import Parameters
from bayes_ssm.core.record import RecordRV, records_of
from bayes_ssm.runtime.turns import repeatable

if TYPE_CHECKING:
    from nutpie.compile_pymc import CompiledPyMCModel

_TUNE = 400  # nutpie's default


class Prepared(NamedTuple):
    """A model's density for nutpie, as a function of the distance from its initial point."""

    parameters: Parameters
    compiled: "CompiledPyMCModel"

    def sample(
        self,
        *,
        chains: int,
        draws: int = 1000,
        random_seed: RandomSeed = None,
        progressbar: bool = False,
        **options: Any,
    ) -> xr.DataTree:
        """Return what ``pm.sample`` would. The other options are those of ``nutpie.sample``."""
        import nutpie  # which imports all of ArviZ

        seed, began = int(np.random.default_rng(random_seed).integers(2**63)), time.monotonic()
        with NutpieProgressBarManager(chains=chains, draws=draws, progressbar=progressbar) as bars:
            trace = nutpie.sample(
                self.compiled,
                chains=chains,
                draws=draws,
                seed=seed,
                save_warmup=False,
                progress_bar=False,
                progress_callback=bars.update if progressbar else None,
                **options,
            )
        seconds = time.monotonic() - began
        result = self.parameters.result(self.parameters.start + trace["posterior"]["offset"].values)
        result["sample_stats"] = trace["sample_stats"]
        result["posterior"].attrs.update(
            inference_library="nutpie",
            inference_library_version=nutpie.__version__,
            sampling_time=seconds,
            tuning_steps=options.get("tune") or _TUNE,
        )
        return result


def target_accept(model: pm.Model) -> float:
    """Return the rate of acceptance that the model's records need."""
    return max([RecordRV.target_accept, *(x.owner.op.target_accept for x in records_of(model))])


@repeatable()
def prepare(model: pm.Model) -> Prepared:
    """Give the model's data to the compiled density of its structure, compiling that if need be."""
    parameters = Parameters(model)
    template = parameters.template(model.logp())
    # nutpie's time to compile grows with the square of the number of arrays, so those whose shape
    # is fixed share one, behind the initial point.
    is_packed = [None not in kind.shape and kind.dtype == "float64" for kind in template.types]
    packed = [parameters.start, *map(np.ravel, compress(template.values, is_packed))]
    values = {"packed": np.concatenate(packed)}
    values |= {f"data_{i}": x for i, x in enumerate(template.values) if not is_packed[i]}

    def build() -> "CompiledPyMCModel":
        import nutpie

        numbers = pytensor.shared(values["packed"], "packed", shape=values["packed"].shape)
        edges = pairwise(np.cumsum([len(x) for x in packed]).tolist())
        data = []
        for i, kind in enumerate(template.types):
            if not is_packed[i]:
                data.append(pytensor.shared(values[f"data_{i}"], f"data_{i}", shape=kind.shape))
                continue
            first, last = next(edges)
            is_scalar = last - first == 1
            piece = numbers[first][(None,) * kind.ndim] if is_scalar else numbers[first:last]
            data.append(piece if piece.ndim == kind.ndim else piece.reshape(kind.shape))
        with pm.Model(model=None) as general:
            offset = pm.Flat("offset", shape=parameters.start.shape)
            vector = numbers[: len(parameters.start)] + offset
            pm.Potential("logp", template.apply([vector], data)[0])
        return nutpie.compile_pymc_model(general, freeze_model=False)

    compiled = template.compiled("nutpie", build)
    used = {x.name: values[x.name] for x in compiled.shared_var_keys if x.name in values}
    return Prepared(parameters, compiled.with_data(**used))


def sample_nuts(model: pm.Model, **options: Any) -> xr.DataTree:
    """Prepare a model and sample it."""
    options.setdefault("target_accept", target_accept(model))
    return prepare(model).sample(**options)
