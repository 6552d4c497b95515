"""Any input gives a sound result or an InputError, and what is written reads back."""

import io
import math
import statistics
from contextlib import suppress

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from stated_problems import (
    CSV,
    RUN_FILE,
    from_run_file,
    nearly,
    points,
    with_data,
    with_table,
    workbook,
)

from mfabc_hpc.data.record import from_record, to_record
from mfabc_hpc.errors import InputError
from mfabc_hpc.model.formula_text import (
    format_equation,
    format_formula,
    parse_equation,
    parse_formula,
)
from mfabc_hpc.readers.schema import SAMPLER_KEYS
from mfabc_hpc.readers.tables.titles import ROLES

seeded = settings(max_examples=150, derandomize=True, database=None, deadline=None)

CELLS = ["0", "1", "2", "7", "-1", "2.5", "2,5", "1,234", "1.234", "1e59", "1e-320", "9%", "inf"]
CELLS += ["", "NA", "X", "Y", "'X", "#", '"', "Total", "²", "1.2.3"]
TITLES = [*ROLES, "X", "Y", "X mean", "Y sd", "X n", "rep1", "rep2", "count", "CV (%)", "", "7"]
KEYS = [f"sampler.{key}" for key in SAMPLER_KEYS] + [f"data.{role}" for role in ROLES]
KEYS += [f"data.{key}" for key in ("file", "observe", "time_range", "encoding", "columns.time")]
KEYS += [f"model.{key}" for key in ("species.X", "division.period", "events", "sbml", "start_time")]
KEYS += [f"model.reactions.0.{key}" for key in ("rate", "equation", "burst", "name")]
KEYS += [f"parameters.k{key}" for key in ("", "2", ".prior", ".lower", ".upper", ".start")]
VALUES = ["0", "-1", "2", "0.5", "inf", "nan", "1e308", "9" * 400, "true", "2024-01-01", "[]", "{}"]
VALUES += [
    "[0, inf]",
    "[[1]]",
    "{a=1}",
    "k",
    "X",
    "1/0",
    "integer",
    '""',
    ".",
    "utf-16",
    '"\\u0000"',
]
VALUES += ['[{time="k", set={k="X"}}]']


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("properties")


def pieces(*words):
    return st.lists(st.sampled_from(words) | st.characters(), max_size=12).map("".join)


@st.composite
def damaged(draw, content):
    for _ in range(draw(st.integers(1, 3))):
        start, length = draw(st.integers(0, len(content))), draw(st.integers(0, 3))
        content = content[:start] + draw(st.binary(max_size=3)) + content[start + length :]
    return content


@st.composite
def tables(draw):
    titles = ["time", *draw(st.lists(st.sampled_from(TITLES), min_size=1, max_size=4))]
    cell = st.sampled_from(CELLS[1:4]) | st.sampled_from(CELLS)
    row = st.lists(cell, min_size=len(titles), max_size=len(titles))
    separator = draw(st.sampled_from(",;\t "))
    return "\n".join(map(separator.join, [titles, *draw(st.lists(row, max_size=4))]))


def small_workbook():
    stream = io.BytesIO()
    workbook(Data=[["time", "mean"], [1, 2]]).save(stream)
    return stream.getvalue()


def assert_sound(problem):
    rows = points(problem)
    keys = [row[:2] for row in rows]
    assert rows and keys == sorted(set(keys))
    for time, observable, mean, variance, n in rows:
        assert problem.network.start_time <= time < math.inf and n >= 2 and (mean or variance)
        assert observable in problem.experiment.observables
        assert all(0 < moment < math.inf for moment in (mean, variance) if moment is not None)
    assert from_record(to_record(problem)) == problem


@seeded
@given(pieces(*"+-*/^(),. x1", "**", "e", "1e308", "0", "log(", "min(", "λ"))
def test_any_formula(text):
    with suppress(InputError):
        assert parse_formula(text, "here").depth >= 1


@seeded
@given(
    st.recursive(
        st.sampled_from(["x", "y", "2", "0", "1", "0.1", "1e-7"]),
        lambda inner: (
            st.builds("({} {} {})".format, inner, st.sampled_from("+-*/^"), inner)
            | st.builds("{}({})".format, st.sampled_from(["-", "log", "sqrt"]), inner)
        ),
        max_leaves=8,
    )
)
def test_a_formula_reads_back(text):
    formula = parse_formula(text, "here")
    assert parse_formula(format_formula(formula), "here") == formula


@seeded
@given(*[pieces("X", "Y", " + ", "2", "0", " ", ".", "*", "->", "9" * 400)] * 2)
def test_any_equation(left, right):
    try:
        sides = parse_equation(f"{left}->{right}", "here")
    except InputError:
        return
    assert parse_equation(format_equation(*sides), "here") == sides


@seeded
@given(tables(), st.sampled_from(["X", {"X": "X", "Y": "Y"}]))
def test_any_table(folder, text, observe):
    with suppress(InputError):
        assert_sound(with_table(folder, text, observe=observe))


@seeded
@given(damaged(CSV.encode()) | damaged(CSV.encode("utf-16")) | damaged(small_workbook()))
def test_any_damage_to_a_table(folder, content):
    with suppress(InputError):
        assert_sound(with_table(folder, content))


@seeded
@given(st.lists(st.sampled_from(ROLES[1:]), max_size=3), st.data())
def test_any_arrays(roles, data):
    item = st.sampled_from([2, 3, None, 10**400, [2, 3], [], *CELLS]) | st.floats()
    arrays = {role: data.draw(st.lists(item, min_size=2, max_size=2)) for role in ["time", *roles]}
    with suppress(InputError):
        assert_sound(with_data(**arrays))


@seeded
@given(
    st.lists(st.integers(1, 10**7), min_size=2, max_size=9, unique=True),
    st.sampled_from([",.", ";,", ";.", "\t,", "\t."]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
)
def test_cells_read_back_in_any_dialect(folder, hundredths, marks, encoding):
    values = [each / 100 for each in hundredths]
    text = "Time (µs),Value\n" + "".join(f"3,{value}\n" for value in values)
    content = text.translate(str.maketrans(",.", marks)).encode(encoding)
    expected = (3, "X", statistics.mean(values), statistics.variance(values), len(values))
    assert points(with_table(folder, content)) == nearly([expected], rel=1e-9)


@seeded
@given(damaged(RUN_FILE.encode()))
def test_any_damage_to_a_run_file(folder, content):
    with suppress(InputError):
        assert_sound(from_run_file(folder, content))


@seeded
@given(
    st.lists(st.builds("{}={}".format, st.sampled_from(KEYS), st.sampled_from(VALUES)), max_size=2)
)
def test_any_overrides(folder, overrides):
    with suppress(InputError):
        assert_sound(from_run_file(folder, overrides=overrides))
