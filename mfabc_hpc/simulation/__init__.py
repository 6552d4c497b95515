"""Compiled kernels: Gillespie ensembles, moment equations and random streams."""
