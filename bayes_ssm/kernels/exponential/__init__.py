"""The posterior mode and the approximate likelihood of an exponential family (Wagenpfeil 1995).

The states follow a Gaussian `System` whose R and S are zero. Its output, with no noise, is the
signal η[t] = C x[t] + D u[t] + d, and y[t] has a density p(y[t] | η[t]) from the family. There are
T times, n states, m inputs and p signals. Throughout:

η  (T, p)     the signal, or linear predictor
s  (T, p)     the score: the derivative of log p(y[t] | η[t]) by η[t]
W  (T, p, p)  the weights: the observed or the expected information about η[t]
ỹ  (T, p)     the working observations η + W⁻¹ s
"""
