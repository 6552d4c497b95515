"""Small problems for the readers' tests, and the table that most of them should give."""

import io

import openpyxl
import pytest

from mfabc_hpc.readers.run_file.problem import load_problem, make_problem

MODEL = {"species": {"X": 5, "Y": 0}, "reactions": [{"equation": "X -> Y", "rate": "k"}]}
PARAMETERS = {"k": {"prior": "uniform", "lower": 0, "upper": 1}}

CSV = "time,mean,variance,n\n2,2.5,0.25,4\n9,8,16,25\n"
POINTS = [(2, "X", 2.5, 0.25, 4), (9, "X", 8, 16, 25)]

RUN_FILE = """\
[model]
species = { X = 5 }
reactions = [{ equation = "X ->", rate = "k" }]

[parameters]
k = { prior = "uniform", lower = 0, upper = 1, reference = 0.5 }

[data]
file = "table.csv"
observe = "X"
"""


def with_data(**data):
    return make_problem(model=MODEL, parameters=PARAMETERS, data={"observe": "X"} | data)


def with_table(folder, content, **data):
    path = folder / "table.csv"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return with_data(file=path, **data)


def from_run_file(folder, content=RUN_FILE, overrides=(), load=load_problem):
    (folder / "table.csv").write_text(CSV)
    path = folder / "run.toml"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return load(path, overrides)


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    return book


def saved(book):
    stream = io.BytesIO()
    book.save(stream)
    return stream.getvalue()


def points(problem):
    return [
        (point.time, point.observable, measured.get("mean"), measured.get("variance"), point.n)
        for point, measured in problem.experiment.points.items()
    ]


def nearly(rows, rel=1e-15):
    """Expected points, to within rounding."""
    return [
        (time, name, pytest.approx(mean, rel=rel), pytest.approx(variance, rel=rel), n)
        for time, name, mean, variance, n in rows
    ]


def notes(problem):
    return "\n".join(problem.notes)
