"""Workbooks, as openpyxl writes them and as other programs do."""

import datetime
import io
import random
import re
import zipfile
from pathlib import Path

import pytest
from openpyxl.cell.rich_text import CellRichText, TextBlock
from openpyxl.cell.text import InlineFont
from openpyxl.xml.constants import SHEET_MAIN_NS
from stated_problems import POINTS, nearly, notes, points, saved, with_table, workbook

from mfabc_hpc.errors import InputError
from mfabc_hpc.readers.tables import sheets, workbook_survey
from mfabc_hpc.readers.tables.workbook import read_workbook

ROWS = [["time", "mean", "variance", "n"], [2, 2.5, 0.25, 4], [9, 8, 16, 25]]
FILES = Path(__file__).parent / "workbooks"
SHEET = "xl/worksheets/sheet1.xml"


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
    content = saved(workbook(Data=[ROWS[0], [time, 1, 1, 5]]))
    with pytest.raises(
        InputError, match=r"the times \('0:30:00'\) have no unit; set data.time_unit"
    ):
        with_table(tmp_path, content)
    assert points(with_table(tmp_path, content, time_unit="min")) == [(30, "X", 1, 1, 5)]


def test_a_date_is_no_time(tmp_path):
    content = saved(workbook(Data=[ROWS[0], [datetime.date(2020, 1, 2), 1, 1, 5]]))
    with pytest.raises(InputError, match="sheet 'Data', row 2: 'a date' is not a time"):
        with_table(tmp_path, content)


@pytest.mark.parametrize("code", ['0"%"', r"0.0\%", '0" %"'])
@pytest.mark.parametrize("title", ["CV", "CV (%)"])
def test_a_percent_sign_that_is_only_shown(tmp_path, title, code):
    book = workbook(Data=[["time", "mean", title, "n"], [1, 4.1, 25, 50], [2, 6.3, 20, 50]])
    for address in "B2", "C2", "C3":
        book["Data"][address].number_format = code
    expected = [(1, "X", 4.1, 1.050625, 50), (2, "X", 6.3, 1.5876, 50)]
    assert points(with_table(tmp_path, saved(book))) == nearly(expected)


def test_an_sd_that_shows_as_a_percentage_is_refused(tmp_path):
    book = workbook(Data=[["time", "mean", "sd"], [1, 4.1, 25]])
    book["Data"]["C2"].number_format = '0"%"'
    with pytest.raises(InputError, match="'sd' shows percentages"):
        with_table(tmp_path, saved(book))


def test_percentages_and_merged_cells_of_other_workbooks(tmp_path):
    """Each has a CV of 20% and of 50%, and one n for both rows."""
    problem = with_table(tmp_path, (FILES / "formatted.ods").read_bytes())
    assert points(problem) == nearly([(2, "X", 2.5, 0.25, 25), POINTS[1]])
    content = (FILES / "formatted.xls").read_bytes()
    with pytest.raises(InputError, match=r"whether the column 'CV \(%\)' shows percentages"):
        with_table(tmp_path, content)
    assert [row[4] for row in points(with_table(tmp_path, content, columns={"cv": ""}))] == [25, 25]


def test_merged_cells_share_their_content(tmp_path):
    rows = [[*ROWS[0], "dose"], [1, 4, 4, 50, "low"], [2, 6, 6], [3, 7, 7], [3, 9, 9, 20, "high"]]
    book = workbook(Data=rows)
    for cells in "D2:D4", "E2:E4":
        book["Data"].merge_cells(cells)
    problem = with_table(tmp_path, saved(book), where={"dose": "low"})
    assert points(problem) == [(1, "X", 4, 4, 50), (2, "X", 6, 6, 50), (3, "X", 7, 7, 50)]


def test_a_merged_time_is_shared_but_a_merged_value_is_one_cell(tmp_path):
    book = workbook(Data=[["time", "value", "note"], [1, 2], [None, None, "dim"], [None, 4]])
    for cells in "A2:A4", "B2:B3":
        book["Data"].merge_cells(cells)
    assert points(with_table(tmp_path, saved(book))) == [(1, "X", 3, 2, 2)]


def test_escapes_and_parts_in_any_case(tmp_path):
    content = saved(workbook(Data=[["time_x000D_\n(min)", *ROWS[0][1:]], *ROWS[1:]]))
    stream = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(content)) as old, zipfile.ZipFile(stream, "w") as new:
        for name in old.namelist():
            new.writestr(name.replace("s", "S").replace("work", "Work"), old.read(name))
    assert points(with_table(tmp_path, stream.getvalue())) == POINTS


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
        (" " * 2**21, "unpacked, it is larger than the limit of 1 MiB"),
    ],
    ids=["cut short", "entities", "rows", "size"],
)
def test_damaged_and_outsized_workbooks_are_refused(tmp_path, monkeypatch, markup, message):
    monkeypatch.setattr(workbook_survey, "MAX_FILE_BYTES", 2**20)
    with pytest.raises(InputError, match=message):
        with_table(tmp_path, with_sheet_markup(markup))


@pytest.mark.parametrize("name", ["moments.xls", "moments.ods"])
def test_other_kinds_of_workbook(tmp_path, name):
    assert points(with_table(tmp_path, (FILES / name).read_bytes())) == POINTS


def test_a_far_cell_that_is_only_formatted_takes_no_room(tmp_path):
    book = workbook(Data=ROWS)
    book["Data"]["XFD9000"].number_format = "0%"
    assert points(with_table(tmp_path, saved(book))) == POINTS


def xlsx_with_error(error):
    book = workbook(Data=[["time", "n", "mean", "variance"], [2, 4, 2.5, 0.25], [9, 25, 8, error]])
    book["Data"]["D3"].data_type = "e"
    return saved(book)


def ods_with_error(error, stored='office:value-type="string" office:string-value=""'):
    plain = '<table:table-cell office:value-type="float" office:value="16"><text:p>16<'
    cell = f'<table:table-cell table:formula="of:=1/0" {stored}><text:p>{error}<'
    stream = io.BytesIO()
    with zipfile.ZipFile(FILES / "moments.ods") as old, zipfile.ZipFile(stream, "w") as new:
        for name in old.namelist():
            new.writestr(name, old.read(name).replace(plain.encode(), cell.encode()))
    return stream.getvalue()


def ods_with_error_stored_as_zero(error):
    return ods_with_error(error, 'office:value-type="float" office:value="0"')


WITH_ERROR = [xlsx_with_error, ods_with_error, ods_with_error_stored_as_zero]


@pytest.mark.parametrize("make", WITH_ERROR)
@pytest.mark.parametrize("error", ["#N/A", "#DIV/0!", "#VALUE!", "#NUM!", "#NULL!"])
def test_an_error_that_means_no_value_is_missing(tmp_path, make, error):
    assert points(with_table(tmp_path, make(error))) == [POINTS[0], (9, "X", 8, None, 25)]


@pytest.mark.parametrize("make", WITH_ERROR)
@pytest.mark.parametrize("error", ["#REF!", "#NAME?", "#SPILL!", "#GETTING_DATA", "Err:502"])
def test_a_broken_formula_is_refused_by_name(tmp_path, make, error):
    with pytest.raises(InputError, match=f"row 3.*'{re.escape(error)}' is not a number"):
        with_table(tmp_path, make(error))


@pytest.mark.parametrize("address", ["Z1048576", "XFD1048576", "XFD3", "CV900000"])
def test_a_distant_stray_cell_changes_nothing(tmp_path, address):
    rows = [["time", "mean", "cv", "n"], [2, 2.5, 0.2, 25], [9, 8, 0.5], [12, "#N/A"]]
    book = workbook(Data=rows)
    book["Data"].merge_cells("D2:D3")
    book["Data"]["C3"].number_format = "0%"
    book["Data"][address] = "checked"
    assert points(with_table(tmp_path, saved(book))) == nearly([(2, "X", 2.5, 0.25, 25), POINTS[1]])


@pytest.mark.parametrize("seed", range(10))
def test_scattered_cells_keep_their_places(seed):
    draw, book, expected = random.Random(seed), workbook(Data=[]), {}
    for _ in range(30):
        place = draw.randint(1, 2 ** draw.randint(1, 20)), draw.randint(1, 2 ** draw.randint(1, 14))
        expected[place] = draw.choice([draw.randint(0, 99) / 4, "text", "#REF!"])
        book["Data"].cell(*place, expected[place])
    (sheet,) = read_workbook(saved(book), "book.xlsx", [], [])
    found = {(n, i): cell for n, row in sheet.rows() for i, cell in enumerate(row, 1) if cell != ""}
    assert found == expected


def test_scattered_cells_without_addresses():
    rows = "<row><c></c><c><v>1</v></c></row>"
    rows += '<row r="900000"><c r="C900000"/><c><v>2</v></c></row>'
    content = with_sheet_markup(
        f'<worksheet xmlns="{SHEET_MAIN_NS}"><sheetData>{rows}</sheetData></worksheet>'
    )
    (sheet,) = read_workbook(content, "book.xlsx", [], [])
    assert list(sheet.rows()) == [(1, ["", 1]), (900000, ["", "", "", 2])]


def test_the_space_within_rows_counts_as_entries(tmp_path, monkeypatch):
    monkeypatch.setattr(sheets, "MAX_TABLE_CELLS", 30_000)
    book = workbook(Data=ROWS)
    book["Data"]["XFD500"] = book["Data"]["XFD501"] = "checked"
    with pytest.raises(InputError, match="limit of 30,000 entries"):
        with_table(tmp_path, saved(book))
