"""`[conditions]` and `data.conditions`, from the run file to the problem."""

import csv
import io
import json
import random

import pytest
from dose_series import BY_COLUMN, FILE, MODEL, NAMED, write

from mfabc_hpc import load_problem, make_problem
from mfabc_hpc.common.limits import MAX_CONDITIONS
from mfabc_hpc.common.wording import as_text_cell
from mfabc_hpc.data.record import differences, from_record, to_record
from mfabc_hpc.engines.schedule import model_for
from mfabc_hpc.errors import InputError
from mfabc_hpc.inference.feasibility import check_feasible
from mfabc_hpc.model.algebra import value_of
from mfabc_hpc.report.problem_tables import problem_tables

MOMENTS = "condition,time,mean,variance,n\nhigh,1,15,16,50\nlow,1,3,4,60\nlow,2,5,6,60\n"
DOSES = "dex_nM,time,X\n10,1,7\n0.5,1,1\n10,1,9\n0.5,1,3\n"
SBML = """<sbml xmlns="http://www.sbml.org/sbml/level2/version4" level="2" version="4"><model>
<listOfCompartments><compartment id="c" size="1"/></listOfCompartments><listOfSpecies>
<species id="X" compartment="c" initialAmount="3" hasOnlySubstanceUnits="true"/></listOfSpecies>
<listOfParameters><parameter id="a" value="2"/><parameter id="b"/><parameter id="k" value="1"/>
</listOfParameters><listOfReactions><reaction id="r" reversible="false"><listOfProducts>
<speciesReference species="X"/></listOfProducts><kineticLaw>
<math xmlns="http://www.w3.org/1998/Math/MathML"><apply><times/><ci>a</ci><ci>b</ci><ci>k</ci>
</apply></math></kineticLaw></reaction></listOfReactions></model></sbml>"""


def means(problem):
    return {(p.condition, p.time): own["mean"] for p, own in problem.experiment.points.items()}


def under_each(problem, formula, **values):
    return [value_of(formula, each.values | values) for each in problem.experiment.conditions]


def conditions(low, high):
    return f"[conditions]\nlow = {{ {low} }}\nhigh = {{ {high} }}\n" + FILE


def test_the_condition_column_assigns_the_rows(tmp_path):
    problem = load_problem(write(tmp_path, NAMED + FILE, MOMENTS))
    assert list(means(problem).items()) == [(("low", 1), 3), (("low", 2), 5), (("high", 1), 15)]
    assert under_each(problem, problem.network.reactions[0].law, k=2) == [2, 10]
    assert not problem.warnings


@pytest.mark.parametrize(
    ("parameters", "low", "high", "rates"),
    [
        ("", "", "k = '2 * k'", [3, 6]),
        ("", "k = 7", "dose = 2", [7, 6]),
        ("", "dose = 2", "dose = 5, k = 'k + dose'", [6, 40]),
        ("own = { prior = 'uniform', lower = 0, upper = 99 }", "", "k = 'own'", [3, 11]),
        ("twice = '2 * k'", "dose = 'dose / 2'", "k = 'twice'", [1.5, 6]),
    ],
)
def test_formulas_take_the_shared_value_of_their_own_parameter(
    tmp_path, parameters, low, high, rates
):
    problem = load_problem(write(tmp_path, f"{parameters}\n{conditions(low, high)}", MOMENTS))
    assert under_each(problem, problem.network.reactions[0].law, k=3, own=11) == rates
    assert model_for(problem.network, problem.names, problem.experiment).is_linear
    assert not problem.notes


def test_conditions_set_what_is_derived_changed_by_events_drawn_or_measured(tmp_path):
    model = MODEL.replace(
        "[parameters]", "events = [{ time = 1, set = { k = 'after' } }]\n[parameters]"
    )
    model = model.replace("decay = 0.5", "decay = 'k / 6 * size'\nafter = 0\nspread = 0.1\np = 1")
    rest = conditions("X = 4, p = 0.5", "k = '2 * k', decay = 'decay + 1', after = 9, spread = 0.3")
    rest += "observe = { X = { distribution = 'binomial', n = 'X', p = 'p' } }\n"
    rest += "[cells]\nsize = { distribution = 'gamma', mean = 1, cv = 'spread' }"
    problem = load_problem(write(tmp_path, rest, MOMENTS, model))
    network, now = problem.network, {"k (current)": 12, "size": 2}
    assert under_each(problem, network.species["X"]) == [4, 0]
    assert under_each(problem, network.variables["k (current)"], k=3) == [3, 6]
    assert under_each(problem, network.timed_events[0].assignments["k (current)"]) == [0, 9]
    assert under_each(problem, network.reactions[1].law, **now) == [4, 5]
    assert under_each(problem, network.extrinsic_noise["size"].arguments[1]) == [0.1, 0.3]
    assert under_each(problem, next(iter(network.observation_noise.values())).arguments[1]) == [
        0.5,
        1,
    ]


def test_conditions_set_sbml_parameters_and_counts(tmp_path):
    (tmp_path / "model.xml").write_text(SBML)
    model = "[model]\nsbml = 'model.xml'\n[parameters]\n"
    model += "k = { prior = 'uniform', lower = 0, upper = 9 }\n"
    rest = conditions("b = 1", "a = '3 * a', b = 5, X = 8")
    problem = load_problem(write(tmp_path, rest, MOMENTS, model))
    assert under_each(problem, problem.network.reactions[0].law, k=1) == [2, 30]
    assert under_each(problem, problem.network.species["X"]) == [3, 8]
    with pytest.raises(InputError, match=r"conditions\.low: must set b"):
        load_problem(write(tmp_path, conditions("", "b = 5"), MOMENTS, model))


def test_a_prior_that_every_condition_replaces_is_noted(tmp_path):
    problem = load_problem(write(tmp_path, conditions("k = 1", "k = 2"), MOMENTS))
    assert problem.notes == ("Nothing uses the parameter 'k', so its posterior is its prior.",)


@pytest.mark.parametrize(
    "table",
    [
        DOSES,
        "\ufeff" + DOSES.replace("\n", "\r\n"),
        DOSES.replace(",", ";").replace(".", ","),
        DOSES.replace(",", "\t").replace("dex_nM", " DEX_nM "),
        DOSES.replace("10,1,9", "1e1,1,9").replace("0.5,1,3", '" 0.50",1,3'),
        "An experiment\n\n" + DOSES + "\n\n",
        "dex_nM,time,X,frequency\n0.5,1,1,5\n0.5,1,3,5\n10,1,7,2\n10,1,9,2\n",
    ],
)
def test_columns_make_conditions_however_the_table_is_saved(tmp_path, table):
    problem = load_problem(write(tmp_path, BY_COLUMN, table))
    assert means(problem) == {("dex_nM = 0.5", 1): 2, ("dex_nM = 10", 1): 8}
    assert under_each(problem, problem.network.reactions[0].law, k=2) == [1, 20]
    assert not problem.warnings


def test_a_dose_is_read_by_the_decimal_mark_of_the_whole_table(tmp_path):
    table = "dex_nM;time;X\n1,250;0,5;7\n1,250;0,5;9\n"
    assert means(load_problem(write(tmp_path, BY_COLUMN, table))) == {("dex_nM = 1.25", 0.5): 8}


def test_each_combination_of_the_rows_that_are_kept_is_a_condition(tmp_path):
    rows = [f"{d},{x},1,{d + x + i},yes\n" for d, x in [(1, 5), (2, 0), (1, 0)] for i in (0, 2)]
    table = "d,seeded,time,X,used\n" + "".join(rows) + "none,,1,3,no\n"
    rest = FILE + "conditions = { dose = 'd', x0 = 'seeded' }\nwhere = { used = 'yes' }"
    names = ["d = 1, seeded = 0", "d = 1, seeded = 5", "d = 2, seeded = 0"]
    found = means(load_problem(write(tmp_path, rest, table)))
    assert found == {(name, 1): mean for name, mean in zip(names, (2, 7, 3), strict=True)}


def test_any_names_in_any_order_of_rows_keep_their_cells(tmp_path):
    words = ["WT", "wt", "+dex", "=1+x", "a, b", 'a "b"', "10", "Δgene", "NA", "$x$", "it's", "a/b"]
    words += ["total", "mean", "#1", "-", "time", "5 min"]
    for seed in range(25):
        chance = random.Random(seed)
        names = chance.sample(words, 4)
        rows = [[as_text_cell(n), 1, i + x] for i, n in enumerate(names) for x in (1, 2, 3)]
        chance.shuffle(rows)
        csv.writer(text := io.StringIO()).writerows([["Condition", "time", "X"], *rows])
        stated = "".join(f"{json.dumps(n)} = {{ dose = {i} }}\n" for i, n in enumerate(names))
        problem = load_problem(write(tmp_path, f"[conditions]\n{stated}{FILE}", text.getvalue()))
        assert means(problem) == {(name, 1): i + 2 for i, name in enumerate(names)}, names


def test_another_column_may_name_the_conditions(tmp_path):
    table = MOMENTS.replace("condition", "arm").replace("high", "High")
    problem = load_problem(write(tmp_path, NAMED + FILE + "columns = { condition = 'arm' }", table))
    assert means(problem)["high", 1] == 15


def test_arrays_take_both_forms():
    given = {
        "model": {"species": {"X": 0}, "reactions": [{"equation": "-> X", "rate": "k * dose"}]},
        "parameters": {"k": {"prior": "uniform", "lower": 0, "upper": 9}, "dose": 1},
    }
    data = {"time": [1, 1], "value": [[1, 3], [7, 8, 9]]}
    named = make_problem(
        **given, conditions={"a": {}, "b": {"dose": 4}}, data=data | {"condition": ["a", "b"]}
    )
    assert means(named) == {("a", 1): 2, ("b", 1): 8}
    numbered = make_problem(**given, data=data | {"conditions": {"dose": [1, 4]}})
    assert means(numbered) == {("dose = 1", 1): 2, ("dose = 4", 1): 8}
    with pytest.raises(InputError, match=r"data\.conditions\.dose: has 1 items"):
        make_problem(**given, data=data | {"conditions": {"dose": [1]}})


def test_a_file_without_conditions_pools_them_and_is_told_how_to_fit_them(tmp_path):
    problem = load_problem(write(tmp_path, FILE, DOSES.replace("dex_nM", "condition")))
    assert means(problem) == {("", 1): 5}
    assert "data.conditions = { PARAMETER = 'condition' }" in problem.warnings[0]


def test_a_column_is_warned_of_only_if_it_splits_a_condition(tmp_path):
    rows = [
        (d, f"drug {d}", day, 1, 50 * day + d + i)
        for d in (1, 90)
        for day in (1, 2)
        for i in range(9)
    ]
    table = "dex_nM,treatment,batch,time,X\n" + "\n".join(",".join(map(str, r)) for r in rows)
    (warning,) = load_problem(write(tmp_path, BY_COLUMN, table)).warnings
    assert "'batch'" in warning


def test_a_condition_that_is_filtered_out_is_noted(tmp_path):
    problem = load_problem(write(tmp_path, NAMED + FILE + "where = { condition = 'low' }", MOMENTS))
    assert [each.name for each in problem.experiment.conditions] == ["low"]
    assert any("no row is kept of the conditions 'high'" in note for note in problem.notes)


@pytest.mark.parametrize(
    ("rest", "table", "message"),
    [
        (NAMED + FILE, MOMENTS + "hihg,2,1,1,9", "row 5: the condition 'hihg' .* mean 'high'"),
        (NAMED + FILE, MOMENTS + ",2,1,1,9", "row 5: the condition is missing"),
        (NAMED + "mid = {}\n" + FILE, MOMENTS, r"conditions\.mid: no row of .*table\.csv"),
        (NAMED + FILE, DOSES, r"has no column 'condition'(.|\n)*data\.columns\.condition"),
        (NAMED + "'1' = {}\n'1.0' = {}\n" + FILE, MOMENTS, "cannot tell '1' from '1.0'"),
        (NAMED + BY_COLUMN, DOSES, r"conditions\.low\.dose: data\.conditions\.dose sets it too"),
        (conditions("dos = 1", ""), MOMENTS, r"conditions\.low\.dos: .* mean 'dose'"),
        (conditions("", "k = 'kk'"), MOMENTS, r"conditions\.high\.k: 'kk' is not"),
        (conditions("", "k = '2 *'"), MOMENTS, r"conditions\.high\.k: at character"),
        (conditions("", "k = 'dose', dose = 'k'"), MOMENTS, "conditions: .* k needs dose"),
        (conditions("", "decay = -1"), MOMENTS, r"conditions\.high: .*'death' is -1"),
        (conditions("x0 = 2.5", ""), MOMENTS, r"conditions\.low: .*must be a whole number"),
        (BY_COLUMN, DOSES + ",1,4", r"row 6: 'dex_nM' is missing"),
        (BY_COLUMN, DOSES + "vehicle,1,4", r"row 6, column 'dex_nM'.*'vehicle'"),
        (BY_COLUMN.replace("dex_nM", "dex"), DOSES, r"data\.conditions\.dose: .* no column 'dex'"),
        (BY_COLUMN.replace("dex_nM", "time"), DOSES, "is read as the time"),
        (BY_COLUMN.replace("dose", "k"), DOSES, r"data\.conditions\.k: is inferred"),
        (BY_COLUMN.replace("dose", "x0"), DOSES, "where dex_nM = 0.5: .*must be a whole number"),
        (BY_COLUMN, DOSES + "".join(f"{d},1,1\n" for d in range(MAX_CONDITIONS)), "the limit of"),
        (FILE + "columns = { condition = 'dex_nM' }", DOSES, r"needs a \[conditions\] table"),
    ],
    ids=range(20),
)
def test_a_fault_is_named_with_its_place(tmp_path, rest, table, message):
    with pytest.raises(InputError, match=message):
        load_problem(write(tmp_path, rest, table))


def test_data_that_one_condition_cannot_give_are_refused(tmp_path):
    problem = load_problem(write(tmp_path, conditions("dose = 0", "dose = 5"), MOMENTS))
    with pytest.raises(InputError, match="X at time 1 under low has the mean 3") as error:
        check_feasible(problem, model_for(problem.network, problem.names, problem.experiment))
    assert "high" not in str(error.value)


def test_check_shows_parameters_by_name_and_what_each_condition_makes_of_them(tmp_path):
    rest = conditions("dose = 2", "k = '2 * k', decay = 'decay / 2'")
    model, settings, _, data = problem_tables(load_problem(write(tmp_path, rest, MOMENTS)))
    assert [law for _, law in model.rows[1:]] == ["rate k * dose", "rate decay"]
    assert settings.rows == [
        ["low", "dose = 2, k = k, decay = 0.5"],
        ["high", "dose = 1, k = 2 * k, decay = 0.25"],
    ]
    assert data.rows[-1] == ["high", "X", "1", "15", "16", "50"]


def test_conditions_are_stored_and_a_change_is_named(tmp_path):
    path = write(tmp_path, conditions("dose = 2", "k = '2 * k'"), MOMENTS)
    problem = load_problem(path)
    assert from_record(json.loads(json.dumps(to_record(problem)))) == problem
    for change, shown in ("low.dose=3", "dose = 3"), ("high.k=3 * k", "k = 3 * k"):
        assert (
            shown
            in differences(problem, load_problem(path, [f"conditions.{change}"]))["conditions"]
        )
