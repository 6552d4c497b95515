"""What a table holds: its observables, its conditions, and the course of their moments."""

import math
import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import combinations, islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mfabc_hpc.common.wording import joined, listed_names, quoted
from mfabc_hpc.data.cells import Snapshot
from mfabc_hpc.data.experiment import CONDITION_TITLE
from mfabc_hpc.errors import InputError
from mfabc_hpc.model.formula_text import parse_formula
from mfabc_hpc.readers.drafts.models import PROTEIN, RNA, CommonModel
from mfabc_hpc.readers.tables.conditions import label_groups
from mfabc_hpc.readers.tables.files import as_list, find_files, read_sheets
from mfabc_hpc.readers.tables.header import MissingColumn
from mfabc_hpc.readers.tables.notation import find_time, is_numeric, written
from mfabc_hpc.readers.tables.reading import read_table
from mfabc_hpc.readers.tables.selection import is_ignored, rows_where
from mfabc_hpc.readers.tables.snapshots import ParsedTable
from mfabc_hpc.readers.tables.table import Column, DataTable, group_indices
from mfabc_hpc.readers.tables.titles import (
    Meaning,
    Vocabulary,
    is_condition,
    is_identifier,
    is_incidental,
    is_loosely_time,
    is_well,
    names_replicates,
    other_axis,
    suggests_spread,
)

# A column with more labels than these is more likely a measurement.
_MOST_CONDITIONS, _MOST_TIMES = 24, 100


# These bound the search for names: the rows that may be titles, the titles, and the words of one.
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
    """What a table holds.

    Attributes:
        data: The keys of `[data]` that read it, with `observe` giving the species of each name.
        condition_titles: The columns that name its conditions.
        conditions: Their names. With no such column there is one, whose name is empty.
    """

    data: dict[str, Any]
    condition_titles: list[str | int]
    conditions: list[str]
    snapshots: list[Snapshot]
    series: list[TimeCourse]

    def of_condition(self, name: str) -> list[TimeCourse]:
        return [each for each in self.series if each.condition == name]


def survey_table(
    model: CommonModel,
    data: dict[str, Any],
    observe: Sequence[str],
    is_steady: bool,
    guesses: list[str],
) -> Survey:
    """Read a table for this model, and add to `guesses` what was taken for what.

    `observe` has the user's NAME or SPECIES=NAME for what is fitted. A table with no times is one
    snapshot, if the user says that it `is_steady` or no other column could hold its times.
    """
    own: list[str] = []
    try:
        survey, _ = _survey(model, data, observe, own)
    except MissingColumn as refusal:
        if not (refusal.lacks_times and model.has_steady_state):
            raise
        own = ["The table has no times, so it is one snapshot, at time 0 (--set data.time=TIME)."]
        try:
            survey, suspects = _survey(model, data | {"time": 0.0}, observe, own)
        except InputError as later:
            raise InputError(f"{refusal}\nIf it is one snapshot: {later}") from None
        if suspects and not is_steady:
            raise InputError(
                f"{refusal}\nIf it is one snapshot, and {listed_names(suspects)} does not give "
                "times, say so with --start steady."
            ) from None
    guesses += own
    return survey


def _may_hold_times(column: Column, rows_of: Mapping[str, np.ndarray]) -> bool:
    """Whether a column sorts the rows of a condition into a few groups, as times would."""
    if is_identifier(column.title):
        return False
    sizes = (np.unique(column.labels[1][rows], return_counts=True)[1] for rows in rows_of.values())
    return any(1 < len(own) <= _MOST_TIMES and own.min() > 1 for own in sizes)


def _survey(
    model: CommonModel, data: dict[str, Any], observe: Sequence[str], guesses: list[str]
) -> tuple[Survey, list[str]]:
    """The survey, and the titles of the unused columns that may hold times."""
    species_of = _choose_observables(model, data, observe, guesses)
    data, columns = data | {"observe": species_of}, dict(data.get("columns", {}))
    titles = as_list(columns.get(CONDITION_TITLE))
    needed = [*titles, *filter(None, [columns.get("replicate")])]
    table = read_table(data, Path(), species_of, [], needed)
    if observe and _has_coordinate(list(species_of), [each.title for each in table.others]):
        columns["value"] = list(species_of)  # the user has said that it is none
    parsed = ParsedTable(table, data | {"columns": columns}, species_of, (), [])
    titles = titles or _condition_titles(parsed, data)
    if titles and titles != [CONDITION_TITLE]:
        columns[CONDITION_TITLE] = titles if len(titles) > 1 else titles[0]
    if columns:
        data["columns"] = columns
    rows_of = label_groups(parsed, titles, "--conditions") if titles else {"": parsed.rows}
    snapshots, series = _time_courses(parsed, rows_of, species_of, data.get("n", math.nan))
    if parsed.replicates:
        guesses.append(
            f"The column {quoted(parsed.replicates.title)} names replicates of one experiment "
            "(--set data.columns.replicate=TITLE)."
        )
    suspects = [c.title for c in (*table.others, *table.origins) if _may_hold_times(c, rows_of)]
    return Survey(data, titles, list(rows_of), snapshots, series), suspects


def _time_courses(
    parsed: ParsedTable,
    rows_of: Mapping[str, np.ndarray],
    species_of: Mapping[str, str],
    default_n: float,
) -> tuple[list[Snapshot], list[TimeCourse]]:
    """The snapshots of all conditions, and the course of each species under each."""
    table, snapshots, found = parsed.table, [], defaultdict(list)
    for condition, rows in rows_of.items():
        try:
            own_snapshots, points = parsed.snapshots(rows, condition, [])
        except InputError as error:  # a misspelt label makes a condition of very few rows
            under = f"\nThis is under the condition {quoted(condition)}." if condition else ""
            raise InputError(f"{error}{under}") from None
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
    return snapshots, series


def _condition_titles(parsed: ParsedTable, data: dict[str, Any]) -> list[str | int]:
    """The column whose title says that it names the conditions, if there is just one."""

    def count(*columns: Any) -> int:
        return len(np.unique(group_indices(columns)[parsed.rows]))

    columns = [
        column
        for column in parsed.table.others
        if is_condition(column.title) and 1 < count(column) <= _MOST_CONDITIONS
        if not is_ignored(column.title, data)
    ]
    # One column may tell apart all that the others do, as a treatment's name does its doses.
    for column in columns:
        if count(column) == count(*columns):
            return [column.title]
    if columns:
        raise InputError(
            f"{parsed.table.source}: {listed_names(each.title for each in columns)} may each name "
            "the conditions; give --conditions TITLE for each that does, or keep one value of a "
            "column with --set data.where.TITLE=VALUE"
        )
    return []


def _choose_observables(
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
    names = _last_derived_columns(data) or _names_in_table(data)
    if len(names) > len(model.observable):
        likely = [name for name in names if _likely_species(model, name)]
        if len(likely) != len(model.observable) or _has_coordinate(likely, names):
            raise _ambiguity(model, names)
        guesses.append(
            f"Of {listed_names(names)}, the fit takes {joined([*map(quoted, likely)])} (--observe)."
        )
        names = likely
    if not names and len(model.observable) > 1:
        guesses.append("The table measures the protein, and not the RNA (--observe RNA).")
    return _assign(model, names or model.observable[-1:], {}, guesses)


def _has_coordinate(names: Sequence[str], titles: Sequence[str]) -> bool:
    return len(names) == 1 and other_axis(names[0], titles) is not None


def _assign(
    model: CommonModel, names: Sequence[str], given: dict[str, str], guesses: list[str]
) -> dict[str, str]:
    """Match the names to the species by their looks, and one that is left to the likeliest."""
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


def _last_derived_columns(data: dict[str, Any]) -> list[str]:
    """A column is derived in order to be fitted, unless it serves another column or a key."""
    formulas = {n: parse_formula(f, f"data.derive.{n}") for n, f in data.get("derive", {}).items()}
    used = {*data.get("where", ())}.union(
        *(formula.symbols for formula in formulas.values()),
        *(as_list(titles) for titles in data.get("columns", {}).values()),
    )
    return [n for n in formulas if n not in used and _may_be_measured(n) and _is_likely_measured(n)]


def _names_in_table(data: dict[str, Any]) -> list[str]:
    """The observables' names, which the table's reader must be told, as its titles suggest them.

    There are none for one observable that has no name, as in `time,mean,variance,n`.
    """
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
    return read_table(data, Path(), names, [])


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
