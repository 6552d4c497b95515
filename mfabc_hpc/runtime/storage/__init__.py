"""Chain files, checkpoints and locks."""
