"""Overrides as a dictionary, and of a `Problem`."""

import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import mfabc_hpc as mfabc
from mfabc_hpc.data.record import from_record, to_record
from mfabc_hpc.errors import argument, as_command, override

INPUTS = Path(__file__).parents[2] / "inputs"
FILE = INPUTS / "birth_death.toml"
STRINGS = [
    "seed=4",
    "sampler.steps=500",
    "model.reactions.0.rate=2 * lambda",
    "data.time_range=[0, 9]",
]
DOTTED = {
    "seed": np.int64(4),
    "sampler.steps": np.int32(500),
    "model.reactions.0.rate": "2 * lambda",
    "data.time_range": np.array([0, 9]),
}
NESTED = {
    "seed": 4,
    "sampler": {"steps": 500},
    "model": {"reactions": {0: {"rate": "2 * lambda"}}},
    "data": {"time_range": (0, 9)},
}


@pytest.mark.parametrize("overrides", [STRINGS, DOTTED, NESTED, np.array(STRINGS)])
def test_every_form_changes_a_file_and_a_problem_alike(overrides):
    before, expected = mfabc.load_problem(FILE), mfabc.load_problem(FILE, STRINGS)
    assert expected != before
    assert mfabc.load_problem(FILE, overrides) == expected
    assert mfabc.load_problem(before, overrides) == expected
    assert mfabc.load_problem(before, {"seed": before.seed}) == before


def test_a_new_prior_keeps_nothing_of_the_old_and_none_removes_a_key():
    prior = {"prior": "exponential", "scale": 2}
    changed = mfabc.load_problem(FILE, {"parameters": {"lambda": prior, "nu": {"reference": None}}})
    by_name = dict(zip(changed.names, changed.parameters, strict=True))
    assert by_name["lambda"].upper == np.inf
    assert by_name["nu"].reference is None and by_name["nu"].upper < np.inf


def test_a_problem_is_changed_from_any_folder_but_not_after_an_edit(tmp_path, monkeypatch):
    shutil.copytree(INPUTS, tmp_path / "inputs")
    monkeypatch.chdir(tmp_path)
    problem = mfabc.load_problem("inputs/birth_death.toml")
    monkeypatch.chdir("inputs")
    assert mfabc.load_problem(problem, {"seed": 9}).experiment == problem.experiment
    (table,) = problem.origin.digests
    table.write_text(table.read_text() + "\n")
    with pytest.raises(mfabc.InputError, match="has changed since this problem was read"):
        mfabc.load_problem(problem, {"seed": 9})


def test_a_stored_problem_takes_a_seed_and_settings_alone():
    stored = from_record(to_record(mfabc.load_problem(FILE)))
    changes = {"seed": 8, "sampler.chains": 3}
    assert mfabc.load_problem(stored, changes) == mfabc.load_problem(FILE, changes)
    with pytest.raises(mfabc.InputError, match="only seed and sampler"):
        mfabc.load_problem(stored, {"parameters.mu": 1})
    with pytest.raises(mfabc.InputError, match=r"sampler\.chains"):
        mfabc.load_problem(stored, {"sampler.chains": 0})


def test_overrides_do_not_undo_a_change_made_otherwise():
    changed = replace(mfabc.load_problem(FILE), seed=77)
    assert mfabc.load_problem(changed, {"sampler.chains": 3}).seed == 77


@pytest.mark.parametrize("overrides", [5, [5], {5: 1}, {"a=b": 1}, ["seed"], {"seed.x": 1}])
def test_a_malformed_override_names_the_argument(overrides):
    with pytest.raises(mfabc.InputError, match=r"toml: overrides"):
        mfabc.load_problem(FILE, overrides)


def test_a_message_is_spelt_for_its_reader():
    def spellings():
        return argument("resume", True), argument("team_size"), override("a.b", "c")

    with as_command():
        assert spellings() == ("--resume", "--team-size", "--set a.b=c")
    assert spellings() == ("resume=True", "team_size", 'overrides={"a.b": "c"}')
