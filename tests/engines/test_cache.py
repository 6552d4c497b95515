"""The cache of machine code saves time where it can, and never gives wrong code."""

import os
import subprocess
import sys
from unittest.mock import Mock

import pytest

from mfabc_hpc.engines.codegen import cache, machine

CODE = b"machine code"
RACER = """
import sys
from mfabc_hpc.engines.codegen import cache

print(flush=True)
sys.stdin.read()
for entry in range(40):
    code = bytes([entry]) * 200_000
    assert cache.cached(str(entry), lambda: code) == code
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("MFABC_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(cache, "in_memory", {})
    return tmp_path / "cache"


@pytest.fixture
def without_setting(tmp_path, monkeypatch):
    monkeypatch.delenv("MFABC_CACHE")
    monkeypatch.delenv("XDG_CACHE_HOME", raising=False)
    monkeypatch.chdir(tmp_path)


def new_job_compiles(description="kernel", code=CODE):
    cache.in_memory.clear()
    build = Mock(return_value=code)
    assert cache.cached(description, build) == cache.cached(description, build) == code
    assert build.call_count <= 1
    return build.called


def test_only_the_first_job_compiles():
    assert [new_job_compiles(), new_job_compiles()] == [True, False]
    assert new_job_compiles("another kernel", b"other code")


def test_an_edit_or_a_new_file_anywhere_in_the_package_compiles_again(tmp_path, monkeypatch):
    source = tmp_path / "package" / "new" / "folder" / "constants.py"
    source.parent.mkdir(parents=True)
    monkeypatch.setattr(cache, "PACKAGE", tmp_path / "package")
    monkeypatch.setattr(cache, "_source_hash", cache._source_hash.__wrapped__)
    new_job_compiles()
    for text, compiles in ("LIMIT = 1", True), ("LIMIT = 2", True), ("LIMIT = 2", False):
        source.write_text(text)
        assert new_job_compiles() == compiles


@pytest.mark.parametrize(
    "damage",
    [lambda _: b"", lambda e: e[:-1], lambda e: e[:-1] + b"?", lambda e: bytes(len(e))],
    ids=["empty", "cut short", "altered", "zeroed"],
)
def test_a_damaged_entry_is_replaced(folder, damage):
    new_job_compiles()
    (entry,) = folder.iterdir()
    entry.write_bytes(damage(entry.read_bytes()))
    assert [new_job_compiles(), new_job_compiles()] == [True, False]


def test_a_failed_write_leaves_nothing_behind(folder):
    new_job_compiles()
    (entry,) = folder.iterdir()
    entry.unlink()
    entry.mkdir()
    assert new_job_compiles()
    assert list(folder.iterdir()) == [entry]


def test_the_default_is_a_private_folder_in_the_home(without_setting, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    assert [new_job_compiles(), new_job_compiles()] == [True, False]
    assert (tmp_path / ".cache/mfabc-hpc").stat().st_mode & 0o077 == 0


@pytest.mark.parametrize("home", ["read-only", "unreachable", "unknown"])
def test_a_useless_home_costs_only_time(without_setting, tmp_path, monkeypatch, home):
    (tmp_path / "file").touch()
    monkeypatch.setenv("HOME", str(tmp_path / "file/home" if home == "unreachable" else tmp_path))
    if home == "read-only":  # permissions would not stop root
        monkeypatch.setattr(os, "mkdir", Mock(side_effect=PermissionError))
    if home == "unknown":
        monkeypatch.delenv("HOME")
        monkeypatch.setattr("pwd.getpwuid", Mock(side_effect=KeyError))
    assert [new_job_compiles(), new_job_compiles()] == [True, True]
    assert [path.name for path in tmp_path.iterdir()] == ["file"]


@pytest.mark.parametrize("opening", [0o777, 0o1777, 0o770, "another owner"])
def test_a_folder_that_others_can_write_is_not_used(folder, opening, monkeypatch, capsys):
    monkeypatch.setattr(cache, "_may_warn", True)
    new_job_compiles()
    if opening != "another owner":
        folder.chmod(opening)
    elif os.geteuid() == 0:
        os.chown(folder, 12345, -1)
    else:
        monkeypatch.setattr(os, "geteuid", lambda: 12345)
    assert [new_job_compiles(), new_job_compiles("another kernel")] == [True, True]
    assert len(list(folder.iterdir())) == 1
    assert capsys.readouterr().err.count(f"{folder}: other users can write") == 1


def test_an_entry_that_others_can_write_is_replaced_whatever_the_umask(folder):
    before = os.umask(0)
    try:
        new_job_compiles()
        (entry,) = folder.iterdir()
        entry.chmod(0o666)
        assert [new_job_compiles(), new_job_compiles()] == [True, False]
    finally:
        os.umask(before)


def test_racing_jobs_all_get_whole_entries(folder):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    jobs = [subprocess.Popen([sys.executable, "-c", RACER], **pipes) for _ in range(4)]
    for job in jobs:
        with job.stdout:
            job.stdout.readline()
    for job in jobs:
        job.stdin.close()
    assert [job.wait(timeout=120) for job in jobs] == [0] * 4
    assert len(list(folder.iterdir())) == 40
    assert not any(new_job_compiles(str(i), bytes([i]) * 200_000) for i in range(40))


def test_each_kind_of_cpu_has_its_own_entry(folder, monkeypatch):
    here = machine.target_cpu()
    cpus = [here, machine.Cpu("", here.features), machine.Cpu("", ""), here]
    for cpu in cpus:
        monkeypatch.setattr(machine, "target_cpu", lambda cpu=cpu: cpu)
        assert machine.load("nothing", lambda: "define void @nothing() { ret void }")("nothing")
    assert len(list(folder.iterdir())) == len(set(cpus))
