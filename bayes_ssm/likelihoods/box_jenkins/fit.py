"""The verbs for a Box-Jenkins model: the Gaussian ones, on a system with room for every draw."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph import Variable
from pytensor.graph.basic import Constant

from bayes_ssm.core.draws import stack_draws
from bayes_ssm.core.fit import Identified
from bayes_ssm.core.spectra import BAND, checked_spectra
from bayes_ssm.kernels.gaussian.system import System
from bayes_ssm.likelihoods.gaussian import BatchFit, GaussianFit

from .distribution import BoxJenkinsBatchRV, BoxJenkinsRV
from .inputs import PlantInputs, system_for, with_states
from .searched import is_searched
from .spectra import spectra


class BoxJenkinsFit(GaussianFit, op=BoxJenkinsRV):
    """For one experiment."""

    def read(self) -> None:
        u = PlantInputs.of(self.variable).u.data[0]
        self.system, blocks = system_for(self.model, self.variable, self.posterior, u[0])
        self.u, self.labels = pt.constant(u), with_states(self.labels, blocks)
        self.outputs = [*self.system, self.u]

    @classmethod
    def identified(cls, model: pm.Model, record: Variable, posterior: xr.Dataset) -> Identified:
        """The coefficients change their meaning with the structure, so look at the spectra."""
        free = PlantInputs.of(record).free if is_searched(model, record) else ()
        is_stored = free and all(x.name in posterior for x in free)
        return Identified(free, _spectra(model, record, posterior) if is_stored else xr.Dataset())


class BoxJenkinsBatchFit(BatchFit, op=BoxJenkinsBatchRV):
    """For several experiments."""

    def unpack(self) -> tuple[System, Variable]:
        u = PlantInputs.of(self.variable).u
        first_inputs = u.data[np.arange(len(self.spans)), self.spans[:, 0]]
        system, blocks = system_for(self.model, self.variable, self.posterior, first_inputs)
        self.labels = with_states(self.labels, blocks)

        def shared(array: Variable) -> Variable:
            return pt.constant(array.data[None]) if isinstance(array, Constant) else array[None]

        # Only the offset c differs between the experiments, and it has their axis already.
        return system.map_numbers(shared)._replace(c=system.c), u

    @classmethod
    def identified(cls, model: pm.Model, record: Variable, posterior: xr.Dataset) -> Identified:
        return BoxJenkinsFit.identified(model, record, posterior)


def _spectra(model: pm.Model, record: Variable, posterior: xr.Dataset) -> xr.Dataset:
    """Return the gain, the phase and the noise spectrum over the band that the record covers."""
    parts = PlantInputs.of(record)
    structures, coefficients, settings = stack_draws(
        model, posterior, [*parts.free, parts.settings]
    )
    frequencies = np.geomspace(min(4 * np.pi / parts.u.type.shape[1], 0.2), 2.0, BAND)
    leading, inputs = structures.shape[:3], parts.u.type.shape[2]
    responses = np.empty((*leading, len(frequencies), inputs), complex)
    noise = np.empty(responses.shape[:-1])
    for at in np.ndindex(leading):
        responses[at], noise[at] = spectra(
            structures[at].astype(np.int64), coefficients[at], settings[at][0], frequencies
        )
    dims = ("chain", "draw", "spectrum_output", "frequency", "spectrum_input")
    return checked_spectra(responses, noise, dims)
