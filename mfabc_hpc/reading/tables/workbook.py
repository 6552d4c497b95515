"""The sheets of an xlsx workbook, which is a zip archive of XML parts (ECMA-376).

Only the cells' values are needed, and a general library reads those several times more slowly.
"""

from __future__ import annotations

import io
import posixpath
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache, partial
from xml.etree.ElementTree import Element, ParseError, TreeBuilder, XMLParser

from mfabc_hpc.errors import InputError
from mfabc_hpc.problem.limits import MAX_FILE_BYTES, MAX_ROWS, MAX_TABLE_CELLS
from mfabc_hpc.problem.wording import listed_names, quoted, shortened, suggestion
from mfabc_hpc.reading.tables.sheets import Cell, Row, Sheet, check_size

_CHUNK_BYTES = 2**12
_COLUMNS_OF_A_SHEET = 2**14
_PERCENT, _DATE = "percent", "date"
_BUILT_IN_FORMATS = {"9": _PERCENT, "10": _PERCENT} | {
    str(number): _DATE
    for number in (*range(14, 23), *range(27, 37), *range(45, 48), *range(50, 59))
}
_LITERALS_IN_FORMAT = re.compile(r'"[^"]*"|[\\_*].|\[(?![hms]+\])[^\]]*\]|general')
_FORMULA_WITHOUT_RESULT = re.compile(rb"</f>(?:<v ?/>|<v></v>)?</c>")
_DAMAGE = (
    zipfile.BadZipFile, zlib.error, ParseError, EOFError, OSError, LookupError, ValueError,
    RuntimeError, OverflowError,
)  # fmt: skip


def read_workbook(
    content: bytes, file: str, wanted: str | int | None, notes: list[str]
) -> list[Sheet]:
    """The sheet of that name or number, or else all the visible ones."""
    with _reporting_damage(file):
        book = _Workbook(content, file)
        names = list(book.parts)
        if wanted is None:
            chosen = [name for name in names if name not in book.hidden]
        elif isinstance(wanted, int) and wanted <= len(names):
            chosen = [names[wanted - 1]]
        elif str(wanted) in names:
            chosen = [str(wanted)]
        else:
            advice = suggestion(str(wanted), names)
            raise InputError(f"data.sheet: {file} has no sheet {quoted(wanted)}{advice}")
        if not chosen:
            raise InputError(f"{file}: no sheet is visible; set data.sheet ({listed_names(names)})")
        if any(_FORMULA_WITHOUT_RESULT.search(book.markup(book.parts[name])) for name in chosen):
            notes.append(
                f"{file}: formulas with no saved result count as missing; "
                "to store their results, save the workbook in a spreadsheet program."
            )
    return [Sheet(file, partial(book.rows, name), name=name) for name in chosen]


@contextmanager
def _reporting_damage(file: str) -> Iterator[None]:
    try:
        yield
    except _DAMAGE as error:
        raise InputError(
            f"{file}: cannot be read as an xlsx workbook ({shortened(str(error), 100)}); "
            "save it again as xlsx or CSV"
        ) from None


class _Workbook:
    def __init__(self, content: bytes, file: str) -> None:
        self._file = file
        self._archive = zipfile.ZipFile(io.BytesIO(content))
        self._unread = MAX_FILE_BYTES
        self.markup = cache(self._unpack)
        main = dict(self._links("").values())["officeDocument"]
        links = self._links(main)
        by_kind = dict(links.values())
        self.parts: dict[str, str] = {}
        self.hidden: set[str] = set()
        for sheet in self._children(main, "sheets"):
            name = sheet.attrib["name"]
            link = {key.rpartition("}")[2]: value for key, value in sheet.items()}["id"]
            kind, part = links[link]
            if kind == "worksheet":
                self.parts[name] = part
            if sheet.get("state", "visible") != "visible":
                self.hidden.add(name)
        strings = by_kind.get("sharedStrings")
        self._strings = list(map(_text, self._children(strings))) if strings else []
        self._formats = self._read_formats(by_kind["styles"]) if "styles" in by_kind else {}

    def _unpack(self, part: str) -> bytes:
        size = self._archive.getinfo(part).file_size
        self._unread -= size
        if self._unread < 0:
            raise InputError(
                f"{self._file}: unpacked, it is larger than the limit of {MAX_FILE_BYTES >> 20} MiB"
            )
        with self._archive.open(part) as stream:
            markup = stream.read(size)
        if b"<!DOCTYPE" in markup.replace(b"\0", b""):  # in UTF-16 too
            raise InputError(f"{self._file}: has an XML DOCTYPE, which no workbook needs")
        return markup

    def _children(self, part: str, section: str = "") -> Iterator[Element]:
        """The children of a part's root, or of a section of it, without keeping them all."""
        markup, builder = self.markup(part), TreeBuilder()
        document = builder.start("document", {})
        parser = XMLParser(target=builder)
        parent = None
        for start in range(0, len(markup), _CHUNK_BYTES):
            parser.feed(markup[start : start + _CHUNK_BYTES])
            if parent is None:
                parent = document.find(f"*/{{*}}{section}" if section else "*")
            if parent is not None:
                yield from parent[:-1]  # the last may be unfinished
                del parent[:-1]
                if len(parent) and len(parent[0]) > _COLUMNS_OF_A_SHEET:
                    raise ValueError("a row is too long")
        parser.close()
        if parent is not None:
            yield from parent

    def _links(self, part: str) -> dict[str, tuple[str, str]]:
        """The kind and the name of each part that this one refers to, by the link's id."""
        folder, name = posixpath.split(part)
        return {
            link.attrib["Id"]: (
                posixpath.basename(link.attrib["Type"]),
                posixpath.normpath(posixpath.join(folder, link.attrib["Target"])).lstrip("/"),
            )
            for link in self._children(posixpath.join(folder, "_rels", f"{name}.rels"))
        }

    def _read_formats(self, part: str) -> dict[str, str]:
        """The styles that show a number as something else."""
        kinds = dict(_BUILT_IN_FORMATS)
        for custom in self._children(part, "numFmts"):
            code = _LITERALS_IN_FORMAT.sub("", custom.attrib["formatCode"][:255].lower())
            kind = _DATE if re.search("[dmyhs]", code) else _PERCENT if "%" in code else ""
            kinds[custom.attrib["numFmtId"]] = kind
        styles = (kinds.get(style.get("numFmtId", "")) for style in self._children(part, "cellXfs"))
        return {str(index): kind for index, kind in enumerate(styles) if kind}

    def rows(self, sheet: str) -> Iterator[Row]:
        number = entries = 0
        with _reporting_damage(self._file):
            for row in self._children(self.parts[sheet], "sheetData"):
                number = int(row.get("r") or number + 1)
                cells = self._cells(row)
                entries += len(cells)
                if number > MAX_ROWS or entries > MAX_TABLE_CELLS:
                    check_size(self._file, number, entries)
                if cells:
                    yield number, cells

    def _cells(self, row: Element) -> list[Cell]:
        cells: list[Cell] = []
        value_tag, formats = row.tag[:-3] + "v", self._formats
        column = -1
        for cell in row:
            address = cell.get("r")
            column = _column_index(address.rstrip("0123456789")) if address else column + 1
            stored, kind = cell.findtext(value_tag), cell.get("t", "n")
            value: Cell
            if stored and kind == "n":
                value = float(stored)
                if formats and (shown := formats.get(cell.get("s", "0"))):
                    # A percentage is taken as it shows, since the header may say % too.
                    value = f"{100 * value:.14e}%" if shown == _PERCENT else "a date or clock time"
            elif not (value := self._text_of(cell, kind, stored)):
                continue
            if column != len(cells):
                if column < len(cells):
                    raise ValueError(f"the cell {address} is out of order")
                cells += [""] * (column - len(cells))
            cells.append(value)
        return cells

    def _text_of(self, cell: Element, kind: str, stored: str | None) -> str:
        if not stored:
            return "".join(map(_text, cell)) if kind == "inlineStr" else ""
        if kind == "s":
            return self._strings[int(stored)]
        return ("FALSE" if stored == "0" else "TRUE") if kind == "b" else stored


def _text(string: Element) -> str:
    """A string's text, which may be in runs of different fonts, without its phonetic guide."""
    runs = [string, *(child for child in string if child.tag.endswith("}r"))]
    text = "".join(each.text or "" for run in runs for each in run if each.tag.endswith("}t"))
    return text.replace("_x000D_", "")  # the escape for a carriage return


@cache
def _column_index(letters: str) -> int:
    if not re.fullmatch("[A-Z]{1,3}", letters):
        raise ValueError(f"there is no column {letters}")
    return sum((ord(letter) - 64) * 26**place for place, letter in enumerate(letters[::-1])) - 1
