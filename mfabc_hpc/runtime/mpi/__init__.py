"""Launching ranks and sharing work among them. No other folder uses mpi4py."""
