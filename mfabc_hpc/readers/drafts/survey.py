"""A table's conditions, and the moments of each observable under each."""

import math
import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from fnmatch import fnmatchcase
from itertools import combinations, islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mfabc_hpc.common.wording import joined, listed_names, quoted
from mfabc_hpc.data.cells import Snapshot
from mfabc_hpc.data.experiment import CONDITION_TITLE
from mfabc_hpc.errors import InputError
from mfabc_hpc.readers.drafts.models import PROTEIN, RNA, CommonModel
from mfabc_hpc.readers.tables.files import as_list, find_files, read_sheets
from mfabc_hpc.readers.tables.header import MissingColumn
from mfabc_hpc.readers.tables.notation import find_time, is_numeric, written
from mfabc_hpc.readers.tables.reading import read_files
from mfabc_hpc.readers.tables.selection import rows_where
from mfabc_hpc.readers.tables.snapshots import Moments, ParsedTable
from mfabc_hpc.readers.tables.table import DataTable, group_indices
from mfabc_hpc.readers.tables.titles import (
    Meaning,
    Vocabulary,
    folded,
    is_condition,
    is_identifier,
    is_incidental,
    is_loosely_time,
    is_well,
    names_replicates,
    suggests_spread,
)

_MOST_CONDITIONS = 24  # A column with more labels is more likely a measurement.


_SEARCHED_ROWS, _MOST_NAMES, _MOST_WORDS = 60, 300, 8
_LOOKS = {
    RNA: re.compile(r"rna|transcript|spot|^m$", re.IGNORECASE),
    PROTEIN: re.compile(r"protein|[gycrb]fp|cherry|venus|^p$", re.IGNORECASE),
}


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

    snapshots: list[Snapshot]
    condition_title: str | None
    rows_by_condition: dict[str, np.ndarray]
    series: list[TimeCourse]

    def of_condition(self, name: str) -> list[TimeCourse]:
        return [each for each in self.series if each.condition == name]


def survey_table(data: dict[str, Any], species_of: Mapping[str, str]) -> Survey:
    title = data.get("columns", {}).get(CONDITION_TITLE)
    table = read_files(data, Path(), species_of, [], [title] if title else [])
    parsed = ParsedTable(table, data, species_of, (), [])
    title = title or _condition_title(parsed, as_list(data.get("ignore")))
    groups = parsed.split([title], "--conditions") if title else {("",): parsed.rows}
    rows_of = {written(label): rows for (label,), rows in groups.items()}
    if title and "" in rows_of:
        place = table.place(rows_of[""].tolist())
        raise InputError(f"{place}: {quoted(title)} is empty; write the condition in every row")
    found, default_n = defaultdict(list), data.get("n", math.nan)
    snapshots = []
    for condition, rows in rows_of.items():
        own_snapshots, points = _measurements(parsed, condition, rows)
        snapshots += own_snapshots
        for point in points:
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
    return Survey(snapshots, title, rows_of, series)


def _measurements(
    parsed: ParsedTable, condition: str, rows: np.ndarray
) -> tuple[list[Snapshot], list[Moments]]:
    try:
        return parsed.snapshots(rows, condition, [])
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


def choose_observables(
    model: CommonModel, data: dict[str, Any], stated: Sequence[str], guesses: list[str]
) -> dict[str, str]:
    """The species for each of the table's names. One that is `stated` is NAME or SPECIES=NAME."""
    given, names = {}, []
    for text in stated:
        prefix, _, name = text.partition("=")
        species = [each for each in model.observable if each.lower() == prefix.strip().lower()]
        if name and species:
            given[name.strip()] = species[0]
        else:
            names.append(text.strip())
    if stated:
        return _assign(model, names, given, guesses)
    names = names_in_table(data)
    if len(names) > len(model.observable):
        likely = [name for name in names if _likely_species(model, name)]
        if len(likely) != len(model.observable):
            raise _ambiguity(model, names)
        guesses.append(
            f"Of {listed_names(names)}, the fit takes {joined([*map(quoted, likely)])} (--observe)."
        )
        names = likely
    if not names and len(model.observable) > 1:
        guesses.append("The table measures the protein, and not the RNA (--observe RNA).")
    return _assign(model, names or model.observable[-1:], {}, guesses)


def _assign(
    model: CommonModel, names: Sequence[str], given: dict[str, str], guesses: list[str]
) -> dict[str, str]:
    found = given | {name: species for name in names if (species := _likely_species(model, name))}
    left = [name for name in names if name not in found]
    free = [species for species in model.observable if species not in found.values()]
    if len(left) > min(1, len(free)) or len(set(found.values())) < len(found):
        raise _ambiguity(model, [*given, *names])
    found |= dict(zip(left, free[-1:], strict=False))
    guesses += [
        f"{quoted(name)} counts the model's {found[name]}"
        + (" (--observe SPECIES=NAME)." if len(model.observable) > 1 else ".")
        for name in names
        if name.lower() != found[name].lower()
    ]
    return dict(sorted(found.items(), key=lambda item: model.observable.index(item[1])))


def _likely_species(model: CommonModel, name: str) -> str | None:
    fitting = [
        each
        for each in model.observable
        if name == each or (each in _LOOKS and _LOOKS[each].search(name))
    ]
    return fitting[0] if fitting else None


def _ambiguity(model: CommonModel, names: Sequence[str]) -> InputError:
    flags = " ".join(f"--observe {species}=NAME" for species in model.observable)
    return InputError(
        f"cannot tell which of {listed_names(names)} to fit as the model's "
        f"{joined(model.observable)}; say so with {flags}"
    )


def names_in_table(data: dict[str, Any]) -> list[str]:
    """Nothing for a table of one observable that has no name, such as `time,mean,variance,n`."""
    titles = list(islice(dict.fromkeys(_titles(data)), _MOST_NAMES))
    names = [name for name in dict.fromkeys(map(_name_in, titles)) if _may_be_measured(name)]
    likely = list(filter(_is_likely_measured, names))
    try:
        plain = _read(data, [])
    except InputError as refusal:
        return _needed_names(data, [likely, names], refusal)
    if likely and not plain.of_role("observable") and not plain.of_role("frequency"):
        with suppress(InputError):
            # In `time, spots, count`, the last is not the value but its frequency.
            if (named := _read(data, likely)).of_role("frequency") or _has_more(named, plain):
                return _measured(named, data)
    return _measured(plain, data)


def _needed_names(data: dict[str, Any], trials: list[list[str]], refusal: InputError) -> list[str]:
    """Those of the first trial that makes the table readable, and leaves out no plain mean."""
    for names in filter(None, trials):
        try:
            table = _read(data, names)
        except InputError as later:
            refusal = later if isinstance(refusal, MissingColumn) else refusal
            continue
        left_out = {Vocabulary([]).meaning(column.title) for column in table.others}
        if Meaning("mean") not in left_out and (found := _measured(table, data)):
            return found
    raise refusal


def _has_more(named: DataTable, plain: DataTable) -> bool:
    """Whether the names tell apart columns that would be pooled."""
    owners = {column.meaning.observable for column in named.of_role("value")} - {None}
    return len(owners) > 1 and len(plain.of_role("value")) > 1


def _read(data: dict[str, Any], names: Sequence[str]) -> DataTable:
    return read_files(data, Path(), names, [])


def _measured(table: DataTable, data: dict[str, Any]) -> list[str]:
    for column in table.of_role("observable"):
        every = np.arange(len(table.numbers))
        rows = rows_where(table, data.get("where", {}), every, [])
        labels, indices = column.labels
        names = (written(labels[index]).removeprefix("'") for index in np.unique(indices[rows]))
        return list(filter(None, names))
    owners = (
        column.meaning.observable
        for column in table.columns
        if any(map(is_numeric, filter(None, column.cells)))
    )
    return list(filter(None, dict.fromkeys(owners)))


def _titles(data: dict[str, Any]) -> Iterator[str]:
    """The texts of the first rows that hold no number, however the file may be split."""
    path = next(iter(find_files(as_list(data["file"]), Path())))
    for sheet in read_sheets(path, data, [], []):
        with suppress(InputError):
            for _, cells in islice(sheet.rows(), _SEARCHED_ROWS):
                if not any(map(is_numeric, cells)):
                    yield from (" ".join(cell.split()) for cell in cells if isinstance(cell, str))


def _name_in(title: str) -> str:
    """The fewest of its words that leave only a role and a unit, as in `Mean RNA per cell`."""
    if (time := find_time(title)) is not None:
        title = time.rest
    if Vocabulary([]).meaning(title):
        return ""
    words = list(islice(re.finditer(r"[^\W_]+", title), _MOST_WORDS))
    spans = [(word, word) for word in words] + list(combinations(words, 2))
    parts = sorted((title[first.start() : last.end()] for first, last in spans), key=len)
    return next((part for part in parts if Vocabulary([part]).meaning(title)), title)


def _is_likely_measured(name: str) -> bool:
    """In lower case, a gene such as lacZ is not taken for a position along z."""
    return not (is_incidental(name.lower()) or is_condition(name) or is_well(name))


def _may_be_measured(name: str) -> bool:
    others = is_identifier, is_loosely_time, names_replicates, suggests_spread
    return bool(name) and not any(is_other(name) for is_other in others)
