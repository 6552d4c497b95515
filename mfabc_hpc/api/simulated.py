"""What `simulate` gives, and its form as a data table."""

from collections.abc import Callable, Iterable, Iterator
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
            ModuleNotFoundError: If pandas is not installed.
        """
        columns = self._columns()
        return data_frame(dict(zip(columns, _flat(columns.values()), strict=True)))

    def _rows(self) -> Iterator[Iterable[str]]:
        """A data table that a run file can use: of the cells if there are any, or the moments."""
        columns = self._columns()
        yield map(as_text_cell, columns)
        yield from zip(*_flat(_as_text(*each) for each in columns.items()), strict=True)

    def _columns(self) -> dict[str, np.ndarray]:
        """Each column, along some of the axes (condition, time, sample, observable)."""
        names = np.array(self.observables, object)
        leading = {title: np.array(labels) for title, labels in self.labels.items()}
        if self.conditions and CONDITION_TITLE not in map(str.casefold, leading):
            leading = {CONDITION_TITLE: np.array(self.conditions, object)} | leading
        columns: dict[str, Any] = {title: x.reshape(-1, 1, 1, 1) for title, x in leading.items()}
        columns["time"] = self.times.reshape(-1, 1, 1)
        shape = -1, len(self.times), 1 if self.cells is None else self.n, len(names)
        if self.cells is None:
            moments = {"mean": self.mean.reshape(shape), "variance": self.variance.reshape(shape)}
            return columns | {"observable": names, **moments, "n": np.array([self.n])}
        cells, is_wide = self.cells.reshape(shape), self._are_titles(list(columns))
        if self.is_tracked or not is_wide:
            groups = len(cells), 1 if self.is_tracked else len(self.times), self.n, 1
            columns[_CELL_TITLE] = 1 + np.arange(np.prod(groups)).reshape(groups)
        if is_wide:
            return columns | {name: cells[..., [i]] for i, name in enumerate(self.observables)}
        return columns | {"observable": names, "value": cells}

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

    def _are_titles(self, others: list[str]) -> bool:
        """Whether columns under the observables' names would be read back as those."""
        from mfabc_hpc.readers.tables.titles import Vocabulary, folded

        taken = {folded(title) for title in (*others, _CELL_TITLE)}
        meanings = map(Vocabulary(self.observables).meaning, self.observables)
        return all(
            is_name(name) and folded(name) not in taken for name in self.observables
        ) and not any(meaning and meaning.role == "mean" for meaning in meanings)


def _flat(columns: Iterable[np.ndarray]) -> list[np.ndarray]:
    """The columns, each with an entry for every row."""
    return [each.ravel() for each in np.broadcast_arrays(*columns)]


def _as_text(title: str, column: np.ndarray) -> np.ndarray:
    """A column's cells for a CSV file. Times and moments are written without rounding's noise."""
    write: Callable[[Any], str] = format_number
    if column.dtype == object:
        write = as_text_cell
    elif title in ("time", "mean", "variance"):
        write = "{:.15g}".format
    return np.array(list(map(write, column.ravel().tolist())), object).reshape(column.shape)
