"""Approximate Bayesian computation, with the mean-first screen."""
