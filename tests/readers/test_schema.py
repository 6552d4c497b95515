"""The check of values against the run file's schema, and the JSON Schema for editors."""

import json
import tomllib
from pathlib import Path

import numpy as np
import pytest
from jsonschema import Draft202012Validator
from stated_problems import MODEL, RUN_FILE, from_run_file, with_data

from mfabc_hpc.data.record import to_record
from mfabc_hpc.errors import InputError
from mfabc_hpc.readers.run_file.overrides import apply_override
from mfabc_hpc.readers.run_file.problem import make_problem
from mfabc_hpc.readers.schema import json_schema, validate
from mfabc_hpc.readers.validation import TEXT, checked, choice, list_of, number

INPUTS = Path(__file__).parents[2] / "inputs"
PUBLISHED = json.loads((INPUTS / "run-file.schema.json").read_text())


def overridden(*overrides):
    tables = tomllib.loads(RUN_FILE)
    for override in overrides:
        apply_override(tables, override)
    return tables


def test_the_published_schema_is_current():
    assert json.loads(json_schema()) == PUBLISHED, "run `make schema`"
    Draft202012Validator.check_schema(PUBLISHED)


@pytest.mark.parametrize("path", sorted(INPUTS.glob("*.toml")), ids=lambda path: path.stem)
def test_the_published_schema_accepts_the_examples(path):
    assert list(Draft202012Validator(PUBLISHED).iter_errors(tomllib.loads(path.read_text()))) == []


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("sed=1", "^unknown key 'sed'; did you mean 'seed'"),
        ("sampler.seed=1", "^sampler: unknown key 'seed'; it belongs at the top"),
        ("parameters.k.n=1", "^parameters.k: unknown key 'n'; expected one of 'prior'"),
        ("parameters.k.prior=unifrom", "^parameters.k.prior: .* did you mean 'uniform'"),
        ("parameters.k.upper=true", "^parameters.k.upper: must be a number, not true"),
        ("sampler.chains=true", "^sampler.chains: must be a whole number .* not true"),
        ("sampler.target_acceptance=1", "^sampler.target_acceptance: must be below 1, not 1$"),
        ("sampler=1", "^sampler: must be a table, not 1"),
        ("model.species={}", "^model.species: is empty"),
        ("model.events=[{}]", "^model.events.0.set: is missing"),
        ("data.time_range=[1, 2, 3]", r"^data.time_range: needs 2 entries, but is \[1, 2, 3\]"),
    ],
)
def test_the_reader_and_the_published_schema_refuse_alike(override, message):
    tables = overridden(override)
    with pytest.raises(InputError, match=message):
        validate(tables)
    assert not Draft202012Validator(PUBLISHED).is_valid(tables)


def test_only_the_first_few_faults_are_reported(tmp_path):
    with pytest.raises(InputError) as error:
        from_run_file(tmp_path, overrides=[f"parameters.{i}a=1" for i in range(9)])
    assert str(error.value).count("does not begin with a digit") == 5


def test_a_choice_follows_its_registry():
    registry = {"mean": None}
    kind = choice(registry)
    with pytest.raises(InputError, match="'skew' is not a choice; expected one of 'mean'"):
        checked("skew", kind, {})
    registry["skew"] = None
    assert checked("skew", kind, {}) == "skew"


def test_the_order_in_a_union_does_not_matter():
    kind = number() | TEXT | list_of(TEXT, 2)
    assert [checked(value, kind, {}) for value in (1, "1", ["a"])] == [1, "1", ["a"]]


def test_a_set_is_no_list_since_it_has_no_order():
    with pytest.raises(InputError, match=r"data\.time: must be a list"):
        with_data(time={8, 1}, mean=[3, 2])


def test_numpy_values_give_the_same_problem_as_plain_ones():
    def problem(real, whole, flag, array):
        return make_problem(
            model=MODEL,
            parameters={"k": {"prior": "uniform", "lower": whole(0), "upper": real(0.5)}},
            data={"observe": "X", "time": array([1, 2]), "mean": array([3, 2.5]), "n": whole(9)},
            sampler={"steps": real(1e4), "mean_first": flag(False)},
            seed=whole(2**63 - 1),
        )

    of_numpy = to_record(problem(np.float32, np.int64, np.bool_, np.array))
    assert repr(of_numpy) == repr(to_record(problem(float, int, bool, list)))
