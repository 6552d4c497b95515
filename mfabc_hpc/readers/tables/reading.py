"""The text files or workbooks that `data.file` names, or else `data.table`, as one `DataTable`."""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import accumulate, chain, repeat
from os.path import commonpath, relpath
from pathlib import Path
from typing import Any

from mfabc_hpc.common.garbage import without_garbage_collection
from mfabc_hpc.common.wording import listed, listed_names, quoted
from mfabc_hpc.data.experiment import CONDITION_TITLE
from mfabc_hpc.errors import InputError
from mfabc_hpc.findings import Finding
from mfabc_hpc.findings.tables import (
    in_more_places,
    layout_guessed,
    table_reading,
)
from mfabc_hpc.readers.python_values import SOURCE_KEYS
from mfabc_hpc.readers.tables.body import Body
from mfabc_hpc.readers.tables.files import as_list, find_files, read_sheets
from mfabc_hpc.readers.tables.header import Header, Stated, choose
from mfabc_hpc.readers.tables.histograms import is_histogram, warn_if_guessed, with_frequency
from mfabc_hpc.readers.tables.layouts import Layouts
from mfabc_hpc.readers.tables.notation import Cell, WrittenTime, as_cell, is_missing
from mfabc_hpc.readers.tables.sheets import Sheet, check_size, sheet_of
from mfabc_hpc.readers.tables.table import Column, DataTable
from mfabc_hpc.readers.tables.titles import (
    ROLES,
    SPREADS,
    UNUSED,
    Meaning,
    Vocabulary,
    folded,
    is_condition,
    is_identifier,
    is_replicate,
    is_well,
)

FILE_KEYS = ("sheet", "block", "encoding", "derive")  # which say how to read a file


def joined(tables: list[DataTable], headers: list[Header]) -> DataTable:
    """One below the other, with a column `file` or `sheet` that tells them apart."""
    first, lengths = tables[0], [len(table.numbers) for table in tables]
    for table in tables:
        if _kinds(table) != _kinds(first):
            own, usual = (listed_names(c.title for c in each.columns) for each in (table, first))
            raise InputError(
                f"{table.source}: has the columns {own}, but {first.source} has {usual}; "
                "give all the same titles and units"
            )
    files = [header.sheet.file for header in headers]
    is_one_file = len(set(files)) == 1
    top = commonpath([Path(file).resolve().parent for file in files])
    names = {
        "file": [relpath(Path(file).resolve(), top) for file in files],
        "sheet": [header.sheet.name or "" for header in headers],
    }
    origins = [
        Column(
            Meaning(UNUSED),
            title,
            [*chain.from_iterable(map(repeat, each, lengths))],
        )
        for title, each in names.items()
        if len(set(each)) > 1
    ]
    dropped = list(dict.fromkeys(title for table in tables for title in table.dropped))
    others = _stacked([table.others for table in tables], lengths)
    return replace(
        first,
        source=files[0] if is_one_file else f"{files[0]} and {len(set(files)) - 1:,} more",
        numbers=[number for table in tables for number in table.numbers],
        columns=_stacked([table.columns for table in tables], lengths),
        separator=";" if any(table.separator == ";" for table in tables) else first.separator,
        others=[column for column in others if column.title not in dropped],
        dropped=dropped,
        origins=origins,
        tracks=_joined_tracks(tables),
        parts=list(zip(accumulate([0, *lengths]), (each.source for each in tables), strict=False)),
    )


def _joined_tracks(tables: list[DataTable]) -> list[int]:
    """Each table has cells of its own."""
    if not all(table.tracks for table in tables):
        return []
    return [track * len(tables) + i for i, table in enumerate(tables) for track in table.tracks]


def _kinds(table: DataTable) -> set[tuple[object, ...]]:
    """What tables must share to be joined. The number of their replicates may differ."""
    return {(column.meaning, column.is_percent, column.time_unit) for column in table.columns}


def _stacked(parts: Sequence[Sequence[Column]], lengths: list[int]) -> list[Column]:
    """A column that a part lacks is empty there."""
    stacked: dict[tuple[object, int], Column] = {}
    above = 0
    for columns, length in zip(parts, lengths, strict=True):
        seen: Counter[object] = Counter()
        for column in columns:
            kind = folded(column.title) if column.meaning.role == UNUSED else column.meaning
            seen[kind] += 1
            if (kind, seen[kind]) not in stacked:
                empty: list[Cell] = [""] * above
                stacked[kind, seen[kind]] = replace(column, cells=empty)
            stacked[kind, seen[kind]].cells.extend(column.cells)
        above += length
        for column in stacked.values():
            column.cells.extend([""] * (above - len(column.cells)))
    return list(stacked.values())


def read_table(
    data: dict[str, Any],
    folder: Path,
    observables: Iterable[str],
    findings: list[Finding],
    needed: Collection[str | int] = (),
    steady_time: float | None = None,
) -> DataTable:
    """The table of `[data]`: from its files, its frame or its lists. See `read_files`."""
    lists = {role: data[role] for role in ROLES if isinstance(data.get(role), list | str)}
    labels = {key: (key, data[key]) for key in (CONDITION_TITLE, "replicate") if key in data}
    source = next((key for key in SOURCE_KEYS if key in data), None)
    for name, given in data.get("conditions", {}).items():
        if isinstance(given, list):
            labels[f"conditions.{name}"] = name, given
        elif lists and not source:
            raise InputError(f"data.conditions.{name}: with no data.file, give a list of numbers")
    if source:
        for key in lists | labels:
            home = key if key.startswith("conditions.") else f"columns.{key}"
            raise InputError(
                f"data.{key}: cannot be given together with data.{source}; "
                f"a column of the {source} is named in data.{home}"
            )
        return read_files(data, folder, observables, findings, needed)
    if not lists:
        raise InputError("data.file: is missing; name a table, or give time, mean and variance")
    for key in (key for key in ("columns", *FILE_KEYS) if key in data):
        raise InputError(f"data.{key}: applies only together with data.file")
    return replace(read_arrays(lists, labels), decimal=data.get("decimal"))


# Rows are many small lists with no cycles, and each collection would scan all the cells.
@without_garbage_collection()
def read_files(
    data: dict[str, Any],
    folder: Path,
    observables: Iterable[str],
    findings: list[Finding],
    needed: Collection[str | int] = (),
) -> DataTable:
    """`needed` has the titles of columns that will select rows, besides those of `data.where`."""
    stated: Stated = {
        role: [title for title in as_list(titles) if title]
        for role, titles in data.get("columns", {}).items()
        if role in ROLES
    }
    own: list[Finding] = []
    layouts = Layouts(Vocabulary(observables), stated, own)
    expected = [*layouts.vocabulary.observables, *(t for each in stated.values() for t in each)]
    are_chosen = len(as_list(data.get("sheet"))) > 1
    headers = []
    for sheets, time in _sources(data, folder, expected, own):
        headers += layouts.find_headers(sheets, time, are_chosen)
    selecting = {folded(str(title)) for title in (*needed, *data.get("where", ()))}
    table = _read_as_histogram(headers, stated, selecting, own)
    table = table or _read(headers, stated, selecting, own)
    _remark_on_columns(table, headers, stated, selecting, own)
    findings += _once_each(own)
    return replace(table, decimal=data.get("decimal"))


def _sources(
    data: dict[str, Any], folder: Path, expected: list[str], findings: list[Finding]
) -> Iterator[tuple[list[Sheet], WrittenTime | None]]:
    """Each file's sheets, with the time in its name."""
    if "table" in data:
        for key in sorted(data.keys() & {"file", "sheet", "encoding"}):
            raise InputError(f"data.{key}: cannot be given together with data.table")
        yield [sheet_of(data["table"])], None
    for path, time in find_files(as_list(data.get("file")), folder).items():
        yield read_sheets(path, data, expected, findings), time


def _once_each(findings: list[Finding]) -> Iterator[Finding]:
    """Many files or sheets may have the same finding, each with its own place as the subject."""
    alike = defaultdict(list)
    for finding in findings:
        alike[finding.message.removeprefix(finding.subject)].append(finding)
    for first, *others in alike.values():
        yield in_more_places(first, len(others)) if others else first


def _read_as_histogram(
    headers: list[Header], stated: Stated, selecting: set[str], findings: list[Finding]
) -> DataTable | None:
    """Only its numbers can tell whether a column such as `count` holds frequencies."""
    trial = [each for header in headers if (each := with_frequency(header, stated))]
    if len(trial) < len(headers):
        return None
    own: list[Finding] = []
    try:
        table = _read(trial, stated, selecting, own)
    except InputError:
        return None  # the plain reading says what is wrong, if anything is
    if not is_histogram(table, selecting):
        return None
    findings += own
    warn_if_guessed(table, findings)
    return table


def _read(
    headers: list[Header], stated: Stated, selecting: set[str], findings: list[Finding]
) -> DataTable:
    def is_needed(title: str) -> bool:
        return folded(title) in selecting or is_condition(title) or is_identifier(title)

    tables, rows, size = [], 0, 0
    for header in headers:
        chosen = choose(header.columns, header.titles, stated, header.place)
        table = Body(header, chosen, is_needed).read(bool(stated.get("time")), findings)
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
    findings: list[Finding],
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
        findings.append(table_reading(table.source, "named times", listed(timed, 20)))
    if renamed:
        findings.append(table_reading(table.source, "roles", listed(list(dict.fromkeys(renamed)))))
    if unused:
        findings.append(table_reading(table.source, "unused columns", listed_names(unused)))
    values = [column for column in table.columns if column.meaning.role == "value"]
    for header in headers:
        numbered = Counter(filter(is_replicate, header.titles))
        if twice := [title for title, count in numbered.items() if count > 1]:
            findings.append(layout_guessed(header.place, "title twice", quoted(twice[0])))
    wells = [each.title for each in values if is_well(each.title) and not each.meaning.observable]
    if wells and "value" not in stated and {title[0] for title in wells} != {"Y"}:
        findings.append(layout_guessed(table.source, "wells", len(wells), listed(wells)))


def read_arrays(arrays: dict[str, Any], labels: Mapping[str, tuple[str, list]]) -> DataTable:
    """`arrays` has a list for each role. An item of `value` may list all the cells at its time.

    `labels` are the other columns by their keys, each with a title and a list.
    """
    _check_roles(arrays)
    arrays = arrays | {key: array for key, (_, array) in labels.items()}
    length = len(arrays["time"])
    if isinstance(arrays.get("observable"), str):
        arrays = arrays | {"observable": [arrays["observable"]] * length}
    for role, array in arrays.items():
        if len(array) != length:
            raise InputError(f"data.{role}: has {len(array)} items, but data.time has {length}")
    indices, tracks = list(range(length)), []
    if "value" in arrays:
        groups = [item if isinstance(item, list) else [item] for item in arrays["value"]]
        indices = [index for index, group in enumerate(groups) for _ in group]
        arrays = {role: [array[index] for index in indices] for role, array in arrays.items()}
        if len(set(map(len, groups))) == 1 and len(groups[0]) > 1:
            tracks = list(range(len(groups[0]))) * length
        arrays["value"] = [item for group in groups for item in group]
    check_size("data", len(indices), len(indices) * len(arrays))
    if not indices:
        raise InputError("data: the lists are empty")
    columns = {
        role: Column(Meaning(role), role, [as_cell(item) for item in array])
        for role, array in arrays.items()
    }
    others = [
        Column(Meaning(UNUSED), title, columns.pop(key).cells) for key, (title, _) in labels.items()
    ]
    table = DataTable(
        "data", indices, list(columns.values()), row_name="index", others=others, tracks=tracks
    )
    for row, time in enumerate(columns["time"].cells):
        if is_missing(time):
            raise InputError(f"{table.place([row])}: the time is missing")
    return table


def _check_roles(arrays: dict[str, Any]) -> None:
    spreads = [role for role in SPREADS if role in arrays]
    if "time" not in arrays:
        raise InputError("data.time: is missing; give a time for each measurement")
    if len(spreads) > 1:
        raise InputError(f"data: give either {spreads[0]} or {spreads[1]}, not both")
    if "value" in arrays:
        for role in ("mean", *spreads, "n"):
            if role in arrays:
                raise InputError(f"data.{role}: cannot be given with data.value, which fixes it")
    elif "frequency" in arrays:
        raise InputError("data.frequency: needs data.value, whose items it counts")
    elif "mean" not in arrays and not spreads:
        raise InputError("data: give mean and variance, or each cell's value")
