"""The scripts of slurm/, with stand-ins for Slurm's commands. tests/cluster has the real ones."""

import os
import subprocess

import pytest
from jobs import ROOT

STAND_INS = {
    "srun": 'echo "plugin ${SLURM_MPI_TYPE-unset}: $*"; echo "$SAYS" >&2; exit $STATUS',
    "scontrol": '[ "$1" = show ] && echo "MpiDefault     = $DEFAULT" || echo "scontrol $*"',
}
OUT_OF_MEMORY = "srun: error: n2: task 5: Out Of Memory"
JOB = {"SLURM_JOB_ID": "7", "SLURM_ARRAY_JOB_ID": "7", "SLURM_ARRAY_TASK_ID": "2"}


@pytest.fixture(params=["run.sbatch", "sweep.sbatch", "array-task.sbatch"])
def run_script(request, tmp_path):
    for name, text in STAND_INS.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{text}\n")
        (tmp_path / name).chmod(0o755)

    def run(**variables):
        env = {"PATH": f"{tmp_path}{os.pathsep}{os.defpath}", "TMPDIR": tmp_path, "STATUS": "0"}
        command = ["bash", ROOT / "slurm" / request.param, "model.toml", "results"]
        result = subprocess.run(command, env=env | JOB | variables, capture_output=True, text=True)
        assert {path.name for path in tmp_path.iterdir()} == set(STAND_INS)
        return result.returncode, result.stdout + result.stderr

    return run


@pytest.mark.parametrize(
    ("variables", "plugin"),
    [
        ({"DEFAULT": "cray_shasta"}, "unset"),
        ({"DEFAULT": "none"}, "pmix"),
        ({"DEFAULT": "(null)"}, "pmix"),
        ({"DEFAULT": "none", "SLURM_MPI_TYPE": "pmi2"}, "pmi2"),
    ],
)
def test_the_plugin_is_the_users_or_the_sites_or_else_pmix(run_script, variables, plugin):
    status, log = run_script(**variables)
    assert (status, log.partition(":")[0]) == (0, f"plugin {plugin}")
    assert "--mpi" not in log


@pytest.mark.parametrize(
    ("sruns_status", "message", "seconds", "status", "is_requeued"),
    [
        (0, "", 3600, 0, False),
        (75, "mfabc: stopped at a checkpoint", 5, 75, True),
        (1, "mfabc: error: there is no room on the disk", 3600, 1, False),
        (2, "mfabc: error: Out Of Memory.toml is missing", 3600, 2, False),
        (137, "srun: error: n2: task 5: Killed", 3600, 137, True),
        (1, OUT_OF_MEMORY, 3600, 137, True),
        (1, OUT_OF_MEMORY, 5, 137, False),
    ],
)
def test_a_stop_or_a_late_kill_is_requeued(
    run_script, sruns_status, message, seconds, status, is_requeued
):
    found, log = run_script(STATUS=str(sruns_status), SAYS=message, SECONDS=str(seconds))
    assert (found, "scontrol requeue 7" in log) == (status, is_requeued)
    assert message in log
