"""The Gibbs sweep, EM and the gradient moves of a system whose matrices are all free.

The system and its symbols are those of Wills, Schön, Lindsten and Ninness (2012):

    (x[t+1], y[t]) = Γ (x[t], u[t]) + noise,        noise ~ Normal(0, Π)

    n, m, p     the numbers of states, inputs and outputs; offsets are a last input that is always 1
    d, k        n + p and n + m
    Γ           (d, k), ``coefficients``: [[A, B], [C, D]]
    Π           (d, d): [[Q, S], [Sᵀ, R]]. A root of Π is any F with F Fᵀ = Π
"""
