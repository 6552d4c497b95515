"""`ranks=` and `--ranks`, which start the MPI job themselves."""

import os
import signal
import socket
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import partial
from ipaddress import ip_address
from pathlib import Path

import jobs
import numpy as np
import pytest

import mfabc_hpc as mfabc
from mfabc_hpc.runtime.mpi import local_job, mpiexec
from mfabc_hpc.runtime.mpi.local_job import call_on_ranks
from mfabc_hpc.runtime.stopping import ECHO_SECONDS, StopRequests

SHORT = {"sampler.steps": 300, "sampler.epsilon": 1}
LONG = jobs.sampler(steps=1_000_000, epsilon=1)


@pytest.fixture(scope="module")
def alone(tmp_path_factory):
    return mfabc.run(jobs.PROBLEM, tmp_path_factory.mktemp("alone"), overrides=SHORT, quiet=True)


def test_ranks_give_the_bits_of_one_process_and_tell_the_caller(
    alone, tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", "/usr/bin:/bin")
    monkeypatch.setenv("SLURM_NODELIST", "localhost")
    before = jobs.descendants(os.getpid())
    run = mfabc.run(mfabc.load_problem(jobs.PROBLEM), overrides=SHORT, ranks=3)
    assert run.summary["cost"]["ranks"] == 3
    jobs.assert_same_chains(run.folder, alone.folder)
    assert capsys.readouterr().err.count(": 3 ranks, ") == 1
    assert jobs.descendants(os.getpid()) == before


@pytest.mark.slow
def test_an_error_in_the_job_is_raised_here_in_the_words_of_python(alone):
    with pytest.raises(mfabc.InputError, match=r"a run here already.*resume=True"):
        mfabc.run(jobs.PROBLEM, alone.folder, ranks=2)


def test_a_fault_or_a_death_in_the_job_is_raised_here():
    with pytest.raises(ValueError, match="invalid literal"):
        call_on_ranks(2, partial(int, "one"), is_watched=False)
    with pytest.raises(mfabc.MfabcError, match="ranks ended before the job did"):
        call_on_ranks(2, partial(signal.raise_signal, signal.SIGKILL), is_watched=False)


def test_a_rank_may_print_any_text():
    assert call_on_ranks(2, print_greek, is_watched=False) == "printed"


def print_greek():
    for _ in range(5):
        print("ε", flush=True)
        time.sleep(0.02)
    return "printed"


@pytest.mark.parametrize("ranks", [0, -1, 2.5, "all", 10**6])
def test_impossible_ranks_are_refused(ranks):
    with pytest.raises(mfabc.InputError, match=r"^ranks"):
        mfabc.run(jobs.PROBLEM, ranks=ranks)


def test_with_no_library_or_no_launcher_the_message_says_what_to_install(monkeypatch, tmp_path):
    monkeypatch.setenv("MPI4PY_LIBMPI", str(tmp_path / "absent.so"))
    with pytest.raises(mfabc.InputError, match=r"no MPI library.*pip install mpich"):
        mfabc.run(jobs.PROBLEM, tmp_path, ranks=2)
    monkeypatch.delenv("MPI4PY_LIBMPI")
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setattr(mpiexec, "_folders", lambda *_: [tmp_path])
    (tmp_path / "mpiexec").write_text("#!/bin/sh\necho 'mpiexec (OpenRTE) 4.1.4'")
    (tmp_path / "mpiexec").chmod(0o755)
    with pytest.raises(mfabc.InputError, match=r"no mpiexec that belongs.*MPICH"):
        mfabc.run(jobs.PROBLEM, tmp_path, ranks=2)


@pytest.mark.slow
@pytest.mark.long
def test_a_sweep_and_a_calibration_start_their_ranks_too(tmp_path):
    words = jobs.PROBLEM, "--ranks", 2, *jobs.sampler(steps=100, epsilon=1), "--out"
    said = jobs.completed("sweep", *words, tmp_path / "sweep", "--epsilon", 1, 2)
    assert (said.count(": 2 ranks"), said.count(": finished in")) == (1, 2)
    design = "--repeats", 2, "--set", "parameters.lambda.upper=0.21", *jobs.sampler(epsilon=10)
    said = jobs.completed("calibrate", *words, tmp_path / "calibration", *design)
    assert ": 2 ranks" in said
    assert (tmp_path / "calibration" / "calibration.csv").exists()


@pytest.mark.slow
@pytest.mark.long
def test_under_a_launcher_the_message_says_to_choose(tmp_path):
    said = jobs.completed("run", jobs.PROBLEM, "--out", tmp_path, "--ranks", 2, ranks=2, status=2)
    assert said.count("Leave out --ranks") == 1


def sampling(job, folder):
    """The job's processes, once it has written a row."""
    job.wait_until(lambda: (folder / "chains.h5").exists() and mfabc.load_run(folder).rows_written)
    return jobs.descendants(job.process.pid)


def have_ended(processes):
    return all(jobs.state_of(pid) == "Z" for pid in processes)


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL])
def test_a_job_stops_at_a_checkpoint_when_its_caller_is_interrupted_or_killed(tmp_path, number):
    folder, scratch = tmp_path / "out", tmp_path / "scratch"
    scratch.mkdir()
    words = "run", jobs.PROBLEM, "--out", folder, "--ranks", 2, *LONG
    with jobs.mfabc(*words, start_new_session=True, env={"TMPDIR": str(scratch)}) as job:
        family = sampling(job, folder)
        os.killpg(job.process.pid, number)  # as a terminal and Jupyter do
        said = job.finish(75 if number == signal.SIGINT else -number)
    if number == signal.SIGINT:
        assert "on Ctrl-C. To go on, repeat the command with --resume" in said
        assert have_ended(family)
    jobs.wait_until(lambda: have_ended(family))
    assert '"stopped"' in (folder / "progress.json").read_text()
    assert not list(scratch.glob("mfabc-*"))


@pytest.mark.slow
@pytest.mark.long
def test_a_second_interrupt_ends_a_job_that_cannot_stop(tmp_path):
    with jobs.mfabc("run", jobs.PROBLEM, "--out", tmp_path, "--ranks", 2, *LONG) as job:
        family = sampling(job, tmp_path)
        jobs.send(signal.SIGSTOP, job.ranks()[-1:])
        job.process.send_signal(signal.SIGINT)
        job.wait_until(lambda: "stopping at the next" in job.output)
        time.sleep(ECHO_SECONDS + 0.1)
        job.process.send_signal(signal.SIGINT)
        assert "mfabc: interrupted" in job.finish(1)
    jobs.wait_until(lambda: have_ended(family))


def listening_addresses(pids):
    """The addresses at which these processes take TCP connections or UDP packets."""
    own = set()
    for pid in pids:
        for descriptor in Path(f"/proc/{pid}/fd").iterdir():
            with suppress(OSError):
                own.add(str(descriptor.readlink()))
    found = []
    for table in ("tcp", "tcp6", "udp", "udp6"):
        for line in jobs.proc_file("self", f"net/{table}").splitlines()[1:]:
            _, local, _, state, *_, inode = line.split()[:10]
            if f"socket:[{inode}]" in own and state in ("0A", "07"):  # listening, or unconnected
                words = np.frombuffer(bytes.fromhex(local.partition(":")[0]), ">u4")
                found.append(ip_address(words.astype("=u4").tobytes()))
    return found


def test_a_listening_socket_would_be_seen():
    with socket.create_server(("127.0.0.1", 0)):
        assert ip_address("127.0.0.1") in listening_addresses([os.getpid()])


@pytest.fixture
def in_allocation(tmp_path, monkeypatch):
    """What Slurm 23.11 and a site's modules set, with an srun that fails. Returns srun's log."""
    script(tmp_path / "srun", f"echo called > {tmp_path}/srun.log; exit 1")
    monkeypatch.setenv("PATH", str(tmp_path), prepend=os.pathsep)
    slurm = {"HYDRA_BOOTSTRAP": "slurm", "SLURM_JOB_ID": "7", "SLURM_NODELIST": "localhost"}
    modules = {f"MODULE_{number}": "loaded" for number in range(300)}
    for name, text in (slurm | modules).items():
        monkeypatch.setenv(name, text)
    return tmp_path / "srun.log"


def script(path, text):
    path.write_text(f"#!/bin/sh\n{text}\n")
    path.chmod(0o755)
    return str(path)


def test_in_an_allocation_the_ranks_start_here_with_the_whole_environment(in_allocation):
    assert call_on_ranks(2, partial(os.getenv, "MODULE_299"), is_watched=False) == "loaded"
    assert not in_allocation.exists()


@pytest.mark.cluster
def test_hydra_does_not_call_the_scheduler_either(in_allocation, monkeypatch):
    monkeypatch.setattr(mpiexec, "launcher", lambda: (str(jobs.HYDRA.launcher[0]),))
    assert call_on_ranks(2, partial(os.getenv, "MPI_LOCALNRANKS"), is_watched=False) == "2"
    assert not in_allocation.exists()


@pytest.mark.parametrize("network", ["ucx", pytest.param("ofi", marks=pytest.mark.slow)])
def test_nothing_listens_beyond_loopback(tmp_path, network):
    site = {"UCX_TLS": "all", "FI_PROVIDER": "sockets", "MPIR_CVAR_CH4_NETMOD": network}
    with jobs.mfabc("run", jobs.PROBLEM, "--out", tmp_path, "--ranks", 2, *LONG, env=site) as job:
        family = sampling(job, tmp_path)
        assert len(family) == 3
        assert all(address.is_loopback for address in listening_addresses(family))
        job.process.terminate()
        assert "stopped at a checkpoint, on SIGTERM" in job.finish(75)


@pytest.fixture
def stuck(tmp_path, monkeypatch):
    """A launcher that starts no rank and ignores SIGTERM. Its file lists its two processes."""
    pids = tmp_path / "pids"
    text = f"trap '' TERM; echo no answer; sleep 600 & echo $$ $! > {pids}.new"
    path = script(tmp_path / "mpiexec", f"{text}; mv {pids}.new {pids}; wait")
    monkeypatch.setattr(mpiexec, "launcher", lambda: (path,))
    monkeypatch.setattr(local_job, "_EXIT_SECONDS", 0.1)
    yield pids
    jobs.wait_until(lambda: have_ended(pids.read_text().split()))


@contextmanager
def sigterm_once(path):
    def send():
        jobs.wait_until(path.exists)
        os.kill(os.getpid(), signal.SIGTERM)

    with StopRequests(None), ThreadPoolExecutor(1) as pool:
        pool.submit(send)
        yield


def test_a_launch_has_a_deadline(stuck, monkeypatch):
    monkeypatch.setattr(mpiexec, "LAUNCH_SECONDS", 1.0)
    with pytest.raises(mfabc.MfabcError, match=r"(?s)did not start \(gave up.*no answer"):
        call_on_ranks(2, int, is_watched=False)


def test_a_launch_that_hangs_can_be_stopped(stuck):
    with sigterm_once(stuck), pytest.raises(mfabc.Stopped, match="on SIGTERM, before the ranks"):
        call_on_ranks(2, int, is_watched=False)


def test_so_can_the_search_for_a_launcher(stuck, monkeypatch):
    monkeypatch.setattr(mpiexec, "_folders", lambda *_: [stuck.parent])
    with sigterm_once(stuck), pytest.raises(mfabc.Stopped, match="on SIGTERM"):
        mpiexec._find_launcher(None, str(stuck.parent))


def touch_and_hang(path):
    path.touch()
    time.sleep(600)


def test_sigterm_ends_ranks_that_reach_no_checkpoint(tmp_path, monkeypatch):
    monkeypatch.setattr(local_job, "_SIGTERM_SECONDS", 0.2)
    before, begun = jobs.descendants(os.getpid()), tmp_path / "begun"
    with sigterm_once(begun), pytest.raises(mfabc.Stopped, match="were killed"):
        call_on_ranks(2, partial(touch_and_hang, begun), is_watched=False)
    assert jobs.descendants(os.getpid()) == before


@pytest.mark.cluster
def test_open_mpi_is_started_by_its_own_launcher(alone, tmp_path):
    """The `mpich` package's launcher lies beside this Python, and must be passed over."""
    assert Path(sys.executable).with_name("mpiexec").exists()
    words = "run", jobs.PROBLEM, "--out", tmp_path, *jobs.sampler(steps=300, epsilon=1)
    (library,) = Path("/usr/lib").glob("*/libmpi.so.40")
    assert ": 3 ranks" in jobs.completed(*words, "--ranks", 3, env={"MPI4PY_LIBMPI": str(library)})
    jobs.assert_same_chains(tmp_path, alone.folder)
