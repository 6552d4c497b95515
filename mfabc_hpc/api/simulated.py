"""What `simulate` gives, and its form as a data table."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from itertools import islice, product
from typing import TYPE_CHECKING, Any

import numpy as np

from mfabc_hpc.common.optional import data_frame
from mfabc_hpc.common.wording import as_text_cell, counted
from mfabc_hpc.data.experiment import CONDITION_TITLE
from mfabc_hpc.findings import Finding
from mfabc_hpc.model.formula_text import format_number, is_name
from mfabc_hpc.report.display import Part, Shown, brief, first_findings
from mfabc_hpc.report.tables import CsvTable, Table, number

if TYPE_CHECKING:
    import pandas as pd

_CELL_TITLE = "cell"
_SHOWN_ROWS = 12

Row = list[object]


@dataclass(frozen=True, repr=False)
class Simulated(Shown, CsvTable):
    """What `simulate` measured: the moments of its samples, and perhaps the samples themselves.

    Where there are `conditions`, `mean`, `variance` and `cells` have a first axis for those.

    Attributes:
        times: The measured times, which rise.
        observables: The names of what was measured.
        mean: The samples' means, as (time, observable).
        variance: Their variances, with the divisor n − 1, in the same shape.
        n: The number of samples at each time.
        events: How many events were simulated one by one, in all the cells.
        findings: What was assumed in reading the model, and what may change the result.
        conditions: Their names, or nothing if the model has none.
        labels: Each condition's number in each column of `data.conditions`, by the column's title.
        cells: Each sample's values, as (time, sample, observable), if they were asked for.
        is_tracked: Whether the same cells are followed through time, or each time has new ones.
    """

    times: np.ndarray
    observables: tuple[str, ...]
    mean: np.ndarray
    variance: np.ndarray
    n: int
    events: int
    findings: tuple[Finding, ...]
    conditions: tuple[str, ...] = ()
    labels: dict[str, tuple[float, ...]] = field(default_factory=dict)
    cells: np.ndarray | None = None
    is_tracked: bool = True

    @property
    def notes(self) -> tuple[str, ...]:
        """The findings, as sentences."""
        return tuple(each.message for each in self.findings)

    def to_dataframe(self) -> "pd.DataFrame":
        """The table of `to_csv` as a pandas frame, which `make_problem` takes as its data.

        Returns:
            The cells if they were kept, and otherwise a row of moments for each condition, time
            and observable.

        Raises:
            MfabcError: If pandas is not installed.
        """
        names = np.array(self.observables, object)
        leading = {title: np.array(labels) for title, labels in self.labels.items()}
        if self.conditions and CONDITION_TITLE not in map(str.casefold, leading):
            leading = {CONDITION_TITLE: np.array(self.conditions, object)} | leading
        # Each column lies along some of the axes (condition, time, sample, observable).
        columns: dict[str, Any] = {title: x.reshape(-1, 1, 1, 1) for title, x in leading.items()}
        columns["time"] = self.times.reshape(-1, 1, 1)
        shape = -1, len(self.times), 1 if self.cells is None else self.n, len(names)
        if self.cells is None:
            moments = {"mean": self.mean.reshape(shape), "variance": self.variance.reshape(shape)}
            columns |= {"observable": names, **moments, "n": self.n}
        else:
            cells, is_wide = self.cells.reshape(shape), self._are_titles(list(columns))
            if self.is_tracked or not is_wide:
                groups = len(cells), 1 if self.is_tracked else len(self.times), self.n, 1
                columns[_CELL_TITLE] = 1 + np.arange(np.prod(groups)).reshape(groups)
            wide = {name: cells[..., [index]] for index, name in enumerate(self.observables)}
            columns |= wide if is_wide else {"observable": names, "value": cells}
        filled = np.broadcast_arrays(*columns.values())
        return data_frame(dict(zip(columns, map(np.ravel, filled), strict=True)))

    def _parts(self) -> list[Part]:
        places = product(self.conditions or [None], self.times, self.observables)
        moments = zip(places, self.mean.flat, self.variance.flat, strict=True)
        rows = [
            [*filter(None, [condition]), name, f"{time:g}", number(mean, 4), number(variance, 4)]
            for (condition, time, name), mean, variance in islice(moments, _SHOWN_ROWS)
        ]
        leading = [CONDITION_TITLE, "observable"] if self.conditions else ["observable"]
        kept = "" if self.cells is None else ", whose values are in `cells`"
        title = f"Simulation of {self.n:,} samples at {counted(len(self.times), 'time')}{kept}:"
        table = Table(title, [*leading, "time", "mean", "variance"], rows, "", len(leading))
        return [brief(table, _SHOWN_ROWS, self.mean.size), *first_findings(self.findings)]

    def _rows(self) -> Iterator[Row]:
        """A data table that a run file can use: of the cells if there are any, or the moments."""
        return self._moment_rows() if self.cells is None else self._cell_rows(self.cells)

    def _places(self) -> tuple[list[str], Iterable[Row]]:
        """The leading titles, and what stands below them for each condition and time."""
        columns = {as_text_cell(t): list(map(format_number, x)) for t, x in self.labels.items()}
        if self.conditions and CONDITION_TITLE not in map(str.casefold, columns):
            columns = {CONDITION_TITLE: list(map(as_text_cell, self.conditions))} | columns
        conditions = list(zip(*columns.values(), strict=True)) or [()]
        places = ([*own, f"{time:.15g}"] for own, time in product(conditions, self.times))
        return [*columns, "time"], places

    def _moment_rows(self) -> Iterator[Row]:
        titles, places = self._places()
        yield [*titles, "observable", "mean", "variance", "n"]
        names = list(map(as_text_cell, self.observables))
        moments = (each.reshape(-1, len(names)) for each in (self.mean, self.variance))
        for place, means, variances in zip(places, *moments, strict=True):
            for name, mean, variance in zip(names, means, variances, strict=True):
                yield [*place, name, f"{mean:.15g}", f"{variance:.15g}", self.n]

    def _cell_rows(self, cells: np.ndarray) -> Iterator[Row]:
        titles, places = self._places()
        is_wide = self._are_titles(titles)
        has_identifier = self.is_tracked or not is_wide
        measured = self.observables if is_wide else ("observable", "value")
        if has_identifier:
            titles.append(_CELL_TITLE)
        yield [*titles, *measured]
        names = list(map(as_text_cell, self.observables))
        blocks = cells.reshape(-1, self.n, len(names))
        for index, (place, block) in enumerate(zip(places, blocks, strict=True)):
            group = index // len(self.times) if self.is_tracked else index
            for cell, values in enumerate(block.tolist(), group * self.n + 1):
                start = [*place, cell] if has_identifier else place
                shown = map(format_number, values)
                if is_wide:
                    yield [*start, *shown]
                else:
                    yield from ([*start, *pair] for pair in zip(names, shown, strict=True))

    def _are_titles(self, others: list[str]) -> bool:
        """Whether columns under the observables' names would be read back as those."""
        from mfabc_hpc.readers.tables.titles import Vocabulary, folded

        taken = {folded(title) for title in (*others, _CELL_TITLE)}
        meanings = map(Vocabulary(self.observables).meaning, self.observables)
        return all(
            is_name(name) and folded(name) not in taken for name in self.observables
        ) and not any(meaning and meaning.role == "mean" for meaning in meanings)
