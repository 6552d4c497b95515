"""Bayesian inference of stochastic rates from measured means and variances."""

__version__ = "1.0.0"
