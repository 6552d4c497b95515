#!/bin/bash
# Posteriors, KL tables and figures of a run or a sweep, once its job has finished.
#     sbatch --dependency=afterok:JOB reduce.sbatch DIR [options of `mfabc reduce`]

#SBATCH --job-name=mfabc-reduce
#SBATCH --output=mfabc-reduce-%j.log
#SBATCH --ntasks=1
#SBATCH --kill-on-invalid-dep=yes

# ---- Your site's lines. Add --partition and --account if it needs them. ----
#SBATCH --time=00:30:00
# module load openmpi; source ~/venvs/mfabc/bin/activate
# ---- End of your site's lines. ----

exec mfabc reduce "$@"
