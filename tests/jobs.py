"""The command, started as a user starts it and watched from outside.

Every test starts its ranks through `Job`, which opens no port and leaves no process behind.
"""

import os
import signal
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mfabc_hpc import load_run
from mfabc_hpc.runtime.mpi.mpiexec import LOCAL_ONLY

ROOT = Path(__file__).parents[1]
PROBLEM = ROOT / "inputs" / "birth_death.toml"
PATIENCE_SECONDS = 180


class Installation(NamedTuple):
    python: Path
    launcher: tuple


# gforker exits with 0 where a rank was killed.
MPICH = Installation(
    Path(sys.executable),
    (ROOT / "tests" / "mpiexec", Path(sys.executable).with_name("mpiexec.gforker")),
)
# These two launchers listen on every interface. They are for the cluster tests alone, whose network
# has only loopback. tests/cluster/build-venv builds the second, with a parallel h5py.
HYDRA = MPICH._replace(launcher=(Path(sys.executable).with_name("mpiexec.hydra"),))
OPEN_MPI = Installation(
    ROOT / ".venv-openmpi" / "bin" / "python",
    (
        *("mpirun.openmpi", "--allow-run-as-root", "--oversubscribe", "--bind-to", "none"),
        *("--mca", "odls_base_sigkill_timeout", "0"),  # no grace for the ranks of a failed job
    ),
)


class Job:
    """Python with these arguments, on some ranks. Leaving its `with` block ends what is left."""

    def __init__(self, *arguments, ranks=1, installation=MPICH, env=None, **options):
        self.python = os.fspath(installation.python)
        launcher = (*installation.launcher, "-n", ranks) if ranks > 1 else ()
        self._log = tempfile.TemporaryFile("a+", encoding="utf-8")  # noqa: SIM115
        self.process = subprocess.Popen(
            [str(word) for word in (*launcher, self.python, *arguments)],
            stdin=subprocess.DEVNULL,
            stdout=self._log,
            stderr=subprocess.STDOUT,
            env=os.environ | LOCAL_ONLY | (env or {}),
            **options,
        )

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        if self.process.poll() is None:
            send(signal.SIGKILL, [self.process.pid, *descendants(self.process.pid)])
            self.process.wait()
        self._log.close()

    @property
    def output(self):
        self._log.seek(0)
        return self._log.read()

    def ranks(self):
        """The process ids of the ranks that have started."""
        family = [self.process.pid, *descendants(self.process.pid)]
        return [pid for pid in family if proc_file(pid, "cmdline").startswith(self.python + "\0")]

    def paused_rank(self):
        return next((pid for pid in self.ranks() if state_of(pid) == "T"), None)

    def wait_until(self, condition):
        def holds():
            has_ended = self.process.poll() is not None
            value = condition()
            assert value or not has_ended, f"The job ended too soon:\n{self.output}"
            return value

        return wait_until(holds)

    def finish(self, status=0):
        """All that the job printed, once it has ended with this status."""
        assert self.process.wait(PATIENCE_SECONDS) == status, self.output
        assert "Traceback" not in self.output, self.output
        return self.output


def mfabc(*arguments, **options):
    return Job("-m", "mfabc_hpc", *arguments, **options)


def pausing(moment, *arguments, count=1, rank=0, **options):
    return Job(Path(__file__).with_name("pausing.py"), moment, count, rank, *arguments, **options)


def completed(*arguments, status=0, **options):
    with mfabc(*arguments, **options) as job:
        return job.finish(status)


def stop_at(moment, *arguments, number=None, after=0, **options):
    """Hold one rank for `after` seconds, signal that rank alone, and expect the job to stop."""
    with pausing(moment, *arguments, **options) as job:
        rank = job.wait_until(job.paused_rank)
        time.sleep(after)
        if number:
            send(number, [rank])
        send(signal.SIGCONT, [rank])
        return job.finish(75)


def sampler(**settings):
    return [word for key, value in settings.items() for word in ("--set", f"sampler.{key}={value}")]


def wait_until(condition, pause=0.01):
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not (value := condition()):
        assert time.monotonic() < deadline, "Gave up waiting."
        time.sleep(pause)
    return value


def assert_same_chains(folder, undisturbed, finished=True):
    """Every stored value is the undisturbed run's, bit for bit."""
    run, reference = load_run(folder), load_run(undisturbed)
    assert run.header.columns == reference.header.columns
    assert not finished or run.rows_written == reference.header.rows
    rows = slice(min(run.rows_written, reference.rows_written))
    for column in reference.header.columns:
        ours, theirs = (np.ascontiguousarray(each.read(column, rows)) for each in (run, reference))
        assert ours.shape == theirs.shape
        assert np.array_equal(ours.view("u1"), theirs.view("u1")), f"{folder}: {column} differs"


def send(number, pids):
    for pid in pids:
        with suppress(ProcessLookupError):
            os.kill(pid, number)


def descendants(pid):
    tasks = Path(f"/proc/{pid}/task").glob("*")
    lists = (proc_file(pid, f"task/{task.name}/children") for task in tasks)
    children = [int(child) for text in lists for child in text.split()]
    return children + [later for child in children for later in descendants(child)]


def state_of(pid):
    """The kernel's letter for a process: T is stopped, and Z is dead."""
    return proc_file(pid, "stat").rpartition(") ")[2][:1] or "Z"


def proc_file(pid, name):
    try:
        return os.fsdecode(Path(f"/proc/{pid}/{name}").read_bytes())
    except OSError:
        return ""
