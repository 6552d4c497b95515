"""What calamine does not tell of a zipped workbook: its size, its percentages and its errors.

Calamine fills the whole rectangle around a sheet's cells, and ends the process if memory runs out,
so a sheet is surveyed before it is handed over.
"""

import io
import re
from collections import Counter, defaultdict
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import pairwise
from xml.etree.ElementTree import Element, fromstring, iterparse
from zipfile import ZipFile

from mfabc_hpc.common.limits import MAX_FILE_BYTES
from mfabc_hpc.errors import InputError
from mfabc_hpc.readers.tables.sheets import Merge, check_size

# By row number and column: whether the format multiplies by 100, or only adds the sign.
Percentages = dict[int, dict[int, bool]]

_MARKUP = (".xml", ".rels")
_LITERALS_IN_FORMAT = re.compile(r'"[^"]*"|[\\_*].|\[[^\]]*\]')
# It begins with a rare letter, since searching from every `<` is several times slower.
_FORMULA_WITHOUT_RESULT = re.compile(rb"f>(?<=</f>)(?:<v ?/>|<v></v>)?</c>")
_ROW_NUMBER = re.compile(rb'<row r="(\d{1,7})"')
_ODS_ERROR = re.compile(r"#[^\W\d]\S*|Err:\d+")
_KNOWN_TO_CALAMINE = {"#DIV/0!", "#N/A", "#NAME?", "#NULL!", "#NUM!", "#REF!", "#VALUE!"}
_XLSX_ERROR = re.compile(
    rb'<c r="(\w+)"(?: s="\d+")? t="e">(?:<f[^<]*(?:</f>)?)?<v>(%b)<'
    % b"|".join(re.escape(error.encode()) for error in sorted(_KNOWN_TO_CALAMINE))
)
_LETTERS = 26
_SMALL_AREA = 2**16  # of cells, which calamine may always fill
_BYTES_FOR_EACH_PLACE = 8  # a filled cell has about four times as much markup
_WIDEST_GAP = 26  # of empty columns within a table


@dataclass
class SheetSurvey:
    """What a sheet's markup adds to its values. Errors are by row number and column."""

    percentages: Percentages = field(default_factory=lambda: defaultdict(dict))
    merges: list[Merge] = field(default_factory=list)
    errors: dict[int, dict[int, str]] = field(default_factory=lambda: defaultdict(dict))
    lacks_results: bool = False
    suits_calamine: bool = True
    height: int = 0
    width: int = 0


def survey_xlsx(
    parts: dict[str, bytes], names: Collection[str], file: str
) -> dict[str, SheetSurvey]:
    """The surveys of the sheets with these names."""
    parts = {_key(path): markup for path, markup in parts.items()}
    links = {link.get("Id"): link for link in _elements(parts, f"{_main(parts)}.rels", "*")}
    styles, surveys = _percent_styles(parts), {}
    for sheet in _elements(parts, _main(parts), "{*}sheets/*"):
        if (name := sheet.attrib["name"]) in names:
            key = _key(links[_attributes(sheet)["id"]].attrib["Target"])
            surveys[name] = _survey_xlsx_sheet(parts[key], styles, file)
    return surveys


def _main(parts: dict[str, bytes]) -> str:
    """The name of the part that lists the sheets."""
    links = [link.attrib for link in _elements(parts, ".rels", "*")]
    names = (_key(link["Target"]) for link in links if link["Type"].endswith("/officeDocument"))
    return next(names, "workbook.xml")


def _survey_xlsx_sheet(markup: bytes, styles: dict[int, bool], file: str) -> SheetSurvey:
    survey = SheetSurvey(lacks_results=bool(_FORMULA_WITHOUT_RESULT.search(markup)))
    room = max(_SMALL_AREA, len(markup) // _BYTES_FOR_EACH_PLACE)
    # Searching is several times faster than parsing, and serves a sheet in the usual spelling.
    if not styles and _is_plainly_within(markup, room):
        errors = _XLSX_ERROR.findall(markup) if b'"e"' in markup else []
        if len(errors) == markup.count(b'"e"') and b"'e'" not in markup:
            for address, error in errors:
                row, column = _place(address.decode())
                survey.errors[row][column - 1] = error.decode()
            return survey
    row, columns = 0, Counter[int]()
    for _, element in iterparse(io.BytesIO(markup)):
        if element.tag.rpartition("}")[2] == "row":
            row = int(element.get("r", row + 1))
            check_size(file, row, 0)
            for own_row, column, cell in _filled_cells(element, row):
                columns[column] += 1
                survey.height = max(survey.height, own_row)
                if cell.get("t") == "e":
                    survey.errors[own_row][column - 1] = cell.findtext("{*}v") or ""
                elif styles and (style := int(cell.get("s", 0))) in styles:
                    survey.percentages[own_row][column - 1] = styles[style]
            element.clear()
        elif element.tag.endswith("mergeCell"):
            (top, left), (bottom, right) = map(_place, (element.attrib["ref"].split(":") * 2)[:2])
            survey.merges.append(Merge(range(top, bottom + 1), range(left - 1, right)))
    check_size(file, survey.height, 0)
    kinds = {error for own in survey.errors.values() for error in own.values()}
    is_compact = survey.height * max(columns, default=0) <= room
    survey.suits_calamine = is_compact and kinds <= _KNOWN_TO_CALAMINE
    survey.width = _width_of_table(columns)
    return survey


def _is_plainly_within(markup: bytes, room: int) -> bool:
    """Whether one quick search shows that all the cells lie in a rectangle of this area."""
    last = _ROW_NUMBER.match(markup, max(markup.rfind(b"<row "), 0))
    if not last or b"<sheetData" not in markup:  # its tags may have prefixes
        return False
    first_digit, more_digits = int(last[1][:1]), len(last[1]) - 1
    width = min(_LETTERS, room // ((first_digit + 1) * 10**more_digits))
    if not width:
        return False
    rows = rb"[0-%d]?+\d{0,%d}+" % (first_digit, more_digits)
    return not re.search(rb'<c[\s>](?!r="[A-%c]%b")' % (ord("A") + width - 1, rows), markup)


def _filled_cells(element: Element, row: int) -> Iterator[tuple[int, int, Element]]:
    """The row and column, both from 1, of each cell in a row's element that has content."""
    column = 0
    for cell in element:
        row, column = _place(cell.attrib["r"]) if "r" in cell.attrib else (row, column + 1)
        if len(cell):
            yield row, column, cell


def _place(address: str) -> tuple[int, int]:
    letters = address.rstrip("0123456789")
    return int(address[len(letters) :]), _column_number(letters)


@lru_cache(maxsize=2**14)
def _column_number(letters: str) -> int:
    if len(letters) > 3:
        raise ValueError(f"there is no column {letters[:10]}")
    digits = (ord(letter) - ord("A") + 1 for letter in reversed(letters.upper()))
    return sum(digit * _LETTERS**place for place, digit in enumerate(digits))


def _width_of_table(cells_by_column: Counter[int]) -> int:
    """Without the strays far to the right, up to which every row would be padded."""
    fullest = max(cells_by_column, key=cells_by_column.__getitem__, default=0)
    columns = sorted(column for column in cells_by_column if column >= fullest)
    before_gaps = (left for left, right in pairwise(columns) if right - left > _WIDEST_GAP)
    return next(before_gaps, max(columns, default=0))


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
    """An archive of only the parts that were surveyed, which need not be inflated again."""
    stream = io.BytesIO()
    with ZipFile(stream, "w") as archive:
        for path, markup in parts.items():
            archive.writestr(path, markup)
    return stream.getvalue()


def _key(path: str) -> str:
    return re.split(r"[/\\]", path)[-1].lower()
