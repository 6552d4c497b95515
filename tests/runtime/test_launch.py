import math
import os
import shlex
import sys

import pytest
from jobs import MPICH, PROBLEM, Job, completed, sampler

from mfabc_hpc.runtime.mpi.launch import Node, Placement, cpu_quota, nodes_of
from mfabc_hpc.runtime.mpi.launchers import cannot_start, launcher_advice

JOIN = """
import sys
from mfabc_hpc.runtime.mpi.launch import join_world
print(join_world().size, "mpi4py.MPI" in sys.modules)
"""
# As `srun --pty` does, give the task a session of its own, with a terminal.
ON_A_TERMINAL = "import pty, sys; pty.spawn(sys.argv[1:])"
FIRST_OF_FOUR = {"SLURM_STEP_NUM_TASKS": "4", "SLURM_STEP_ID": "0", "SLURM_PROCID": "0"}
JOIN_COMMAND = shlex.join([sys.executable, "-c", JOIN])
TINY = sampler(epsilon=1, chains=4, steps=300)


def on_one_core():
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})


def test_a_lone_process_in_a_batch_script_does_not_start_mpi():
    with Job("-c", JOIN, env={"SLURM_NTASKS": "8", "SLURM_PROCID": "0"}) as job:
        assert job.finish() == "1 False\n"


def as_slurm_task(*command, terminal, env=FIRST_OF_FOUR):
    """All that the command prints as the first task of a step."""
    task = ("sh", "-c", 'SLURM_TASK_PID=$$ exec "$@"', "sh", *command)
    start = ON_A_TERMINAL if terminal else "import os, sys; os.execvp('sh', sys.argv[1:])"
    with Job("-c", start, *task, env=env) as job:
        job.process.wait(60)
        return job.output


def typed(line):
    return "bash", "--norc", "-i", "-c", f"{line}; exit"


@pytest.mark.parametrize("plugin", [{}, {"PMI_SIZE": "4", "PMI_RANK": "0"}, {"PMIX_RANK": "0"}])
def test_a_command_in_the_shell_of_srun_pty_runs_alone(plugin):
    env = FIRST_OF_FOUR | plugin
    assert "1 False" in as_slurm_task(*typed(JOIN_COMMAND), terminal=True, env=env)


def test_so_does_one_that_has_only_the_variables_of_that_shell():
    with Job("-c", JOIN, env=FIRST_OF_FOUR) as job:
        assert job.finish() == "1 False\n"


def test_an_mpirun_in_the_shell_of_srun_pty_joins_its_ranks():
    env = FIRST_OF_FOUR | {"PMI_SIZE": "2", "PMI_RANK": "0"}
    line = f"{shlex.join(map(str, MPICH.launcher))} -n 2 {JOIN_COMMAND}"
    assert as_slurm_task(*typed(line), terminal=True, env=env).count("True") == 2


@pytest.mark.parametrize(
    ("script", "terminal"), [("exec {}", True), ("{}; exit", True), ("timeout 60 {}; exit", False)]
)
def test_a_task_that_is_the_command_or_only_wraps_it_is_still_refused(script, terminal):
    output = as_slurm_task("sh", "-c", script.format(JOIN_COMMAND), terminal=terminal)
    assert "each of the 4 processes would do the whole job" in output


@pytest.mark.parametrize(
    ("library", "is_flux", "advice"),
    [
        ("Open MPI v4.1.4", False, ["srun --mpi=pmix", "SLURM_MPI_TYPE=pmix"]),
        ("Intel(R) MPI Library 2021.10 for Linux* OS", False, ["=pmi2", "I_MPI_PMI_LIBRARY"]),
        ("MPI VERSION    : CRAY MPICH version 8.1.25.17", False, ["srun --mpi=cray_shasta"]),
        ("MPI VERSION    : CRAY MPICH version 8.1.25.17", True, ["flux run -o pmi=cray-pals"]),
        ("Open MPI v5.0.6", True, ["flux run -o pmi=pmix"]),
        ("MPICH Version: 5.0.2", True, ["flux run -o pmi=simple"]),
    ],
)
def test_the_advice_suits_the_library_and_the_scheduler(monkeypatch, library, is_flux, advice):
    if is_flux:
        monkeypatch.setenv("FLUX_TASK_RANK", "0")
    assert all(words in launcher_advice(library) for words in advice)


@pytest.mark.parametrize("is_flux", [True, False])
def test_open_mpi_with_the_flux_component_starts_under_flux_only(tmp_path, monkeypatch, is_flux):
    (tmp_path / "ompi_info").write_text("#!/bin/sh\necho mca:pmix:flux:version:mca:2.1.0\n")
    (tmp_path / "ompi_info").chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path), prepend=os.pathsep)
    monkeypatch.setenv("PMI_FD", "9")
    if is_flux:
        monkeypatch.setenv("FLUX_TASK_RANK", "0")
    assert cannot_start("Open MPI v4.1.4") != is_flux


@pytest.mark.parametrize(
    ("launcher", "message"),
    [
        ({"OMPI_COMM_WORLD_SIZE": "4"}, "each of the 4 processes would do the whole job"),
        ({"SLURM_STEP_NUM_TASKS": "6"}, "srun --mpi=pmi2"),
        ({"SLURM_STEP_NUM_TASKS": "6", "PMIX_RANK": "0"}, "does not match the MPI library, MPICH"),
        ({"FLUX_JOB_SIZE": "3", "FLUX_TASK_RANK": "0"}, "flux run -o pmi=simple"),
        pytest.param({"PALS_RANKID": "1"}, "each of the processes", marks=pytest.mark.slow),
        pytest.param(
            FIRST_OF_FOUR | {"SLURM_PROCID": "1"}, "each of the 4", marks=pytest.mark.slow
        ),
        ({"PMI_SIZE": "2", "MPI4PY_LIBMPI": "no-such-library.so"}, "no MPI library"),
    ],
)
def test_a_launcher_that_cannot_start_our_mpi_is_refused(tmp_path, launcher, message):
    output = completed("run", PROBLEM, "--out", tmp_path / "run", status=2, env=launcher)
    assert message in output
    assert not (tmp_path / "run").exists()


@pytest.mark.slow
def test_crowded_cores_and_thread_pools_are_each_reported_once(tmp_path):
    launch = {"ranks": 2, "env": {"OMP_NUM_THREADS": "3"}, "preexec_fn": on_one_core}
    output = completed("run", PROBLEM, "--out", tmp_path, *TINY, **launch)
    assert output.count("2 ranks share 1 core on") == 1
    assert output.count("6 threads on 1 core") == output.count("Set OMP_NUM_THREADS to 1") == 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--team-size", "2"], "divide"),
        pytest.param(["--hdf5", "mpio"], "built without MPI", marks=pytest.mark.slow),
        pytest.param(["--out", PROBLEM / "run"], "cannot write here", marks=pytest.mark.slow),
    ],
)
def test_a_mistake_ends_all_the_ranks_with_one_message(tmp_path, options, message):
    output = completed("run", PROBLEM, "--out", tmp_path, *TINY, *options, ranks=3, status=2)
    assert output.count(message) == 1


WINDOWS = "import signal, sys, time; del signal.SIGUSR1, time.CLOCK_MONOTONIC\n"


def test_a_system_without_sigusr1_is_told_of_wsl(tmp_path):
    command = "from mfabc_hpc.cli.main import main; sys.exit(main())"
    with Job("-c", WINDOWS + command, "run", PROBLEM, "--out", tmp_path) as job:
        assert "under WSL" in job.finish(1)
    call = "import mfabc_hpc as m\ntry: m.run(sys.argv[1])\nexcept m.MfabcError as e: print(e)"
    with Job("-c", WINDOWS + call, PROBLEM, cwd=tmp_path) as job:
        assert "under WSL" in job.finish()


COUNT_SOURCES = """
import sys
from mfabc_hpc.cli.main import main
from mfabc_hpc.engines.codegen import cache
from mfabc_hpc.runtime.mpi.launchers import launched_rank

read = cache._source_hash
cache._source_hash = lambda: print(f"<{launched_rank()} reads>") or read()
sys.exit(main())
"""


def test_only_the_first_rank_reads_the_sources(tmp_path):
    with Job("-c", COUNT_SOURCES, "run", PROBLEM, "--out", tmp_path, *TINY, ranks=2) as job:
        output = job.finish()
    assert "<0 reads>" in output
    assert "<1 reads>" not in output


def test_a_node_has_the_cores_that_its_ranks_may_use():
    def placement(host, cores, quota=math.inf, cgroup=""):
        return Placement(host, frozenset(cores), quota, cgroup, threads=1)

    pinned = [placement("pinned", [core]) for core in (0, 1, 1)]
    limited = [placement("limited", range(64), 1.5, cgroup) for cgroup in "aab"]
    assert nodes_of(pinned + limited) == [Node("pinned", 3, 2, 3), Node("limited", 3, 3, 3)]


@pytest.mark.parametrize(
    ("groups", "files", "cores"),
    [
        ("0::/job/step", {"job/cpu.max": "250000 100000", "job/step/cpu.max": "max 100000"}, 2.5),
        ("4:cpu:/", {"cpu/cpu.cfs_quota_us": "50000", "cpu/cpu.cfs_period_us": "100000"}, 0.5),
        ("4:cpu:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, math.inf),
        ("", {}, math.inf),
    ],
)
def test_the_tightest_control_group_sets_the_quota(tmp_path, groups, files, cores):
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in {"proc/self/cgroup": groups, **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert cpu_quota(tmp_path)[0] == cores
