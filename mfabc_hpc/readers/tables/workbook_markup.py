"""What calamine does not tell of a zipped workbook: its size, its percentages and its errors."""

import io
import re
from collections import defaultdict
from collections.abc import Collection
from dataclasses import dataclass, field
from xml.etree.ElementTree import Element, fromstring, iterparse
from zipfile import ZipFile

from mfabc_hpc.common.limits import MAX_FILE_BYTES
from mfabc_hpc.errors import InputError
from mfabc_hpc.readers.tables.cell_addresses import (
    CellStack,
    is_plainly_compact,
    placed_cells,
    room_for,
)
from mfabc_hpc.readers.tables.sheets import Merge, check_size

# By row number and column: whether the format multiplies by 100, or only adds the sign.
Percentages = dict[int, dict[int, bool]]

_MARKUP = (".xml", ".rels")
_LITERALS_IN_FORMAT = re.compile(r'"[^"]*"|[\\_*].|\[[^\]]*\]')
# It begins with a rare letter, since searching from every `<` is several times slower.
_FORMULA_WITHOUT_RESULT = re.compile(rb"f>(?<=</f>)(?:<v ?/>|<v></v>)?</c>")
_XLSX_ERROR = re.compile(rb"""(<(?:\w+:)?c\s[^<>]*?\bt\s*=\s*["'])e(?=["'])""")
_ODS_ERROR = re.compile(r"#[^\W\d]\S*|Err:\d+")
_MERGES = re.compile(rb"<mergeCells\b.*</mergeCells>", re.DOTALL)


@dataclass
class SheetSurvey:
    """What a sheet's markup adds to its values. `merges` and `errors` are only an ods file's."""

    percentages: Percentages = field(default_factory=lambda: defaultdict(dict))
    merges: list[Merge] = field(default_factory=list)
    errors: dict[int, dict[int, str]] = field(default_factory=lambda: defaultdict(dict))
    stack: CellStack | None = None
    lacks_results: bool = False
    height: int = 0
    width: int = 0


def survey_xlsx(
    parts: dict[str, bytes], names: Collection[str], file: str
) -> tuple[dict[str, SheetSurvey], dict[str, bytes]]:
    """The surveys, and the parts that must replace those of sheets with scattered cells."""
    paths = {_key(path): path for path in parts}
    parts = {key: parts[path] for key, path in paths.items()}
    links = {link.get("Id"): link for link in _elements(parts, f"{_main(parts)}.rels", "*")}
    styles, surveys, stacked = _percent_styles(parts), {}, {}
    for sheet in _elements(parts, _main(parts), "{*}sheets/*"):
        if (name := sheet.attrib["name"]) in names:
            key = _key(links[_attributes(sheet)["id"]].attrib["Target"])
            survey = surveys[name] = _survey_xlsx_sheet(parts[key], styles)
            check_size(file, survey.height, 0)
            if survey.height * survey.width > room_for(parts[key]):
                survey.stack = CellStack()
                stacked[paths[key]] = survey.stack.stack(parts[key])
    return surveys, stacked


def _main(parts: dict[str, bytes]) -> str:
    """The name of the part that lists the sheets."""
    links = [link.attrib for link in _elements(parts, ".rels", "*")]
    names = (_key(link["Target"]) for link in links if link["Type"].endswith("/officeDocument"))
    return next(names, "workbook.xml")


def _survey_xlsx_sheet(markup: bytes, styles: dict[int, bool]) -> SheetSurvey:
    survey = SheetSurvey(lacks_results=bool(_FORMULA_WITHOUT_RESULT.search(markup)))
    if not styles and is_plainly_compact(markup):
        return survey
    for row, column, style, _ in placed_cells(markup):
        survey.height, survey.width = max(survey.height, row), max(survey.width, column)
        if style in styles:
            survey.percentages[row][column - 1] = styles[style]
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
        shown, is_scaled = cell.findtext("{*}p") or "", given.get("value-type") == "percentage"
        # The value that is stored beside an error is empty, or even 0.
        if _ODS_ERROR.fullmatch(shown):
            for number in rows:
                survey.errors[number] |= dict.fromkeys(columns, shown)
        elif is_scaled or shown.endswith("%"):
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
        for path, given in parts.items():
            markup = _with_errors_as_text(given)
            cells, end = markup.find(b"<sheetData>"), markup.rfind(b"</sheetData>")
            merges = _MERGES.search(markup, max(end, 0))
            with archive.open(path, "w") as part:
                if cells > 0:
                    part.write(markup[:cells])
                    part.write(merges[0] if merges else b"<mergeCells></mergeCells>")
                part.write(memoryview(markup)[max(cells, 0) :])
    return stream.getvalue()


def _with_errors_as_text(markup: bytes) -> bytes:
    """Calamine gives an error such as #REF! as an empty cell, which would count as missing."""
    may_have_errors = b'"e"' in markup or (b"'" in markup and b"'e'" in markup)
    return _XLSX_ERROR.sub(rb"\1str", markup) if may_have_errors else markup


def _key(path: str) -> str:
    return re.split(r"[/\\]", path)[-1].lower()
