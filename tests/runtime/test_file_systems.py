"""File systems of clusters, which lack some calls and show a node's writes to others late."""

import errno
import os
import shutil
import subprocess
import sys
import threading
from collections import defaultdict
from pathlib import Path

import jobs
import pytest
from stored_runs import assert_holds_truth, header_of, on_ranks, open_writer, truth, write_run

from mfabc_hpc.errors import MfabcError
from mfabc_hpc.runtime.storage.chain_drivers import OwnFile
from mfabc_hpc.runtime.storage.files import read_json, write_json
from mfabc_hpc.runtime.storage.loading import load_run

WRITE_AND_LENGTHEN = """
import pathlib, sys
from mfabc_hpc import load_run
from stored_runs import assert_holds_truth, header_of, write_run
folder = pathlib.Path(sys.argv[1], "run")
write_run(folder, header_of())
write_run(folder, header_of(2000), ranks=2, keep_rows=100)
assert_holds_truth(load_run(folder), 2000)
"""


def failing_with(number):
    def fail(*arguments):
        raise OSError(number, os.strerror(number))

    return fail


def test_the_writer_runs_on_ramfs_which_has_no_fallocate(tmp_path):
    mount = 'mount -t ramfs ramfs "$0" && exec "$@"'
    on_ramfs = ["unshare", "--map-root-user", "--mount", "sh", "-c", mount, tmp_path]
    if not shutil.which("unshare") or subprocess.run([*on_ramfs, "true"]).returncode:
        pytest.skip("a private mount namespace is not permitted here")
    command = [*on_ramfs, sys.executable, "-c", WRITE_AND_LENGTHEN, tmp_path]
    subprocess.run(command, cwd=Path(__file__).parent, check=True)


@pytest.mark.parametrize("ranks", [1, 2])
def test_the_c_library_may_stand_in_for_fallocate(tmp_path, monkeypatch, ranks):
    def touch_each_block(descriptor, start, size):
        for offset in range(start, start + size, 4096):
            if os.pread(descriptor, 1, offset) == b"\0":
                os.pwrite(descriptor, b"\0", offset)

    monkeypatch.setattr(os, "posix_fallocate", touch_each_block)
    write_run(tmp_path, header_of(), ranks)
    assert_holds_truth(load_run(tmp_path), 100)


@pytest.mark.parametrize("number", [errno.EINVAL, errno.ENOSYS, errno.EOPNOTSUPP])
def test_calls_that_a_file_system_lacks_are_passed_over(tmp_path, monkeypatch, number):
    for name in ("posix_fallocate", "fstatvfs", "fsync"):
        monkeypatch.setattr(os, name, failing_with(number))
    write_run(tmp_path, header_of(), ranks=2)
    write_json(tmp_path / "small.json", {"format_version": 1})
    assert_holds_truth(load_run(tmp_path), 100)
    assert read_json(tmp_path / "small.json", 1)


@pytest.mark.parametrize("name", ["posix_fallocate", "fsync"])
def test_a_real_failure_of_those_calls_is_reported(tmp_path, monkeypatch, name):
    monkeypatch.setattr(os, name, failing_with(errno.EIO))
    with pytest.raises(MfabcError, match="input/output error"):
        write_run(tmp_path, header_of())


@pytest.fixture
def lazy_clients(monkeypatch):
    """Each rank is an NFS client that sends rows, and a part's count, only when it must."""
    unsent = defaultdict(list)

    def writes_to(descriptor):
        return unsent[threading.get_ident(), os.fstat(descriptor).st_ino]

    def held_back(write, at_once=lambda file: False):
        def hold(file, *arguments):
            if at_once(file):
                return write(file, *arguments)
            return writes_to(file.descriptor).append(lambda: write(file, *arguments))

        return hold

    def after_sending(call):
        def send_then_call(descriptor):
            while writes := writes_to(descriptor):
                writes.pop()()
            return call(descriptor)

        return send_then_call

    def is_index(file):
        return file.path.name == "chains.h5"

    monkeypatch.setattr(OwnFile, "write", held_back(OwnFile.write))
    monkeypatch.setattr(OwnFile, "count", held_back(OwnFile.count, at_once=is_index))
    for name in ("close", "fsync"):
        monkeypatch.setattr(os, name, after_sending(getattr(os, name)))


@pytest.mark.usefixtures("lazy_clients")
@pytest.mark.parametrize("ranks", [1, 3])
def test_another_node_never_sees_a_count_before_its_rows(tmp_path, ranks):
    def work(group):
        with open_writer(tmp_path, header_of(), group) as writer:
            for rows in (range(30), range(30, 60)):
                writer.write(rows.start, truth(writer.header, writer.own_chains, rows))
                writer.commit(rows.stop, durable=False)
                group.first(lambda rows=rows: assert_holds_truth(load_run(tmp_path), rows.stop))

    for outcome in on_ranks(ranks, work):
        outcome.result()


NO_LOCKS = """
#include <errno.h>
int flock(int file, int operation) { errno = ENOLCK; return -1; }
int lockf(int file, int command, long length) { errno = ENOLCK; return -1; }
int lockf64(int file, int command, long length) { errno = ENOLCK; return -1; }
"""


@pytest.mark.slow
def test_a_run_is_reduced_on_nfs_with_no_lock_daemon(tmp_path):
    if not shutil.which("cc"):
        pytest.skip("the stand-in for the file system needs a C compiler")
    library, out = tmp_path / "no_locks.so", tmp_path / "run"
    build = ["cc", "-shared", "-fPIC", "-x", "c", "-", "-o", library]
    subprocess.run(build, input=NO_LOCKS, text=True, check=True)
    env = {"LD_PRELOAD": str(library)}
    with jobs.Job(
        "-c", "import h5py; h5py.File('plain.h5', 'w')", env=env, cwd=tmp_path
    ) as control:
        assert control.process.wait(60) == 1
        assert "No locks available" in control.output

    settings = jobs.sampler(epsilon=1, chains=4, steps=300)
    jobs.completed("run", jobs.PROBLEM, "--out", out, *settings, env=env)
    jobs.completed("reduce", out, env=env)
    assert (out / "report.html").stat().st_size > 0
    assert (out / "posterior.nc").read_bytes().startswith(b"\x89HDF")
