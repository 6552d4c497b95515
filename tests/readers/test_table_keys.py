"""What a run file can say of a table that cannot be guessed, and files that instruments write."""

import io
import sys

import flowio
import numpy as np
import pytest
from stated_problems import (
    PARAMETERS,
    RUN_FILE,
    nearly,
    points,
    saved,
    with_data,
    with_table,
    workbook,
)

from mfabc_hpc.common.tolerance import without_rounding
from mfabc_hpc.errors import InputError
from mfabc_hpc.readers.run_file.problem import make_problem
from mfabc_hpc.readers.run_file.simulation import load_model

TWO_TIMES = [(1, "X", 4, 1, 3), (2, "X", 9, 4, 3)]
LONG = "time,X\n1,3\n1,4\n1,5\n2,7\n2,9\n2,11"
ONE_SPECIES = {"species": {"X": 0}, "reactions": [{"equation": "-> X", "rate": "k"}]}
BIRTH_DEATH = [{"equation": "-> X", "rate": "k * dose * share"}, {"equation": "X ->", "rate": 1}]
DOSED = {"species": {"X": 0}, "reactions": BIRTH_DEATH}


def codes(problem, severity="warning"):
    return [each.code for each in problem.findings if each.severity == severity]


def dosed(data, model=DOSED, **tables):
    parameters = PARAMETERS | {"dose": 1, "share": 1}
    return make_problem(model=model, parameters=parameters, data=data, **tables)


def written(folder, text, name="t.csv"):
    (folder / name).write_text(text)
    return folder / name


def test_times_that_differ_by_rounding_are_one(tmp_path):
    text = "time,X\n0.3,2\n0.3,4\n0.3,3\n" + "".join(f"{0.1 + 0.2},{x}\n" for x in (1, 3, 5))
    for keys in {}, {"time_range": [0, 0.3]}, {"where": {"time": 0.1 + 0.2}}:
        assert points(with_table(tmp_path, text, **keys)) == [(0.3, "X", 3, 2, 6)]
    late = with_data(time=[0.3 - 0.1 - 0.2, 0.1 + 0.2], mean=[5, 4], time_range=[0, 0.3])
    assert [each[0] for each in points(late)] == [0, 0.1 + 0.2]


def test_doses_that_differ_by_rounding_are_one(tmp_path):
    path = written(tmp_path, f"dose,time,X\n0.3,1,2\n{0.1 + 0.2},1,4\n1,1,7\n1,1,9")
    problem = dosed({"file": path, "conditions": {"dose": "dose"}})
    assert [each.name for each in problem.experiment.conditions] == ["dose = 0.3", "dose = 1"]
    assert points(with_data(file=path, where={"dose": 0.3})) == [(1, "X", 3, 2, 2)]


def test_close_numbers_that_are_meant_stay_apart():
    numbers = np.array([1e15, 1e15 + 1, 1e-20, 0, 1, 1 + 1e-9])
    assert without_rounding(numbers).tolist() == numbers.tolist()


def test_groups_with_one_cell_at_each_time_are_warned_of(tmp_path):
    low, high = [6, 11, 13, 16, 16, 18, 18, 20], [28, 50, 63, 75, 81, 87, 90, 94]
    rows = [f"anc,{t},{x}\nevo,{t},{y}" for t, (x, y) in enumerate(zip(low, high, strict=True), 1)]
    (warning,) = with_table(tmp_path, "\n".join(["origin,time,X", *rows])).warnings
    assert "'origin' ('anc', 'evo') splits the cells into groups that differ" in warning


def test_groups_that_are_alike_throughout_are_seldom_warned_of():
    random, times = np.random.default_rng(1), np.repeat(np.arange(1, 9), 2)
    tables = (
        {"origin": ["a", "b"] * 8, "time": times, "X": random.poisson(3 * times)}
        for _ in range(100)
    )
    assert sum("groups-pooled" in codes(with_data(table=each)) for each in tables) <= 1


@pytest.mark.parametrize("columns", [{}, {"value": "X"}])
def test_selecting_by_another_count_is_never_advised(columns):
    random = np.random.default_rng(2)
    size = random.gamma(2, 0.5, 300)
    genes = {f"gene_{i}": random.poisson(size * 10 ** (i / 20 - 1.5)) for i in range(42)}
    table = {"cell_number": range(300), "time": [1, 2] * 150, "X": random.poisson(9 * size)}
    problem = with_data(table=table | genes | {"Actb": random.poisson(size)}, columns=columns)
    assert codes(problem) == ([] if columns else ["unused-measurements"])
    assert "data.where" not in "".join(problem.warnings)


def test_selecting_by_the_fitted_values_is_warned_of(tmp_path):
    assert codes(with_table(tmp_path, LONG, where={"X": {"lower": 4}})) == ["selected-by-outcome"]


def test_replicates_that_differ_are_warned_of_unless_they_are_fitted():
    table = {"replicate": ["A", "B"] * 100, "time": [1] * 200}
    data = {"table": table | {"X": np.random.default_rng(3).poisson([10, 20] * 100)}}
    data["design"] = "snapshot"
    assert codes(dosed(data)) == ["replicates-differ"]
    assert (
        codes(dosed(data, sampler={"method": "synthetic-likelihood", "discrepancy": "auto"})) == []
    )
    ignored = dosed(data | {"ignore": "replicate"})
    assert (codes(ignored), len(ignored.experiment.snapshots)) == ([], 1)
    assert ignored.experiment.statistics == dosed(data).experiment.statistics
    assert ignored.experiment.traits.replicates.count == 2


@pytest.mark.parametrize("title", ["Metadata_T", "Time"])
def test_a_time_in_the_pattern_beats_an_instruments_own(tmp_path, title):
    for time, cells in (1, (3, 4, 5)), (2, (7, 9, 11)):
        written(tmp_path, f"{title},X\n" + "".join(f"0,{x}\n" for x in cells), f"Cells_{time}h.csv")
    problem = with_data(file=tmp_path / "Cells_{time}h.csv")
    assert (points(problem), problem.warnings) == (TWO_TIMES, ())
    assert "put {time} in data.file" in with_data(file=tmp_path / "*.csv").warnings[0]


def test_a_position_is_not_taken_for_a_species(tmp_path):
    path = written(tmp_path, "X,Y,Count,Time\n382.6,321.5,3,1\n172.4,336.4,4,1\n13.4,19.2,5,1")
    with pytest.raises(InputError, match="is 'X' a count, or a position"):
        dosed({"file": path})
    assert points(dosed({"file": path, "columns": {"value": "Count"}})) == TWO_TIMES[:1]


@pytest.mark.parametrize(
    ("keys", "count", "is_warned"),
    [
        ({}, 1, True),
        ({"where": {"strain": "wt"}}, 2, True),
        ({"zeros": "fit"}, 2, False),
        ({"zeros": "omit", "where": {"strain": "wt"}}, 1, False),
    ],
)
def test_zeros(tmp_path, keys, count, is_warned):
    problem = with_table(tmp_path, "strain,time,mean,sd,n\nwt,1,0,0,50\nwt,4,2,1,50", **keys)
    assert points(problem) == [(1, "X", 0, 0, 50), (4, "X", 2, 1, 50)][-count:]
    assert ["data.zeros" in each for each in problem.warnings] == [True] * is_warned


def test_a_negative_mean_is_fitted_where_zeros_are_omitted():
    problem = with_data(time=[1, 2], mean=[0, -3], n=9, zeros="omit")
    assert points(problem) == [(2, "X", -3, None, 9)]


@pytest.mark.parametrize("unit", ["ns", "s", "h"])
def test_an_array_of_durations(unit):
    time = np.array([1, 48], "timedelta64[h]").astype(f"timedelta64[{unit}]")
    assert [each[0] for each in points(with_data(time=time, mean=[1, 2], time_unit="h"))] == [1, 48]
    with pytest.raises(InputError, match=r"have no unit; set data\.time_unit"):
        with_data(time=time, mean=[1, 2])


@pytest.mark.parametrize(
    ("nanoseconds", "unit", "times"),
    [
        ([-600 * 10**9, 60 * 10**9], "min", [-10, 1]),
        ([250_000, 1_500_000], "ms", [0.25, 1.5]),
        ([10**9, 3240 * 10**9 - 1], "min", [1 / 60, 54]),
    ],
)
@pytest.mark.parametrize("is_frame", [False, True])
def test_durations_may_be_negative_short_or_rounded(nanoseconds, unit, times, is_frame):
    data = {"time": np.array(nanoseconds, "timedelta64[ns]"), "mean": [1, 2]}
    data = {"table": pytest.importorskip("pandas").DataFrame(data)} if is_frame else data
    problem = dosed(data | {"time_unit": unit}, DOSED | {"start_time": -10})
    assert [each[0] for each in points(problem)] == times


def test_times_in_single_precision_are_as_typed():
    problem = with_data(time=np.array([0.3, 0.9], np.float32), mean=[1, 2])
    assert [each[0] for each in points(problem)] == [0.3, 0.9]


@pytest.mark.parametrize("first", [-0.3, -10])
def test_steps_from_a_negative_time_pass_through_zero(first):
    times = np.arange(first, 0.15, 0.1)
    assert times[-2] != 0
    data = {"time": times, "mean": np.ones(len(times)), "time_range": [0, 0.05]}
    assert [each[0] for each in points(dosed(data, DOSED | {"start_time": first}))] == [0]


@pytest.mark.parametrize(("pattern", "hours"), [("a_{time}min", 0.5), ("day{time}", 720)])
def test_a_pattern_gives_the_unit_of_its_time(tmp_path, pattern, hours):
    written(tmp_path, "X\n3\n4\n5", pattern.format(time=30) + ".csv")
    problem = with_data(file=tmp_path / f"{pattern}.csv", time_unit="h")
    assert points(problem) == [(hours, "X", 4, 1, 3)]


def test_an_array_of_dates_is_refused():
    with pytest.raises(InputError, match=r"'2024-01-01T00:00:00.* is not a number"):
        with_data(time=np.array(["2024-01-01"], "datetime64[ns]"), mean=[1])


def test_a_polars_frame():
    pl = pytest.importorskip("polars")
    frame = pl.read_csv(io.StringIO(LONG + "\n2,"))
    assert points(with_data(table=frame)) == TWO_TIMES
    assert points(with_data(time=frame["time"], value=frame["X"].cast(pl.Float32))) == TWO_TIMES


def test_an_endless_time_gets_the_remedy(tmp_path):
    with pytest.raises(InputError, match=r"set model\.steady_state = true"):
        with_table(tmp_path, "time,mean\ninf,2")
    with pytest.raises(InputError, match=r"set model\.steady_state = true"):
        with_data(time=[np.inf], mean=[2])


def test_a_table_with_no_times(tmp_path):
    path = written(tmp_path, "cell,X\n1,3\n2,7\n3,5\n4,4\n5,6\n6,5")
    steady = DOSED | {"steady_state": True, "start_time": -2}
    assert points(dosed({"file": path}, steady)) == [(-2, "X", 5, 2, 6)]
    assert points(dosed({"mean": [5], "variance": [2], "n": 6}, steady)) == [(-2, "X", 5, 2, 6)]
    assert points(with_data(file=path, time=1.5)) == [(1.5, "X", 5, 2, 6)]
    with pytest.raises(InputError, match=r"set data\.time"):
        with_data(file=path)
    with pytest.raises(InputError, match="has several times of its own, in 'time'"):
        with_table(tmp_path, LONG, time=1)


@pytest.mark.parametrize(
    "text",
    [
        '"time" "X"\n"1" 1 3\n"2" 1 4\n"3" 1 5\n"7" 2 7\n"8" 2 9\n"9" 2 11',
        "time\tX\n1\t1\t3\n2\t1\t4\n3\t1\t5\n4\t2\t7\n5\t2\t9\n6\t2\t11",
        ",X,X,X\n,mean,var,count\ntime,,,\n1,4.0,1.0,3\n2,9.0,4.0,3",
        ",Y,Y,Y,X,X,X\n,mean,std,size,mean,std,size\ntime,,,,,,\n1,1,1,3,4,1,3\n2,1,1,3,9,2,3",
        "Label: demo\n\nDate Time\tElapsed\tB2, Image 1\tB2, Image 2\tB2, Image 3\n"
        "01.02.2024 10:00:00\t1\t3\t4\t5\n01.02.2024 11:00:00\t2\t7\t9\t11",
    ],
    ids=["R", "R without quotes", "pandas", "pandas with two columns", "Incucyte"],
)
def test_what_other_programs_write(tmp_path, text):
    problem = with_table(tmp_path, text)
    assert (points(problem), problem.warnings) == (TWO_TIMES, ())


@pytest.mark.parametrize("separator", [",", ";", "\t", " "])
@pytest.mark.parametrize("top", ["", "Export\n", "a,b,c\n", ",b,\n"])
def test_columns_by_position(tmp_path, separator, top):
    top = top if separator != " " or top != ",b,\n" else ""
    text = top + "1,0.5,3\n1,0.2,4\n1,0,5\n2,1,7\n2,3,9\n2,1,11"
    problem = with_table(tmp_path, text.replace(",", separator), columns={"time": 1, "value": 3})
    assert points(problem) == TWO_TIMES


@pytest.mark.parametrize("header", ["", "kind,Zeit,561\n"])
def test_only_a_header_is_left_out_of_numbered_columns(tmp_path, header):
    text = header + "\n".join(f"t,{row}" for row in LONG.split()[1:])
    assert points(with_table(tmp_path, text, columns={"time": 2, "value": 3})) == TWO_TIMES


def test_a_frames_numbered_titles_are_no_data():
    table = {"0": [0, 0, 0], "1": [3, 4, 5]}
    assert points(with_data(table=table, columns={"time": 1, "value": 2})) == [(0, "X", 4, 1, 3)]


def test_two_roles_cannot_name_one_column(tmp_path):
    with pytest.raises(InputError, match="time and value both name column 1"):
        with_table(tmp_path, LONG, columns={"time": 1, "value": 1})


def test_pandas_count_is_n_after_its_index_is_reset(tmp_path):
    text = "time,X,X,X\n,mean,var,count\n1,4,1,3\n2,9,4,3"
    assert points(with_table(tmp_path, text)) == TWO_TIMES


def test_a_position_with_a_unit_is_not_taken_for_a_species(tmp_path):
    table = written(tmp_path, "time,X (px),Y (px),Area,Count\n1,3.2,4,20,3\n1,7.5,2,31,5")
    with pytest.raises(InputError, match="a count, or a position"):
        dosed({"file": table})
    named = dosed({"file": table, "columns": {"value": "Count"}, "ignore": "X*"})
    assert (points(named), named.warnings) == ([(1, "X", 4, 2, 2)], ())


@pytest.mark.parametrize(
    ("text", "title"),
    [
        ("OD,,,GFP,\ntime,X,,time,X\n1,70,,1,3\n1,80,,1,4\n,,,1,5", "GFP"),
        ("GFP,,,OD,\ntime,X,,time,X\n1,3,,1,70\n1,4,,1,80\n1,5,,1,90\n,,,2,90", "GFP"),
        (",OD,,,GFP,,\ntime,X,X,X,X,X,X\n1,70,80,90,3,4,5", "GFP"),
        ("600\ntime,X\n1,3\n1,4\n1,5\n\n485\ntime,X\n1,70\n1,80", "600"),
        ("600\ntime,X\n1,70\n1,80\n\n485\ntime,X\n1,3\n1,4\n1,5", "485"),
    ],
)
def test_a_block_beside_others_or_below_a_number(tmp_path, text, title):
    assert points(with_table(tmp_path, text, block=title)) == [(1, "X", 4, 1, 3)]


def test_a_position_that_the_table_lacks(tmp_path):
    with pytest.raises(InputError, match=r"data\.columns\.value: .* has no column 3"):
        with_table(tmp_path, LONG, columns={"value": 3})


def test_the_condition_by_position(tmp_path):
    path = written(tmp_path, "wt,1,3\nwt,1,5\nko,1,7\nko,1,9")
    data = {"file": path, "columns": {"condition": 1, "time": 2, "value": 3}}
    problem = dosed(data, conditions={"wt": {}, "ko": {"share": 0.5}})
    assert points(problem) == [(1, "X", 4, 2, 2), (1, "X", 8, 2, 2)]


READS = {
    "across": "OD600,,\nTime [s],1,2\nA1,0.1,0.2\nA2,0.1,0.3\n,,\nGFP,,\nTime [s],1,2\n"
    "A1,3,7\nA2,4,9\nA3,5,11\n\nRFP\nTime [s],1,2\nA1,1,1\nA2,2,2",
    "down": "Label: OD600\ntime,A1,A2,A3\n1,1,1,2\n\nLabel: GFP\nMode: top\ntime,A1,A2,A3\n"
    "1,3,4,5\n2,7,9,11\nLabel: RFP\ntime,A1,A2,A3\n3,1,1,2",
}


@pytest.mark.parametrize("text", READS.values(), ids=READS)
def test_a_block_by_its_title(tmp_path, text):
    book = saved(workbook(Plate=[line.split(",") for line in text.splitlines()]))
    for content in text, book:
        assert points(with_table(tmp_path, content, block="gfp")) == TWO_TIMES
        with pytest.raises(InputError, match=r"data\.block"):
            with_table(tmp_path, content)
        with pytest.raises(InputError, match="has no table below 'mCherry'"):
            with_table(tmp_path, content, block="mCherry")


def test_derived_columns(tmp_path):
    rows = "0;6;2\n0;2;0,5\n0;5;1\n0;0;0\nframe;N;Cyto mean\n1;7;1\n1;9;1\n1;22;2\n1;;1"
    derive = {"time": "frame + 1", "X": "N / Cyto_mean"}
    problem = with_table(tmp_path, "frame;N;Cyto mean\n" + rows, derive=derive)
    assert (points(problem), problem.warnings) == (TWO_TIMES, ())
    assert any("missing values of X are left out (2)" in note for note in problem.notes)


@pytest.mark.parametrize(
    ("derive", "text", "message"),
    [
        (
            {"X": "a / bb"},
            "time,a,b\n1,2,3",
            r"data\.derive\.X: .* no column 'bb'; did you mean 'b'",
        ),
        ({"X": "a +"}, "time,a\n1,2", r"data\.derive\.X"),
        ({"X": "2 * a"}, "time,a\n1,2\n1,dim\n1,3", "row 3, column 'X': 'dim' is not a number"),
        ({"X": "2 * X"}, LONG, "already has 'X'"),
    ],
)
def test_a_wrong_derivation_is_refused(tmp_path, derive, text, message):
    with pytest.raises(InputError, match=message):
        with_table(tmp_path, text, derive=derive)


def test_conditions_of_labels_and_numbers(tmp_path):
    rows = "wt,glc,1,1,6\nWT,glc,4,1,24\nko,gal,1,1,3\nko,gal,4,1,12"
    data = {"file": written(tmp_path, "strain,medium,dose,time,mean\n" + rows)}
    data |= {"columns": {"condition": ["strain", "medium"]}, "conditions": {"dose": "dose"}}
    problem = dosed(data, conditions={"wt, glc": {}, "ko, gal": {"share": 0.5}})
    found = {
        each.name: (each.settings["dose"].value, each.settings["share"].value)
        for each in problem.experiment.conditions
    }
    assert found == {
        "wt, glc, dose = 1": (1, 1),
        "wt, glc, dose = 4": (4, 1),
        "ko, gal, dose = 1": (1, 0.5),
        "ko, gal, dose = 4": (4, 0.5),
    }
    assert [each[2] for each in points(problem)] == [6, 24, 3, 12]


def test_spellings_of_one_condition_need_no_warning(tmp_path):
    path = written(tmp_path, "condition,time,X\nWT,1,3\nwt,1,5\nｗｔ,1,4\nko,1,7\nko,1,9")
    problem = dosed({"file": path}, conditions={"wt": {}, "ko": {"share": 0.5}})
    assert (points(problem), problem.warnings) == ([(1, "X", 4, 1, 3), (1, "X", 8, 2, 2)], ())


def lit(folder, lamp, data, **tables):
    model = ONE_SPECIES | {"reactions": [{"equation": "-> X", "rate": "k * dose * lamp"}]}
    inputs = {"lamp": {"file": written(folder, lamp, "lamp.csv")}}
    return dosed({"mean": [1, 2]} | data, model, inputs=inputs, **tables)


def lamps(problem):
    return [
        (e.inputs["lamp"].times, e.inputs["lamp"].values) for e in problem.experiment.conditions
    ]


@pytest.mark.parametrize(
    "lamp", ["time,value\n0 s,1\n120 s,0", "Time (s),light,by\n0,1,me\n120,0,me"]
)
def test_an_input_in_another_unit_of_time(tmp_path, lamp):
    data = {"time": ["1 min", "2 min"]}
    with pytest.raises(InputError, match="times are in s, but those of the data are in min"):
        lit(tmp_path, lamp, data)
    assert lamps(lit(tmp_path, lamp, data | {"time_unit": "min"})) == [((0, 2), (1, 0))]


@pytest.mark.parametrize(
    ("label", "message"),
    [("pluse", "row 4: the condition 'pluse' is not in"), ("", "row 4: the condition is missing")],
)
def test_an_inputs_row_of_no_condition_is_refused(tmp_path, label, message):
    lamp = f"condition,time,value\ndark,0,0\npulse,0,1\n{label},2,0\npulse,6,0"
    data = {"time": [4, 4], "condition": ["dark", "pulse"]}
    with pytest.raises(InputError, match=message):
        lit(tmp_path, lamp, data, conditions={"dark": {}, "pulse": {}})


def test_an_inputs_name_may_hold_a_time(tmp_path):
    model = ONE_SPECIES | {"reactions": [{"equation": "-> X", "rate": "k * lamp"}]}
    inputs = {"lamp": {"file": written(tmp_path, "time,light\n0,1\n2,0", "pulse_2min.csv")}}
    assert lamps(dosed({"time": [1], "mean": [1]}, model, inputs=inputs)) == [((0, 2), (1, 0))]


@pytest.mark.parametrize(("title", "warnings"), [("time", ["layout-guessed"]), ("time (min)", [])])
def test_an_input_with_no_unit_beside_converted_data(tmp_path, title, warnings):
    data = {"time": ["60 s", "120 s"], "time_unit": "min"}
    assert codes(lit(tmp_path, f"{title},value\n0,1\n120,0", data)) == warnings


def test_a_model_that_is_only_simulated_checks_its_units_too(tmp_path):
    written(tmp_path, "time (s),value\n0,1\n120,0", "lamp.csv")
    written(tmp_path, "time (min),mean\n1,2")
    text = RUN_FILE.replace('"k" }', '"k * lamp" }').replace("table.csv", "t.csv")
    path = written(tmp_path, text + '[inputs]\nlamp = { file = "lamp.csv" }', "run.toml")
    with pytest.raises(InputError, match="times are in s, but those of the data are in min"):
        load_model(path)


def test_an_inputs_rows_by_name_and_dose(tmp_path):
    lamp = f"condition,dose,time,value\na,{0.1 + 0.2},0,1\nb,2,0,3\nb,2,5,4\nb,20,6,9"
    data = {"time": [4, 4], "condition": ["a", "b"], "conditions": {"dose": [0.3, 2]}}
    problem = lit(tmp_path, lamp, data, conditions={"a": {}, "b": {}})
    assert lamps(problem) == [((0,), (1,)), ((0, 5), (3, 4))]
    assert "input-rows-unused" in codes(problem)


def fcs(path, events, bits=None, **keywords):
    """With the channels Time, FSC-A and FL1-A, whose stain is X. `bits` makes them integers."""
    if bits is None:
        with path.open("wb") as file:
            names, stains = ["Time", "FSC-A", "FL1-A"], ["", "", "X"]
            flowio.create_fcs(file, np.ravel(events).tolist(), names, stains, keywords)
        return path
    data = b"".join(int(x).to_bytes(bits // 8, "big") for x in np.ravel(events))
    keywords |= {"DATATYPE": "I", "MODE": "L", "BYTEORD": "4,3,2,1", "PAR": 3, "TOT": len(events)}
    for i, name in enumerate(["Time", "FSC-A", "X"], 1):
        keywords = {f"P{i}N": name, f"P{i}B": bits, f"P{i}R": 1024, f"P{i}E": "0,0"} | keywords
    text = ("/" + "".join(f"${key}/{value}/" for key, value in keywords.items())).encode()
    offsets = 58, 57 + len(text), 58 + len(text), 57 + len(text) + len(data), 0, 0
    path.write_bytes(b"FCS2.0    " + b"".join(b"%8d" % each for each in offsets) + text + data)
    return path


def test_fcs_files_for_each_time_are_gated(tmp_path):
    fcs(tmp_path / "wt_1h.fcs", [(0, 100, 3), (1, 900, 4), (2, 5, 77), (3, 300, 5)])
    fcs(tmp_path / "wt_2h.fcs", [(0, 200, 7), (1, 200, 9), (2, 300, 11), (3, 901, 77)])
    problem = with_data(file=tmp_path / "*.fcs", where={"FSC-A": {"lower": 100, "upper": 900}})
    assert (points(problem), problem.warnings) == (TWO_TIMES, ())


@pytest.mark.parametrize("bits", [16, 24])
def test_an_fcs_channel_is_scaled_as_stated(tmp_path, bits):
    events = [(0, 1, 0), (1, 1, 256), (2, 1, 512)]
    amplified = fcs(tmp_path / "a.fcs", events, bits, P3E="4,1", P3G=2)  # to 1, 10 and 100
    assert points(with_data(file=amplified, time=1)) == nearly([(1, "X", 37, 2997, 3)], 1e-12)
    gained = fcs(tmp_path / "b.fcs", events, bits, P3G=2)
    assert points(with_data(file=gained, time=1)) == [(1, "X", 128, 128**2, 3)]


def test_an_fcs_clock_is_never_the_time(tmp_path):
    path = fcs(tmp_path / "a_1h.fcs", [(0, 1, 3), (1, 1, 4), (2, 1, 5)], 16, P1N="Time (ms)")
    assert points(with_data(file=path)) == [(1, "X", 4, 1, 3)]


def test_channels_that_share_a_stain_are_not_pooled(tmp_path):
    names = {"P2N": "FL1-H", "P2S": "X", "P3N": "FL1-A", "P3S": "X"}
    with pytest.raises(InputError, match="'FL1-H' and 'FL1-A' both have the stain 'X'"):
        with_data(file=fcs(tmp_path / "a.fcs", [(0, 1, 3), (1, 1, 4)], 16, **names), time=1)


def test_a_file_for_each_condition(tmp_path):
    files = [fcs(tmp_path / f"s{x}.fcs", [(0, 1, x), (1, 1, x + 2)]) for x in (7, 3)]
    problem = dosed({"file": files, "time": [2, 1], "conditions": {"dose": [10, 0.5]}})
    assert [each.name for each in problem.experiment.conditions] == ["dose = 0.5", "dose = 10"]
    assert (points(problem), problem.warnings) == ([(1, "X", 4, 2, 2), (2, "X", 8, 2, 2)], ())
    with pytest.raises(InputError, match="there are 3 items for 2 files"):
        dosed({"file": files, "time": 1, "conditions": {"dose": [1, 2, 3]}})


def test_spillover_is_warned_of(tmp_path):
    path = fcs(tmp_path / "a.fcs", [(0, 1, 3), (1, 1, 5)], spillover="2,FSC-A,FL1-A,1,0.2,0,1")
    assert codes(with_data(file=path, time=1)) == ["not-compensated"]


@pytest.mark.parametrize("bits", [None, 24])
def test_a_damaged_fcs_file_is_read_or_refused(tmp_path, bits):
    content = fcs(tmp_path / "a.fcs", [(0, 1, 3), (1, 1, 5), (2, 1, 9)], bits).read_bytes()
    for length in range(10, len(content), 7):
        with pytest.raises(InputError):
            with_table(tmp_path, content[:length], time=1)


def test_an_fcs_file_needs_flowio(tmp_path, monkeypatch):
    path = fcs(tmp_path / "a.fcs", [(0, 1, 3), (1, 1, 5)])
    monkeypatch.setitem(sys.modules, "flowio", None)
    with pytest.raises(InputError, match="pip install flowio"):
        with_data(file=path, time=1)


@pytest.mark.parametrize(
    ("name", "content", "kind"),
    [
        ("a.h5ad", b"\x89HDF\r\n\x1a\n\0\0", "an HDF5 file"),
        ("a.mat", b"MATLAB 5.0 MAT-file\0\0", "a MATLAB file"),
        ("a.tif", b"II*\0\x08\0\0\0", "an image"),
        ("a.rds", b"\x1f\x8b\x08\0", "a file of R's"),
        ("a.json", b'\xef\xbb\xbf[\n  {"time": 1}]', "a JSON file"),
        ("a.xls", b"\n<HTML><table>", "a web page"),
        ("a.pkl", b"\x80\x02]q\0", "a Python pickle"),
        ("a.lif", b"p\0\0\0", "an image"),
        ("a.zip", b"PK\x03\x04\0\0", "a zip archive"),
        ("a.pzfx", b'<?xml version="1.0"?>', "an XML document"),
    ],
)
def test_a_file_of_another_kind_is_named(tmp_path, name, content, kind):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match=f"{name}: is {kind}"):
        with_data(file=tmp_path / name)
