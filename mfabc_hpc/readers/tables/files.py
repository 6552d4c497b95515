"""The files that `data.file` names, by a path, a list or a pattern, and the sheets in each."""

import re
from codecs import BOM_UTF8
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal, NamedTuple

from mfabc_hpc.common.limits import MAX_FILE_BYTES, MAX_TABLE_FILES
from mfabc_hpc.common.wording import quoted
from mfabc_hpc.errors import InputError
from mfabc_hpc.findings import Finding
from mfabc_hpc.findings.tables import table_reading
from mfabc_hpc.readers.files import decode, find_file, read_bytes
from mfabc_hpc.readers.tables.notation import WrittenTime, are_serial_numbers, find_time
from mfabc_hpc.readers.tables.sheets import Sheet, split_text

_ZIP, _OLD_OFFICE = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_FCS = re.compile(rb"FCS\d\.\d {4}")
_TIME = "{time}"
_STAND_IN = 987654321  # for a time, unlike any other number in a name

# How files of kinds that are not read begin, with what to do about each.
_EXPORT = "export its table as CSV"
_IMAGE = "is an image; measure its cells, and save a table of them"
_OTHER_KINDS = {
    b"\x1f\x8b": "is compressed; unpack it with gunzip",
    b"BZh91AY": "is compressed; unpack it with bunzip2",
    b"\xfd7zXZ": "is compressed; unpack it with unxz",
    b"\x28\xb5\x2f\xfd": "is compressed; unpack it with unzstd",
    b"7z\xbc\xaf": "is a 7-Zip archive; unpack it",
    b"\x89HDF": f"is an HDF5 file, as h5ad and loom files are; {_EXPORT}",
    b"MATLAB 5.0 MAT": f"is a MATLAB file; {_EXPORT}, with writetable",
    b"MATLAB 7.3 MAT": f"is a MATLAB file; {_EXPORT}, with writetable",
    b"PAR1\x15": f"is a Parquet file; {_EXPORT}",
    b"ARROW1": f"is an Arrow or Feather file; {_EXPORT}",
    b"\x93NUMPY": f"is a numpy array; {_EXPORT}",
    **{b"\x80%c" % protocol: f"is a Python pickle; {_EXPORT}" for protocol in range(2, 6)},
    b"$FL2@": f"is an SPSS file; {_EXPORT}",
    b"<stata_dta>": f"is a Stata file; {_EXPORT}",
    b"%%MatrixMarket": f"is a sparse matrix; {_EXPORT}",
    b"SQLite format": f"is an SQLite database; {_EXPORT}",
    b"%PDF-": f"is a PDF document; {_EXPORT}",
    b"{\\rtf": "is an RTF document; save it as plain text",
    b"version https://git-lfs": "is only a pointer of Git LFS; fetch the file with git lfs pull",
    **dict.fromkeys((b"II*\0", b"MM\0*", b"II+\0", b"\x89PNG", b"\xff\xd8\xff"), _IMAGE),
}
_OTHER_TEXTS = {  # in lower case, and without spaces
    b"<?xml": f"is an XML document, as Prism's pzfx files are; {_EXPORT}",
    **dict.fromkeys((b"<!doctype", b"<html", b"<table"), f"is a web page; {_EXPORT}"),
    **dict.fromkeys((b'{"', b'[{"'), f"is a JSON file; {_EXPORT}"),
}
_OTHER_SUFFIXES = {  # of kinds that begin as archives or workbooks do, or with no mark
    **dict.fromkeys((".czi", ".lif", ".nd2", ".oib", ".oir", ".avi", ".mp4"), _IMAGE),
    ".tar": "is a tar archive; unpack it",
    **dict.fromkeys((".rds", ".rda", ".rdata"), f"is a file of R's; {_EXPORT}, with write.csv"),
    **dict.fromkeys((".doc", ".docx", ".odt"), f"is a word processor's document; {_EXPORT}"),
    ".npz": f"is an archive of numpy arrays; {_EXPORT}",
    ".numbers": f"is a document of Apple's Numbers; {_EXPORT}",
    ".prism": f"is a Prism project; {_EXPORT}",
    ".xlsb": "is a binary Excel workbook; save it as xlsx or CSV",
    ".zip": "is a zip archive; unpack it",
}


class GivenTime(NamedTuple):
    """The time of a whole file, and where it comes from.

    A time that is stated, by the key `data.time` or by `{time}` in a pattern, overrides a column.
    """

    time: WrittenTime
    origin: Literal["key", "pattern", "name", "steady state"]


def as_list(given: Any) -> list[Any]:
    return [] if given is None else given if isinstance(given, list) else [given]


def find_files(names: Sequence[str], folder: Path) -> dict[Path, GivenTime | None]:
    """Each file, with the time in its name, if any."""
    files: dict[Path, WrittenTime | None] = {}
    for name in names:
        files |= _matches(name, folder)
        if len(files) > MAX_TABLE_FILES:
            raise InputError(f"data.file: names more than the limit of {MAX_TABLE_FILES:,} files")
    # Files that are named twice, in two ways, count once.
    files = dict({path.resolve(): (path, time) for path, time in files.items()}.values())
    if len(files) > 1 and sum(path.stat().st_size for path in files) > MAX_FILE_BYTES:
        raise InputError(
            f"data.file: together, the files pass the limit of {MAX_FILE_BYTES >> 20} MiB"
        )
    named = {path: _time_in_name(path) for path, time in files.items() if time is None}
    if are_serial_numbers([*filter(None, named.values())]):
        named = {}
    found = {path: GivenTime(time, "name") for path, time in named.items() if time}
    return {
        path: GivenTime(time, "pattern") if time else found.get(path)
        for path, time in files.items()
    }


def _matches(name: str, folder: Path) -> dict[Path, WrittenTime | None]:
    try:
        return {find_file(name, folder, "data.file"): None}
    except InputError:
        if not any(mark in name for mark in ("*", "?", _TIME)):
            raise
    pattern = Path(name.replace("\\", "/")).expanduser().as_posix()
    wildcards = re.sub(r"\*+", "*", pattern.replace("[", "[[]").replace(_TIME, "*"))
    top = Path(Path(pattern).anchor) if Path(pattern).is_absolute() else folder
    found = sorted(each for each in top.glob(wildcards.lstrip("/")) if each.is_file())
    # Spreadsheets keep lock files such as ~$NAME beside open workbooks.
    found = [each for each in found if not each.name.startswith(("~$", "."))]
    if not found:
        raise InputError(
            f"data.file: no file matches {quoted(name)}; paths are relative to the run file"
        )
    return {
        each: _time_at(pattern.lstrip("/"), each.relative_to(top).as_posix())
        if _TIME in name
        else None
        for each in found
    }


def _time_at(pattern: str, name: str) -> WrittenTime:
    """The time that stands in the place of {time}."""
    wild = {"*": "[^/]*?", "?": "[^/]", _TIME: "([^/]*)"}
    pieces = re.split(r"(\*|\?|\{time\})", pattern)
    match = re.fullmatch("".join(wild.get(each, re.escape(each)) for each in pieces), name)
    time = find_time(match[1]) if match else None
    if time is None or time.rest:
        raise InputError(f"data.file: {quoted(name)} has no time where {quoted(pattern)} has one")
    # The pattern may have the unit, as in {time}min.
    part = next(part for part in Path(pattern).parts if _TIME in part)
    around = find_time(part.replace(_TIME, str(_STAND_IN)))
    if around and around.value == _STAND_IN and not time.unit:
        return time._replace(unit=around.unit)
    return time


def _time_in_name(path: Path) -> WrittenTime | None:
    return find_time(path.stem) or find_time(path.parent.name)


def read_sheets(
    path: Path, data: dict[str, Any], expected: list[str], findings: list[Finding]
) -> list[Sheet]:
    """Words that are `expected` settle a text's encoding, and the titles of FCS channels."""
    content = read_bytes(path, MAX_FILE_BYTES)
    if _FCS.match(content):
        from mfabc_hpc.readers.tables.fcs import read_fcs

        return [read_fcs(content, str(path), expected, findings)]
    _refuse_other_kinds(path, content)
    if content.startswith((_ZIP, _OLD_OFFICE)):
        from mfabc_hpc.readers.tables.workbook import read_workbook

        return read_workbook(content, str(path), as_list(data.get("sheet")), findings)
    if "sheet" in data:
        findings.append(table_reading(str(path), "no workbook"))
    text, code_page = decode(content, str(path), data.get("encoding"), expected)
    if code_page:
        findings.append(table_reading(str(path), "code page", code_page))
    return split_text(text, str(path))


def _refuse_other_kinds(path: Path, content: bytes) -> None:
    """Name a file of a kind that is not read, which would otherwise seem damaged."""
    if cause := _OTHER_SUFFIXES.get(path.suffix.lower()):
        raise InputError(f"{path}: {cause}")
    text = b"".join(content[:200].removeprefix(BOM_UTF8).lower().split())
    for head, kinds in (content, _OTHER_KINDS), (text, _OTHER_TEXTS):
        for start in filter(head.startswith, kinds):
            raise InputError(f"{path}: {kinds[start]}")
