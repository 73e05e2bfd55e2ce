"""The posterior mode and the approximate likelihood of an exponential family."""
