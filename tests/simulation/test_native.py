"""Compiled functions that are bound to their arguments fail aloud, and are never stale."""

import runpy

import numpy as np
import pytest

from mfabc_hpc.compiler import cache, native
from mfabc_hpc.compiler.inlining import compiled
from mfabc_hpc.compiler.native import Bound, call_bound
from mfabc_hpc.errors import MfabcError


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


def test_a_numba_that_lays_out_arrays_differently_is_refused(monkeypatch):
    monkeypatch.setattr(native, "_ARRAY_FIELDS", native._ARRAY_FIELDS[::-1])
    native.check_array_layout.cache_clear()
    with pytest.raises(MfabcError, match="lays out arrays in a way that mfabc does not know"):
        Bound(checked_item, np.arange(2))


OUTSIDE = """
from mfabc_hpc.compiler.inlining import compiled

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
