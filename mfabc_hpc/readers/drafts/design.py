"""Whether the same cells were followed, which statistics they allow, and which method suits."""

import math
from collections import defaultdict
from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from mfabc_hpc.readers.drafts.survey import Survey
from mfabc_hpc.readers.tables.selection import Sample
from mfabc_hpc.readers.tables.titles import is_identifier, names_replicates

FEWEST_NORMAL_SAMPLES = 30  # for statistics to be close to normal
_CLEAR_SCORE = 4.0  # standard errors


def samples_of(survey: Survey) -> Iterator[Sample]:
    for rows in survey.rows_by_condition.values():
        yield from survey.parsed.samples(rows)


def least_n(survey: Survey) -> float:
    """NaN where any is unknown."""
    return float(np.concatenate([each.n for each in survey.series]).min())


def has_large_samples(survey: Survey) -> bool:
    return least_n(survey) >= FEWEST_NORMAL_SAMPLES


def are_counts(survey: Survey) -> bool:
    is_whole = all((s.values % 1 == 0).all() and (s.values >= 0).all() for s in samples_of(survey))
    return is_whole and all((each.means >= 0).all() for each in survey.series)


def statistics_for(survey: Survey) -> list[str]:
    kinds = ["mean", "variance"]
    if not has_large_samples(survey):
        return kinds
    if len(survey.parsed.names) > 1:
        by_time = (survey.parsed.cells(rows) for rows in survey.rows_by_condition.values())
        pairs = [np.isfinite(own.values).all(axis=1).sum() for t in by_time for own in t.values()]
        kinds += ["covariance"] * bool(max(pairs, default=0) >= FEWEST_NORMAL_SAMPLES)
    # A model's counts cannot match the shares of values that are not counts.
    if are_counts(survey) and any(np.ptp(s.values) for s in samples_of(survey) if len(s.values)):
        kinds.append("histogram")
    return kinds


def are_tracked(survey: Survey) -> bool | None:
    """Whether a cell's value foretells its next. None where there are too few cells to tell.

    Numbers alone cannot tell, since the cells of each snapshot may be numbered from 1.
    """
    table = survey.parsed.table
    if not table.of_role("value"):
        return None
    if table.of_role("frequency"):
        return False
    labels = [
        column.labels[1]
        for column in table.others
        if is_identifier(column.title) and not names_replicates(column.title)
    ]
    # With the times along the top, a cell keeps its row. Otherwise it may keep its place.
    if any(_memory(survey, each) > _CLEAR_SCORE for each in (*labels, None)):
        return True
    return False if has_large_samples(survey) else None


def _memory(survey: Survey, labels: np.ndarray | None) -> float:
    """The correlation between consecutive times, in standard errors."""
    scores = []
    for rows in survey.rows_by_condition.values():
        courses = defaultdict(list)
        for sample in survey.parsed.samples(rows):
            steps = np.diff(sample.values)
            keys = np.arange(len(sample.rows)) if labels is None else labels[sample.rows]
            if (steps > 0).any() and (steps < 0).any():  # sorted values agree by that alone
                courses[sample.observable].append((keys, sample.values))
        for course in courses.values():
            for (keys, values), (later_keys, later) in pairwise(course):
                _, here, there = np.intersect1d(keys, later_keys, return_indices=True)
                if len(here) > 3 and np.ptp(values[here]) and np.ptp(later[there]):
                    correlation = np.corrcoef(values[here], later[there])[0, 1]
                    scores.append(correlation * math.sqrt(len(here) - 1))
    return sum(scores) / math.sqrt(max(1, len(scores)))
