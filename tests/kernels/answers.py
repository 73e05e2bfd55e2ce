"""Small computations that must agree however they are compiled.

As a script, it prints the answers to the cases that it is given by name.
"""

import json
import math
import sys

import numpy as np
import pytensor
import xarray as xr
from numba import carray, types

import bayes_ssm as bs
from bayes_ssm import models
from bayes_ssm.kernels.algebra.dense import add_product, dot_rows, padded, transpose
from bayes_ssm.kernels.compiling import c_function, call_address, jit, to_fixed_tuple

Y = np.array([0.3, 1.1, np.nan, 2.4, 1.6, 0.2, 1.9, 3.0, 2.2, 1.4])
COUNTS = np.array([1, 0, 3, np.nan, 2, 5, 4, 0])


def density(model, mode):
    """Return the log-density and its gradient near the initial point."""
    point = {name: value + 0.1 for name, value in model.initial_point(0).items()}
    both = model.compile_fn([model.logp(), model.dlogp()], inputs=model.value_vars, mode=mode)
    return np.hstack(both(point))


def local_level():
    return density(models.local_level(Y), "FAST_RUN")


def seasonal():
    return density(models.structural(Y, "level", 4), "FAST_COMPILE")


def hmm():
    return density(models.hmm(Y, 2), "FAST_COMPILE")


def poisson():
    return density(models.dynamic_glm(COUNTS, "poisson"), "FAST_COMPILE")


def smoothed_states():
    model = models.structural(Y, "level", 4)
    draws = {rv.name: (("chain", "draw"), [[0.5]]) for rv in model.free_RVs}
    idata = xr.DataTree.from_dict({"posterior": xr.Dataset(draws, {"chain": [0], "draw": [0]})})
    found = bs.smooth_states(model, idata)
    return np.hstack([found[name].values.ravel() for name in sorted(found.data_vars)])


def particle_filter():
    def observation(y, x, t, p):
        # A negative state has the density NaN, which counts as no weight.
        return y * math.log(x) - x - math.lgamma(y + 1)

    walk = bs.particle.Model(
        initial=lambda rng, p: 1.0 + rng.normal(),
        transition=lambda rng, x, t, p: x + p.sigma * rng.normal(),
        observation=observation,
    )
    found = bs.particle.filter(walk, COUNTS, particles=50, parameters={"sigma": 1}, random_seed=1)
    return np.append(found.state_mean, found.attrs["log_likelihood"])


def failures():
    """Python would raise for each of these."""

    @jit
    def fail(zero):
        total = 0.0
        return 1 / zero, 1 / total, math.log(zero), math.sqrt(zero - 1), math.exp(zero + 1000)

    return np.array(fail(0.0))


def lanes():
    @jit
    def algebra(matrix):
        left, right, out = padded(3, 9), padded(9, 3), padded(3, 3)
        for i in range(3):
            for j in range(9):
                left[i, j] = matrix[i, j]
        transpose(right, left)
        add_product(out, 2.0, left, right)
        return out, dot_rows(left, 0, left, 2)

    product, dot = algebra(np.sin(np.arange(27.0)).reshape(3, 9))
    return np.append(product, dot)


def calls():
    def double(count, pointer):
        values = carray(pointer, count)
        for i in range(count):
            values[i] *= 2

    @jit
    def first_two_doubled(address, values):
        call_address(address, (len(values), values))
        return to_fixed_tuple(values, 2)

    address = c_function(double, (types.int64, types.CPointer(types.float64)))
    return np.array(first_two_doubled(address, np.arange(1.0, 4.0)))


def answer(name):
    """Return the numbers of one case. Its graph is compiled only where the case asks for that."""
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        return globals()[name]().tolist()


if __name__ == "__main__":
    print(json.dumps({name: answer(name) for name in sys.argv[1:]}))
