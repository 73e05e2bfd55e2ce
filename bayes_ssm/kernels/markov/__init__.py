"""The recursions of a hidden Markov model with n states, over T times.

A hidden state s[t] follows a Markov chain, and y[t] depends on s[t] alone. Throughout:

transition  (n, n)  P(s[t+1] = j | s[t] = i) at [i, j]
first       (n,)    P(s[0] = j)
density     (T, n)  log p(y[t] | s[t] = j), which is 0 in a gap
terms       (T,)    log p(y[t] | earlier y), which sum to log p(y)
"""
