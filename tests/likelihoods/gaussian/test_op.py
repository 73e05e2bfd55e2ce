"""The reverse pass against finite differences, and the Op against the kernel."""

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from dense import CASES, random_case
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import bayes_ssm as bs
from bayes_ssm.kernels.gaussian.derivatives import Gradient
from bayes_ssm.kernels.gaussian.gradient import kalman_log_density
from bayes_ssm.kernels.gaussian.scalar import scalar_log_density
from bayes_ssm.likelihoods.gaussian.op import KalmanLogDensity, kalman_logp
from bayes_ssm.system import kalman


def assert_gradient(system, u, y):
    """Compare one directional derivative for each array."""
    rng = np.random.default_rng(0)
    arrays = system._asdict() | {"u": u, "y": y}
    _, gradient = kalman.gradient(system, u, y, *Gradient._fields)

    def value(name, change):
        moved = arrays | {name: arrays[name] + change}
        return kalman.log_likelihood(
            type(system)(*list(moved.values())[:13]), moved["u"], moved["y"]
        )

    full = np.linalg.eigvalsh(
        np.block([[system.Q[0], system.S[0]], [system.S[0].T, system.R[0]]])
    ).min() > 1e-6  # fmt: skip
    for name, derivative in gradient._asdict().items():
        direction = rng.normal(size=derivative.shape)
        if not full and name in "QSR":  # stay among the semidefinite matrices
            if name == "S":
                continue
            direction = direction @ direction.mT
            h = 1e-6 / max(1, abs(derivative).max() / 1e5)
            slope = 4 * value(name, h * direction) - value(name, 2 * h * direction)
            slope = (slope - 3 * value(name, 0)) / (2 * h)
        else:
            slope = (value(name, 1e-6 * direction) - value(name, -1e-6 * direction)) / 2e-6
        assert (derivative * direction).sum() == pytest.approx(slope, rel=2e-5, abs=1e-5), name
        alone = getattr(kalman.gradient(system, u, y, name)[1], name)
        assert_allclose(alone, derivative, rtol=1e-12)


@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
@pytest.mark.parametrize("seed", range(2))
def test_gradient(case, seed):
    arguments, u, y = random_case(seed, **case)
    assert_gradient(bs.StateSpace(**arguments)._system, np.empty((1, 0)) if u is None else u, y)


@pytest.mark.parametrize("name", ["A", "B", "C", "D", "R", "output_offset"])
def test_gradient_when_one_matrix_varies(name):
    arguments, u, y = random_case(0, start="mixed")
    arguments[name] = np.multiply.outer(np.linspace(1, 1.1, len(y)), arguments[name])
    assert_gradient(bs.StateSpace(**arguments)._system, u, y)


def test_gradient_with_a_vague_start():
    arguments, u, y = random_case(0)
    system = bs.StateSpace(**arguments | {"initial_cov": [1e6, 1.0, 1e6]})._system
    _, gradient = kalman.gradient(system, u, y, "cov")
    up, down = (system._replace(cov=system.cov + np.diag([h, 0, 0])) for h in (100, -100))
    slope = (kalman.log_likelihood(up, u, y) - kalman.log_likelihood(down, u, y)) / 200
    assert gradient.cov[0, 0] == pytest.approx(slope, rel=1e-5)


@settings(max_examples=400)
@given(
    st.integers(0, 10**6),
    st.sampled_from(["known", "stationary", "diffuse"]),
    st.sampled_from(["full", "zero R"]),
    st.sampled_from([0.0, 0.1, 0.7, 1.0]),
    st.sampled_from([0.5, 1.1]),
    st.booleans(),
    st.sampled_from([None, None, None, "A", "C", "Q"]),
)
def test_the_scalar_kernel_equals_the_general_one(seed, start, noise, gaps, radius, varying, zero):
    options = {"start": start, "noise": noise, "gaps": gaps, "radius": radius, "varying": varying}
    arguments, u, y = random_case(seed, n=1, p=1, steps=12 if gaps > 0.5 else 60, **options)
    if varying:
        arguments |= {"A": arguments["A"][0], "C": arguments["C"][0]}
    system = bs.StateSpace(**arguments)._system
    if zero:
        system = system._replace(**{zero: 0 * getattr(system, zero), "S": 0 * system.S})
    inputs = (*system[:11], u, y, *system[11:], 2**13 - 1)
    for found, expected in zip(
        scalar_log_density(*inputs), kalman_log_density(*inputs), strict=True
    ):
        assert_allclose(found, expected, rtol=1e-7, atol=1e-7)


def symbolic_case():
    arguments, u, y = random_case(0, start="mixed")
    A, scale = pt.tensor(shape=(3, 3)), pt.dscalar()
    # A transpose, and a broadcast, reach the Op as arrays that are not contiguous.
    symbolic = bs.StateSpace(**arguments | {"A": A.T, "R": scale * arguments["R"]})
    logp = kalman_logp(symbolic._system, u, y)
    return arguments, u, y, [A, scale], [logp, *pytensor.grad(3 * logp, [A, scale])]


@pytest.mark.parametrize("mode", ["NUMBA", "CVM", "FAST_COMPILE"])
def test_the_op_equals_the_kernel_under_every_linker(mode):
    """Warnings are errors, so a fall to object mode would fail here."""
    arguments, u, y, inputs, outputs = symbolic_case()
    function = pytensor.function(inputs, outputs, mode=mode)
    value, A_bar, scale_bar = function(arguments["A"].T.copy(), 1.0)
    expected, gradient = kalman.gradient(bs.StateSpace(**arguments)._system, u, y, "A", "R")
    assert_allclose(value, expected, rtol=1e-12)
    assert_allclose(A_bar, 3 * gradient.A[0].T, rtol=1e-12)
    assert_allclose(scale_bar, 3 * (gradient.R[0] * arguments["R"]).sum(), rtol=1e-12)
    for impossible in [
        (9 * arguments["A"].T, 1.0),
        (arguments["A"].T, -1.0),
        (arguments["A"].T, np.nan),
    ]:
        value, A_bar, _ = function(*impossible)
        assert value == -np.inf
        assert not A_bar.any()


def test_value_and_gradient_share_one_pass():
    *_, inputs, outputs = symbolic_case()
    nodes = pytensor.function(inputs, outputs, mode="NUMBA").maker.fgraph.apply_nodes
    [op] = [node.op for node in nodes if isinstance(node.op, KalmanLogDensity)]
    assert op.wanted == sum(1 << Gradient._fields.index(name) for name in "AR")


def test_data_of_another_length_are_refused_at_run_time():
    R = pytensor.shared(np.ones(5))
    logp = kalman_logp(bs.StateSpace(A=1, C=1, Q=1, R=R)._system, np.empty((1, 0)), np.ones((5, 1)))
    function = pytensor.function([], logp, mode="NUMBA")
    R.set_value(np.ones(3))
    with pytest.raises(ValueError, match="length of the series"):
        function()
