#!/bin/bash
# One run of a sweep, as a task of the job array that submit-array.sh makes.
# It checkpoints before the time limit, and requeues itself.

#SBATCH --job-name=mfabc-task
#SBATCH --output=mfabc-task-%A_%a.log
#SBATCH --open-mode=append
#SBATCH --requeue
#SBATCH --signal=USR1@120

# ---- Your site's lines, for each task. Add --partition and --account if it needs them. ----
#SBATCH --nodes=1
#SBATCH --ntasks-per-node=4
#SBATCH --time=04:00:00
# module load openmpi; source ~/venvs/mfabc/bin/activate
mpi=${SLURM_MPI_TYPE:-pmix} # pmix for Open MPI, pmi2 for MPICH and its kin
# ---- End of your site's lines. ----

task=${SLURM_ARRAY_TASK_ID:?submit this with submit-array.sh}

# The ranks end together. If one dies, --wait ends the rest, where they would wait for it.
srun --mpi="$mpi" --kill-on-bad-exit=0 --wait=30 \
    mfabc sweep "$1" --out "$2" --task "$task" --resume "${@:3}"
status=$?

# 75 is a stop at a checkpoint. Above 128 ranks were killed, as when a node is lost: try again,
# unless that came too soon for the job to have got anywhere.
if ((status == 75 || (status > 128 && SECONDS > 600))); then
    scontrol requeue "${SLURM_ARRAY_JOB_ID}_$task" # The last task's job id names the whole array.
fi
exit $status
