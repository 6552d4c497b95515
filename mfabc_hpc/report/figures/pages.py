"""The series of a fit, divided among figures of a few rows each."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from mfabc_hpc.problem.experiment import Experiment
from mfabc_hpc.report.figures.fit import Rows, series_of
from mfabc_hpc.report.figures.style import Drawing, first_of

MOST_ROWS, MOST_PAGES = 6, 8


class Page(NamedTuple):
    number: int
    rows: Rows
    remark: str

    def naming(self, drawing: Drawing, suffix: str = "") -> Drawing:
        name = drawing.name + suffix + (f"_{self.number}" if self.number > 1 else "")
        return replace(drawing, name=name, caption=drawing.caption + self.remark)


def pages_of(experiment: Experiment, kinds: Sequence[str]) -> list[Page]:
    """An observable's conditions stay together where they can. With none, there is one page."""
    series, by_subject = series_of(experiment, kinds), defaultdict(list)
    for condition, subject in series:
        by_subject[subject].append((condition, subject))
    pages: list[list[tuple[str, str]]] = []
    for keys in by_subject.values():
        for first in range(0, len(keys), MOST_ROWS):
            part = keys[first : first + MOST_ROWS]
            if not pages or len(pages[-1]) + len(part) > MOST_ROWS:
                pages.append([])
            pages[-1] += part
    pages = pages[: MOST_PAGES if experiment.has_conditions else 1]
    remark = first_of(sum(map(len, pages)), len(series), "rows")
    return [
        Page(number, {key: series[key] for key in keys}, remark * (number == len(pages)))
        for number, keys in enumerate(pages, start=1)
    ]
