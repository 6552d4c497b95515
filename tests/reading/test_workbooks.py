"""Workbooks, as openpyxl writes them and as other programs do."""

import datetime
import io
import zipfile
from pathlib import Path

import pytest
from openpyxl.cell.rich_text import CellRichText, TextBlock
from openpyxl.cell.text import InlineFont
from stated_problems import POINTS, notes, points, with_table, workbook

from mfabc_hpc.errors import InputError
from mfabc_hpc.reading.tables import workbook_markup

ROWS = [["time", "mean", "variance", "n"], [2, 2.5, 0.25, 4], [9, 8, 16, 25]]
FILES = Path(__file__).parent / "workbooks"
SHEET = "xl/worksheets/sheet1.xml"


def saved(book):
    stream = io.BytesIO()
    book.save(stream)
    return stream.getvalue()


def with_sheet_markup(markup):
    stream = io.BytesIO()
    with (
        zipfile.ZipFile(io.BytesIO(saved(workbook(Data=ROWS)))) as old,
        zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED) as new,
    ):
        for name in old.namelist():
            new.writestr(name, markup if name == SHEET else old.read(name))
    return stream.getvalue()


def test_a_table_among_titles_and_remarks(tmp_path):
    rows = [["Plate", 7], [], *([None, *row] for row in ROWS), [None] * 7 + ["checked"]]
    book = workbook(Notes=[["see the next sheet"]], Data=rows, Old=ROWS)
    book["Old"].sheet_state = "hidden"
    book["Data"]["AB4"] = "dim"
    book["Data"]["C3"] = CellRichText("me", TextBlock(InlineFont(b=True), "an"))
    problem = with_table(tmp_path, saved(book))
    assert points(problem) == POINTS
    assert "sheet 'Data': is the only sheet with a table" in notes(problem)


def test_a_long_sheet_is_read_whole(tmp_path):
    book = workbook(Data=[["time", "value"], *([1, value] for value in range(1001))])
    assert points(with_table(tmp_path, saved(book))) == [(1, "X", 500, 1001 * 1002 / 12, 1001)]


def test_numbers_are_not_judged_by_the_decimal_mark_of_text(tmp_path):
    book = workbook(Data=[ROWS[0], ["2", 2.653, "0,25", 4]])
    assert points(with_table(tmp_path, saved(book))) == [(2, "X", 2.653, 0.25, 4)]


@pytest.mark.parametrize("code", ["0%", "0.0%;[Red]-0.0%"])
@pytest.mark.parametrize("title", ["CV", "CV (%)"])
def test_a_percentage_counts_once(tmp_path, title, code):
    book = workbook(Data=[["time", "mean", title, "n"], [9, 8, 0.5, 25]])
    book["Data"]["C2"].number_format = code
    book["Data"]["A2"].number_format = '0 "min"'
    assert points(with_table(tmp_path, saved(book))) == POINTS[1:]


@pytest.mark.parametrize("time", [datetime.time(0, 30), datetime.timedelta(minutes=30)])
def test_a_clock_time_is_not_taken_for_a_fraction_of_a_day(tmp_path, time):
    with pytest.raises(InputError, match="sheet 'Data', row 2: 'a date or clock time' is not"):
        with_table(tmp_path, saved(workbook(Data=[ROWS[0], [time, 1, 1, 5]])))


def test_a_formula_with_no_result_is_noted(tmp_path):
    problem = with_table(tmp_path, saved(workbook(Data=[ROWS[0], [2, 2.5, "=B2/10", 4]])))
    assert points(problem) == [(2, "X", 2.5, None, 4)]
    assert "formulas with no saved result" in notes(problem)


def test_prefixes_inline_strings_results_and_cells_without_addresses(tmp_path):
    titles = "".join(f'<x:c t="inlineStr"><x:is><x:t>{t}</x:t></x:is></x:c>' for t in ROWS[0])
    cells = '<x:c><x:v>2</x:v></x:c><x:c><x:f>5/2</x:f><x:v>2.5</x:v></x:c><x:c t="e">'
    cells += '<x:v>#DIV/0!</x:v></x:c><x:c t="str"><x:v>4</x:v></x:c>'
    markup = (
        '<x:worksheet xmlns:x="http://purl.oclc.org/ooxml/spreadsheetml/main"><x:sheetData>'
        f"<x:row>{titles}</x:row><x:row>{cells}</x:row></x:sheetData></x:worksheet>"
    )
    assert points(with_table(tmp_path, with_sheet_markup(markup))) == [(2, "X", 2.5, None, 4)]


def test_the_sheet_is_chosen_by_name_or_number(tmp_path):
    content = saved(workbook(Control=ROWS[:2], Treated=ROWS))
    with pytest.raises(InputError, match=r"several sheets hold a table \('Control', 'Treated'\)"):
        with_table(tmp_path, content)
    with pytest.raises(InputError, match="did you mean 'Treated'"):
        with_table(tmp_path, content, sheet="treatd")
    assert points(with_table(tmp_path, content, sheet="Treated")) == POINTS
    assert points(with_table(tmp_path, content, sheet=1)) == POINTS[:1]


@pytest.mark.parametrize(
    ("markup", "message"),
    [
        ("<worksheet><sheetData><row>", "cannot be read as a workbook"),
        ('<!DOCTYPE a [<!ENTITY b "c">]><worksheet>&b;</worksheet>', "has an XML DOCTYPE"),
        ('<w><sheetData><row r="99999999"><c></c></row>', "limit of 5,000,000 rows"),
        ('<w><sheetData><row><c r="XFD1048576"></c></row>', "limit of 30,000,000 entries"),
        (" " * 2**21, "unpacked, it is larger than the limit of 1 MiB"),
    ],
    ids=["cut short", "entities", "rows", "sparse", "size"],
)
def test_damaged_and_outsized_workbooks_are_refused(tmp_path, monkeypatch, markup, message):
    monkeypatch.setattr(workbook_markup, "MAX_FILE_BYTES", 2**20)
    with pytest.raises(InputError, match=message):
        with_table(tmp_path, with_sheet_markup(markup))


@pytest.mark.parametrize("name", ["moments.xls", "moments.ods"])
def test_other_kinds_of_workbook(tmp_path, name):
    assert points(with_table(tmp_path, (FILES / name).read_bytes())) == POINTS


def test_a_far_cell_that_is_only_formatted_takes_no_room(tmp_path):
    book = workbook(Data=ROWS)
    book["Data"]["XFD9000"].number_format = "0%"
    assert points(with_table(tmp_path, saved(book))) == POINTS
