import errno
import os
from dataclasses import replace

import numpy as np
import pytest
from stored_runs import PROBLEM

from mfabc_hpc.errors import InputError, MfabcError
from mfabc_hpc.runtime.storage import checkpoint as checkpoints
from mfabc_hpc.runtime.storage import repeats
from mfabc_hpc.runtime.storage.checkpoint import (
    Checkpoint,
    load_checkpoint,
    remove_checkpoint,
    save_checkpoint,
)
from mfabc_hpc.runtime.storage.files import holds_run, write_atomically

STATE = {
    "team/0/position": np.array([[np.nan, -0.0], [np.inf, 5e-324]]).T,
    "step": np.array(2**63, np.uint64),
    "file": np.zeros((0, 3), bool),
    "phase": np.array("burn-in"),
}


def assert_is_saved_state(checkpoint):
    assert (checkpoint.problem, checkpoint.rows) == (PROBLEM, 12)
    assert list(checkpoint.state) == list(STATE)
    for key, saved in STATE.items():
        loaded = checkpoint.state[key]
        assert (loaded.shape, loaded.dtype) == (saved.shape, saved.dtype)
        assert loaded.tobytes() == saved.tobytes()


def test_a_checkpoint_comes_back_bit_for_bit(tmp_path):
    assert load_checkpoint(tmp_path) is None
    save_checkpoint(tmp_path, Checkpoint(PROBLEM, np.int64(12), STATE))
    assert holds_run(tmp_path)
    assert_is_saved_state(load_checkpoint(tmp_path))
    load_checkpoint(tmp_path).state["team/0/position"][0] = 1  # Samplers update it in place.
    remove_checkpoint(tmp_path)
    assert not holds_run(tmp_path)


def test_damage_is_reported_and_never_changes_the_state(tmp_path):
    save_checkpoint(tmp_path, Checkpoint(PROBLEM, 12, STATE))
    path = tmp_path / "checkpoint.npz"
    whole = path.read_bytes()
    for place in range(0, len(whole), 13):
        flipped = whole[:place] + bytes([whole[place] ^ 0x55]) + whole[place + 1 :]
        for data in (whole[:place], flipped):
            path.write_bytes(data)
            try:
                assert_is_saved_state(load_checkpoint(tmp_path))
            except InputError as error:
                assert "checkpoint.npz: this checkpoint is damaged" in str(error)


def test_a_newer_checkpoint_is_refused(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(checkpoints, "FORMAT_VERSION", 99)
        save_checkpoint(tmp_path, Checkpoint(PROBLEM, 0, {}))
    with pytest.raises(InputError, match=r"version 99.*Upgrade"):
        load_checkpoint(tmp_path)


def test_a_full_disk_leaves_the_old_checkpoint(tmp_path, monkeypatch):
    def over_quota(descriptor):
        raise OSError(errno.EDQUOT, "")

    save_checkpoint(tmp_path, Checkpoint(PROBLEM, 12, STATE))
    monkeypatch.setattr(os, "fsync", over_quota)
    with pytest.raises(MfabcError, match=r"checkpoint.npz: there is no room.*resume=True"):
        save_checkpoint(tmp_path, Checkpoint(PROBLEM, 13, {}))
    assert_is_saved_state(load_checkpoint(tmp_path))
    assert len(list(tmp_path.iterdir())) == 1


def test_a_place_that_cannot_be_written_is_an_input_error(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match="cannot write here"):
        write_atomically(tmp_path / "file" / "inside", b"")


@pytest.mark.parametrize(
    ("discrepancy", "is_kept"), [(0.0, True), ({"mean": 0}, True), (0.1, False), ("auto", False)]
)
def test_a_state_from_under_the_earlier_discrepancy_is_dropped(
    tmp_path, monkeypatch, discrepancy, is_kept
):
    settings = replace(PROBLEM.settings, method="synthetic-likelihood", discrepancy=discrepancy)
    checkpoint = Checkpoint(replace(PROBLEM, settings=settings), 0, STATE)
    with monkeypatch.context() as patch:
        patch.setattr(checkpoints, "FORMAT_VERSION", 2)
        save_checkpoint(tmp_path, checkpoint)
    loaded = load_checkpoint(tmp_path)
    assert (bool(loaded.state), loaded.is_restarted) == (is_kept, not is_kept)
    save_checkpoint(tmp_path, checkpoint)
    assert list(load_checkpoint(tmp_path).state) == list(STATE)


def test_repeats_from_under_the_earlier_discrepancy_are_set_aside(tmp_path, monkeypatch):
    settings = replace(PROBLEM.settings, method="synthetic-likelihood", discrepancy="auto")
    problem, stored = replace(PROBLEM, settings=settings), repeats.StoredRepeats(tmp_path)
    with monkeypatch.context() as patch:
        patch.setattr(repeats, "FORMAT_VERSION", 1)
        stored.begin(problem)
        stored.save(repeats.Repeat(0, [1.0]))
    assert [each.code for each in stored.migrate(problem)] == ["calibration-restarted"]
    assert (stored.problem(), stored.finished()) == (problem, set())
    assert (tmp_path / "calibration.parts-1.1.0" / "0.json").exists()

    stored.save(repeats.Repeat(0, [1.0]))
    assert (stored.migrate(problem), stored.finished()) == ([], {0})
