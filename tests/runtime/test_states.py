"""A declared state comes back from a checkpoint as it went in."""

from dataclasses import astuple, dataclass
from typing import NamedTuple

import numpy as np
import pytest
from stored_runs import PROBLEM

from mfabc_hpc.runtime.storage.checkpoint import (
    Checkpoint,
    from_arrays,
    load_checkpoint,
    save_checkpoint,
    to_arrays,
)


class Inner(NamedTuple):
    keys: np.ndarray
    scale: float


@dataclass
class Outer:
    inner: Inner
    rows: np.ndarray
    step: int
    is_done: bool
    best: float | None = None


BLANK = Outer(Inner(np.zeros(0, np.int64), 0.0), np.zeros((0, 2)), 0, False)
STATES = {
    "blank": BLANK,
    "extremes": Outer(Inner(np.array([2**63 - 1, -1]), np.inf), np.eye(2) * np.nan, 2**60, True),
    "arrays of one entry": Outer(Inner(np.array([5]), 0.1), np.ones((1, 1)), 1, False, best=0.0),
}


def leaves(state):
    inner, *rest = astuple(state)
    return [*inner, *rest]


@pytest.mark.parametrize("state", STATES.values(), ids=STATES)
def test_values_types_and_shapes_come_back(tmp_path, state):
    save_checkpoint(tmp_path, Checkpoint(PROBLEM, rows=0, state=to_arrays(state, "phase/")))
    restored = from_arrays(BLANK, load_checkpoint(tmp_path).state, "phase/")
    assert (type(restored), type(restored.inner)) == (Outer, Inner)
    for ours, theirs in zip(leaves(restored), leaves(state), strict=True):
        assert type(ours) is type(theirs)
        np.testing.assert_array_equal(ours, theirs, strict=True)


def test_fields_are_named_by_their_paths_and_none_is_left_out():
    assert list(to_arrays(BLANK, "a/")) == [
        f"a/{path}" for path in ("inner/keys", "inner/scale", "rows", "step", "is_done")
    ]


def test_a_missing_field_is_not_filled_in_from_the_blank_record():
    arrays = to_arrays(BLANK)
    del arrays["inner/scale"]
    with pytest.raises(KeyError, match="inner/scale"):
        from_arrays(BLANK, arrays)
