"""`[derived]`: formulas of the inferred parameters, which are reported beside them."""

import math
import pickle

import pytest
from stated_problems import from_run_file

import mfabc_hpc as mfabc
from mfabc_hpc.data.record import differences, from_record, to_record
from mfabc_hpc.model.algebra import value_of

PRIOR = {"prior": "uniform", "lower": 0, "upper": 10}
DATA = {"time": [1, 1], "mean": [2, 3], "variance": [2, 3], "n": 9, "condition": ["a", "b"]}


def problem_with(**derived):
    return mfabc.make_problem(
        model={
            "species": {"X": 0},
            "reactions": [
                {"equation": "-> X", "rate": "k * size * dose * u"},
                {"equation": "X ->", "rate": "decay"},
            ],
            "events": [{"time": 0.5, "set": {"life": "life / 2"}}],
        },
        parameters={"k": PRIOR, "life": PRIOR, "decay": "1 / life", "dose": 1, "hour": 3600},
        cells={"size": {"distribution": "gamma", "mean": 1, "cv": 0.1}},
        inputs={"u": {"time": [0, 1], "value": [1, 2]}},
        conditions={"a": {"dose": 2}, "b": {"k": "2 * k"}},
        data=DATA,
        derived=derived,
    )


def test_they_become_formulas_of_the_inferred_parameters_alone():
    problem = problem_with(hourly="hour * level", level="k / decay", turn="2 * pi")
    values = {name: value_of(f, {"k": 3, "life": 4}) for name, f in problem.derived.items()}
    assert list(values.items()) == [("hourly", 43_200), ("level", 12), ("turn", 2 * math.pi)]
    assert problem.notes == ()
    assert problem_with().notes == ("Nothing uses the parameter 'hour'.",)


def test_one_that_the_fixed_parameters_leave_undefined_is_left_out_with_a_note():
    problem = problem_with(a="1 / (hour - 3600)", b="2 * k")
    assert list(problem.derived) == ["b"]
    assert problem.notes == (
        "derived.a is not a finite number at the fixed parameters, so it is not reported.",
    )


@pytest.mark.parametrize(
    ("derived", "message"),
    [
        ({"a": "decai"}, "derived.a: 'decai' is not a parameter; did you mean 'decay'"),
        ({"a": "b", "b": "k * X"}, "derived.a: depends on 'X', which is a species"),
        ({"a": "k * time"}, "'time', which varies with time"),
        ({"a": "u"}, "'u', which varies with time"),
        ({"a": "size"}, "'size', which each cell draws"),
        ({"a": "k * dose"}, "'dose', which conditions set"),
        ({"a": "b", "b": "a"}, "depends on itself: . needs . needs ."),
        ({"k": "life"}, "derived.k: is also the name of a parameter"),
        ({"X": "life"}, "derived.X: is also the name of a species"),
        ({"a b": "life"}, "a b"),
        ({"a": "k +"}, "derived.a: at character"),
    ],
)
def test_refusals(derived, message):
    with pytest.raises(mfabc.InputError, match=message):
        problem_with(**derived)


def test_the_model_cannot_use_them(tmp_path):
    with pytest.raises(mfabc.InputError, match=r"state its formula in \[parameters\]"):
        from_run_file(tmp_path, overrides=["derived.a=2 * k", "model.reactions.0.rate=a"])


def test_they_are_stored_and_overridden_and_do_not_prevent_a_resume():
    problem = problem_with(level="k * life")
    assert from_record(to_record(problem)) == problem
    changed = mfabc.load_problem(pickle.loads(pickle.dumps(problem)), {"derived.twice": "2 * k"})
    assert list(changed.derived) == ["level", "twice"]
    assert differences(problem, changed) == {}


def test_they_may_use_the_parameters_and_rules_of_an_sbml_file(tmp_path):
    from sbml_files import parameter, rule, save, sbml

    parameters = [parameter("k", 0.5), parameter("hour", 60), parameter("life", constant=False)]
    path = save(tmp_path, sbml(parameters=parameters, rules=[rule("life", "1 / k")]))
    problem = mfabc.make_problem(
        model={"sbml": path},
        parameters={"k": PRIOR},
        data={"time": [1], "mean": [2], "variance": [2], "n": 9},
        derived={"minutes": "hour * life"},
    )
    assert value_of(problem.derived["minutes"], {"k": 4}) == 15
