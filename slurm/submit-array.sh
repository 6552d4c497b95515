#!/bin/bash
# Submit a sweep as a job array with a task for each run, and a `reduce` that follows them all.
#     bash submit-array.sh FILE DIR --epsilon 0.1 1 2 [options of `mfabc sweep`]
# Run it where `mfabc` is on the PATH. Your site's lines are in the two scripts that it submits.
set -euo pipefail
scripts=$(dirname -- "$0")
file=${1:?name a run file} out=${2:?name an output folder}

tasks=$(mfabc sweep "$file" --out "$out" --count-tasks "${@:3}")
array=$(sbatch --parsable --array="0-$((tasks - 1))" "$scripts/array-task.sbatch" "$@")
array=${array%%;*} # A federation adds ";cluster".
reduce=$(sbatch --parsable --dependency="afterok:$array" "$scripts/reduce.sbatch" "$out")

echo "Submitted $tasks runs as job array $array, and their reduction as job ${reduce%%;*}."
