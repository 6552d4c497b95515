"""Diagnostics, divergences, figures and export. Imports neither MPI nor numba."""
