"""Teams of ranks that share ensembles and stop together. The only user of mpi4py."""
