"""Compiled functions that are bound to their arguments fail aloud, and are never stale."""

import runpy
import subprocess
import sys

import jobs
import numpy as np
import pytest

from mfabc_hpc.engines.codegen import cache
from mfabc_hpc.engines.codegen.native import Bound, call_bound, compiled


@compiled
def checked_item(values, index):
    if index >= len(values):
        raise IndexError
    return values[index]


@compiled
def count_calls(inner, calls, index):
    result = call_bound(inner, index)
    calls[0] += 1
    return result


def test_an_error_reaches_python():
    item = Bound(checked_item, np.array([4, -7]))
    with pytest.raises(RuntimeError, match="checked_item raised an error"):
        item(2)
    assert [item(0), item(1)] == [4, -7]


def test_an_error_ends_the_compiled_caller_too():
    calls = np.zeros(1, np.int64)
    counted = Bound(count_calls, Bound(checked_item, np.array([4, -7])), calls)
    assert counted(1) == -7
    with pytest.raises(RuntimeError, match="count_calls raised an error"):
        counted(2)
    assert calls[0] == 1


@pytest.mark.parametrize("array", [np.arange(6)[::2], np.zeros((2, 3), np.int64).T])
def test_an_array_that_is_not_in_c_order_is_refused(array):
    with pytest.raises(ValueError, match="C order"):
        Bound(checked_item, array)


@pytest.fixture
def other_numba(tmp_path):
    """The environment of a process that takes this numba for one whose internals are unknown."""
    (tmp_path / "sitecustomize.py").write_text(
        "from mfabc_hpc.engines.codegen import native\nnative.KNOWN_NUMBA = ()"
    )
    return {"PYTHONPATH": str(tmp_path)}


def test_errors_travel_through_the_public_interface_too(other_numba):
    tests = "error_reaches_python or error_ends_the_compiled_caller"
    with jobs.Job("-m", "pytest", __file__, "-k", tests, env=other_numba) as job:
        assert "2 passed" in job.finish()


@pytest.mark.slow
def test_the_public_interface_gives_the_same_bits(other_numba, tmp_path):
    run = "run", jobs.PROBLEM, *jobs.sampler(epsilon=1, chains=4, steps=300), "--out"
    jobs.completed(*run, tmp_path / "direct")
    for launch in ("cold", "warm"):
        jobs.completed(*run, tmp_path / launch, env=other_numba)
        jobs.assert_same_chains(tmp_path / launch, tmp_path / "direct")


def test_numba_with_its_compiler_turned_off_is_refused(tmp_path):
    env = {"NUMBA_DISABLE_JIT": "1", "MFABC_CACHE": str(tmp_path / "cache")}
    output = jobs.completed("run", jobs.PROBLEM, "--out", tmp_path / "run", env=env, status=2)
    assert "NUMBA_DISABLE_JIT is set" in output


OUTSIDE = """
from mfabc_hpc.engines.codegen.native import compiled

@compiled
def factor():
    return {factor}

{decorator}
def scaled(number):
    return factor() * number
"""


@pytest.mark.parametrize("decorator", ["@compiled", ""])
def test_an_edit_to_a_function_outside_the_package_compiles_again(tmp_path, monkeypatch, decorator):
    monkeypatch.setenv("MFABC_CACHE", str(tmp_path / "cache"))
    source = tmp_path / "own_score.py"
    for factor, entries in (2, 1), (3, 2), (2, 2):
        monkeypatch.setattr(cache, "in_memory", {})  # as in a new process
        monkeypatch.setattr(cache, "_outside", {})
        source.write_text(OUTSIDE.format(factor=factor, decorator=decorator))
        assert Bound(runpy.run_path(str(source))["scaled"])(10) == 10 * factor
        assert len(list((tmp_path / "cache").iterdir())) == entries


LAUNCH = """
import math, sys
import mfabc_hpc.api.run
from mfabc_hpc.engines.codegen.native import Bound

def of_libm(number):
    return int(math.exp(number))

def of_numba(number):
    return int(math.ldexp(1.5, number))

print(Bound(of_libm)(3), "numba" in sys.modules, Bound(of_numba)(3))
"""


def test_a_warm_launch_imports_numba_only_for_its_c_library(tmp_path, monkeypatch):
    monkeypatch.setenv("MFABC_CACHE", str(tmp_path / "cache"))
    (script := tmp_path / "launch.py").write_text(LAUNCH)
    printed = [subprocess.check_output([sys.executable, script], text=True) for _ in range(2)]
    assert printed == ["20 True 12\n", "20 False 12\n"]
