"""A table's conditions, and the moments of each observable under each."""

import math
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mfabc_hpc.common.wording import listed_names, quoted
from mfabc_hpc.data.experiment import CONDITION_TITLE
from mfabc_hpc.errors import InputError
from mfabc_hpc.readers.tables.files import as_list
from mfabc_hpc.readers.tables.from_file import read_files
from mfabc_hpc.readers.tables.moments import Moments
from mfabc_hpc.readers.tables.row_filters import written
from mfabc_hpc.readers.tables.selection import ParsedTable
from mfabc_hpc.readers.tables.table import Remarks, group_indices
from mfabc_hpc.readers.tables.titles import folded, is_condition

_MOST_CONDITIONS = 24  # A column with more labels is more likely a measurement.


class TimeCourse(NamedTuple):
    """One species under one condition, by rising time. What is missing is NaN."""

    condition: str
    species: str
    times: np.ndarray
    means: np.ndarray
    variances: np.ndarray
    n: np.ndarray


@dataclass(frozen=True)
class Survey:
    """With no `condition_title`, the one condition's name is empty."""

    parsed: ParsedTable
    condition_title: str | None
    rows_by_condition: dict[str, np.ndarray]
    series: list[TimeCourse]

    def of_condition(self, name: str) -> list[TimeCourse]:
        return [each for each in self.series if each.condition == name]


def survey_table(data: dict[str, Any], species_of: Mapping[str, str]) -> Survey:
    title, unheard = data.get("columns", {}).get(CONDITION_TITLE), Remarks([], [])
    table = read_files(data, Path(), species_of, unheard, [title] if title else [])
    parsed = ParsedTable(table, data, species_of, (), unheard)
    title = title or _condition_title(parsed, as_list(data.get("ignore")))
    groups = parsed.split([title], "--conditions") if title else {("",): parsed.rows}
    rows_of = {written(label): rows for (label,), rows in groups.items()}
    if title and "" in rows_of:
        place = table.place(rows_of[""].tolist())
        raise InputError(f"{place}: {quoted(title)} is empty; write the condition in every row")
    found, default_n = defaultdict(list), data.get("n", math.nan)
    for condition, rows in rows_of.items():
        for point in _moments(parsed, condition, rows):
            n = default_n if math.isnan(point.n) else point.n
            if not math.isnan(point.mean):
                key = condition, species_of[point.observable]
                found[key].append((point.time, point.mean, point.variance, n))
    series = [TimeCourse(*key, *np.array(sorted(points), float).T) for key, points in found.items()]
    for name in parsed.names:
        if not any((own.means > 0).any() for own in series if own.species == species_of[name]):
            raise InputError(
                f"{table.source}: has no mean above 0 for {quoted(name)}, to scale the priors to"
            )
    if absent := [name for name in species_of if name not in parsed.names]:
        raise InputError(f"--observe: {table.source} has nothing for {listed_names(absent)}")
    return Survey(parsed, title, rows_of, series)


def _moments(parsed: ParsedTable, condition: str, rows: np.ndarray) -> list[Moments]:
    try:
        return list(parsed.moments(rows, []))
    except InputError as error:
        if not condition:
            raise
        # A misspelt label makes a condition of very few rows.
        raise InputError(f"{error}\nThis is under the condition {quoted(condition)}.") from None


def _condition_title(parsed: ParsedTable, ignored: list[str]) -> str | None:
    def count(*columns: Any) -> int:
        return len(np.unique(group_indices(columns)[parsed.rows]))

    columns = [
        column
        for column in parsed.table.others
        if is_condition(column.title) and 1 < count(column) <= _MOST_CONDITIONS
        if not any(fnmatchcase(folded(column.title), folded(each)) for each in ignored)
    ]
    # One column may tell apart all that the others do, as a treatment's name does its doses.
    for column in columns:
        if count(column) == count(*columns):
            return column.title
    if columns:
        raise InputError(
            f"{parsed.table.source}: {listed_names(each.title for each in columns)} may each name "
            "the conditions; choose one with --conditions TITLE, and one value of each other with "
            "--set data.where.TITLE=VALUE"
        )
    return None
