import errno
import os
import subprocess
import sys
import time
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import pytest

from mfabc_hpc.cli.status import status
from mfabc_hpc.errors import InputError
from mfabc_hpc.runtime.storage import lock
from mfabc_hpc.runtime.storage.loading import SweepTask, save_plan
from mfabc_hpc.runtime.storage.lock import FolderLock, is_locked
from mfabc_hpc.runtime.storage.status import Status, load_status, save_status

RUNNING = Status("sampling", 2_500, 10_000, "steps", 0.234, 3_725.0, "running")
HOLD = """
import sys
from mfabc_hpc.runtime.storage.lock import FolderLock, is_locked
with FolderLock(sys.argv[1]):
    print(is_locked(sys.argv[1]), flush=True)
    sys.stdin.read()
"""


@pytest.fixture(autouse=True)
def little_patience(monkeypatch):
    monkeypatch.setattr(lock, "PATIENCE_SECONDS", 0.05)


@contextmanager
def another_job(folder):
    command = [sys.executable, "-c", HOLD, folder]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as job:
        assert job.stdout.readline() == b"True\n"
        yield job


def test_a_second_job_is_refused_until_the_first_is_killed(tmp_path):
    folder = tmp_path / "new" / "run"
    with another_job(folder) as job:
        assert is_locked(folder)
        with pytest.raises(InputError, match=f"another job.*process {job.pid}"), FolderLock(folder):
            pass
        job.kill()
    assert not is_locked(folder)
    (folder / ".checkpoint.npz.1f.mfabc-tmp").touch()
    with FolderLock(folder):
        assert [path.name for path in folder.iterdir()] == [".lock"]


def test_one_process_cannot_hold_a_folder_twice(tmp_path):
    with FolderLock(tmp_path), pytest.raises(InputError), FolderLock(tmp_path / "."):
        pass
    assert not is_locked(tmp_path)


@pytest.mark.parametrize("name", ["file", "file/run", "x" * 300])
def test_a_folder_that_cannot_be_made_is_an_input_error(tmp_path, name):
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match="Choose"), FolderLock(tmp_path / name):
        pass


def test_without_locks_a_live_job_is_known_by_its_progress(tmp_path, monkeypatch):
    def unsupported(*arguments):
        raise OSError(errno.ENOSYS, "")

    monkeypatch.setattr(os, "lockf", unsupported)
    save_status(tmp_path, RUNNING)
    with FolderLock(tmp_path):  # Its writer has fallen silent.
        pass
    assert is_locked(tmp_path)

    monkeypatch.setattr(time, "sleep", lambda _: os.utime(tmp_path / "progress.json", (1, 1)))
    with pytest.raises(InputError, match="another job"), FolderLock(tmp_path):
        pass
    assert not is_locked(tmp_path)


def test_progress_never_raises(tmp_path):
    save_status(tmp_path / "missing", RUNNING)
    save_status(tmp_path, replace(RUNNING, done=np.int64(2_500)))
    assert load_status(tmp_path) == RUNNING
    (tmp_path / "progress.json").write_bytes(b"\0\0")
    assert load_status(tmp_path) is None


def test_status_tells_a_live_run_from_a_killed_one(tmp_path):
    with another_job(tmp_path) as job:
        assert "starting" in status(tmp_path)
        save_status(tmp_path, RUNNING)
        assert status(tmp_path).splitlines() == [
            f"{tmp_path}: running",
            "  Progress    sampling, 2,500 of 10,000 steps (25%)",
            "  Acceptance  23.4%",
            "  Time left   about 1 h 2 min",
        ]
        job.kill()
    assert status(tmp_path).startswith(f"{tmp_path}: killed")
    assert "--resume" in status(tmp_path)


def test_a_phase_with_no_total_is_shown_only_until_the_run_finishes(tmp_path):
    fitting = Status("round 2, fitting", 1, 0, "steps", None, None, "stopped")
    save_status(tmp_path, fitting)
    assert status(tmp_path).splitlines()[1] == "  Progress    round 2, fitting, 1 step"
    save_status(tmp_path, replace(fitting, state="finished"))
    assert status(tmp_path) == f"{tmp_path}: finished"


def test_status_of_a_sweep_has_a_line_for_each_run(tmp_path):
    states = {
        "a": replace(RUNNING, state="finished", done=10_000),
        "b": replace(RUNNING, state="stopped", message="SIGUSR1", acceptance=float("nan")),
        "c": replace(RUNNING, state="failed", message="no\nroom", total=0, seconds_left=None),
    }
    save_plan(tmp_path, [SweepTask(name, "abc-mcmc", True, 1.0, 0) for name in "abcd"])
    for name, progress in states.items():
        with FolderLock(tmp_path / name):
            save_status(tmp_path / name, progress)

    lines = [" ".join(line.split()) for line in status(tmp_path).splitlines()]
    assert lines[0].endswith("4 runs: 1 finished, 1 stopped, 1 failed, 1 not begun")
    assert lines[2:6] == [
        "a finished sampling, 10,000 of 10,000 steps (100%) 23.4%",
        "b stopped sampling, 2,500 of 10,000 steps (25%) about 1 h 2 min SIGUSR1",
        "c failed sampling, 2,500 steps 23.4% no room",
        "d not begun",
    ]


def test_status_refuses_a_folder_without_a_run(tmp_path):
    for folder in (tmp_path, tmp_path / "missing"):
        with pytest.raises(InputError, match="there is no"):
            status(folder)
