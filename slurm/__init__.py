"""The batch scripts that `mfabc example slurm` copies out."""
