"""The layouts of Prism, plate readers and image pipelines all give the same cells' moments."""

import csv
import io
from contextlib import suppress

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from stated_problems import POINTS, nearly, notes, points, saved, with_data, with_table, workbook

from mfabc_hpc.errors import InputError
from mfabc_hpc.readers.tables.notation import find_time

CELLS = {5: [4, 6, 5, 9], 10: [9, 12, 10]}
MOMENTS = nearly([(5, "X", 6, 14 / 3, 4), (10, "X", 31 / 3, 7 / 3, 3)])
ACROSS = "\n4,9\n6,12\n5,10\n9,"
SIDE_BY_SIDE = "\n5,4,6,5,9\n10,9,12,,10"
LABELLED = "\na,4,9\nb,6,12\nc,5,10\nd,9,"

LAYOUTS = {
    "times across": "5 min,10 min" + ACROSS,
    "times after t": "t=5,t=10" + ACROSS,
    "days": "Day 5,Day 10" + ACROSS,
    "times in the observable's titles": "X_5h,X_10h" + ACROSS,
    "times below their title": "Time (min),\n5,10" + ACROSS,
    "times beside their title": "Time (min),5,10" + LABELLED,
    "times beside the cells' names": "cell,5,10" + LABELLED,
    "times across, with summaries": ",5 min,10 min" + LABELLED + "\nMean,6,10.3\nSD,2.2,1.5",
    "replicates across": "5h rep1,5h rep2,10h rep1,10h rep2\n4,6,9,12\n5,9,10,",
    "subcolumns across": "5 min,,10 min,\n4,6,9,12\n5,9,10,",
    "a histogram across": "Bin Center,5 min,10 min\n4,1,0\n5,1,0\n6,1,0\n9,1,1\n10,0,1\n12,0,1",
    "a time written once": "timepoints,value\n5,4\n,6\n,5\n,9\n10,9\n,12\n,10",
    "a time as a heading": "time,value\n5 min,\n,4\n,6\n,5\n,9\n10 min,\n,9\n,12\n,10",
    "a mean below each time": "time,value\n5,4\n,6\n,5\n,9\nMean,6\n10,9\n,12\n,10\nMean,10.3",
    "times with units": "time,rep1,rep2,rep3,rep4\n5 min,4,6,5,9\n10min,9,12,,10",
    "Prism's subcolumns": "Minutes,X,,," + SIDE_BY_SIDE,
    "Prism's repeated titles": "Minutes,X,X,X,X" + SIDE_BY_SIDE,
    "Prism's numbered titles": "Minutes,X:Y1,X:Y2,X:Y3,X:Y4" + SIDE_BY_SIDE,
    "wells": "Time,T° 600,A1,A2,B1,B2\n5,37,4,6,5,9\n10,37.1,9,12,,10",
    "wells in rows": "Cycle Nr.,1,2\nTime [s],5,10\nTemp. [°C],37,37\n"
    "A1,4,9\nA2,6,12\nB1,5,10\nB2,9,",
    "ImageJ's regions": "Time,Area1,Mean1,Area2,Mean2,Mean3,Mean4\n5,1,4,1,6,5,9\n10,1,9,1,12,,10",
    "CellProfiler": "ObjectNumber,Metadata_Time,Metadata_Time,X\n"
    + "".join(f"{i},{t},{t},{x}\n" for t in CELLS for i, x in enumerate(CELLS[t])),
}
SUMMARIES = {
    "Prism's two rows": ",X,,\nTime,Mean,SD,N\n2,2.5,0.5,4\n9,8,4,25",
    "the time in the upper row": "Time,GFP,,\n,Mean,SD,N\n2,2.5,0.5,4\n9,8,4,25",
    "moments in rows": "time,2,9\nmean,2.5,8\nsd,0.5,4\nn,4,25",
    "moments in rows, with units": ",2 h,9 h\nMean,2.5,8\nStd. Deviation,0.5,4\nN,4,25",
    "moments below each time": "2 h,,,9 h,,\nMean,SD,N,Mean,SD,N\n2.5,0.5,4,8,4,25",
}


def as_workbook(text):
    rows = csv.reader(io.StringIO(text))
    numbers = [[float(c) if c.replace(".", "").isdigit() else c or None for c in r] for r in rows]
    return saved(workbook(Data=[["Plate 7"], [], *([None, *row] for row in numbers)]))


SAVED_AS = {
    "CSV": str,
    "a European export": lambda text: (
        ("Export\n\n" + text + "\n,,\nSource: notebook 4\n").replace(",", ";").encode("utf-16")
    ),
    "a workbook": as_workbook,
}


@pytest.mark.parametrize("form", SAVED_AS)
@pytest.mark.parametrize("layout", LAYOUTS | SUMMARIES)
def test_layout(tmp_path, layout, form):
    problem = with_table(tmp_path, SAVED_AS[form]((LAYOUTS | SUMMARIES)[layout]))
    assert points(problem) == (MOMENTS if layout in LAYOUTS else POINTS)
    is_guessed = "subcolumns" in layout or "wells" in layout
    assert len(problem.warnings) == is_guessed, problem.warnings


@pytest.mark.parametrize(
    "text",
    [
        "X 1h,Y 1h,X 2h,Y 2h\n1,3,1,3\n3,5,3,5",
        "1 h,,2 h,\nX,Y,X,Y\n1,3,1,3\n3,5,3,5",
        "time,1,2\nX,1,3\nY,3,5\nX,3,1\nY,5,3",
        "time,X,,Y,\n1,1,3,3,5\n2,3,1,5,3",
        "time,X,,,Y,,\n,Mean,Var,N,Mean,Var,N\n1,2,2,2,4,2,2\n2,2,2,2,4,2,2",
        "time,observable,mean,variance,n\n1,X,2,2,2\n,Y,4,2,2\n2,X,2,2,2\n,Y,4,2,2",
    ],
)
def test_two_observables(tmp_path, text):
    expected = [(time, name, mean, 2, 2) for time in (1, 2) for name, mean in (("X", 2), ("Y", 4))]
    assert points(with_table(tmp_path, text, observe={"X": "X", "Y": "Y"})) == expected


def test_chosen_wells_need_no_warning(tmp_path):
    for layout in "wells", "wells in rows":
        problem = with_table(tmp_path, LAYOUTS[layout], columns={"value": ["A1", "A2"]})
        assert points(problem) == [(5, "X", 5, 2, 2), (10, "X", 10.5, 4.5, 2)]
        assert problem.warnings == ()


@pytest.mark.parametrize(
    "text",
    [
        "300 s,10 min" + ACROSS,
        "Time,A1,A2,A3,A4\n0:05:00,4,6,5,9\n00:10:00,9,12,,10",
        "Time (s),rep1,rep2,rep3,rep4\n300,4,6,5,9\n600,9,12,,10",
    ],
)
def test_times_are_converted_to_the_stated_unit(tmp_path, text):
    assert points(with_table(tmp_path, text, time_unit="min")) == MOMENTS


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("30 min,1 h" + ACROSS, "are not all in one unit; set data.time_unit"),
        ("time,mean\n30,1\n1 h,2", "are not all in one unit"),
        ("5,10" + ACROSS, "give times along the top a unit"),
        ("T1,T2" + ACROSS, "found no column of times"),
        ("1 mM,10 mM" + ACROSS, "found no column of times"),
        ("Time,0,10,100\n1,4,5,6\n2,5,6,7", "found no column of means"),
        ("WT 5 min,KO 5 min,WT 9 min\n1,2,3\n2,3,4", "among 'time', 'WT', 'KO'"),
        ("5 min,10 min" + ACROSS + "\n15 min,20 min" + ACROSS, "row 6: begins another table"),
        ("5 min,10 min" + ACROSS + "\nTreated" + ACROSS, "row 6: 'Treated' is not"),
        ("5 min,10 min\n4,5\ndim,9\n6,2", "row 3, column 'value': 'dim' is not a number"),
        ("5 min,10 min\n4,5,9,1\n6,2", "row 2: has 4 cells"),
        (LAYOUTS["wells in rows"] + "\nTime [s],5,10\nA1,1,1", "row 8: begins another table"),
        ("time,value\n5,4\n5,6\n,9\n10,12\n10,10", "row 4: the time is missing"),
        ("time,value\n,4\n5,6\n,9", "row 2: the time is missing"),
        ("time,mean,sd\nmin,1,x\n5,1,1", "row 2: 'min' is not a time"),
    ],
)
def test_unclear_layouts_are_refused(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        with_table(tmp_path, text)


def test_labels_are_written_once_with_their_times(tmp_path):
    text = "dose,time,value\n1,5,4\n,,6\n,10,1\n,,3\n2,5,40\n,,60"
    problem = with_table(tmp_path, text, where={"dose": 1})
    assert points(problem) == [(5, "X", 5, 2, 2), (10, "X", 2, 2, 2)]


def column(values, title="value"):
    return [[title]] * bool(title) + [[value] for value in values]


@pytest.mark.parametrize("title", ["value", "X", None])
@pytest.mark.parametrize("names", [("5 min", "10 min"), ("t5", "t10"), ("5", "10")])
def test_a_sheet_for_each_time(tmp_path, names, title):
    sheets = {name: column(cells, title) for name, cells in zip(names, CELLS.values(), strict=True)}
    problem = with_table(tmp_path, saved(workbook(Notes=[["by smFISH"]], **sheets)))
    assert (points(problem), problem.warnings) == (MOMENTS, ())
    assert "these sheets are not used: 'Notes'" in notes(problem)


def test_a_sheet_that_is_not_named_by_a_time(tmp_path):
    sheets = {f"{time} min": column(cells) for time, cells in CELLS.items()}
    content = saved(workbook(**sheets, untreated=column([1, 2])))
    (warning,) = with_table(tmp_path, content).warnings
    assert "'untreated' has numbers, but is not used" in warning
    assert with_table(tmp_path, content, sheet=list(sheets)).warnings == ()
    assert points(with_table(tmp_path, content, sheet="5 min")) == MOMENTS[:1]
    with pytest.raises(InputError, match="sheet 'untreated': has no table"):
        with_table(tmp_path, content, sheet=["5 min", "untreated"])
    with pytest.raises(InputError, match="name each sheet or file by its time"):
        with_table(tmp_path, saved(workbook(**{"1": column([1, 2]), "2": column([3, 4])})))


def write_files(folder, name, header="value", row="{value}", footer=""):
    for time, cells in CELLS.items():
        path = folder / name.format(time)
        path.parent.mkdir(exist_ok=True)
        rows = (row.format(index=i + 1, value=x, time=time) for i, x in enumerate(cells))
        path.write_text("\n".join([header, *rows, footer]))


@pytest.mark.parametrize(
    ("name", "given"),
    [
        ("dex_{}min_01.csv", "dex_*.csv"),
        ("t{}.csv", ["t5.csv", "t10.csv", "./t5.csv"]),
        ("{}h/cells.csv", "*/cells.csv"),
        ("plate2_{}.csv", "plate?_{time}.csv"),
    ],
)
def test_a_file_for_each_time(tmp_path, monkeypatch, name, given):
    write_files(tmp_path, name)
    monkeypatch.chdir(tmp_path)
    problem = with_data(file=given)
    assert (points(problem), problem.warnings) == (MOMENTS, ())


@pytest.mark.parametrize(
    ("header", "row", "footer", "title"),
    [
        (" ,Label,Area,Mean", "{index},a.tif,{index}0,{value}", "5,Mean,9,9\n6,SD,1,1", "Mean"),
        (
            "FISH-QUANT\nRESULTS OF SPOT DETECTION\nFILE\tCELL\tAREA_cell\tN_total\tN_thres_Total",
            "a.txt\tCell_{index}\t{index}00\t20\t{value}",
            "",
            "N_thres_Total",
        ),
        ("spots per cell", "{value},0", "", "spots per cell"),
        ("time,spots", "{time},{value}", "", "spots"),
    ],
    ids=["ImageJ", "FISH-quant", "decimal commas in one column", "times of their own"],
)
def test_files_of_image_pipelines(tmp_path, header, row, footer, title):
    write_files(tmp_path, "{}min.txt", header, row, footer)
    problem = with_data(file=tmp_path / "*.txt", columns={"value": title})
    assert (points(problem), problem.warnings) == (MOMENTS, ())


def test_times_within_the_names_of_images(tmp_path):
    text = "Label,value\n" + "".join(f"a_{t}min_2.tif,{x}\n" for t in CELLS for x in CELLS[t])
    assert points(with_table(tmp_path, text, columns={"time": "Label"})) == MOMENTS


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("20min.csv", "value\n1\n2\nabout 3\n4", "20min.csv, row 4: 'about 3' is not a number"),
        ("20min.csv", "value\n1", "20min.csv, row 2: time 20 has only one value"),
        ("20min.csv", "mean,sd\n1,2", "20min.csv: has the columns 'time', 'mean', 'sd', but"),
        ("control.csv", "value\n1\n2", "control.csv, row 1: found no column of times"),
    ],
)
def test_a_fault_names_its_own_file(tmp_path, name, content, message):
    write_files(tmp_path, "{}min.csv")
    (tmp_path / name).write_text(content)
    with pytest.raises(InputError, match=message):
        with_data(file=tmp_path / "*.csv")


def test_a_pattern_must_match(tmp_path):
    with pytest.raises(InputError, match="no file matches"):
        with_data(file=tmp_path / "*.csv")


@pytest.mark.parametrize("name", ["0_5h", "1h 30min", "1h30", "5 M", "10 mM", "rep2", "1,000 s"])
def test_names_that_give_no_sure_time(name):
    assert find_time(name) is None


PIECES = [
    *("time", "value", "X", "mean", "n", "count", "frequency", "dose", "A1", "A2", "5 min", "1 h"),
    *("", "", "0", "1", "2", "3", "0.5", "-1", "1e999", "NA", "0:05:00", "Mean", "cell", "# a"),
]


@settings(derandomize=True, deadline=None, database=None, max_examples=200)
@given(st.sampled_from(list((LAYOUTS | SUMMARIES).values())), st.data())
def test_any_change_to_a_layout_is_read_or_refused(tmp_path_factory, text, data):
    rows = [line.split(",") for line in text.splitlines()]
    for _ in range(data.draw(st.integers(1, 4))):
        row = rows[data.draw(st.integers(0, len(rows) - 1))]
        start = data.draw(st.integers(0, len(row)))
        row[start : start + 1] = data.draw(st.lists(st.sampled_from(PIECES), max_size=2))
    with suppress(InputError):
        problem = with_table(tmp_path_factory.getbasetemp(), "\n".join(map(",".join, rows)))
        assert all(n >= 2 and (mean or variance) for _, _, mean, variance, n in points(problem))
