"""The text files or workbooks that `data.file` names, or else `data.table`, as one `DataTable`."""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Iterator
from pathlib import Path
from typing import Any

from mfabc_hpc.common.garbage import without_garbage_collection
from mfabc_hpc.common.wording import listed, listed_names, quoted
from mfabc_hpc.errors import InputError
from mfabc_hpc.readers.tables.body import Body
from mfabc_hpc.readers.tables.columns import Stated, choose
from mfabc_hpc.readers.tables.files import as_list, find_files, read_sheets
from mfabc_hpc.readers.tables.frequencies import is_histogram, remark_on, with_frequency
from mfabc_hpc.readers.tables.header import Header
from mfabc_hpc.readers.tables.in_memory import sheet_of
from mfabc_hpc.readers.tables.joining import joined
from mfabc_hpc.readers.tables.layouts import Layouts
from mfabc_hpc.readers.tables.sheets import Sheet, check_size
from mfabc_hpc.readers.tables.table import DataTable, Remarks
from mfabc_hpc.readers.tables.times import WrittenTime
from mfabc_hpc.readers.tables.titles import (
    ROLES,
    Vocabulary,
    folded,
    is_condition,
    is_identifier,
    is_replicate,
    is_well,
)


# Rows are many small lists with no cycles, and each collection would scan all the cells.
@without_garbage_collection()
def read_files(
    data: dict[str, Any],
    folder: Path,
    observables: Iterable[str],
    remarks: Remarks,
    needed: Collection[str] = (),
) -> DataTable:
    """`needed` has the titles of columns that will select rows, besides those of `data.where`."""
    stated: Stated = {
        role: [title for title in as_list(titles) if title]
        for role, titles in data.get("columns", {}).items()
        if role in ROLES
    }
    own = Remarks([], [])
    layouts = Layouts(Vocabulary(observables), stated, own)
    expected = [*layouts.vocabulary.observables, *(t for each in stated.values() for t in each)]
    are_chosen = len(as_list(data.get("sheet"))) > 1
    headers = []
    for sheets, time in _sources(data, folder, expected, own.notes):
        headers += layouts.find_headers(sheets, time, are_chosen)
    selecting = {folded(title) for title in (*needed, *data.get("where", ()))}
    table = _read_as_histogram(headers, stated, selecting, own)
    table = table or _read(headers, stated, selecting, own)
    _remark_on_columns(table, headers, stated, selecting, own)
    for said, new in zip(remarks, own, strict=True):
        said += _once_each(new)
    return table


def _sources(
    data: dict[str, Any], folder: Path, expected: list[str], notes: list[str]
) -> Iterator[tuple[list[Sheet], WrittenTime | None]]:
    """Each file's sheets, with the time in its name."""
    if "table" in data:
        for key in sorted(data.keys() & {"file", "sheet", "encoding"}):
            raise InputError(f"data.{key}: cannot be given together with data.table")
        yield [sheet_of(data["table"])], None
    for path, time in find_files(as_list(data.get("file")), folder).items():
        yield read_sheets(path, data, expected, notes), time


def _once_each(remarks: list[str]) -> Iterator[str]:
    """Many files or sheets may call for the same remark, after their own places."""
    alike = defaultdict(list)
    for remark in remarks:
        alike[remark.rpartition(": ")[2]].append(remark)
    for first, *others in alike.values():
        yield f"{first} The same holds in {len(others):,} more places." if others else first


def _read_as_histogram(
    headers: list[Header], stated: Stated, selecting: set[str], remarks: Remarks
) -> DataTable | None:
    """Only its numbers can tell whether a column such as `count` holds frequencies."""
    trial = [each for header in headers if (each := with_frequency(header, stated))]
    if len(trial) < len(headers):
        return None
    own = Remarks([], [])
    try:
        table = _read(trial, stated, selecting, own)
    except InputError:
        return None  # the plain reading says what is wrong, if anything is
    if not is_histogram(table, selecting):
        return None
    remarks.notes.extend(own.notes)
    remarks.warnings.extend(own.warnings)
    remark_on(table, remarks)
    return table


def _read(
    headers: list[Header], stated: Stated, selecting: set[str], remarks: Remarks
) -> DataTable:
    def is_needed(title: str) -> bool:
        return folded(title) in selecting or is_condition(title) or is_identifier(title)

    tables, rows, size = [], 0, 0
    for header in headers:
        chosen = choose(header.columns, header.titles, stated, header.place)
        table = Body(header, chosen, is_needed).read(bool(stated.get("time")), remarks)
        tables.append(table)
        size += len(table.numbers) * (len(table.columns) + len(table.others))
        rows += len(table.numbers)
        check_size(table.source, rows, size)
    return tables[0] if len(tables) == 1 else joined(tables, headers)


def _remark_on_columns(
    table: DataTable,
    headers: list[Header],
    stated: Stated,
    needed: Collection[str],
    remarks: Remarks,
) -> None:
    renamed = [
        f"{quoted(column.title)} as {column.meaning.role}"
        for column in table.columns
        if folded(column.title) != column.meaning.role
    ]
    used = set(map(folded, needed))
    unused = [each.title for each in table.others if folded(each.title) not in used]
    unused += table.dropped
    timed = [
        f"{quoted(each.sheet.name or Path(each.sheet.file).name)} at "
        + (each.time if isinstance(each.time, str) else f"{each.time:g}")
        for each in headers
        if each.time is not None
    ]
    if timed:
        remarks.notes.append(f"{table.source}: the names give the times: {listed(timed, 20)}.")
    if renamed:
        remarks.notes.append(f"{table.source}: read {listed(list(dict.fromkeys(renamed)))}.")
    if unused:
        remarks.notes.append(f"{table.source}: these columns are not used: {listed_names(unused)}.")
    values = [column for column in table.columns if column.meaning.role == "value"]
    for header in headers:
        numbered = Counter(filter(is_replicate, header.titles))
        if twice := [title for title, count in numbered.items() if count > 1]:
            remarks.warnings.append(
                f"{header.place}: {quoted(twice[0])} stands twice, and both columns are pooled. "
                "If they are of different data sets, name those of one in data.columns.value."
            )
    wells = [each.title for each in values if is_well(each.title) and not each.meaning.observable]
    if wells and "value" not in stated and {title[0] for title in wells} != {"Y"}:
        remarks.warnings.append(
            f"{table.source}: all {len(wells)} wells ({listed(wells)}) are pooled as replicates, "
            "blanks and other treatments too. List those of one treatment in data.columns.value."
        )
