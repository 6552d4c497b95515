"""MPICH with a serial h5py, beside Open MPI with a parallel one."""

import os
import shlex
import signal
import subprocess
from contextlib import suppress

import pytest
from jobs import (
    HYDRA,
    MPICH,
    OPEN_MPI,
    PROBLEM,
    Job,
    assert_same_chains,
    completed,
    pausing,
    sampler,
    send,
    state_of,
    stop_at,
    wait_until,
)
from kills import kill_and_resume

from mfabc_hpc.runtime.storage.loading import load_run

pytestmark = pytest.mark.cluster

RUN = ("run", PROBLEM, "--resume", *sampler(epsilon=1, chains=10, steps=400))
LIBRARIES = {"mpich": MPICH, "openmpi": OPEN_MPI}


@pytest.fixture(scope="module")
def undisturbed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("undisturbed")
    completed(*RUN, "--out", folder)
    return folder


@pytest.fixture
def small_disk(tmp_path):
    subprocess.run(["mount", "-t", "tmpfs", "-o", "size=1m", "tmpfs", tmp_path], check=True)
    yield tmp_path
    subprocess.run(["umount", "--lazy", tmp_path], check=True)


def fill(path, leaving=0):
    with suppress(OSError):
        path.write_bytes(bytes(2**20))
    os.truncate(path, path.stat().st_size - leaving)


@pytest.mark.parametrize(
    ("library", "option", "driver", "team_size"),
    [
        *[("openmpi", "auto", "mpio", team_size) for team_size in (None, 2, 4)],
        *[("mpich", "auto", "serial", team_size) for team_size in (None, 2, 4)],
        ("openmpi", "serial", "serial", 8),
    ],
)
def test_eight_ranks_give_the_chains_of_one(
    tmp_path, undisturbed, library, option, driver, team_size
):
    teams = ("--team-size", team_size) if team_size else ()
    options = ("--out", tmp_path, "--hdf5", option, *teams)
    assert f"{driver} HDF5" in completed(*RUN, *options, ranks=8, installation=LIBRARIES[library])
    assert load_run(tmp_path).provenance["driver"] == driver
    assert len(list(tmp_path.rglob("*.h5"))) == (1 if driver == "mpio" else 1 + 8)
    assert_same_chains(tmp_path, undisturbed)


def test_a_run_passes_between_drivers_and_rank_counts(tmp_path, undisturbed):
    written = 0
    for library, ranks in [("openmpi", 3), ("mpich", 2), ("openmpi", 2), ("openmpi", 4)]:
        launch = {"ranks": ranks, "installation": LIBRARIES[library]}
        stop_at("rows", *RUN, "--out", tmp_path, number=signal.SIGUSR1, **launch)
        assert written < (written := load_run(tmp_path).rows_written)
    completed(*RUN, "--out", tmp_path)
    assert_same_chains(tmp_path, undisturbed)


@pytest.mark.parametrize("library", LIBRARIES)
def test_a_full_disk_is_reported_once_and_the_run_resumes(small_disk, undisturbed, library):
    run, filler = (*RUN, "--out", small_disk / "run"), small_disk / "filler"
    launch = {"ranks": 2, "installation": LIBRARIES[library]}
    fill(filler, leaving=60_000)
    assert completed(*run, status=1, **launch).count(".h5: there is no room on the disk") == 1

    filler.unlink()
    with pausing("rows", *run, **launch) as job:
        rank = job.wait_until(job.paused_rank)
        fill(filler)
        send(signal.SIGCONT, [rank])
        assert job.finish(1).count("checkpoint.npz: there is no room on the disk") == 1

    filler.unlink()
    completed(*run)
    assert_same_chains(small_disk / "run", undisturbed)


@pytest.mark.parametrize("library", LIBRARIES)
def test_a_disk_without_fallocate_takes_a_run(tmp_path, undisturbed, library):
    subprocess.run(["mount", "-t", "ramfs", "ramfs", tmp_path], check=True)
    try:
        completed(*RUN, "--out", tmp_path, ranks=2, installation=LIBRARIES[library])
        assert_same_chains(tmp_path, undisturbed)
    finally:
        subprocess.run(["umount", "--lazy", tmp_path], check=True)


def test_a_read_only_disk_is_refused(small_disk):
    subprocess.run(["mount", "-o", "remount,ro", small_disk], check=True)
    assert "read-only file system" in completed(*RUN, "--out", small_disk, status=2)


@pytest.mark.parametrize(
    ("library", "launcher", "advice"),
    [
        ("mpich", OPEN_MPI.launcher, "pmi2"),
        ("mpich", ("srun", "--mpi=none"), "pmi2"),
        ("mpich", ("srun", "--mpi=pmix"), "pmi2"),
        ("openmpi", HYDRA.launcher, "pmix"),
        ("openmpi", ("srun", "--mpi=none"), "pmix"),
        ("openmpi", ("srun", "--mpi=pmi2"), "pmix"),
    ],
)
def test_a_launcher_of_another_library_is_refused(tmp_path, library, launcher, advice):
    mismatched = LIBRARIES[library]._replace(launcher=launcher)
    output = completed(*RUN, "--out", tmp_path, status=2, ranks=2, installation=mismatched)
    assert output.count("The launcher does not match the MPI library") == 1
    assert f"srun --mpi={advice}" in output
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("plugin", ["none", "pmi2", "pmix"])
def test_a_command_in_the_shell_of_srun_pty_runs_alone(tmp_path, undisturbed, plugin):
    command = shlex.join(map(str, [MPICH.python, "-m", "mfabc_hpc", *RUN, "--out", tmp_path]))
    typed = f'[ "$SLURM_PROCID" = 0 ] && {command}; exit 0'  # The other shells have no input.
    srun = ("srun", f"--mpi={plugin}", "-n", 4, "--pty", "bash", "--norc", "-i", "-c", typed)
    with Job("-c", "import pty, sys; pty.spawn(sys.argv[1:])", *srun) as job:
        assert "1 rank," in job.finish()
    assert_same_chains(tmp_path, undisturbed)


def test_random_kills_under_mpio_change_nothing(tmp_path):
    assert len(list(kill_and_resume(tmp_path, 3, ["mpio"], seed=2, steps=20_000))) == 3


def test_a_second_ctrl_c_to_hydra_leaves_a_run_that_resumes(tmp_path, undisturbed):
    launch = {"ranks": 2, "installation": HYDRA}
    with pausing("rows", *RUN, "--out", tmp_path, count=10, rank=1, **launch) as job:
        job.wait_until(job.paused_rank)
        ranks = job.ranks()
        send(signal.SIGINT, [job.process.pid])
        job.wait_until(lambda: "Press Ctrl-C again" in job.output)
        send(signal.SIGINT, [job.process.pid])
        job.process.wait(60)
        wait_until(lambda: all(state_of(rank) == "Z" for rank in ranks))
    assert completed("status", tmp_path).startswith(f"{tmp_path}: killed")
    completed(*RUN, "--out", tmp_path)
    assert_same_chains(tmp_path, undisturbed)
