"""The Kalman filter, its smoother, its gradient and its draws (Durbin and Koopman 2012).

Read `system` for the model, then `riccati` and `forward` for the filter, and `backward` for the
smoother. That general recursion serves every system. Three others give the same likelihood faster
in a special case, and each says why: `scalar`, `armax` and `steady`.

Shapes are in T times, n states, p outputs, m inputs and k entries of δ. They leave out the padding
of working matrices (see `algebra.dense`), among which a vector is a matrix of one row. Throughout:

u     (T, m)          the inputs
y     (T, p)          the record, with NaN in a gap; a cell is one output at one time
z[t]  (n + p,)        x[t+1] and y[t], stacked
Γ     (n + p, n)      [A; C], which takes x[t] to z[t]
Π     (n + p, n + p)  [[Q, S], [Sᵀ, R]], the covariance of the noise in z[t]
P     (n, n)          the covariance of x[t] given the earlier times
F                     the variance of an innovation: a cell's error, given all cells before it
δ     (k,)            the part of the first state that is diffuse, or has a very large variance

The filter starts by running given δ. At the collapse, once the data have pinned δ down, it
integrates δ out and goes on as the plain filter.
"""
