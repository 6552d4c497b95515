"""Warnings of what a table holds that is not used, but could change the result."""

import re
from collections.abc import Collection, Iterator, Sequence
from fnmatch import fnmatchcase
from itertools import chain
from typing import Any

import numpy as np

from mfabc_hpc.common.limits import MAX_GROUPS
from mfabc_hpc.common.wording import listed, listed_names, quoted
from mfabc_hpc.model.formula_text import format_number
from mfabc_hpc.readers.tables.files import as_list
from mfabc_hpc.readers.tables.histograms import may_be_frequency
from mfabc_hpc.readers.tables.notation import Cell
from mfabc_hpc.readers.tables.snapshots import ParsedTable
from mfabc_hpc.readers.tables.table import Column, group_indices
from mfabc_hpc.readers.tables.titles import (
    Vocabulary,
    folded,
    is_condition,
    is_identifier,
    is_incidental,
    words_of,
)

_FALSE_ALARM_RATE = 0.001  # for each column
_LEAST_SHARE_OF_VARIANCE = 0.1
_MOST_NUMBERED_GROUPS = 12  # more numbers than this, in no order, are a measurement
_SILENCE = "list it in data.ignore"


def unused_warnings(
    parsed: ParsedTable,
    selections: Sequence[np.ndarray],
    data: dict[str, Any],
    species: Collection[str],
) -> Iterator[str]:
    """`selections` has the rows of each condition. A column may differ between those."""
    rows = np.sort(np.concatenate(selections))
    table, has_named_values = parsed.table, "value" in data.get("columns", {})
    ignored = as_list(data.get("ignore"))
    patterns = [folded(title).replace("[", "[[]") for title in ignored]

    def is_open(title: str) -> bool:
        return not any(fnmatchcase(folded(title), pattern) for pattern in patterns)

    varying = [
        column
        for column in (*table.others, *table.origins)
        if is_open(column.title) and any(np.ptp(column.labels[1][own]) for own in selections)
    ]
    measured = list(filter(is_open, table.dropped))
    said: list[Column] = []
    for column in varying:
        if any(_are_alike(column, other, rows) for other in said):
            continue
        if _may_count_cells(parsed, column, rows):
            yield (
                f"{table.source}: each row is read as one cell, but {quoted(column.title)} may "
                "belong to a histogram. If so, name its columns in data.columns.value and "
                f"data.columns.frequency; if not, {_SILENCE}."
            )
        elif warning := _of_groups(parsed, column, selections):
            said.append(column)
            yield warning
        elif np.isfinite(column.rough_numbers[rows]).mean() > 0.5 and not is_condition(
            column.title
        ):
            measured += [column.title] if column not in table.origins else []
    vocabulary = Vocabulary(species)
    measured = [
        title
        for title in measured
        if (
            (meaning := vocabulary.meaning(title))
            and meaning.observable not in (None, *parsed.names)
        )
        or not (meaning or has_named_values or is_identifier(title) or is_incidental(title))
    ]
    if measured:
        yield (
            f"{table.source}: the numbers in {listed_names(measured)} are not fitted. If they "
            "measure the model's species, name them in data.observe; if not, list them in "
            "data.ignore."
        )
    yield from _of_totals(parsed, selections)


def _are_alike(one: Column, other: Column, rows: np.ndarray) -> bool:
    """Whether two columns form the same groups, as a dose and its name do."""
    counts = (len(np.unique(group_indices(each)[rows])) for each in ([one], [other], [one, other]))
    return len(set(counts)) == 1


def _may_count_cells(parsed: ParsedTable, column: Column, rows: np.ndarray) -> bool:
    values = parsed.table.of_role("value")
    numbers = column.rough_numbers[rows]
    if not values or parsed.table.of_role("frequency") or np.isnan(numbers).mean() > 0.5:
        return False
    if may_be_frequency(column.title) or words_of(column.title)[:1] == ("bin",):
        return True
    # As in `time, spots, count`, where `count` is taken for the value.
    keys = group_indices([*parsed.table.of_role("time"), column])[rows]
    is_listing = len(np.unique(keys)) == len(rows) and not np.nan_to_num(numbers % 1).any()
    return may_be_frequency(values[0].title) and is_listing and not is_identifier(column.title)


def _of_groups(parsed: ParsedTable, column: Column, selections: Sequence[np.ndarray]) -> str | None:
    labels, indices = column.labels
    rows = np.sort(np.concatenate(selections))
    present = [labels[index] for index in np.unique(indices[rows])]
    is_ordered = 2 * np.count_nonzero(np.diff(indices[rows])) < len(rows) / 2
    are_numbers = not any(isinstance(label, str) and label for label in present)
    most = _MOST_NUMBERED_GROUPS if are_numbers and not is_ordered else MAX_GROUPS
    difference = _largest_difference(parsed, indices, selections) if len(present) <= most else None
    title = quoted(column.title)
    if difference:
        ratio, name, time = difference
        size = f"{ratio:.2g} times" if ratio < 100 else "over 100 times"
        fault = (
            f"splits the cells into groups that differ. Pooled, the variance of {name} at time "
            f"{format_number(time)} is {size} that within them"
        )
    elif is_condition(column.title) and len(present) <= MAX_GROUPS:
        fault = "may name different conditions, which are fitted as one"
    else:
        return None
    example = next((label for label in present if label != ""), "")
    shown = listed([_shown(label) for label in present], 4)
    key = column.title if re.fullmatch(r"[\w-]+", column.title, re.ASCII) else title
    together = f"data.conditions = {{ PARAMETER = {title} }}"
    if not are_numbers:
        together = f"[conditions] and data.columns.condition = {title}"
    return (
        f"{parsed.table.source}: the column {title} ({shown}) {fault}. "
        f"Fit them together with {together}; or select one, as in data.where = "
        f"{{ {key} = {_shown(example)} }}; to pool them, {_SILENCE}."
    )


def _shown(label: Cell) -> str:
    return quoted(label) if isinstance(label, str) else format_number(label)


def _largest_difference(
    parsed: ParsedTable, groups: np.ndarray, selections: Sequence[np.ndarray]
) -> tuple[float, str, float] | None:
    """By how much pooling raises a variance, where an analysis of variance leaves no doubt."""
    found, tests = [], 0
    for name, time, its_rows, values, counts in chain(*map(parsed.samples, selections)):
        group = np.unique(groups[its_rows], return_inverse=True)[1]
        sizes = np.bincount(group, counts)
        n, k = sizes.sum(), len(sizes)
        if k < 2 or n - k < 2 or np.ptp(values) == 0:
            continue
        tests += 1
        means = np.bincount(group, counts * values) / sizes
        within = float(counts @ (values - means[group]) ** 2) / (n - k)
        between = float(sizes @ (means - np.average(values, weights=counts)) ** 2)
        pooled = (between + within * (n - k)) / (n - 1)
        if within < (1 - _LEAST_SHARE_OF_VARIANCE) * pooled:
            from scipy.special import fdtrc

            within = max(within, pooled * 1e-9)
            found.append(
                (fdtrc(k - 1, n - k, between / (k - 1) / within), pooled / within, name, time)
            )
    return max((each[1:] for each in found if each[0] * tests < _FALSE_ALARM_RATE), default=None)


def _of_totals(parsed: ParsedTable, selections: Sequence[np.ndarray]) -> Iterator[str]:
    """A sum below a column of cells, with no label, looks like one more cell."""
    suspects = [
        int(its_rows[-1])
        for _, _, its_rows, values, _ in chain(*map(parsed.samples, selections))
        if len(values) > 3
        and values[-1] > 2 * values[:-1].max() > 0
        and np.isclose(values[-1], values[:-1].sum(), rtol=1e-6)
    ]
    if suspects:
        yield (
            f"{parsed.table.place(suspects)}: is read as a cell, but equals the sum of the cells "
            "before it. If it is their total, remove it."
        )
