"""The table that a run file gives, in files, in a frame or in lists, as one `DataTable`."""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import accumulate, chain, repeat
from os.path import commonpath, relpath
from pathlib import Path
from typing import Any, NamedTuple

from mfabc_hpc.common.garbage import without_garbage_collection
from mfabc_hpc.common.wording import listed, listed_names, quoted
from mfabc_hpc.data.experiment import CONDITION_TITLE
from mfabc_hpc.errors import InputError
from mfabc_hpc.findings import Finding
from mfabc_hpc.findings.tables import in_more_places, layout_guessed, table_reading
from mfabc_hpc.model.formula_text import parse_formula
from mfabc_hpc.readers.python_values import SOURCE_KEYS
from mfabc_hpc.readers.tables.body import Body
from mfabc_hpc.readers.tables.files import GivenTime, as_list, find_files, read_sheets
from mfabc_hpc.readers.tables.header import Header, Stated, choose
from mfabc_hpc.readers.tables.histograms import is_histogram, warn_if_guessed, with_frequency
from mfabc_hpc.readers.tables.layouts import Layouts
from mfabc_hpc.readers.tables.notation import (
    Cell,
    WrittenTime,
    as_cell,
    find_time,
    is_missing,
    written,
)
from mfabc_hpc.readers.tables.reshaping import block_of, with_derived_columns, with_numbered_header
from mfabc_hpc.readers.tables.selection import is_ignored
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
    is_time_title,
    is_well,
    names_replicates,
    words_of,
)

FILE_KEYS = ("sheet", "block", "encoding", "derive")  # which say how to read a file

Labels = Mapping[str, tuple[str, list]]  # lists with no role, by their keys, each with its title


class _Source(NamedTuple):
    """One file or frame. `labels` are what the run file says of all its rows, by title."""

    sheets: list[Sheet]
    time: GivenTime | None
    labels: dict[str, Cell]


def read_table(
    data: dict[str, Any],
    folder: Path,
    observables: Iterable[str],
    findings: list[Finding],
    needed: Collection[str | int] = (),
    steady_time: float | None = None,
) -> DataTable:
    """The table of `[data]`, from its files, its frame or its lists.

    `needed` has the titles of columns that will select rows, besides those of `data.where`. A table
    that has no times gets `data.time`, or the time in its name, or else `steady_time`.
    """
    if any(key in data for key in SOURCE_KEYS):
        return _read_files(data, folder, observables, findings, needed, steady_time)
    lists = _lists_of_roles(data)
    if not lists:
        raise InputError("data.file: is missing; name a table, or give time, mean and variance")
    for key in (key for key in ("columns", *FILE_KEYS) if key in data):
        raise InputError(f"data.{key}: applies only together with data.file")
    for name in (
        name for name, given in data.get("conditions", {}).items() if isinstance(given, str)
    ):
        raise InputError(f"data.conditions.{name}: with no data.file, give a list of numbers")
    if "time" not in lists and (time := data.get("time", steady_time)) is not None:
        lengths = [len(each) for each in lists.values() if isinstance(each, list)]
        lists["time"] = [time] * max(lengths, default=0)
    return replace(_from_lists(lists, _lists_of_labels(data)), decimal=data.get("decimal"))


# Rows are many small lists with no cycles, and each collection would scan all the cells.
@without_garbage_collection()
def _read_files(
    data: dict[str, Any],
    folder: Path,
    observables: Iterable[str],
    findings: list[Finding],
    needed: Collection[str | int],
    steady_time: float | None,
) -> DataTable:
    """The files that `data.file` names, or the frame in `data.table`, as one table."""
    stated: Stated = {
        role: [title for title in as_list(titles) if title]
        for role, titles in data.get("columns", {}).items()
        if role in ROLES
    }
    formulas = {
        name: parse_formula(text, f"data.derive.{name}")
        for name, text in data.get("derive", {}).items()
    }
    symbols = {symbol for formula in formulas.values() for symbol in formula.symbols}
    own: list[Finding] = []
    layouts = Layouts(Vocabulary(observables, formulas), stated, own)
    named = [*chain(*stated.values()), *needed, *data.get("where", ()), *symbols]
    expected = [*layouts.vocabulary.observables, *(each for each in named if isinstance(each, str))]
    positions = [each for each in named if isinstance(each, int)]
    are_chosen = len(as_list(data.get("sheet"))) > 1
    parts: list[tuple[Header, _Source]] = []
    for source in _sources(data, folder, expected, own):
        sheets, time = source.sheets, source.time
        if "block" in data:
            sheets = block_of(sheets, data["block"], own)
        if positions:
            sheets = with_numbered_header(sheets, positions, own)
        if formulas:
            sheets = with_derived_columns(sheets, formulas, data.get("decimal"), own)
        if time is None and steady_time is not None:
            time = GivenTime(WrittenTime(steady_time), "steady state")
        parts += ((header, source) for header in layouts.find_headers(sheets, time, are_chosen))
    selecting = {folded(str(title)) for title in (*needed, *data.get("where", ()))}
    reader = _Reader(data, stated, selecting, set(map(words_of, symbols)))
    table = reader.as_histogram(parts, own) or reader.as_stated(parts, own)
    own += _of_times(table, parts, stated)
    own += _of_columns(table, [header for header, _ in parts], stated, selecting)
    findings += _once_each(own)
    return table


def _lists_of_roles(data: Mapping[str, Any]) -> dict[str, Any]:
    return {role: data[role] for role in ROLES if isinstance(data.get(role), list | str)}


def _lists_of_labels(data: Mapping[str, Any]) -> Labels:
    labels = {key: (key, data[key]) for key in (CONDITION_TITLE, "replicate") if key in data}
    settings = data.get("conditions", {}).items()
    return labels | {f"conditions.{k}": (k, v) for k, v in settings if isinstance(v, list)}


def _sources(
    data: dict[str, Any], folder: Path, expected: list[str], findings: list[Finding]
) -> Iterator[_Source]:
    """Beside a list of files, a list of times or labels has an item for each file."""
    source, labels = "table" if "table" in data else "file", _lists_of_labels(data)
    lists = _lists_of_roles(data) | {key: items for key, (_, items) in labels.items()}
    for key in lists:
        if not isinstance(data.get("file"), list) or (key in ROLES and key != "time"):
            home = key if key.startswith("conditions.") else f"columns.{key}"
            raise InputError(
                f"data.{key}: cannot be given together with data.{source}; "
                f"a column of the {source} is named in data.{home}"
            )
    if "time" in data and data.get("columns", {}).get("time"):
        raise InputError("data.time: cannot be given together with data.columns.time")
    if source == "table":
        for key in sorted(data.keys() & {"file", "sheet", "encoding"}):
            raise InputError(f"data.{key}: cannot be given together with data.table")
        yield _Source([sheet_of(data["table"])], _stated_time(data.get("time")), {})
    names = as_list(data.get("file"))
    files = find_files(names, folder)
    for key, items in lists.items():
        if not len(items) == len(names) == len(files):
            raise InputError(
                f"data.{key}: needs an item for each file, and data.file must list each once, "
                f"with no pattern; there are {len(items)} items for {len(files)} files"
            )
    for index, (path, time) in enumerate(files.items()):
        stated = _stated_time(data["time"][index] if "time" in lists else data.get("time"))
        if stated and time and time.origin == "pattern":
            raise InputError("data.time: cannot be given together with {time} in data.file")
        own = {title: as_cell(items[index]) for title, items in labels.values()}
        yield _Source(read_sheets(path, data, expected, findings), stated or time, own)


def _stated_time(given: object) -> GivenTime | None:
    if given is None:
        return None
    cell = as_cell(given)
    time = find_time(cell) if isinstance(cell, str) else WrittenTime(cell)
    if time is None or time.rest or is_missing(cell):
        raise InputError(f"data.time: {quoted(given)} is not a time")
    return GivenTime(time, "key")


class _Reader(NamedTuple):
    """Reads the rows below each header. `selecting` has the folded titles of the columns that
    select rows, and `sources` has the words in the titles of those that others are derived from.
    """

    data: dict[str, Any]
    stated: Stated
    selecting: set[str]
    sources: set[tuple[str, ...]]

    def as_histogram(
        self, parts: Sequence[tuple[Header, _Source]], findings: list[Finding]
    ) -> DataTable | None:
        """Only its numbers can tell whether a column such as `count` holds frequencies."""
        trial = [
            (new, source) for old, source in parts if (new := with_frequency(old, self.stated))
        ]
        if len(trial) < len(parts) or self.sources:
            return None
        own: list[Finding] = []
        try:
            table = self.as_stated(trial, own)
        except InputError:
            return None  # the plain reading says what is wrong, if anything is
        if not is_histogram(table, self.selecting):
            return None
        findings += own
        warn_if_guessed(table, findings)
        return table

    def as_stated(
        self, parts: Sequence[tuple[Header, _Source]], findings: list[Finding]
    ) -> DataTable:
        tables, rows, size = [], 0, 0
        for header, source in parts:
            chosen = choose(header.columns, header.titles, self.stated, header.place)
            body = Body(header, chosen, self._is_needed)
            table = body.read(bool(self.stated.get("time")), findings)
            findings += self._of_own_times(table, header)
            tables.append(_with_labels(table, source.labels))
            size += len(table.numbers) * (len(table.columns) + len(table.others))
            rows += len(table.numbers)
            check_size(table.source, rows, size)
        table = tables[0] if len(tables) == 1 else _joined(tables, [h.sheet for h, _ in parts])
        titles = [*(column.title for column in table.others), *table.dropped]
        sources = [title for title in titles if words_of(title) in self.sources]
        return replace(table, sources=sources, decimal=self.data.get("decimal"))

    def _is_needed(self, title: str) -> bool:
        is_label = is_condition(title) or is_identifier(title) or is_time_title(title)
        return is_label or folded(title) in self.selecting

    def _of_own_times(self, table: DataTable, header: Header) -> Iterator[Finding]:
        """A time that is stated for a whole file overrides its column, which may be a mistake."""
        if "time" in self.stated:
            return
        columns = table.of_role("time")
        if header.time_origin in ("key", "pattern"):
            columns = [each for each in table.others if is_time_title(each.title)]
        elif "time" not in self.data:
            return
        for column in columns:
            title = column.title
            if len(column.labels[0]) == 1 or is_ignored(title, self.data):
                continue
            if "time" in self.data:
                raise InputError(
                    f"data.time: {table.source} has several times of its own, in {quoted(title)}; "
                    'remove data.time, or set data.columns.time = "" if they are not meant'
                )
            yield layout_guessed(table.source, "own times", quoted(title))


def _with_labels(table: DataTable, labels: Mapping[str, Cell]) -> DataTable:
    rows = len(table.numbers)
    added = [Column(Meaning(UNUSED), title, [label] * rows) for title, label in labels.items()]
    return replace(table, others=[*table.others, *added])


def _of_times(
    table: DataTable, parts: Sequence[tuple[Header, _Source]], stated: Stated
) -> Iterator[Finding]:
    """Say where the times came from, if not from the table or from `data.time`."""
    named = []
    for header, _ in parts:
        if header.time is not None and header.time_origin == "steady state":
            yield table_reading(header.sheet.source, "steady time", written(header.time))
        elif header.time is not None and header.time_origin != "key":
            name = header.sheet.name or Path(header.sheet.file).name
            named.append(f"{quoted(name)} at {written(header.time)}")
    if named:
        yield table_reading(table.source, "named times", listed(named, 20))
    of_files = {source.time.time.cell for _, source in parts if source.time}
    column = table.of_role("time")[0]
    if len(of_files) > 1 and "time" not in stated and len(column.labels[0]) == 1:
        yield layout_guessed(table.source, "one time", quoted(column.title))


def _of_columns(
    table: DataTable, headers: Sequence[Header], stated: Stated, selecting: Collection[str]
) -> Iterator[Finding]:
    """Say how the titles were understood, and which columns are pooled or not used."""
    renamed = dict.fromkeys(
        f"{quoted(column.title)} as {column.meaning.role}"
        for column in table.columns
        if folded(column.title) != column.meaning.role
    )
    if renamed:
        yield table_reading(table.source, "roles", listed(list(renamed)))
    unused = [
        title
        for title, position in (
            *((column.title, column.position) for column in table.others),
            *((title, 0) for title in table.dropped),
        )
        if folded(title) not in selecting and str(position) not in selecting
        if title not in table.sources and not names_replicates(title)
    ]
    if unused:
        yield table_reading(table.source, "unused columns", listed_names(unused))
    for header in headers:
        numbered = Counter(filter(is_replicate, header.titles))
        if twice := [title for title, count in numbered.items() if count > 1]:
            yield layout_guessed(header.place, "title twice", quoted(twice[0]))
    titles = (each.title for each in table.of_role("value") if not each.meaning.observable)
    wells = list(dict.fromkeys(title.partition(",")[0] for title in titles if is_well(title)))
    if len(wells) > 1 and "value" not in stated and {well[0] for well in wells} != {"Y"}:
        yield layout_guessed(table.source, "wells", len(wells), listed(wells))


def _once_each(findings: list[Finding]) -> Iterator[Finding]:
    """Many files or sheets may have the same finding, each with its own place as the subject."""
    alike = defaultdict(list)
    for finding in findings:
        alike[finding.message.removeprefix(finding.subject)].append(finding)
    for first, *others in alike.values():
        yield in_more_places(first, len(others)) if others else first


def _joined(tables: list[DataTable], sheets: list[Sheet]) -> DataTable:
    """One below the other, with a column `file` or `sheet` that tells them apart."""
    first, lengths = tables[0], [len(table.numbers) for table in tables]
    for table in tables:
        if _kinds(table) != _kinds(first):
            own, usual = (listed_names(c.title for c in each.columns) for each in (table, first))
            raise InputError(
                f"{table.source}: has the columns {own}, but {first.source} has {usual}; "
                "give all the same titles and units"
            )
    files = [sheet.file for sheet in sheets]
    is_one_file = len(set(files)) == 1
    top = commonpath([Path(file).resolve().parent for file in files])
    names = {
        "file": [relpath(Path(file).resolve(), top) for file in files],
        "sheet": [sheet.name or "" for sheet in sheets],
    }
    origins = [
        Column(Meaning(UNUSED), title, [*chain.from_iterable(map(repeat, each, lengths))])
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


def _from_lists(arrays: dict[str, Any], labels: Labels) -> DataTable:
    """`arrays` has a list for each role. An item of `value` may list all the cells at its time."""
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
