"""`ranks=` and `--ranks`, which start the MPI job themselves."""

import os
import signal
import sys
import time
from functools import partial
from pathlib import Path

import jobs
import pytest

import mfabc_hpc as mfabc
from mfabc_hpc.runtime.mpi import local_job as local_launcher
from mfabc_hpc.runtime.mpi.local_job import call_on_ranks
from mfabc_hpc.runtime.stopping import ECHO_SECONDS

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
    monkeypatch.setattr(local_launcher, "_folders", lambda *_: [tmp_path])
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


@pytest.mark.cluster
def test_open_mpi_is_started_by_its_own_launcher(alone, tmp_path):
    """The `mpich` package's launcher lies beside this Python, and must be passed over."""
    assert Path(sys.executable).with_name("mpiexec").exists()
    words = "run", jobs.PROBLEM, "--out", tmp_path, *jobs.sampler(steps=300, epsilon=1)
    (library,) = Path("/usr/lib").glob("*/libmpi.so.40")
    assert ": 3 ranks" in jobs.completed(*words, "--ranks", 3, env={"MPI4PY_LIBMPI": str(library)})
    jobs.assert_same_chains(tmp_path, alone.folder)
