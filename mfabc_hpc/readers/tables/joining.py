"""The tables of several files or sheets, as one."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from itertools import accumulate, chain, repeat
from os.path import commonpath, relpath
from pathlib import Path

from mfabc_hpc.common.wording import listed_names
from mfabc_hpc.errors import InputError
from mfabc_hpc.readers.tables.header import Header
from mfabc_hpc.readers.tables.sheets import Cell
from mfabc_hpc.readers.tables.table import Column, DataTable
from mfabc_hpc.readers.tables.titles import UNUSED, Meaning, folded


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
