"""Convergence checks on the quantities that the data can identify."""

from typing import Any, NamedTuple

import arviz as az
import numpy as np
import pymc as pm
import xarray as xr
from pytensor.graph import Variable

from bayes_ssm.core.graph import observation, stack_draws
from bayes_ssm.kernels.arrays import Array
from bayes_ssm.likelihoods.box_jenkins.distribution import BoxJenkinsRV
from bayes_ssm.likelihoods.box_jenkins.searched import searched_record
from bayes_ssm.likelihoods.box_jenkins.spectra import spectra
from bayes_ssm.runtime.results import CONVERGED

# The thresholds of Vehtari et al. (2021).
_R_HAT, _ESS_PER_CHAIN = 1.01, 100

# Spectra are checked at this many frequencies from the lowest that a record shows, evenly spaced in
# their logs; at some more in the top decade; and at the natural frequencies of the plant's poles.
_BAND, _HIGH = 7, (0.2, 0.45, 0.7, 1.0, 1.4)


def identified_draws(model: pm.Model, posterior: xr.Dataset) -> xr.Dataset:
    """Return the free variables, with spectra in place of those that depend on the state basis."""
    if (record := searched_record(model)) is not None:
        free = BoxJenkinsRV.unpack(record.owner.inputs)[:2]
        others = [x.name for x in model.free_RVs if x not in free and x.name in posterior]
        stored = all(x.name in posterior for x in free)
        return posterior[others].merge(_plant_spectra(model, record, posterior) if stored else {})
    arbitrary = [rv for rv in model.free_RVs if getattr(rv.tag, "basis_dependent", False)]
    names = [getattr(x.tag, "identified_as", x.name) for x in model.free_RVs if x not in arbitrary]
    names = [name for name in names if name in posterior]
    if not arbitrary:
        return posterior[names]
    try:
        return posterior[names].merge(_spectra(model, posterior))
    except ValueError:  # the matrices were not stored, or the model has several records
        return posterior[names]


def _band(length: int) -> Array:
    """Return frequencies from two cycles in the record to near the Nyquist frequency."""
    return np.r_[np.geomspace(min(4 * np.pi / length, 0.05), 2.2, _BAND), _HIGH]


def _corners(A: Array, length: int) -> Array:
    """Return the natural frequency of each pole, as far as the record can show it.

    The poles are those of the draw whose trace is the median, so that they belong together.
    """
    systems = A.reshape(-1, *A.shape[-2:])
    typical = systems[np.argsort(np.trace(systems, axis1=1, axis2=2))[len(systems) // 2]]
    poles = np.linalg.eigvals(typical).astype(complex)
    natural = abs(np.log(poles[(poles.imag >= 0) & (poles != 0)]))
    return natural[(natural > np.pi / length) & (natural < np.pi)]


def _phase(responses: Array) -> Array:
    """Return the angle from the mean direction over (chain, draw), so that it does not wrap."""
    return np.angle(responses * np.sign(responses).mean(axis=(0, 1)).conj())


def _spectra(model: pm.Model, posterior: xr.Dataset) -> xr.Dataset:
    """Return the gain and the phase from each input, and the noise spectrum, of each output."""
    found = observation(model)
    matrices = stack_draws(model, posterior, found.system[:7])
    A, B, C, D, Q, S, R = (matrix[:, :, 0] for matrix in matrices)
    responses, noise = [], []
    for z in np.exp(1j * np.r_[_band(len(found.y)), _corners(A, len(found.y))]):
        seen = np.linalg.solve((z * np.eye(A.shape[-1]) - A).mT, C.mT).mT  # C (zI - A)⁻¹
        responses.append(seen @ B + D)
        spectrum = seen @ Q @ seen.conj().mT + 2 * seen @ S + R
        noise.append(np.diagonal(spectrum, axis1=-2, axis2=-1).real)
    response = np.stack(responses, axis=2)
    dims = ("chain", "draw", "frequency", "spectrum_output", "spectrum_input")
    checked: dict[str, tuple[tuple[str, ...], Array]] = {
        "noise_spectrum": (dims[:4], np.stack(noise, axis=2))
    }
    if response.size:
        checked |= {"frequency_response": (dims, abs(response)), "phase": (dims, _phase(response))}
    return xr.Dataset(checked)


def _plant_spectra(model: pm.Model, record: Variable, posterior: xr.Dataset) -> xr.Dataset:
    """Return the gain, the phase and the noise spectrum over the band that the record covers."""
    parts = BoxJenkinsRV.unpack(record.owner.inputs)
    structures, coefficients, settings = stack_draws(model, posterior, parts[:3])
    frequencies = np.geomspace(min(4 * np.pi / parts.u.type.shape[1], 0.2), 2.0, _BAND)
    leading, inputs = structures.shape[:3], parts.u.type.shape[2]
    responses = np.empty((*leading, len(frequencies), inputs), complex)
    noise = np.empty(responses.shape[:-1])
    for at in np.ndindex(leading):
        responses[at], noise[at] = spectra(
            structures[at].astype(np.int64), coefficients[at], settings[at][0], frequencies
        )
    dims = ("chain", "draw", "spectrum_output", "frequency", "spectrum_input")
    return xr.Dataset(
        {
            "frequency_response": (dims, abs(responses)),
            "phase": (dims, _phase(responses)),
            "noise_spectrum": (dims[:4], noise),
        }
    )


class Verdict(NamedTuple):
    """What is wrong with the draws, or "converged"; and their largest R-hat."""

    status: str
    r_hat: float = np.inf


def diagnose(model: pm.Model, idata: xr.DataTree) -> Verdict:
    """Check the draws of all that the data can identify."""
    draws = identified_draws(model, idata["posterior"].to_dataset())
    kept = idata.attrs.get("interrupted")
    problems = [f"interrupted after {kept}"] if kept else []
    stats: Any = idata["sample_stats"] if "sample_stats" in idata.children else {}
    if "diverging" in stats and (count := int(stats["diverging"].sum())):
        problems.append(f"{count} divergent transition(s); try a higher target_accept")
    if not draws.data_vars or draws.sizes["draw"] < 4:
        return Verdict("; ".join([*problems, "too few draws to check"]))
    chains = draws.sizes["chain"]
    if still := [chain for chain in range(chains) if _is_still(draws.isel(chain=chain))]:
        return Verdict("; ".join([*problems, f"chain(s) {still} never moved"]))
    with np.errstate(divide="ignore", invalid="ignore"):  # a constant has no R-hat
        r_hat = _extreme(az.rhat(draws), 1) if chains > 1 else (1.0, "")
        ess = _extreme(az.ess(draws), -1)
    if r_hat[0] > _R_HAT:
        problems.append(f"R-hat of {r_hat[1]} is {r_hat[0]:.3f}, above {_R_HAT}")
    if ess[0] < (least := _ESS_PER_CHAIN * chains):
        problems.append(f"ESS of {ess[1]} is {ess[0]:.0f}, below {least}")
    return Verdict("; ".join(problems) or CONVERGED, r_hat[0])


def _is_still(chain: xr.Dataset) -> bool:
    return all(bool((values == values.isel(draw=0)).all()) for values in chain.data_vars.values())


def _extreme(statistics: xr.Dataset, sign: int) -> tuple[float, str]:
    signed = {
        str(name): np.fmax.reduce(sign * values.values, axis=None, initial=-np.inf)
        for name, values in statistics.data_vars.items()
    }
    worst = max(signed, key=signed.__getitem__)
    return sign * float(signed[worst]), worst
