"""Warnings of what a table holds that is not used, but could change the result.

An unused column may name conditions, which the experiment set, or hold a further measurement.
Only the first may select rows: selecting cells by a measured outcome would bias the rates.
"""

from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from typing import Any

import numpy as np

from mfabc_hpc.common.limits import MAX_GROUPS
from mfabc_hpc.common.wording import quoted
from mfabc_hpc.findings import Finding
from mfabc_hpc.findings.tables import (
    groups_differ_at,
    groups_differ_throughout,
    groups_pooled,
    layout_guessed,
    replicates_differ,
    unused_measurements,
)
from mfabc_hpc.readers.tables.histograms import may_be_frequency
from mfabc_hpc.readers.tables.selection import find_column, is_ignored
from mfabc_hpc.readers.tables.snapshots import ParsedTable, Sample
from mfabc_hpc.readers.tables.table import Column, group_indices
from mfabc_hpc.readers.tables.titles import (
    Vocabulary,
    folded,
    is_condition,
    is_identifier,
    is_incidental,
    names_replicates,
    stem,
    words_of,
)

_FALSE_ALARM_RATE = 0.001  # for each column and test
_LEAST_SHARE_OF_VARIANCE = 0.1  # below this, pooling the groups hardly changes a fit
_MOST_NUMBERED_GROUPS = 12  # more numbers than this, in no order, are a measurement
_MOST_LASTING_GROUPS = 6  # more groups that differ at all times are likely to be tracked cells
_RAREST_LEVEL = 0.02  # of the rows; no experiment gives a condition so few, in no order
_COUNTING_WORDS = frozenset(("count", "counts", "spots", "intensity", "total"))


def unused_findings(
    parsed: ParsedTable,
    selections: Sequence[np.ndarray],
    data: dict[str, Any],
    species: Collection[str],
    naming_titles: Collection[str | int],
) -> Iterator[Finding]:
    """`selections` has the rows of each condition. A column may differ between those.

    `naming_titles` are those of the columns that name the conditions.
    """
    table, rows = parsed.table, np.sort(np.concatenate(selections))
    samples = [sample for own in selections for sample in parsed.samples(own)]
    gates = {folded(title) for title, own in data.get("where", {}).items() if isinstance(own, dict)}
    naming = [find_column(table, title, "conditions") for title in naming_titles]
    varying = [
        column
        for column in (*table.others, *table.origins)
        if not is_ignored(column.title, data) and column.title not in table.sources
        if not any(column is each for each in naming)  # whose spellings may vary
        if any(np.ptp(column.labels[1][own]) for own in selections)
    ]
    measured = [title for title in table.dropped if not is_ignored(title, data)]
    warned_of: list[Column] = []
    for column in varying:
        if any(_are_alike(column, other, rows) for other in warned_of):
            continue
        if _may_count_cells(parsed, column, rows):
            yield layout_guessed(table.source, "no histogram", quoted(column.title))
        elif _is_outcome(column, rows, samples):
            measured.append(column.title)
        elif finding := _of_groups(parsed, column, rows, samples):
            warned_of.append(column)
            yield finding
        elif np.isfinite(column.rough_numbers[rows]).mean() > 0.5 and column.position:
            measured.append(column.title)
    vocabulary, has_named_values = Vocabulary(species), "value" in data.get("columns", {})

    def may_be_observable(title: str) -> bool:
        if meaning := vocabulary.meaning(title):
            return meaning.observable not in (None, *parsed.names)
        is_known = folded(title) in gates or is_identifier(title) or is_incidental(title)
        return not (has_named_values or is_known or title in table.sources)

    if titles := list(filter(may_be_observable, measured)):
        yield unused_measurements(table.source, titles)
    if totals := [int(sample.rows[-1]) for sample in samples if _ends_in_total(sample.values)]:
        yield layout_guessed(table.place(totals), "total")


def _are_alike(one: Column, other: Column, rows: np.ndarray) -> bool:
    """Whether two columns form the same groups, as a dose and its name do."""
    counts = (len(np.unique(group_indices(each)[rows])) for each in ([one], [other], [one, other]))
    return len(set(counts)) == 1


def _may_count_cells(parsed: ParsedTable, column: Column, rows: np.ndarray) -> bool:
    values = parsed.table.of_role("value")
    numbers = column.rough_numbers[rows]
    if not values or parsed.table.of_role("frequency") or np.isnan(numbers).mean() > 0.5:
        return False
    is_likely = may_be_frequency(column.title) or words_of(column.title)[:1] == ("bin",)
    if not (is_likely or (may_be_frequency(values[0].title) and not is_incidental(column.title))):
        return False
    keys = group_indices([*parsed.table.of_role("time"), column])[rows]
    is_listing = len(np.unique(keys)) == len(rows) and not np.nan_to_num(numbers % 1).any()
    if is_listing:  # as `cell number` is, or `spots` beside a `count` that is taken for the value
        return not is_identifier(column.title)
    return is_likely


def _is_outcome(column: Column, rows: np.ndarray, samples: Sequence[Sample]) -> bool:
    """Whether its numbers seem to have been measured in each cell, and not set by the experiment.

    What is set comes in blocks of rows, or equally often, or has a few levels that lie far apart.
    """
    title, numbers = column.title, column.rough_numbers[rows]
    if np.isfinite(numbers).mean() <= 0.5 or is_identifier(title) or names_replicates(title):
        return False
    is_measurement = stem(title) != title or not _COUNTING_WORDS.isdisjoint(words_of(title))
    if is_condition(title) and not is_measurement:
        return False
    levels, sizes = np.unique(numbers[np.isfinite(numbers)], return_counts=True)
    if not samples or sizes.min() == 1:
        return True
    orders = [column.labels[1][sample.rows] for sample in samples]
    if all(np.count_nonzero(np.diff(own)) < len(np.unique(own)) for own in orders):
        return False
    if len(levels) > _MOST_NUMBERED_GROUPS or sizes.min() < _RAREST_LEVEL * len(rows):
        return True
    is_balanced = all(np.ptp(np.unique(own, return_counts=True)[1]) <= 1 for own in orders)
    are_counts = not (levels % 1).any() and np.ptp(levels) < 2 * len(levels)
    return bool(are_counts and not is_balanced)


def _of_groups(
    parsed: ParsedTable, column: Column, rows: np.ndarray, samples: Sequence[Sample]
) -> Finding | None:
    labels, groups = column.labels
    present = [labels[index] for index in np.unique(groups[rows])]
    if len(present) > MAX_GROUPS:
        return None
    title, source = column.title, parsed.table.source
    evidence = _difference_at_one_time(samples, groups)
    names_samples = is_identifier(title) or names_replicates(title)
    if not evidence and not names_samples and len(present) <= _MOST_LASTING_GROUPS:
        evidence = _lasting_difference(samples, groups)
    if column is parsed.replicates:
        return replicates_differ(title, source, evidence) if evidence else None
    if evidence or is_condition(title):
        return groups_pooled(title, source, present, evidence)
    return None


def _difference_at_one_time(samples: Sequence[Sample], groups: np.ndarray) -> str:
    """Where pooling raises a variance most, if an analysis of variance leaves no doubt of it."""
    found, tests = [], 0
    for name, time, rows, values, weights in samples:
        between, within, count = _sums_of_squares(groups[rows], values, weights)
        n = weights.sum()
        if count < 2 or n - count < 2 or np.ptp(values) == 0:
            continue
        tests += 1
        pooled, residual = (between + within) / (n - 1), within / (n - count)
        if residual < (1 - _LEAST_SHARE_OF_VARIANCE) * pooled:
            tail = _tail_probability(between, within, count - 1, n - count)
            found.append((tail, pooled / max(residual, pooled * 1e-9), name, time))
    certain = [each[1:] for each in found if each[0] * tests < _FALSE_ALARM_RATE]
    if not certain:
        return ""
    ratio, name, time = max(certain)
    return groups_differ_at(name, time, ratio)


def _lasting_difference(samples: Sequence[Sample], groups: np.ndarray) -> str:
    """A difference that all the times show together, though each has too few cells to show it.

    It is a two-way analysis of variance, on a scale where a constant ratio is a constant step.
    """
    by_observable = defaultdict(list)
    for name, _, rows, values, weights in samples:
        if len(rows) and np.ptp(groups[rows]):
            logs = np.arcsinh(values)
            by_observable[name].append(
                (groups[rows], logs - np.average(logs, weights=weights), weights)
            )
    for name, parts in by_observable.items():
        own, deviations, weights = map(np.concatenate, zip(*parts, strict=True))
        between, within, count = _sums_of_squares(own, deviations, weights)
        df_within = weights.sum() - len(parts) - (count - 1)
        if df_within >= 2 and between > _LEAST_SHARE_OF_VARIANCE * (between + within):
            tail = _tail_probability(between, within, count - 1, df_within)
            if tail * len(by_observable) < _FALSE_ALARM_RATE:
                return groups_differ_throughout(name)
    return ""


def _sums_of_squares(
    groups: np.ndarray, values: np.ndarray, weights: np.ndarray
) -> tuple[float, float, int]:
    """Those between the groups and within them, and the number of groups."""
    if not len(values):
        return 0.0, 0.0, 0
    group = np.unique(groups, return_inverse=True)[1]
    sizes = np.bincount(group, weights)
    means = np.bincount(group, weights * values) / sizes
    between = sizes @ (means - np.average(values, weights=weights)) ** 2
    return float(between), float(weights @ (values - means[group]) ** 2), len(sizes)


def _tail_probability(between: float, within: float, df_between: float, df_within: float) -> float:
    """Of the F test, where the two sums of squares have these degrees of freedom."""
    from scipy.special import fdtrc

    within = max(within, between * 1e-9)
    return float(fdtrc(df_between, df_within, (between / df_between) / (within / df_within)))


def _ends_in_total(values: np.ndarray) -> bool:
    """A sum below a column of cells, with no label, looks like one more cell."""
    is_large = len(values) > 3 and values[-1] > 2 * values[:-1].max() > 0
    return bool(is_large and np.isclose(values[-1], values[:-1].sum(), rtol=1e-6))
