"""Choices and numbers mean the same however they are spelt."""

import math
import re
from typing import get_args

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from stated_problems import RUN_FILE, from_run_file

from mfabc_hpc.data.experiment import Design
from mfabc_hpc.data.methods import METHODS
from mfabc_hpc.errors import InputError
from mfabc_hpc.model.priors import Parameter, PriorKind
from mfabc_hpc.readers.run_file.overrides import apply_override
from mfabc_hpc.readers.schema import SAMPLER_KEYS, validate
from mfabc_hpc.readers.validation import checked, choice, named, number

seeded = settings(max_examples=150, derandomize=True, database=None, deadline=None)

CHOICES = {
    "parameters.k.prior": get_args(PriorKind),
    "data.design": get_args(Design),
    "sampler.method": tuple(METHODS),
    "sampler.epsilon": ["auto"],
    "sampler.proposal": ["adaptive", "isotropic"],
    "sampler.start_up": ["anneal", "prior"],
    "sampler.likelihood": ["corrected", "as-published"],
}
NUMBERS = ["seed", "model.start_time", "data.n", "data.cells_per_sample"]
NUMBERS += [f"parameters.k.{key}" for key in ("lower", "sd", "start")]
NUMBERS += [f"sampler.{key}" for key in SAMPLER_KEYS]


def read(key, text):
    """The checked value of `key = text`, or None if it is refused."""
    tables = {"model": {}, "parameters": {"k": {"prior": "normal"}}}
    apply_override(tables, f"{key}={text}")
    try:
        value = validate(tables)
    except InputError:
        return None
    for part in key.split("."):
        value = value[part]
    return value


@seeded
@given(st.sampled_from([(key, word) for key in CHOICES for word in CHOICES[key]]), st.data())
def test_a_choice_in_any_spelling(entry, data):
    key, word = entry
    spellings = [["", "-", "_", " ", "–"] if c == "-" else [c, c.upper()] for c in word]
    spelt = "".join(data.draw(st.sampled_from(each)) for each in spellings)
    assert read(key, f'" {spelt}"') == word


@seeded
@given(st.sampled_from(NUMBERS), st.integers(-1, 2**64) | st.floats(0, 1) | st.floats())
def test_quotes_do_not_change_a_number(key, value):
    assert repr(read(key, f'"{value}"')) == repr(read(key, value))


@pytest.mark.parametrize(
    ("key", "text", "expected"),
    [
        ("seed", '"9223372036854775807"', 2**63 - 1),
        ("sampler.steps", '" 1E4 "', 10_000),
        ("sampler.mean_first", "False", False),
        ("sampler.mean_first", '"TRUE"', True),
        ("data.time_range", '["−.5", "Inf"]', [-0.5, math.inf]),
        ("data.sheet", '"2"', "2"),
        ("data.observe", '"2"', "2"),
        ("parameters.a", '"inf"', "inf"),
    ],
)
def test_quotes_count_only_where_text_can_stand(key, text, expected):
    assert repr(read(key, text)) == repr(expected)


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ('sampler.epsilon="0,25"', "epsilon: must be a number or 'auto', not '0,25'"),
        ('sampler.epsilon="-1"', "epsilon: must be above 0, not -1"),
        ('sampler.chains="1,000"', "chains: must be a whole number from 1 to 10,000, not '1,000'"),
        ('sampler.mean_first="1"', "mean_first: must be true or false"),
        ("data.design=-", "design: '-' is not a choice"),
    ],
)
def test_what_is_unclear_is_refused(tmp_path, override, message):
    with pytest.raises(InputError, match=re.escape(message)):
        from_run_file(tmp_path, overrides=[override])


def test_keys_that_are_choices():
    kind = named(choice(["mean", "variance"]), number(), 2)
    assert checked({"Mean": "1"}, kind, {}) == {"mean": 1}
    with pytest.raises(InputError, match="spellings of one key"):
        checked({"Mean": 1, "mean": 2}, kind, {})


def test_a_whole_file(tmp_path):
    content = RUN_FILE.replace('"uniform", lower = 0', '"LogUniform", lower = "0.01"')
    content += 'design = "SNAPSHOT"\n[sampler]\nepsilon = "0.25"\n'
    problem = from_run_file(tmp_path, content.replace("X = 5", 'X = "5"'))
    assert problem.parameters == (Parameter("k", "log-uniform", 0.01, 1, reference=0.5),)
    assert (problem.experiment.design, problem.settings.epsilon) == ("snapshot", 0.25)
    assert problem.network == from_run_file(tmp_path).network
