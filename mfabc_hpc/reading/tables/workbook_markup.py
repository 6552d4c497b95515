"""What calamine does not tell of a zipped workbook: its size, and which cells are percentages.

Calamine fills the whole rectangle around a sheet's cells, and ends the process if memory runs out.
"""

import io
import re
from collections import defaultdict
from collections.abc import Collection
from dataclasses import dataclass, field
from xml.etree.ElementTree import Element, fromstring, iterparse
from zipfile import ZipFile

from mfabc_hpc.errors import InputError
from mfabc_hpc.problem.limits import MAX_FILE_BYTES
from mfabc_hpc.reading.tables.sheets import Merge, check_size

# By row number and column: whether the format multiplies by 100, or only adds the sign.
Percentages = dict[int, dict[int, bool]]

_MARKUP = (".xml", ".rels")
_LITERALS_IN_FORMAT = re.compile(r'"[^"]*"|[\\_*].|\[[^\]]*\]')
_FORMULA_WITHOUT_RESULT = re.compile(rb"</f>(?:<v ?/>|<v></v>)?</c>")
# Cells in the columns A to Z and in a spreadsheet's million rows cannot pass the limit.
_MAYBE_FAR_CELL = re.compile(rb'<c[\s>](?!r="[A-Z](?:\d{1,6}|10\d{5})")')
_MERGES = re.compile(rb"<mergeCells\b.*</mergeCells>", re.DOTALL)
_ROW_OR_CELL = re.compile(
    rb"""<(?:\w+:)?(?:(row)|c)(?:\s+(?:r\s*=\s*["']([A-Za-z]*)(\d+).|s\s*=\s*["'](\d+)."""
    rb"""|[^\s<>/]+))*+\s*(/?)>"""
)


@dataclass
class SheetSurvey:
    """What a sheet's markup adds to its values. `merges` are only those of an ods file."""

    percentages: Percentages = field(default_factory=lambda: defaultdict(dict))
    merges: list[Merge] = field(default_factory=list)
    lacks_results: bool = False
    height: int = 0
    width: int = 0


def survey_xlsx(
    parts: dict[str, bytes], names: Collection[str], file: str
) -> dict[str, SheetSurvey]:
    parts = {_key(path): markup for path, markup in parts.items()}
    links = {link.get("Id"): link for link in _elements(parts, f"{_main(parts)}.rels", "*")}
    styles, surveys = _percent_styles(parts), {}
    for sheet in _elements(parts, _main(parts), "{*}sheets/*"):
        if (name := sheet.attrib["name"]) in names:
            link = links[_attributes(sheet)["id"]]
            surveys[name] = _survey_xlsx_sheet(parts[_key(link.attrib["Target"])], styles)
    _check_area(surveys.values(), file)
    return surveys


def _main(parts: dict[str, bytes]) -> str:
    """The name of the part that lists the sheets."""
    links = [link.attrib for link in _elements(parts, ".rels", "*")]
    names = (_key(link["Target"]) for link in links if link["Type"].endswith("/officeDocument"))
    return next(names, "workbook.xml")


def _survey_xlsx_sheet(markup: bytes, styles: dict[int, bool]) -> SheetSurvey:
    survey = SheetSurvey(lacks_results=bool(_FORMULA_WITHOUT_RESULT.search(markup)))
    has_prefixes = b"<sheetData" not in markup
    if not (styles or has_prefixes or _MAYBE_FAR_CELL.search(markup)):
        return survey
    row = column = 0
    for tag in _ROW_OR_CELL.finditer(markup):
        is_row, letters, number, style, is_empty = tag.groups()
        row = int(number) if number else row + bool(is_row)
        column = 0 if is_row else _column_number(letters) if letters else column + 1
        if not (is_row or is_empty):
            survey.height, survey.width = max(survey.height, row), max(survey.width, column)
            if (is_scaled := styles.get(int(style or 0))) is not None:
                survey.percentages[row][column - 1] = is_scaled
    return survey


def _percent_styles(parts: dict[str, bytes]) -> dict[int, bool]:
    codes = {"9": "0%", "10": "0.00%"}
    for custom in _elements(parts, "styles.xml", "{*}numFmts/*"):
        codes[custom.attrib["numFmtId"]] = custom.attrib["formatCode"][:255]
    return {
        index: "%" in _LITERALS_IN_FORMAT.sub("", code)
        for index, style in enumerate(_elements(parts, "styles.xml", "{*}cellXfs/*"))
        if "%" in (code := codes.get(style.get("numFmtId", ""), ""))
    }


def survey_ods(markup: bytes, file: str) -> dict[str, SheetSurvey]:
    surveys: dict[str, SheetSurvey] = {}
    survey, first = SheetSurvey(), 1
    for _, element in iterparse(io.BytesIO(markup)):
        if element.tag.endswith("}table-row"):
            rows = range(first, first + int(_attributes(element).get("number-rows-repeated", 1)))
            _survey_ods_row(element, rows, survey, file)
            first = rows.stop
            element.clear()
        elif element.tag.endswith("}table"):
            surveys[_attributes(element).get("name", "")] = survey
            survey, first = SheetSurvey(), 1
            _check_area(surveys.values(), file)
    return surveys


def _survey_ods_row(row: Element, rows: range, survey: SheetSurvey, file: str) -> None:
    columns = range(0)
    for cell in row:
        given = _attributes(cell)
        columns = range(columns.stop, columns.stop + int(given.get("number-columns-repeated", 1)))
        if "value-type" not in given and "formula" not in given:
            continue
        survey.height, survey.width = rows.stop - 1, max(survey.width, columns.stop)
        _check_area([survey], file)
        down, across = (int(given.get(f"number-{way}-spanned", 1)) for way in ("rows", "columns"))
        if down * across > 1:
            top, left = rows.start, columns.start
            survey.merges.append(Merge(range(top, top + down), range(left, left + across)))
        is_scaled = given.get("value-type") == "percentage"
        if is_scaled or (cell.findtext("{*}p") or "").endswith("%"):
            for number in rows:
                survey.percentages[number] |= dict.fromkeys(columns, is_scaled)


def _check_area(surveys: Collection[SheetSurvey], file: str) -> None:
    height = max((each.height for each in surveys), default=0)
    area = sum(each.height * each.width for each in surveys)
    check_size(f"{file}, with the space between its cells", height, area)


def _elements(parts: dict[str, bytes], part: str, path: str) -> list[Element]:
    return fromstring(parts[part]).findall(path) if part in parts else []


def _attributes(element: Element) -> dict[str, str]:
    return {key.rpartition("}")[2]: value for key, value in element.items()}


def unpack(content: bytes, file: str) -> dict[str, bytes]:
    """The archive's parts of markup, by their paths."""
    archive, parts = ZipFile(io.BytesIO(content)), {}
    wanted = [each for each in archive.infolist() if _key(each.filename).endswith(_MARKUP)]
    if sum(each.file_size for each in wanted) > MAX_FILE_BYTES:
        raise InputError(
            f"{file}: unpacked, it is larger than the limit of {MAX_FILE_BYTES >> 20} MiB"
        )
    for each in wanted:
        markup = parts[each.filename] = archive.open(each).read(each.file_size)
        if b"<!DOCTYPE" in markup[: 2**16].replace(b"\0", b""):  # in UTF-16 too
            raise InputError(f"{file}: has an XML DOCTYPE, which no workbook needs")
    return parts


def repack(parts: dict[str, bytes]) -> bytes:
    """An archive of only the parts that were surveyed, which calamine need not inflate again.

    Calamine reads a sheet a second time up to its list of merged cells, so that list is put first.
    """
    stream = io.BytesIO()
    with ZipFile(stream, "w") as archive:
        for path, markup in parts.items():
            cells, end = markup.find(b"<sheetData>"), markup.rfind(b"</sheetData>")
            merges = _MERGES.search(markup, max(end, 0))
            with archive.open(path, "w") as part:
                if cells > 0:
                    part.write(markup[:cells])
                    part.write(merges[0] if merges else b"<mergeCells></mergeCells>")
                part.write(memoryview(markup)[max(cells, 0) :])
    return stream.getvalue()


def _key(path: str) -> str:
    return re.split(r"[/\\]", path)[-1].lower()


def _column_number(letters: bytes) -> int:
    return sum((letter & 31) * 26**place for place, letter in enumerate(letters[:-9:-1]))
