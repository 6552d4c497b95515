"""The files in a run's folder: chains, checkpoints and progress."""
