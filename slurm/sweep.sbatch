#!/bin/bash
# A sweep over ε on several nodes. It checkpoints before the time limit, and requeues itself.
#     sbatch sweep.sbatch FILE DIR --epsilon 0.1 1 2 --team-size 4 [options of `mfabc sweep`]

#SBATCH --job-name=mfabc-sweep
#SBATCH --output=mfabc-sweep-%j.log
#SBATCH --open-mode=append
#SBATCH --requeue
#SBATCH --signal=USR1@120

# ---- Your site's lines. Add --partition and --account if it needs them. ----
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=4
#SBATCH --time=04:00:00
# module load openmpi; source ~/venvs/mfabc/bin/activate
mpi=${SLURM_MPI_TYPE:-pmix} # pmix for Open MPI, pmi2 for MPICH and its kin
# ---- End of your site's lines. ----

file=${1:?name a run file} out=${2:?name an output folder}

# The ranks end together. If one dies, --wait ends the rest, where they would wait for it.
srun --mpi="$mpi" --kill-on-bad-exit=0 --wait=30 \
    mfabc sweep "$file" --out "$out" --resume "${@:3}"
status=$?

# 75 is a stop at a checkpoint. Above 128 ranks were killed, as when a node is lost: try again,
# unless that came too soon for the job to have got anywhere.
if ((status == 75 || (status > 128 && SECONDS > 600))); then
    scontrol requeue "$SLURM_JOB_ID"
fi
exit $status
