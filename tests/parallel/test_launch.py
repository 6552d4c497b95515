import math
import os

import pytest
from jobs import PROBLEM, Job, completed, sampler

from mfabc_hpc.parallel.cores import Node, Placement, cpu_quota, nodes_of

JOIN = """
import sys
from mfabc_hpc.parallel.launch import join_world
print(join_world().size, "mpi4py.MPI" in sys.modules)
"""
TINY = sampler(epsilon=1, chains=4, steps=300)


def on_one_core():
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})


def test_a_lone_process_in_a_batch_script_does_not_start_mpi():
    with Job("-c", JOIN, env={"SLURM_NTASKS": "8", "SLURM_PROCID": "0"}) as job:
        assert job.finish() == "1 False\n"


@pytest.mark.parametrize(
    ("launcher", "message"),
    [
        ({"OMPI_COMM_WORLD_SIZE": "4"}, "each of the 4 processes would do the whole job"),
        ({"SLURM_STEP_NUM_TASKS": "6"}, "srun --mpi=pmi2"),
        ({"SLURM_STEP_NUM_TASKS": "6", "PMIX_RANK": "0"}, "does not match the MPI library, MPICH"),
        ({"PMI_SIZE": "2", "MPI4PY_LIBMPI": "no-such-library.so"}, "no MPI library"),
    ],
)
def test_a_launcher_that_cannot_start_our_mpi_is_refused(tmp_path, launcher, message):
    output = completed("run", PROBLEM, "--out", tmp_path / "run", status=2, env=launcher)
    assert message in output
    assert not (tmp_path / "run").exists()


def test_crowded_cores_and_thread_pools_are_each_reported_once(tmp_path):
    launch = {"ranks": 2, "env": {"OMP_NUM_THREADS": "3"}, "preexec_fn": on_one_core}
    output = completed("run", PROBLEM, "--out", tmp_path, *TINY, **launch)
    assert output.count("2 ranks share 1 core on") == 1
    assert output.count("6 threads on 1 core") == output.count("Set OMP_NUM_THREADS to 1") == 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--team-size", "2"], "divide"),
        (["--hdf5", "mpio"], "built without MPI"),
        (["--out", PROBLEM / "run"], "cannot write here"),
    ],
)
def test_a_mistake_ends_all_the_ranks_with_one_message(tmp_path, options, message):
    output = completed("run", PROBLEM, "--out", tmp_path, *TINY, *options, ranks=3, status=2)
    assert output.count(message) == 1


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
