"""Find the structure of a plant from a record: priors, starts, the search, and the chain."""
