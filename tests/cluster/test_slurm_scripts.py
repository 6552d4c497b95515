"""The scripts of slurm/, unedited, on two nodes."""

import os
import re
import shutil
import signal

import pytest
from jobs import MPICH, OPEN_MPI, PROBLEM, assert_same_chains, completed, sampler, send
from slurm_jobs import SCRIPTS, SlurmJob, environment_of, output_of, submit, wait_for_sigusr1

from mfabc_hpc.runtime.storage.loading import load_run, load_sweep
from mfabc_hpc.runtime.storage.status import load_status

pytestmark = pytest.mark.cluster

FILE, OUT = "my problem's file.toml", 'my "results" $(touch marker) *'
SETTINGS = sampler(epsilon=1, chains=8, steps=40_000)
SWEEP = ("--epsilon", 1, 2, *SETTINGS)
RUNS = ("mean-first_eps-1_1", "mean-first_eps-2_1")
TWO_RANKS = ["--ntasks-per-node=1"]


@pytest.fixture(scope="module")
def undisturbed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("undisturbed")
    completed("run", PROBLEM, "--out", folder / "run", *SETTINGS)
    completed("sweep", PROBLEM, "--out", folder, *SWEEP)
    return folder


@pytest.fixture(autouse=True)
def out(tmp_path, monkeypatch):
    """Jobs are submitted from a user's folder, with the Open MPI installation on the PATH."""
    shutil.copy(PROBLEM, tmp_path / FILE)
    shutil.copy(PROBLEM.with_suffix(".csv"), tmp_path)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", str(OPEN_MPI.python.parent), prepend=os.pathsep)
    yield tmp_path / OUT
    output_of("scancel", "--partition=test")
    assert not (tmp_path / "marker").exists()


def test_a_run_meets_its_time_limit_requeues_and_finishes(out, undisturbed):
    job = submit("run.sbatch", FILE, OUT, "--team-size", 1, *SETTINGS)
    with job.held(once=out / "chains.h5"):
        job.update("TimeLimit=2")  # Slurm wakes the ranks to warn them, within 30 s.
        job.wait_for_requeue()
    assert load_status(out).state == "stopped"
    job.update("TimeLimit=60")
    job.release()
    job.finish()

    assert job["NodeList"] == "n[1-2]"
    assert job.log.count("8 ranks in teams") == job.log.count("mpio HDF5") == 2
    assert job.log.count("stopped at a checkpoint, on SIGUSR1") == 1
    assert_same_chains(out, undisturbed / "run")


@pytest.mark.parametrize("slurm_notices", [True, False])
def test_a_run_outlives_the_loss_of_a_node(out, undisturbed, monkeypatch, slurm_notices):
    if not slurm_notices:
        monkeypatch.setenv("SECONDS", "3600")  # Bash counts its age from here.
    job = submit("run.sbatch", FILE, OUT, "--team-size", 1, *SETTINGS, options=TWO_RANKS)
    with job.held(once=out / "chains.h5") as ranks:
        if slurm_notices:
            output_of("scontrol", "update", "NodeName=n2", "State=DOWN", "Reason=test")
        send(signal.SIGKILL, [pid for pid in ranks if "SLURMD_NODENAME=n2" in environment_of(pid)])
    job.wait_for_requeue()
    assert not load_run(out).finished
    job.release()  # The node comes back by itself.
    job.finish()
    assert_same_chains(out, undisturbed / "run")


def test_a_signalled_sweep_requeues_and_finishes_under_mpich(out, undisturbed, monkeypatch):
    monkeypatch.setenv("PATH", str(MPICH.python.parent), prepend=os.pathsep)
    monkeypatch.setenv("SLURM_MPI_TYPE", "pmi2")
    monkeypatch.setenv("MPIR_CVAR_CH4_NETMOD", "ofi")  # As docs/cluster.md advises.
    job = submit("sweep.sbatch", FILE, OUT, "--team-size", 1, *SWEEP, options=TWO_RANKS)
    with job.held(once=out / RUNS[0] / "chains.h5") as ranks:
        output_of("scancel", "--signal=USR1", job.name)
        wait_for_sigusr1(ranks)
    job.wait_for_requeue()
    job.release()
    job.finish()
    for name in RUNS:
        assert_same_chains(out / name, undisturbed / name)


def test_an_array_requeues_one_task_and_is_then_reduced(out, undisturbed):
    reply = output_of("bash", SCRIPTS / "submit-array.sh", FILE, OUT, "--team-size", 1, *SWEEP)
    runs, array, reduction = re.findall(r"\d+", reply)
    first, last, reduction = SlurmJob(f"{array}_0"), SlurmJob(f"{array}_1"), SlurmJob(reduction)
    with last.held(once=out / RUNS[1] / "chains.h5") as ranks:
        output_of("scancel", "--signal=USR1", last.name)
        wait_for_sigusr1(ranks)
    last.wait_for_requeue()
    first.finish()
    assert (runs, first["Restarts"], reduction["JobState"]) == ("2", "0", "PENDING")
    last.release()
    reduction.finish()

    assert tuple(load_sweep(out).runs) == RUNS
    for name in RUNS:
        assert_same_chains(out / name, undisturbed / name)
    assert list(out.rglob("kl_table.csv"))


def test_a_cancelled_job_stays_cancelled(out, monkeypatch):
    monkeypatch.setenv("SECONDS", "3600")
    job = submit("run.sbatch", FILE, OUT, *SETTINGS, options=TWO_RANKS)
    job.wait_until((out / "chains.h5").exists)
    output_of("scancel", job.name)
    job.finish("CANCELLED")
    assert job["Restarts"] == "0"


def test_bad_input_is_not_requeued_and_cancels_the_reduction():
    job = submit("run.sbatch", "missing.toml", OUT, options=TWO_RANKS)
    reduction = submit("reduce.sbatch", OUT, options=[f"--dependency=afterok:{job.name}"])
    job.finish("FAILED")
    assert (job["ExitCode"], job["Restarts"]) == ("2:0", "0")
    assert job.log.count("missing.toml") == 1
    reduction.finish("CANCELLED")
