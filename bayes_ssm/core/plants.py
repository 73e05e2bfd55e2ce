"""The part of the first protocol for a record that comes from a linear plant."""

from collections.abc import Hashable
from typing import NamedTuple

import pymc as pm
import xarray as xr
from pytensor.graph import Variable

from bayes_ssm.kernels.arrays import Array, Mask

from .record import RecordRV, find_record


class NoisySystem(NamedTuple):
    """x[t+1] = A x + B u + c + v and y = C x + D u + d + e, with Cov(v, e) = [[Q, S], [Sᵀ, R]].

    u and y are in the user's units, and dead time is in the states. The arrays may have leading
    axes. States may have no noise or never be seen, and A may be unstable, but R is not singular.
    """

    A: Array
    B: Array
    C: Array
    D: Array
    Q: Array
    S: Array
    R: Array
    c: Array
    d: Array


def in_innovation_form(plant: list[Array], K: Array, R: Array, c: Array, d: Array) -> NoisySystem:
    """Return the system with the matrices A, B, C and D of ``plant``, in which v = K e."""
    A, B, C, D = plant
    return NoisySystem(A, B, C, D, K @ R @ K.mT, K @ R, R, c, d)


class Logged(NamedTuple):
    """Outputs and inputs (time, column), one experiment after another, and where each opens."""

    y: Array
    u: Array
    opens: Mask | None


class PlantRV(RecordRV):
    """The Op of a record that `bs.control` serves. Arrays of draws lead with (chain, draw)."""

    def input_names(self, record: Variable) -> tuple[Hashable, ...]:
        """Return the names of the plant's inputs."""
        return self.labels.input

    def has_plant_states(self, record: Variable) -> bool:
        """Say whether the plant's states are those that the labels name."""
        return False

    def plant(self, model: pm.Model, record: Variable, posterior: xr.Dataset) -> list[Array]:
        """Return A, B, C and D of each draw, for the inputs as they were logged."""
        raise NotImplementedError

    def noisy_plant(self, model: pm.Model, record: Variable, posterior: xr.Dataset) -> NoisySystem:
        """Return each draw's plant together with its noise, to run on another record."""
        raise NotImplementedError

    def logged(self, model: pm.Model, record: Variable) -> Logged | None:
        """Return the record with its inputs, if it may still need a check for feedback."""
        return None


def find_plant(model: pm.Model) -> Variable:
    """Return the model's one record that comes from a plant."""
    return find_record(model, kind=PlantRV, needed="transfer function")
