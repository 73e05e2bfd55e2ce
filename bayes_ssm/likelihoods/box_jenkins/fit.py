"""The verbs for a Box-Jenkins model: the Gaussian ones, on a system with room for every draw."""

import numpy as np
import pytensor.tensor as pt

from bayes_ssm.core.fit import Fit
from bayes_ssm.core.graph import box_jenkins_system
from bayes_ssm.kernels.gaussian.system import System
from bayes_ssm.likelihoods.gaussian.batch_fit import BatchFit
from bayes_ssm.likelihoods.gaussian.fit import GaussianFit

from .distribution import BoxJenkinsBatchRV, BoxJenkinsRV, with_states


class BoxJenkinsFit(GaussianFit, op=BoxJenkinsRV):
    """For one experiment."""

    def _read(self, var_name: str | None) -> None:
        Fit._read(self, var_name)
        u = BoxJenkinsRV.unpack(self.variable.owner.inputs).u.data[0]
        self.system, blocks = box_jenkins_system(self.model, self.variable, self.posterior, u[0])
        self.u, self.labels = pt.constant(u), with_states(self.labels, blocks)
        self.outputs = [*self.system, self.u]


class BoxJenkinsBatchFit(BatchFit, op=BoxJenkinsBatchRV):
    """For several experiments."""

    def _unpack(self) -> tuple[System, pt.TensorVariable, pt.TensorVariable, pt.TensorVariable]:
        parts = BoxJenkinsRV.unpack(self.variable.owner.inputs)
        starts = parts.spans.data[:, 0]
        first_inputs = parts.u.data[np.arange(len(starts)), starts]
        system, blocks = box_jenkins_system(self.model, self.variable, self.posterior, first_inputs)
        self.labels = with_states(self.labels, blocks)
        # Only the offset c differs between the experiments, and it has their axis already.
        shared = {
            name: pt.constant(x.data[None]) if hasattr(x, "data") else x[None]
            for name, x in system._asdict().items()
            if name not in ("c", "diffuse", "stationary")
        }
        return system._replace(**shared), parts.u, parts.spans, parts.records
