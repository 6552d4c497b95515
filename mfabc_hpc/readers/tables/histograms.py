"""Histograms, where a row stands for all the cells that have its value."""

import math
import re
from collections.abc import Collection
from dataclasses import replace

import numpy as np

from mfabc_hpc.common.wording import quoted
from mfabc_hpc.errors import InputError
from mfabc_hpc.findings import Finding
from mfabc_hpc.findings.tables import layout_guessed
from mfabc_hpc.readers.tables.header import FREQUENCY, Header, N, Stated
from mfabc_hpc.readers.tables.notation import as_label, written
from mfabc_hpc.readers.tables.table import Column, DataTable, group_indices, split_by
from mfabc_hpc.readers.tables.titles import SPREADS, folded, is_condition, is_percent, words_of

_CLEAR = re.compile(
    r"(?:(?:abs|absolute|rel|relative|cell) )?(?:freq|frequency|frequencies|occurrences)"
)
_SHARE = re.compile(
    r"(?:probability|prob|p|pmf|fraction|proportion|share|percent|percentage|pct)(?: of cells)?"
    r"|(?:rel|relative) freq\w*"
)
_POSSIBLE = re.compile(
    r"(?:(?:n|no|nr|num|number) (?:of )?)?(?:cells|values|events|observations)|ncells"
    r"|(?:cell )?(?:counts?|number)|weights?|w|n|tally|multiplicity"
)
_UNITS = re.compile(r" (?:cells|counts?|fraction|percent|n)$")
_LEAST_DISTINCT_SHARE = 0.75  # of the rows, under a title that is clear
_MOST_EMPTY_BINS = 20  # for each that is listed


def _phrase(title: str) -> str:
    return " ".join(words_of(title[:100]))


def _is(kind: re.Pattern[str], title: str) -> bool:
    phrase = _phrase(title)
    return bool(kind.fullmatch(phrase) or kind.fullmatch(_UNITS.sub("", phrase)))


def may_be_frequency(title: str) -> bool:
    return title.strip() == "%" or any(_is(kind, title) for kind in (_CLEAR, _SHARE, _POSSIBLE))


def with_frequency(header: Header, stated: Stated) -> Header | None:
    """The header, if a column beside the values may hold their frequencies."""
    if "frequency" in stated or any(role in ("mean", *SPREADS) for role, _ in header.columns):
        return None
    values = {
        index: owner
        for (role, owner), indices in header.columns.items()
        for index in (indices if role == "value" else ())
    }
    named = {folded(str(title)) for each in stated.values() for title in each}
    candidates = {
        index: title
        for index, title in enumerate(header.titles)
        if may_be_frequency(title) and named.isdisjoint((folded(title), str(index + 1)))
        if values.keys() - {index} and not values.get(index)
    }
    if not candidates:
        return None
    best = min(candidates, key=lambda index: _rank(candidates[index]))
    columns = {
        meaning: rest
        for meaning, each in header.columns.items()
        if (rest := [index for index in each if index != best]) or not each
    }
    return replace(header, columns=columns | {FREQUENCY: [best]})


def _rank(title: str) -> int:
    """Numbers of cells are better than shares, and n beside either is their total."""
    if _is(_SHARE, title):
        return 2
    return 0 if _is(_CLEAR, title) else 3 if _phrase(title) == "n" else 1


def is_histogram(table: DataTable, selecting: Collection[str]) -> bool:
    """Whether each time lists values from one row of bins, and each of them once."""
    (frequency,) = table.of_role("frequency")
    values = table.of_role("value")
    counts = frequency.rough_numbers
    counts = counts[~np.isnan(counts)]
    is_clear = _is(_CLEAR, frequency.title)
    is_fractional = (counts % 1 != 0).any()
    if not len(counts) or (is_fractional and not (is_clear or _sums_to_a_whole(table, frequency))):
        return False
    if len({column.meaning for column in values}) < len(values) or not all(map(_are_bins, values)):
        return False
    labels = [
        column
        for column in (*table.others, *table.origins)
        if (2 * len(column.labels[0]) <= len(table.numbers) and not may_be_frequency(column.title))
        or is_condition(column.title)
        or folded(column.title) in selecting
    ]
    keys = [*table.of_role("time"), *table.of_role("observable"), *labels]
    rows = len(table.numbers)
    distinct = group_indices([*keys, *values]).max() + 1
    if is_clear:
        return bool(distinct >= _LEAST_DISTINCT_SHARE * rows)
    histograms = split_by(group_indices(keys), np.arange(rows))
    if distinct < rows or 2 * len(histograms) > rows:
        return False
    # A column `n` may also number the cells, at each time or throughout.
    return not all((np.diff(frequency.rough_numbers[each]) == 1).all() for each in histograms)


def _sums_to_a_whole(table: DataTable, frequency: Column) -> bool:
    groups = group_indices([*table.of_role("time"), *table.of_role("observable")])
    sums = np.bincount(groups, np.nan_to_num(frequency.rough_numbers))
    return _is(_SHARE, frequency.title) or any(np.allclose(sums, x, rtol=0.02) for x in (1, 100))


def _are_bins(column: Column) -> bool:
    numbers = np.unique(column.rough_numbers[np.isfinite(column.rough_numbers)])
    if len(numbers) < 2 or not (numbers % 1).any():
        return len(numbers) > 0
    with np.errstate(all="ignore"):
        steps = (numbers - numbers[0]) / np.diff(numbers).min()
        is_even = np.allclose(steps, steps.round(), atol=1e-3, rtol=0)
    return bool(is_even and steps[-1] <= _MOST_EMPTY_BINS * len(numbers))


def warn_if_guessed(table: DataTable, findings: list[Finding]) -> None:
    """A title such as `count` may mean something other than a frequency."""
    (frequency,) = table.of_role("frequency")
    if not (_is(_CLEAR, frequency.title) or "cells" in _phrase(frequency.title)):
        findings.append(layout_guessed(table.source, "histogram", quoted(frequency.title)))


def cell_counts(
    table: DataTable, frequencies: np.ndarray, totals: np.ndarray, histograms: list[np.ndarray]
) -> np.ndarray:
    """The number of cells in each row of the `histograms`. Shares are of the `totals`."""
    (column,) = table.of_role("frequency")
    are_shares = _is(_SHARE, column.title) or is_percent(column.title) or "%" in column.text
    are_shares = are_shares or bool((frequencies % 1 > 0).any())
    counts = np.nan_to_num(frequencies)
    for rows in histograms:
        for row in rows[counts[rows] < 0][:1]:
            raise InputError(f"{table.place_of_cell(column, row)}: a frequency cannot be negative")
        if not are_shares or not counts[rows].any():
            continue
        total, *rivals = np.unique(totals[rows]).tolist()
        if math.isnan(total) or any(not math.isnan(rival) for rival in rivals):
            time = written(as_label(table.of_role("time")[0].cells[rows[0]]))
            raise InputError(
                f"{table.place_of_cell(column, rows[0])}: has shares of the cells, so time "
                f"{time} needs one number of cells; add a column {N.role}, or set data.n"
            )
        counts[rows] = counts[rows] * total / math.fsum(counts[rows].tolist())
    return counts
