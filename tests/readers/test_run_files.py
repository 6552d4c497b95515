"""Run files, their overrides, and the problems and models that they give."""

import math
import re
import subprocess
import sys
from dataclasses import fields, replace
from pathlib import Path

import pytest
from stated_problems import RUN_FILE, from_run_file, notes, points

from mfabc_hpc import simulate
from mfabc_hpc.data.problem import Settings
from mfabc_hpc.errors import InputError
from mfabc_hpc.model.formula import Number, Symbol
from mfabc_hpc.model.formula_text import format_formula
from mfabc_hpc.model.network import Reaction, TimedEvent
from mfabc_hpc.model.priors import Parameter
from mfabc_hpc.readers.run_file.problem import load_problem
from mfabc_hpc.readers.run_file.simulation import load_model
from mfabc_hpc.readers.schema import SAMPLER_KEYS

ROOT = Path(__file__).parents[2]
INPUTS = ROOT / "inputs"


def test_birth_death():
    problem = load_problem(INPUTS / "birth_death.toml")
    assert problem.network.species == {"X": Symbol("x0")}
    assert problem.network.reactions == (
        Reaction("X -> 2 X", {"X": 1}, {"X": 2}, Symbol("lambda"), mass_action=True),
        Reaction("X ->", {"X": 1}, {}, Symbol("nu"), mass_action=True),
    )
    assert problem.parameters[2] == Parameter("x0", "integer", 0, 100, start=10, reference=5)
    assert points(problem)[::3] == [(2, "X", 5.45, 1.947, 100), (34, "X", 9.22, 82.0117, 100)]
    assert problem.notes == ()


def test_induction():
    problem = load_problem(INPUTS / "induction.toml")
    making, decay = problem.network.reactions
    assert (format_formula(making.law), making.burst) == ("k1 / alpha", Symbol("alpha"))
    assert format_formula(decay.law) == f"max(k2 - {math.log(2) / 50}, 0)"
    assert problem.network.division.species == ("RNA",)
    assert problem.experiment.cells_per_sample == 100


def test_lacz():
    experiment = load_problem(INPUTS / "lacz.toml").experiment
    assert experiment.design == "snapshot"
    assert sum(point.n for point in experiment.points) == 10_833


def test_clean_files_import_nothing_heavy():
    script = (
        "import sys; from mfabc_hpc.readers.run_file.problem import load_problem; "
        "load_problem(sys.argv[1]); print(*sys.modules)"
    )
    modules = subprocess.check_output([sys.executable, "-c", script, INPUTS / "lacz.toml"])
    heavy = {"charset_normalizer", "libsbml", "numba", "scipy", "xml.etree", "difflib"}
    assert heavy.isdisjoint(modules.decode().split())


def test_every_setting_has_a_key_and_is_documented():
    manual = (ROOT / "docs" / "run-file.md").read_text()
    assert {field.name for field in fields(Settings)} == SAMPLER_KEYS.keys()
    assert [key for key in SAMPLER_KEYS if f"`{key}`" not in manual] == []


@pytest.mark.parametrize(
    "content",
    [
        RUN_FILE.replace("\n", "\r\n").encode("utf-8-sig"),
        RUN_FILE.encode("utf-16"),
        ("# Réglages\n" + RUN_FILE).encode("cp1252"),
        RUN_FILE.replace("table.csv", r".\table.csv"),
        RUN_FILE.replace('observe = "X"', "observe\u00a0= “X”"),
        RUN_FILE.replace("X ->", "X → ∅"),
        f"```toml\n{RUN_FILE}```\n",
    ],
    ids=["Notepad", "UTF-16", "cp1252", "backslash", "pasted", "typeset", "fenced"],
)
def test_run_files_as_people_save_them(tmp_path, content):
    assert from_run_file(tmp_path, content) == from_run_file(tmp_path)


def test_overrides(tmp_path):
    overrides = [
        "seed=7",
        "sampler.epsilon=.5",
        "sampler.method=abc-smc",
        "sampler.steps=1e4",
        "sampler.mean_first=false",
        "parameters.k.upper=3",
        "model.reactions.0.rate=2 * k",
    ]
    problem = from_run_file(tmp_path, overrides=overrides)
    assert problem.settings == Settings("abc-smc", 0.5, mean_first=False, steps=10_000)
    assert (problem.seed, problem.parameters[0].upper) == (7, 3)
    assert format_formula(problem.network.reactions[0].law) == "2 * k"


@pytest.mark.parametrize(
    ("table", "expected"),
    [
        ('prior="normal", mean=1, sd=2', ("normal", -math.inf, math.inf, (1, 2))),
        ('prior="log-normal", mu=-1, sigma=2, upper=9', ("log-normal", 0, 9, (-1, 2))),
        ('prior="log-normal", mean=-1, sd=2', ("log-normal", 0, math.inf, (-1, 2))),
        ('prior="gamma", scale=3, shape=2', ("gamma", 0, math.inf, (2, 3))),
        ('prior="exponential", scale=3, lower=1', ("exponential", 1, math.inf, (3,))),
        ('prior="log-uniform", lower=0.1, upper=10', ("log-uniform", 0.1, 10, ())),
    ],
)
def test_priors(tmp_path, table, expected):
    problem = from_run_file(tmp_path, overrides=[f"parameters.k={{{table}}}"])
    assert problem.parameters == (Parameter("k", *expected),)


def test_an_event_makes_a_variable_of_a_parameter(tmp_path):
    overrides = [
        "model.start_time=-10",
        "parameters.dose=0",
        "parameters.loss=k * dose",
        "model.reactions.0.rate=loss",
        'model.events=[{name="drug", time=0, set={dose=2, X="X / 2"}}]',
    ]
    network = from_run_file(tmp_path, overrides=overrides).network
    assert (network.start_time, network.variables) == (-10, {"dose": Number(0)})
    assert format_formula(network.reactions[0].law) == "k * dose"
    (event,) = network.timed_events
    assert replace(event, assignments={}) == TimedEvent("drug", Number(0), {})
    assert list(map(format_formula, event.assignments.values())) == ["2", "X / 2"]


def test_an_unused_parameter_is_noted(tmp_path):
    problem = from_run_file(tmp_path, overrides=['parameters.q={prior="exponential", scale=1}'])
    assert "Nothing uses the parameter 'q', so its posterior is its prior" in notes(problem)


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("sampler.epsilom=1", "sampler: unknown key 'epsilom'; did you mean 'epsilon'?"),
        ("data.epsilon=1", "it belongs in [sampler]"),
        ("sampler.method=abc", "sampler.method: 'abc' is not a choice"),
        ("sampler.epsilon=0", "sampler.epsilon: must be above 0, not 0"),
        ("sampler.epsilon=nan", "sampler.epsilon: must be a number, not nan"),
        ("sampler.screen_leak=2", "must be at most 1"),
        ("sampler.chains=2.5", "sampler.chains: must be a whole number from 1 to 10,000"),
        ("sampler.mean_first=1", "must be true or false, not 1"),
        ("sampler.burn_in=100000", "leave none of the 100,000"),
        (
            "sampler={mean_weight=0, variance_weight=0}",
            "mean_weight and sampler.variance_weight: with a weight of 0",
        ),
        ("sampler", "expected KEY=VALUE"),
        ("data.time_range=[1]", "data.time_range: needs 2 entries"),
        ("data.file=tabel.csv", "did you mean 'table.csv'?"),
        ("data.observe=x", "'x' is not a species or a parameter; did you mean 'X'?"),
        ("model.reactions.1.rate=1", "is a list of 1, numbered from 0"),
        ("model.reactions.0={rate=1}", "model.reactions.0.equation: is missing"),
        ("model.reactions.0.equation=X -> Z", "'Z' is not one of the model's species"),
        ("model.reactions.0.propensity=k", "give either rate (mass action) or propensity"),
        ("model.reactions.0.burst=2", "a burst needs exactly one species that gains"),
        ("model.reactions.0.rate=-1", "is -1, but cannot be negative"),
        ("model.reactions.0.rate=k * t", "the clock is called"),
        ("model.species.X=2.5", "must be a whole number"),
        ("model.division.period=X", "depends on 'X', which is a species"),
        ("parameters.k=0.5", "parameters: none is inferred"),
        ("parameters.X=1", "is also the name of a species"),
        ("parameters.a=a + 1", "parameters.a: depends on itself"),
        ("parameters.K=2", "parameters.K: nothing uses it; did you mean 'k'?"),
        ("parameters.k.lower=1", "lower (1) must be below upper (1)"),
        ("parameters.k.prior=log-uniform", "must be above 0 for a log-uniform prior"),
        ("parameters.k.prior=normal", "parameters.k.mean: is missing"),
        ("parameters.k.start=2", "lies outside the bounds"),
    ],
)
def test_faults_name_the_file_and_the_key(tmp_path, override, message):
    with pytest.raises(InputError, match=r"run\.toml: .*" + re.escape(message)):
        from_run_file(tmp_path, overrides=[override])


def test_several_faults_are_reported_together(tmp_path):
    with pytest.raises(InputError, match=r"run.toml: seed: .*\n.*run.toml: sampler.thin: "):
        from_run_file(tmp_path, overrides=["seed=-1", "sampler.thin=0"])


def test_bad_toml_shows_its_line(tmp_path):
    with pytest.raises(InputError, match=r"line 10.*'observe = X'; text and formulas need quotes"):
        from_run_file(tmp_path, RUN_FILE.replace('observe = "X"', "observe = X"))


def test_a_model_is_read_at_its_reference_values_without_its_table(tmp_path):
    model = from_run_file(tmp_path, overrides=["data.file=absent.csv"], load=load_model)
    assert model.network.reactions[0].law == Number(0.5)
    with pytest.raises(InputError, match=r"parameters\.k, which has no reference value"):
        from_run_file(tmp_path, RUN_FILE.replace(", reference = 0.5", ""), load=load_model)


def test_overrides_fix_a_models_parameters_and_round_its_counts():
    count = 'parameters.x0={prior="uniform", lower=0, upper=9, reference=6.8}'
    values = ["parameters.lambda=0.25", "parameters.nu=0.5", count]
    network = load_model(INPUTS / "birth_death.toml", values).network
    assert network.species == {"X": Number(7)}
    assert [reaction.law for reaction in network.reactions] == [Number(0.25), Number(0.5)]
    with pytest.raises(InputError, match="did you mean 'lambda'"):
        load_model(INPUTS / "birth_death.toml", ["parameters.lamda=1"])


@pytest.mark.parametrize(
    ("overrides", "rate"),
    [
        ({}, math.pi + 1),
        ({"parameters.pi": 2}, 2 + math.sin(1)),
        ({"parameters.sin": 7, "parameters.ifelse": "sin", "parameters.pi": "ifelse - 7"}, 0),
    ],
)
def test_a_file_keeps_its_own_meaning_of_the_names_of_formulas(tmp_path, overrides, rate):
    overrides = overrides | {"model.reactions.0.rate": "ifelse(pi > 1, pi + sin(pi / 2), 0)"}
    (decay,) = from_run_file(tmp_path, overrides=overrides).network.reactions
    assert decay.law.value == pytest.approx(rate)


def test_a_count_triggers_an_event(tmp_path):
    """The decay stops when two molecules are left, so every cell ends with two."""
    overrides = {"model.events": [{"trigger": "X <= 2", "set": {"k": 0}}]}
    simulated = simulate(from_run_file(tmp_path, overrides=overrides), [100], 200)
    assert (simulated.mean[0, 0], simulated.variance[0, 0]) == (2, 0)


@pytest.mark.parametrize(
    ("event", "message"),
    [
        ({"time": "X < 2"}, 'a count sets off, write trigger = "X >= 100"'),
        ({"when": "X < 2"}, "trigger"),
        ({}, "give either a time, or a trigger"),
        ({"time": 1, "trigger": "X < 2"}, "give either a time, or a trigger"),
        ({"trigger": "time > 2"}, "give the event a time instead"),
        ({"trigger": 2}, "never changes"),
    ],
)
def test_an_event_without_a_proper_cause_gets_the_remedy(tmp_path, event, message):
    with pytest.raises(InputError, match=message):
        from_run_file(tmp_path, overrides={"model.events": [event | {"set": {"X": 9}}]})
