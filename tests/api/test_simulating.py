"""`simulate` from Python: problems, values by name, frames, and calls that repeat."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import mfabc_hpc as mfabc
from mfabc_hpc.api import simulate as module
from mfabc_hpc.data.record import from_record, to_record
from mfabc_hpc.engines.codegen import cache

INPUTS = Path(__file__).parents[2] / "inputs"
FILE = INPUTS / "birth_death.toml"
TIMES = [2, 9]
RUN_FILE = """
[model]
species = { X = 0, Y = 0 }
reactions = [{ equation = "-> X", rate = "k * dose" }, { equation = "-> Y", rate = "k" }]
[parameters]
k = { prior = "uniform", lower = 0, upper = 9, reference = 2 }
dose = 1
"""
SBML = """<sbml xmlns="http://www.sbml.org/sbml/level2/version4" level="2" version="4"><model>
<listOfCompartments><compartment id="c" size="1"/></listOfCompartments>
<listOfSpecies><species id="X" compartment="c" initialAmount="0"/></listOfSpecies>
<listOfParameters><parameter id="k" value="2"/></listOfParameters>
<listOfReactions><reaction id="r" reversible="false">
<listOfProducts><speciesReference species="X"/></listOfProducts>
<kineticLaw><math xmlns="http://www.w3.org/1998/Math/MathML"><ci>k</ci></math></kineticLaw>
</reaction></listOfReactions></model></sbml>"""


def assert_same(first, second):
    assert first.to_csv() == second.to_csv()
    assert first.events == second.events


def assert_is_poisson(simulated, rate):
    """In its first observable."""
    expected = rate * simulated.times
    assert (abs(simulated.mean[..., 0] - expected) < 5 * np.sqrt(expected / simulated.n)).all()


@pytest.fixture
def file(tmp_path):
    (tmp_path / "run.toml").write_text(RUN_FILE + "[data]\ntime = [1]\nmean = [2]\nobserve = 'X'")
    return tmp_path / "run.toml"


def test_a_problem_is_simulated_as_its_file_is():
    expected, problem = mfabc.simulate(model=FILE, times=TIMES, n=50), mfabc.load_problem(FILE)
    assert_same(mfabc.simulate(problem, TIMES, 50), expected)
    assert_same(mfabc.simulate(from_record(to_record(problem)), TIMES, 50), expected)
    assert_same(mfabc.simulate(str(FILE), pd.Series(TIMES), np.int32(50), np.uint8(1)), expected)


def test_values_by_name_set_inferred_and_fixed_parameters(file):
    problem = mfabc.load_problem(file)
    for model in file, problem, from_record(to_record(problem)):
        assert_is_poisson(mfabc.simulate(model, TIMES, 500, parameters={"k": np.float32(4)}), 4)
        assert_is_poisson(mfabc.simulate(model, TIMES, 500, parameters=pd.Series({"dose": 3})), 6)


def test_an_inferred_parameter_needs_a_value_or_a_reference(file):
    problem = mfabc.load_problem(file, {"parameters.k.reference": None})
    with pytest.raises(mfabc.InputError, match=r'no reference value.*parameters=\{"k": VALUE\}'):
        mfabc.simulate(problem, TIMES, 9)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"parameters": {"lamda": 1}}, "did you mean 'lambda'"),
        ({"parameters": {"zeta": 1}}, "parameters.zeta: nothing uses it"),
        ({"parameters": {"nu": "fast"}}, "parameters.nu: must be a number"),
        ({"parameters": {"nu": np.inf}}, "parameters.nu: must be a finite number"),
        ({"parameters": [1, 2]}, "parameters: expected values by name"),
        ({"n": 9.5}, "n: must be a whole number"),
        ({"seed": -1}, "seed: -1 is negative"),
        ({"times": ["soon"]}, "times: must be numbers"),
        ({"times": pd.to_timedelta([1], unit="h")}, "times: must be numbers"),
        ({"model": {"species": {}}}, "expected a Problem or a file's path"),
    ],
)
def test_a_bad_argument_is_named(arguments, message):
    with pytest.raises(mfabc.InputError, match=message):
        mfabc.simulate(**{"model": FILE, "times": TIMES, "n": 9} | arguments)


def test_a_repeated_call_gives_the_same_and_shares_no_array():
    first = mfabc.simulate(FILE, TIMES, 40, 1, cells=True)
    text = first.to_csv()
    assert mfabc.simulate(FILE, TIMES, 40, 2, cells=True).to_csv() != text
    assert first.to_csv() == text
    first.times[:] = first.mean[:] = first.cells[:] = -1
    assert mfabc.simulate(FILE, TIMES, 40, 1, cells=True).to_csv() == text


FEEDBACK = """
[model]
species = { X = "x0" }
steady_state = true
reactions = [
  { equation = "-> X", propensity = "k * size / (1 + (X / K)^2)", burst = "b" },
  { equation = "X ->", rate = "g" },
]
events = [{ time = "t1", set = { X = "X + added" } }]
[cells]
size = { distribution = "gamma", mean = 1, cv = "cv" }
[parameters]
k = { prior = "uniform", lower = 0, upper = 9, reference = 2 }
x0 = 0
K = 20
b = 2
g = 1
t1 = 3
added = 5
cv = 0.2
"""


@pytest.mark.parametrize(
    ("text", "values"),
    [
        (RUN_FILE, {"k": 3.5, "dose": 0.25, "Y": 4}),
        (SBML, {"k": 1}),
        (FEEDBACK, {"k": 3, "x0": 2, "K": 15.5, "b": 1, "g": 0.7, "t1": 2, "added": 1, "cv": 0.1}),
    ],
    ids=["linear", "sbml", "feedback"],
)
def test_other_values_compile_nothing(tmp_path, text, values):
    path = tmp_path / ("model.xml" if text is SBML else "run.toml")
    path.write_text(text)
    first = mfabc.simulate(path, TIMES, 30)
    loaded = set(cache.in_memory)
    assert mfabc.simulate(path, [1, 4, 5], 50, parameters=values).n == 50
    assert mfabc.simulate(path, TIMES, 30, overrides={"parameters.k": 7}).to_csv() != first.to_csv()
    assert set(cache.in_memory) == loaded


@pytest.mark.parametrize(
    "rates", [("3 * X / (1 + X / 9)", "2 * X / (1 + X / 9)"), ("0 * time", "(X - 2)^2 * X / 8")]
)
def test_the_draws_are_those_of_the_model_with_its_numbers_in_place(tmp_path, monkeypatch, rates):
    (tmp_path / "run.toml").write_text(
        f"""model.species = {{ X = 6 }}
        model.reactions = [
          {{ equation = "X -> 2 X", propensity = "{rates[0]}" }},
          {{ equation = "X ->", propensity = "{rates[1]}" }},
        ]"""
    )
    general = mfabc.simulate(tmp_path / "run.toml", TIMES, 60, cells=True)
    monkeypatch.setattr(module, "with_numbers_as_parameters", lambda model: (model, np.zeros(0)))
    assert_same(mfabc.simulate(tmp_path / "run.toml", TIMES, 60, cells=True), general)


def test_a_fault_is_told_in_the_users_terms(tmp_path):
    (tmp_path / "run.toml").write_text(RUN_FILE.replace('"k * dose"', '"k * (3 - Y)"'))
    with pytest.raises(mfabc.InputError, match=r"propensity of reaction .* is -2 when Y = 4$"):
        mfabc.simulate(tmp_path / "run.toml", TIMES, 30)


def test_other_arguments_are_never_served_by_an_earlier_call(file):
    overrides, times = {"parameters": {"dose": 1}}, np.array([2.0, 9.0])
    assert_is_poisson(mfabc.simulate(file, times, 500, 1, overrides), 2)
    overrides["parameters"]["dose"] = 3
    assert_is_poisson(mfabc.simulate(file, times, 500, 1, overrides), 6)
    times[0] = 5
    assert mfabc.simulate(file, times, 500, 1, overrides).times.tolist() == [5, 9]
    assert mfabc.simulate(file, times, 400, 1, overrides).n == 400
    assert mfabc.simulate(file, times, 400, 1, overrides, cells=True).cells is not None


@pytest.mark.parametrize("edited", ["run.toml", "dose.csv", "model.xml"])
def test_an_edited_file_is_read_again(tmp_path, edited):
    with_input = RUN_FILE.replace("dose = 1", '[inputs]\ndose = { file = "dose.csv" }')
    texts = {"run.toml": with_input, "dose.csv": "time,value\n0,2\n9,2", "model.xml": SBML}
    for name, text in texts.items():
        (tmp_path / name).write_text(text)
    model, rate = (tmp_path / edited, 2) if edited == "model.xml" else (tmp_path / "run.toml", 4)
    assert_is_poisson(mfabc.simulate(model, TIMES, 500), rate)
    (tmp_path / edited).write_text(texts[edited].replace('"2"/', '"4"/').replace(",2", ",4"))
    if edited == "run.toml":
        model.write_text(with_input.replace("reference = 2", "reference = 4"))
    assert_is_poisson(mfabc.simulate(model, TIMES, 500), 2 * rate)
    (tmp_path / edited).unlink()
    with pytest.raises(mfabc.InputError, match=edited):
        mfabc.simulate(model, TIMES, 500)


def test_a_new_file_that_matches_a_pattern_is_seen(tmp_path):
    data = '[data]\nfile = "day*.csv"\nobserve = "X"\nconditions = { dose = "dex" }'
    (tmp_path / "run.toml").write_text(RUN_FILE + data)
    for dose in 1, 2:
        (tmp_path / f"day_{'ab'[dose - 1]}.csv").write_text(f"time,dex,mean\n1,{dose},2")
        assert len(mfabc.simulate(tmp_path / "run.toml", TIMES, 9).conditions) == dose


def test_the_same_name_in_another_folder_is_another_file(file, tmp_path, monkeypatch):
    (tmp_path / "other").mkdir()
    shutil.copy(FILE, tmp_path / "other" / file.name)
    for folder, first_count in (tmp_path, 0), (tmp_path / "other", 5):
        monkeypatch.chdir(folder)
        assert mfabc.simulate(file.name, [0], 9).mean[0, 0] == first_count


@pytest.mark.parametrize("cells", [False, True])
@pytest.mark.parametrize(
    "changes",
    [
        {"data.observe": {"X": "X", "Y": "Y"}},
        {"data.design": "snapshot", "conditions": {"low": {"dose": 1}, "high": {"dose": 3}}},
        {"data.design": "snapshot", "data.observe": {"n": "X", "mean": "Y"}},
    ],
)
def test_the_frame_is_the_table_and_serves_as_data(file, tmp_path, changes, cells):
    simulated = mfabc.simulate(file, TIMES, 30, overrides=changes, cells=cells)
    (tmp_path / "table.csv").write_text(simulated.to_csv())
    frame = simulated.to_dataframe()
    pd.testing.assert_frame_equal(frame, pd.read_csv(tmp_path / "table.csv"), check_dtype=False)
    problem = mfabc.load_problem(
        file, changes | {"data": {"time": None, "mean": None, "table": frame}}
    )
    means = {
        (p.condition, p.time, p.observable): x["mean"] for p, x in problem.experiment.points.items()
    }
    last = (simulated.conditions or [""])[-1], TIMES[-1], simulated.observables[-1]
    assert means[last] == pytest.approx(simulated.mean.flat[-1])


def test_an_initial_count_is_set_by_its_name(tmp_path):
    (tmp_path / "run.toml").write_text(RUN_FILE)
    simulated = mfabc.simulate(tmp_path / "run.toml", [0], 10, parameters={"Y": 7.0})
    assert simulated.mean.tolist() == [[0, 7]]


def test_a_table_is_written_to_a_path(tmp_path):
    simulated, path = mfabc.simulate(FILE, TIMES, 10), tmp_path / "new" / "table.csv"
    assert simulated.to_csv(str(path)) is None
    assert path.read_text() == simulated.to_csv()
    with pytest.raises(mfabc.InputError, match="path: must be a path"):
        simulated.to_csv(3)
