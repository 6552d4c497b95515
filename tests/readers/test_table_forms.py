"""However a table was saved, it gives the clean file's result, or a message."""

import pytest
from stated_problems import CSV, POINTS, nearly, notes, points, with_table

from mfabc_hpc.errors import InputError

HEADER, FIRST, SECOND = CSV.splitlines()
EUROPEAN = CSV.replace(",", ";").replace(".", ",")

FORMS = {
    "byte-order mark": CSV.encode("utf-8-sig"),
    "UTF-16": CSV.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "UTF-16 with no mark": CSV.encode("utf-16-be"),
    "UTF-32": CSV.encode("utf-32"),
    "cp1252": ("Données brutes\n" + CSV).encode("cp1252"),
    "cp1251": ("Результаты измерений\n" + CSV).encode("cp1251"),
    "old Mac line ends": CSV.replace("\n", "\r"),
    "no last line end": CSV.strip(),
    "tabs": CSV.replace(",", "\t"),
    "semicolons": CSV.replace(",", ";"),
    "decimal commas": EUROPEAN,
    "decimal commas and tabs": EUROPEAN.replace(";", "\t"),
    "quoted decimal commas": 'time,mean,variance,n\n2,"2,5","0,25",4\n9,8,16,25',
    "aligned by spaces": "# time  mean  variance  n\n  2   2.5   0.25   4\n  9   8  16  25 \n",
    "markdown": "|time|mean|variance|n|\n|---|---|---|---|\n|2|2.5|0.25|4|\n|9|8|16|25|",
    "spaces and quotes": '"time", "mean" , variance ,n\n "2", 2.5 ,0.25, 4\n9,8,16,25',
    "title rows": "Experiment 12; mean counts\nTime,12:30\nExposure,200\n\n" + CSV,
    "a comment like a header": "# time, mean, variance of the cells\n" + CSV,
    "a separator line": "sep=;\n" + EUROPEAN,
    "units row": f"{HEADER}\nmin,molecules,molecules²,\n{FIRST}\n{SECOND}",
    "empty rows": f"\n{HEADER}\n\n{FIRST}\n,,,\n   \n{SECOND}\n,,,\n",
    "a row commented out": f"{HEADER}\n{FIRST}\n#5,1,1,9\n{SECOND}",
    "two files joined": f"{HEADER}\n{FIRST}\n{HEADER}\n{SECOND}",
    "a footnote": CSV + "Source: notebook 4, page 12, top, left, in pencil\n",
    "a row of sums": f"id,{HEADER}\na,{FIRST}\nb,{SECOND}\nTotal,11,10.5,16.25,29",
    "unsorted": f"{HEADER}\n{SECOND}\n{FIRST}",
    "a repeated row": CSV + FIRST,
    "a row of NA": CSV + "12,NA,#DIV/0!,0",
    "other columns": ',n,remark,variance,mean,time,\n0,4,"two\nlines",0.25,2.5,2,\n1,25,,16,8,9,',
    "spelt numbers": f"{HEADER}\n2.0,25E-1,.25,4.0\n+9,８,'16,25",
    "headers with units": CSV.replace(HEADER, "Time (min),MEAN [a.u.],Variance_counts,N"),
    "a header of two lines": CSV.replace("time", '"Time\n(min)"'),
    "the observable's name": CSV.replace(HEADER, "t / s,Mean X per cell,var(X),cells"),
    "its name for the mean": "time,X,sd,n\n2,2.5,0.5,4\n9,8,4,25",
    "sd": "time,count,mean,std\n2,4,2.5,0.5\n9,25,8,4",
    "sem": "time,average,S.E.M.,n\n2,2.5,0.25,4\n9,8,0.8,25",
    "cv": "time,mean,CV,n\n2,2.5,0.2,4\n9,8,0.5,25",
    "cv in percent": "time,mean,CV (%),n\n2,2.5,20,4\n9,8,50%,25",
    "percent in the units row": "time,mean,CV,n\nh,,%,\n2,2.5,20,4\n9,8,50,25",
    "cv squared": "time,mean,CV²,n\n2,2.5,0.04,4\n9,8,0.25,25",
    "fano": "time,mean,Fano factor,n\n2,2.5,0.1,4\n9,8,2,25",
    "two spreads": "time,mean,sem,sd,n\n2,2.5,0.3,0.5,4\n9,8,0.8,4,25",
}


@pytest.mark.parametrize("form", FORMS)
def test_form_gives_the_clean_result(tmp_path, form):
    assert points(with_table(tmp_path, FORMS[form])) == nearly(POINTS)


def test_a_clean_table_needs_no_notes(tmp_path):
    problem = with_table(tmp_path, CSV)
    assert (points(problem), problem.notes) == (POINTS, ())


@pytest.mark.parametrize(
    ("form", "note"),
    [
        ("cp1252", "was read as cp1252"),
        ("title rows", "rows 1, 2, 3: skipped"),
        ("a row of sums", "row 4: skipped"),
        ("a repeated row", "row 4: left out, as repeating"),
        ("a row of NA", "row 4: left out, where mean and variance are both missing"),
        ("other columns", "rows 2, 4: cells in columns with no title are not used"),
        ("two spreads", "not used: 'sem'"),
        ("its name for the mean", "read 'X' as mean"),
    ],
)
def test_what_is_assumed_or_left_out_is_noted(tmp_path, form, note):
    assert note in notes(with_table(tmp_path, FORMS[form]))


@pytest.mark.parametrize(
    ("text", "decimal", "expected"),
    [
        ('time,mean,n\n1,2.5,"1,045"', None, (2.5, 1045)),
        ("time;mean;n\n1;2,5;1.045", None, (2.5, 1045)),
        ("time;mean;n\n1;1.234,5;1\u00a0045", None, (1234.5, 1045)),
        ("time;mean;n\n1;1'234.5;12", None, (1234.5, 12)),
        ("time;mean;sd;n\n1;2,653;0,255;3", None, (2.653, 3)),
        ("time\tmean\tn\n1\t2.653\t3", None, (2.653, 3)),
        ("time;mean;n\n1;2,653;3", ",", (2.653, 3)),
        ("time;mean;n\n1;2,653;3", ".", (2653, 3)),
    ],
)
def test_decimal_marks_and_thousands(tmp_path, text, decimal, expected):
    ((_, _, mean, _, n),) = points(with_table(tmp_path, text, decimal=decimal))
    assert (mean, n) == expected


@pytest.mark.parametrize("encoding", ["utf-8", "cp1251", "koi8-r"])
def test_names_in_other_scripts(tmp_path, encoding):
    content = CSV.replace("mean", "среднее").encode(encoding)
    stated = encoding if encoding == "koi8-r" else None
    problem = with_table(tmp_path, content, columns={"mean": "среднее"}, encoding=stated)
    assert points(problem) == POINTS


def test_a_stray_byte_does_not_spoil_utf8(tmp_path):
    content = "time,observable,mean,n\n1,é,2,9\n".encode() + "2,é,3,9\n".encode("cp1252")
    problem = with_table(tmp_path, content, observe={"é": "X"})
    assert points(problem) == [(1, "é", 2, None, 9), (2, "é", 3, None, 9)]


def test_columns_are_named_in_the_run_file(tmp_path):
    text = "Zeit,mean,Mittel,Fehler,Zellen\n2,7,2.5,0.5,4\n9,7,8,4,25"
    columns = {"time": "zeit", "mean": "Mittel", "sd": "Fehler", "n": "Zellen"}
    assert points(with_table(tmp_path, text, columns=columns)) == POINTS


def test_an_empty_title_turns_a_role_off(tmp_path):
    text = "time,species,mean,error,n\n2,E. coli,2.5,1,4"
    problem = with_table(tmp_path, text, columns={"observable": "", "variance": ""})
    assert points(problem) == [(2, "X", 2.5, None, 4)]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "table.csv: is empty"),
        (HEADER, "row 1: there are no numbers below"),
        (f"{FIRST}\n{SECOND}", "has no header"),
        ("Zeit,mean\n1,2", "row 1: found no column of times among 'Zeit', 'mean'"),
        ("Title\ntime;GFP\n1;2", "row 2: found no column of means or single values"),
        ("Time (min),GFP count\n1,2", "among 'Time \\(min\\)', 'GFP count'"),
        ("time,mean (log10),sd\n1,2,3", "found no column of means"),
        ("time,mean,average\n1,2,3", r"columns 2 \('mean'\) and 3 \('average'\) may both"),
        ("time,mean,error,n\n1,2,3,4", "what kind of spread is 'error'"),
        ("time,mean,SD (%),n\n1,2,3,4", "what kind of spread is 'SD"),
        ("time;mean;n\n1;2,653;3", "row 2, column 'mean': .* set data.decimal"),
        ("time;mean;n\n1;2.653;3", "row 2, column 'mean': .* set data.decimal"),
        ("time;mean;n\n1;2,5;3\n2;2.653;3", "row 3, column 'mean': .* set data.decimal"),
        ("time;mean;n\n1;2.5;3\n2;2,5;3", "row 3, column 'mean': .* one mark throughout"),
        (CSV.replace("2.5", "2,5"), "row 2: has 5 cells, but the header has 4"),
        ("time mean variance n\n2 2.5 4", "row 2: has 3 cells"),
        (CSV.replace("16", "about 16"), "row 3, column 'variance': 'about 16' is not a number"),
        (CSV.replace("16", "1_6"), "'1_6' is not a number"),
        (CSV.replace("16", "inf"), "row 3, column 'variance': 'inf' is too large"),
        (CSV.replace("2.5", "2.5 ± 1"), "a column each"),
        (CSV.replace("9,", "0:09,"), "row 3: '0:09' is not a time"),
        (CSV.replace("9,", ","), "row 3: the time is missing"),
        (f"{HEADER}\n{FIRST}\nTreated\n{SECOND}", "row 3: 'Treated' is not a time"),
        (f'{HEADER},remark\n{FIRST},"dim\n{SECOND},\n', "row 2: a quotation mark is not closed"),
        (CSV + "\0x", "line 4 has a zero byte"),
        (b"\xd0\xcf\x11\xe0rest", "cannot be read as a workbook"),
        (b"\x1f\x8brest", "is compressed"),
    ],
)
def test_what_is_unclear_is_refused_by_its_place(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        with_table(tmp_path, content)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({"columns": {"mean": "maen"}}, "data.columns.mean: .* did you mean 'mean'"),
        ({"encoding": "klingon"}, "cannot be read as 'klingon'"),
        ({"mean": [1, 2]}, "data.mean: cannot be given together with data.file"),
    ],
)
def test_wrong_options_are_refused(tmp_path, data, message):
    with pytest.raises(InputError, match=message):
        with_table(tmp_path, CSV, **data)
