# ---
# jupyter:
#   jupytext:
#     formats: ipynb,py:percent
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # 8. Gibbs sampling and the phase margin
#
# We have twenty seconds of measurements from a laboratory hair dryer, and want to control its air
# temperature. **How high can we set the controller's gain, and still be 95% sure of a phase margin
# of 45°?** One fitted model gives one margin. The posterior gives a distribution of them.
#
# The method is that of Wills, Schön, Lindsten and Ninness (2012). We assume the conjugate updates
# of notebooks 1 and 2, the state draws of notebook 3, and no control theory beyond a frequency
# response. The record is from Ljung (1987) and the DaISy database.
#
# **This notebook downloads the record on its first run.**

# %%
import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
from scipy import stats

import bayes_ssm as bs
from bayes_ssm import models

plt.style.use("course.mplstyle")

# %% [markdown]
# ## The data
#
# The heater is switched at random between two voltages, and a sensor in the air stream is read
# every 0.08 s. We measure both from the operating point, their means over the whole record. We fit
# the first 250 samples, and keep the other 750 for an exercise.

# %%
record = bs.datasets.hair_dryer()
dt = record.attrs["dt"]
record = record - record.mean()
u, y = record["u"].iloc[:250], record["y"].iloc[:250]

fig, axes = plt.subplots(2, sharex=True, figsize=(7.5, 3.4))
axes[0].plot(y)
axes[0].set(ylabel="Temperature y")
axes[1].plot(u, "C1", drawstyle="steps-post")
axes[1].set(xlabel="Seconds", ylabel="Heater u")
plt.show()

# %% [markdown]
# ## The model
#
# We claim only that the dryer is linear, with three states. Every entry of every matrix is unknown:
#
# $$
# \begin{pmatrix} x_{t+1} \cr y_t \end{pmatrix}
# = \Gamma \begin{pmatrix} x_t \cr u_t \end{pmatrix} + w_t, \qquad w_t \sim N(0, \Pi), \qquad
# \Gamma = \begin{pmatrix} A & B \cr C & D \end{pmatrix}, \qquad
# \Pi = \begin{pmatrix} Q & S \cr S^\top & R \end{pmatrix}.
# $$
#
# If we knew the states, this would be a regression with four responses. Its conjugate prior is the
# matrix-normal inverse-Wishart (MNIW): $\Pi$ is inverse Wishart with scale $\Lambda$ and $\ell$
# degrees of freedom, and given $\Pi$, $\Gamma$ is normal about zero with covariance $\Pi$ among its
# rows and $V^{-1}$ among its columns. With the responses in the rows of $W$ and the regressors in
# the rows of $Z$, the posterior is MNIW again, about $M_N$:
#
# $$
# V_N = V + Z^\top Z, \qquad M_N = W^\top Z V_N^{-1}, \qquad
# \Lambda_N = \Lambda + W^\top W - M_N V_N M_N^\top, \qquad \ell_N = \ell + N.
# $$
#
# If instead we knew $\Gamma$ and $\Pi$, we could draw the states as in notebook 3. The **Gibbs
# sampler** takes turns between the two, and its draws settle into the joint posterior.
#
# ## By hand
#
# The prior needs a scale. The temperature's trace is smooth, so we put the sensor's noise at a few
# hundredths, and give states of about unit size a little more. A small $V$ leaves $\Gamma$ nearly
# free. The chain needs a start too: recent inputs and outputs will do as a first guess of the
# states.

# %%
n = 3
prior = bs.MNIW(M=0, V=0.001, Lambda=[0.02] * n + [0.004], ell=n + 3)


def as_system(Gamma, Pi):
    return bs.StateSpace(
        A=Gamma[:n, :n], B=Gamma[:n, n:], C=Gamma[n:, :n], D=Gamma[n:, n:],
        Q=Pi[:n, :n], S=Pi[:n, n:], R=Pi[n:, n:],
        initial_mean=np.zeros(n), initial_cov=4 * np.eye(n),
    )  # fmt: skip


rng = np.random.default_rng(1)
y_more, u_more = np.append(y, np.nan), np.append(u, 0)  # one more step, for the last x[t+1]
x = np.column_stack([np.append(0, y), *(np.append(np.zeros(k), u)[:251] for k in (1, 2))])
by_hand = []
for _ in range(1500):
    W, Z = np.column_stack([x[1:], y]), np.column_stack([x[:-1], u])
    V = prior.V * np.eye(n + 1) + Z.T @ Z
    M = np.linalg.solve(V, Z.T @ W).T
    Lambda = np.diag(prior.Lambda) + W.T @ W - M @ V @ M.T
    Pi = stats.invwishart.rvs(prior.ell + len(y), Lambda, random_state=rng)
    Gamma = stats.matrix_normal.rvs(M, Pi, np.linalg.inv(V), random_state=rng)
    x = as_system(Gamma, Pi).sample_states(y_more, u_more, random_seed=rng).values[0]
    by_hand.append(Gamma)

# %% [markdown]
# Each draw is a plant, $G(z) = C(zI - A)^{-1}B + D$. We close the loop with the
# proportional-integral controller $k (z - 0.85)/(z - 1)$, and call the product of the two $L$. At
# the frequency where $|L(e^{i\omega})| = 1$, a wave comes round the loop at its own size. If it
# also lagged by 180°, the negative feedback would keep it going for ever. The **phase margin** is
# the lag that is left to spare there, $\arg(-L)$. A small margin means a loop that rings.

# %%
z = np.exp(1j * np.geomspace(0.02, 1, 200))


def phase_margin(Gamma):
    resolved = np.linalg.solve(z[:, None, None] * np.eye(n) - Gamma[:n, :n], Gamma[:n, n:])
    loop = (resolved[..., 0] @ Gamma[n, :n] + Gamma[n, n]) * (z - 0.85) / (z - 1)
    return np.interp(0, -np.log(abs(loop)), np.angle(-loop, deg=True))  # |L| falls through 1


hand_margins = np.array([phase_margin(Gamma) for Gamma in by_hand[500:]])
print(f"Margin at k = 1: mean {hand_margins.mean():.1f}°, sd {hand_margins.std():.1f}°")

# %% [markdown]
# ## In PyMC
#
# `prior.declare` adds $\Gamma$ and $\Pi$ to a model. When the system is made of exactly their
# blocks, PyMC gives them to `bs.GibbsStep`, a compiled version of our loop.
# `models.linear_system(y, u, order=3)` builds the same kind of model in one line. It also estimates
# the operating point, scales the prior to the record, and finds its own start.

# %%
with pm.Model() as model:
    coefficients, noise_cov = prior.declare(shape=(n + 1, n + 1))
    bs.LinearGaussian("y", as_system(coefficients, noise_cov), inputs=u, observed=y, dt=dt)

# %% [markdown]
# ## Prior predictive check

# %%
simulated = pm.sample_prior_predictive(200, model=model, random_seed=1)
paths = simulated.prior_predictive["y"].values[0, :, :12]
radius = abs(np.linalg.eigvals(simulated.prior["coefficients"].values[0, :, :n, :n])).max(axis=1)

fig, axes = plt.subplots(1, 2)
axes[0].semilogy(y.index[:12], abs(paths[:40].T), "C0", alpha=0.3)
axes[0].semilogy(abs(y.iloc[:12]), "k", label="data")
axes[0].set(xlabel="Seconds", ylabel="|y|")
axes[0].legend()
axes[1].hist(radius, np.geomspace(0.5, 50, 30))
axes[1].axvline(1, color="k")
axes[1].set(xscale="log", xlabel="Largest |pole|, stable below 1", ylabel="Prior draws")
plt.show()

# %% [markdown]
# Nearly every plant from this prior explodes. That is the price of conjugacy: a normal prior on the
# entries of $A$ cannot say "stable", and one narrow enough to make it likely would pull the poles
# towards zero. So the prior is no picture of a hair dryer. It is only flat across the plants that
# might be one, and the data must do the rest. (`linear_system` takes `stable=True`, if they do
# not.)
#
# ## Fit
#
# The chains set out from our last draw by hand. Each first wanders off on a random half of the
# record, so that they start apart. When the noise is small, the states nearly fix the parameters
# and the parameters nearly fix the states, so our loop takes short steps. Between its sweeps the
# library therefore also moves the parameters with the states integrated out.

# %%
start = {"coefficients": Gamma, "noise_cov": Pi}
idata = bs.sample(model, initvals=start, random_seed=1)
idata.attrs["status"]

# %% [markdown]
# ## Diagnostics
#
# Replace $x$ by $Tx$, for any invertible $T$, and the matrices all change while $G$ stays as it
# was. The data cannot choose a basis for the states, so we look at one entry of $A$ beside two
# quantities that do not depend on the basis.


# %%
def controller(k):
    return [k, -0.85 * k], [1, -1]


margins = bs.control.margins(model, idata, controller(1))
watched = margins[["phase_margin", "gain_margin"]].assign(
    A_00=(("chain", "draw"), idata.posterior["coefficients"].values[:, :, 0, 0])
)
fig, axes = plt.subplots(1, 2)
for ax, name in zip(axes, ["A_00", "phase_margin"], strict=True):
    ax.plot(watched[name].T, linewidth=0.5)
    ax.set(xlabel="Draw", ylabel=name)
plt.show()
az.summary(watched, round_to=2)[["mean", "sd", "ess_bulk", "ess_tail", "r_hat"]]

# %% [markdown]
# The entry of $A$ ranges over several units, since the chains move among bases and only the prior
# limits those. It says nothing of the dryer, and `bs.sample` does not check such entries. The two
# margins have an R-hat of 1.00 and thousands of effective draws. At $k = 1$ the phase margin is
# about 66°, give or take a little over 1°, as our own loop found. (The gain margin, about 2.5, is
# the factor on $k$ that would make the loop unstable.)
#
# The library finds each crossing exactly, where we used a grid. On the same draw the two agree:

# %%
first = idata.posterior["coefficients"].values[0, 0]
np.testing.assert_allclose(phase_margin(first), margins["phase_margin"][0, 0], atol=0.05)

fig, axes = plt.subplots(2, sharex=True, figsize=(7.5, 4))
bs.control.plot_bode(model, idata, np.geomspace(0.3, np.pi / dt, 100), ax=axes)
axes[1].set(xlabel="Frequency (rad/s)")
plt.show()

# %% [markdown]
# The bands are thinner than the line up to about 10 rad/s. They open only at high frequencies,
# where the dryer passes so little of the input that noise hides it.
#
# ## How high can the gain go?
#
# We need no new fit for a new controller: each gain is tried on the same draws. A draw passes if
# its loop is stable and its margin is at least 45°.

# %%
gains = np.arange(130, 161) / 100
tried = [bs.control.margins(model, idata, controller(k)) for k in gains]
bands = np.array([each["phase_margin"].quantile([0.05, 0.5, 0.95]) for each in tried])
passes = np.array([(each["stable"] & (each["phase_margin"] >= 45)).mean() for each in tried])

fig, axes = plt.subplots(1, 2)
axes[0].plot(gains, bands[:, 1], label="median")
axes[0].fill_between(gains, bands[:, 0], bands[:, 2], alpha=0.3, label="90% band")
axes[0].axhline(45, color="k", linewidth=0.8)
axes[0].set(xlabel="Gain k", ylabel="Phase margin (degrees)")
axes[0].legend()
axes[1].plot(gains, passes)
axes[1].axhline(0.95, color="k", linewidth=0.8)
axes[1].set(xlabel="Gain k", ylabel="P(margin ≥ 45°)")
plt.show()
safe, even = gains[passes >= 0.95].max(), gains[passes >= 0.5].max()
print(f"Highest gain that is 95% sure: {safe:.2f}. With even odds: {even:.2f}.")

# %% [markdown]
# **A gain of about 1.43 is the highest that is 95% sure.** A design on one best model would go on
# to about 1.48, where the median margin is 45°, and would miss the specification half the time.
# Here certainty costs only 3% of the gain. All of this assumes that the dryer is linear, and stays
# as it was.
#
# ## The innovation form
#
# Our model has 26 parameters, and the record can tell only 11 combinations of them apart. The
# **innovation form** keeps just those. It drives the states with the output's own one-step error,
#
# $$
# x_{t+1} = A x_t + B u_t + K e_t, \qquad y_t = C x_t + D u_t + e_t,
# $$
#
# which can give any noise spectrum that the full model can, and it fixes the basis. Conjugacy is
# lost, so the filter integrates the states out and NUTS samples the rest.

# %%
compact = models.linear_system(y, u, order=n, dt=dt, form="innovation", offset=False)
compact_idata = bs.sample(compact, draws=500, random_seed=1)


def report(model, idata):
    margin = bs.control.margins(model, idata, controller(1))[["phase_margin"]]
    row = az.summary(margin, round_to=2).iloc[0][["mean", "sd", "ess_bulk", "r_hat"]]
    return {**row, "residual sd": round(float(bs.residuals(model, idata).std()), 2)}


rows = {"Gibbs": report(model, idata), "innovation": report(compact, compact_idata)}
pd.DataFrame(rows).T

# %% [markdown]
# A different sampler, with a different prior, finds the same margin, and has about as many
# effective draws from half as many stored. Prefer it when the data support the order. Prefer Gibbs
# when you want a prior on the matrices, or the order may be too high: spare states make ridges on
# which NUTS diverges.
#
# ## Breaking it
#
# The paper's example takes $V = \Lambda = I$ and $\ell = 1$, which looks harmless. But $\Lambda$ is
# added to the sum of squared errors, and ours is small.

# %%
unit = models.linear_system(y, u, order=n, dt=dt, offset=False, prior=bs.MNIW(0, 1, 1, 1))
unit_idata = bs.sample(unit, random_seed=1)
rows["unit prior"] = report(unit, unit_idata)
pd.DataFrame(rows).T

# %% [markdown]
# The sampler gives no warning, and on this record the margin hardly moves. The fault shows in the
# last column. Standardised one-step errors should have an sd near 1, and these have about 0.5: the
# model believes in twice the noise that there is, so its one-step intervals are twice too wide.
# R-hat says whether the chains found the posterior, and nothing about whether it is a good one. A
# prior scale has units, and 1 is not neutral.
#
# ## Exercises
#
# 1. At the gain that we chose, how much extra delay can the loop bear? Would it survive a
#    controller that acts one sample late, and with what phase margin?
# 2. Fit the 750 samples that we kept, by `bs.empirical_bayes(..., "em")`. Does that plant have 45°
#    at our gain? Is its margin one that the posterior expected?
#
# ## Solutions
#
# **1.** A delay of one sample divides the controller by $z$.

# %%
chosen = bs.control.margins(model, idata, controller(safe))
late = bs.control.margins(model, idata, (controller(safe)[0], [1, -1, 0]))
print(
    "Delay margin (s), 5% and 95%:", chosen["delay_margin"].quantile([0.05, 0.95]).values.round(2)
)
print(f"One sample late: P(stable) = {float(late['stable'].mean()):.3f}", end=", ")
print(f"median margin {float(late['phase_margin'].median()):.0f}°")

# %% [markdown]
# The loop can bear about a quarter of a second, or three samples. One sample late it stays stable,
# but its margin falls to about 33°, well short of the specification.
#
# **2.**

# %%
rest = models.linear_system(record["y"].iloc[250:], record["u"].iloc[250:], order=n, dt=dt)
later = bs.control.margins(rest, bs.empirical_bayes(rest, "em"), controller(safe))
print(f"Margin of the later plant: {later['phase_margin'].item():.1f}°")
print("Posterior, 5% and 95%:", chosen["phase_margin"].quantile([0.05, 0.95]).values.round(1))

# %% [markdown]
# The later plant has about 48°. It meets the specification, and lies in the middle of the interval
# that the first twenty seconds gave.
#
# Next: [9. Hidden Markov models](09_hidden_markov.ipynb).
