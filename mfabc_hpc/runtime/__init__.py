"""How work is carried out: MPI, storage, jobs, tasks and progress."""
