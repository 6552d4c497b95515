"""The files that `data.file` names, by a path, a list or a pattern, and the sheets in each."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from mfabc_hpc.common.limits import MAX_FILE_BYTES, MAX_TABLE_FILES
from mfabc_hpc.common.wording import quoted
from mfabc_hpc.errors import InputError
from mfabc_hpc.findings import Finding
from mfabc_hpc.findings.tables import (
    table_reading,
)
from mfabc_hpc.readers.files import decode, find_file, read_bytes
from mfabc_hpc.readers.tables.notation import WrittenTime, are_serial_numbers, find_time
from mfabc_hpc.readers.tables.sheets import Sheet, split_text

_ZIP, _OLD_OFFICE, _GZIP = b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b"
_TIME = "{time}"


def as_list(given: Any) -> list[Any]:
    return [] if given is None else given if isinstance(given, list) else [given]


def find_files(names: Sequence[str], folder: Path) -> dict[Path, WrittenTime | None]:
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
    return files if are_serial_numbers([*filter(None, named.values())]) else files | named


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
    return time


def _time_in_name(path: Path) -> WrittenTime | None:
    return find_time(path.stem) or find_time(path.parent.name)


def read_sheets(
    path: Path, data: dict[str, Any], expected: list[str], findings: list[Finding]
) -> list[Sheet]:
    """Words that are `expected` in a text settle its encoding."""
    content = read_bytes(path, MAX_FILE_BYTES)
    if content.startswith((_ZIP, _OLD_OFFICE)):
        from mfabc_hpc.readers.tables.workbook import read_workbook

        return read_workbook(content, str(path), as_list(data.get("sheet")), findings)
    if content.startswith(_GZIP):
        raise InputError(f"{path}: is compressed; unpack it with gunzip")
    if "sheet" in data:
        findings.append(table_reading(str(path), "no workbook"))
    text, code_page = decode(content, str(path), data.get("encoding"), expected)
    if code_page:
        findings.append(table_reading(str(path), "code page", code_page))
    return split_text(text, str(path))
