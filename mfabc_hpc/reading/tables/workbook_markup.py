"""What calamine does not tell of a zipped workbook: its size, and which cells are percentages.

Calamine fills the whole rectangle around a sheet's cells, and ends the process if memory runs out.
"""

import io
import re
from collections import defaultdict
from xml.etree.ElementTree import Element, fromstring
from zipfile import ZipFile

from mfabc_hpc.errors import InputError
from mfabc_hpc.problem.limits import MAX_FILE_BYTES
from mfabc_hpc.reading.tables.sheets import check_size

Percentages = dict[int, list[int]]  # the columns, from 0, in each row, from 1

_MARKUP = (".xml", ".rels")
_LITERALS_IN_FORMAT = re.compile(r'"[^"]*"|[\\_*].|\[[^\]]*\]')
_FORMULA_WITHOUT_RESULT = re.compile(rb"</f>(?:<v ?/>|<v></v>)?</c>")
# Cells in the columns A to Z and in a spreadsheet's million rows cannot pass the limit.
_MAYBE_FAR_CELL = re.compile(rb'c(?<=[<:]c)[\s>](?!r="[A-Z](?:\d{1,6}|10\d{5})")')
_ROW_OR_CELL = re.compile(
    rb"""<(?:\w+:)?(?:(row)|c)(?:\s+(?:r\s*=\s*["']([A-Za-z]*)(\d+).|s\s*=\s*["'](\d+)."""
    rb"""|[^\s<>/]+))*+\s*(/?)>"""
)


class Markup:
    def __init__(self, content: bytes, file: str) -> None:
        self._file, self._entries = file, 0
        self._parts = _unpack(content, file) if content.startswith(b"PK") else {}

    def lacks_results(self, sheet: str) -> bool:
        return bool(_FORMULA_WITHOUT_RESULT.search(self._of_sheet(sheet)))

    def survey(self, sheet: str) -> Percentages:
        """Refuse a sheet that spreads too far, and find its percentages."""
        markup, styles = self._of_sheet(sheet), self._percent_styles()
        if not (styles or _MAYBE_FAR_CELL.search(markup)):
            return {}
        percentages = defaultdict(list)
        row = column = height = width = 0
        for tag in _ROW_OR_CELL.finditer(markup):
            is_row, letters, number, style, is_empty = tag.groups()
            row = int(number) if number else row + bool(is_row)
            column = 0 if is_row else _column_number(letters) if letters else column + 1
            if not (is_row or is_empty):
                height, width = max(height, row), max(width, column)
                if int(style or 0) in styles:
                    percentages[row].append(column - 1)
        self._entries += height * width
        check_size(f"{self._file}, with the space between its cells", height, self._entries)
        return percentages

    def _elements(self, part: str, path: str) -> list[Element]:
        return fromstring(self._parts[part]).findall(path) if part in self._parts else []

    def _of_sheet(self, name: str) -> bytes:
        links = {link.get("Id"): link for link in self._elements("workbook.xml.rels", "*")}
        for sheet in self._elements("workbook.xml", "{*}sheets/*"):
            if sheet.get("name") == name:
                link = {key.rpartition("}")[2]: value for key, value in sheet.items()}["id"]
                return self._parts[_key(links[link].attrib["Target"])]
        return b""

    def _percent_styles(self) -> set[int]:
        codes = {"9": "0%", "10": "0.00%"}
        for custom in self._elements("styles.xml", "{*}numFmts/*"):
            code = custom.attrib["formatCode"][:255]
            codes[custom.attrib["numFmtId"]] = _LITERALS_IN_FORMAT.sub("", code)
        styles = enumerate(self._elements("styles.xml", "{*}cellXfs/*"))
        return {index for index, each in styles if "%" in codes.get(each.get("numFmtId", ""), "")}


def _unpack(content: bytes, file: str) -> dict[str, bytes]:
    archive, parts = ZipFile(io.BytesIO(content)), {}
    wanted = [each for each in archive.infolist() if _key(each.filename).endswith(_MARKUP)]
    if sum(each.file_size for each in wanted) > MAX_FILE_BYTES:
        raise InputError(
            f"{file}: unpacked, it is larger than the limit of {MAX_FILE_BYTES >> 20} MiB"
        )
    for each in wanted:
        markup = parts[_key(each.filename)] = archive.open(each).read(each.file_size)
        if b"<!DOCTYPE" in markup[: 2**16].replace(b"\0", b""):  # in UTF-16 too
            raise InputError(f"{file}: has an XML DOCTYPE, which no workbook needs")
    return parts


def _key(path: str) -> str:
    return re.split(r"[/\\]", path)[-1].lower()


def _column_number(letters: bytes) -> int:
    return sum((letter & 31) * 26**place for place, letter in enumerate(letters[:-9:-1]))
