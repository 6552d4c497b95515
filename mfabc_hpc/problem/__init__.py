"""Plain, frozen descriptions of what a user states. Imports neither MPI nor numba."""
