"""The cells below one header, gathered into a `DataTable`."""

from collections import Counter
from collections.abc import Callable, Iterable
from itertools import compress, pairwise
from statistics import median

from mfabc_hpc.common.limits import MAX_GROUPS
from mfabc_hpc.common.wording import quoted
from mfabc_hpc.errors import InputError
from mfabc_hpc.readers.tables.columns import TIME, Columns
from mfabc_hpc.readers.tables.data_rows import DataRows
from mfabc_hpc.readers.tables.header import Header
from mfabc_hpc.readers.tables.numbers import as_label, is_numeric
from mfabc_hpc.readers.tables.sheets import (
    Cell,
    ShownAsPercent,
    check_size,
    filled_forward,
    is_filled,
)
from mfabc_hpc.readers.tables.table import Column, DataTable, Remarks, place_of
from mfabc_hpc.readers.tables.titles import UNUSED, Meaning, folded

_TOTALS = ("total", "totals", "grandtotal", "sum", "mean", "average")
_MOST_CELLS_KEPT_WHOLE = 2_000_000
_LARGEST_LIKELY_CV = 3.0


class Body:
    """`is_needed` tells by its title whether a column with no role must be kept."""

    def __init__(self, header: Header, chosen: Columns, is_needed: Callable[[str], bool]) -> None:
        self._header, self._chosen, self._is_needed = header, chosen, is_needed
        self._source, self._titles = header.sheet.source, header.titles
        self._meanings = {index: meaning for meaning, each in chosen.items() for index in each}
        self._owner_of: dict[int, int] = {}  # of each untitled column that follows one of values
        for index, title in enumerate(self._titles):
            owner = self._owner_of.get(index - 1, index - 1)
            if not title and self._meanings.get(owner, TIME).role == "value":
                self._owner_of[index] = owner
        self._cells: dict[int, list[Cell]] = {
            index: []
            for index, title in enumerate(self._titles)
            if title or index in self._owner_of
        }
        self._numbers: list[int] = []
        self._with_untitled_cells: set[int] = set()

    def read(self, has_named_times: bool, remarks: Remarks) -> DataTable:
        rows = DataRows(self._header, self._chosen, has_named_times)
        self._gather(rows)
        if not self._numbers:
            raise InputError(f"{self._header.place}: there are no numbers below this header")
        if rows.without_time:
            self._check_blocks(set(rows.without_time), set(rows.skipped), remarks)
        self._drop_copies(remarks)
        self._settle_untitled(remarks)
        self._check_percentages(rows.in_percent, remarks)
        if rows.skipped:
            remarks.notes.append(f"{self._place(rows.skipped)}: skipped, as not data.")
        if strays := self._with_untitled_cells.union(rows.too_long):
            remarks.notes.append(
                f"{self._place(strays)}: cells in columns with no title are not used."
            )
        return self._table(rows.in_percent)

    def _place(self, numbers: Iterable[int]) -> str:
        return place_of(self._source, set(numbers), self._header.sheet.row_name)

    def _gather(self, rows: DataRows) -> None:
        untitled = [index for index in range(len(self._titles)) if index not in self._cells]
        next_look, first, last = _MOST_CELLS_KEPT_WHOLE, None, None
        for numbers, columns in rows.blocks():
            self._numbers += numbers
            for index, cells in self._cells.items():
                cells += columns[index]
            for index in untitled:
                self._with_untitled_cells.update(compress(numbers, map(is_filled, columns[index])))
            first, last = columns[0][0] if first is None else first, columns[0][-1]
            size = len(self._numbers) * len(self._cells)
            check_size(self._source, len(self._numbers), size)
            if size > next_look:
                self._drop_idle_columns()
                next_look += _MOST_CELLS_KEPT_WHOLE
        # A last row of sums has its label in a first column that is not read.
        label, usual = (folded(str(cell)).rstrip(":") for cell in (last, first))
        if label in _TOTALS and label != usual and 0 not in self._meanings:
            rows.skipped.append(self._numbers.pop())
            for cells in self._cells.values():
                cells.pop()

    def _drop_idle_columns(self) -> None:
        """To save memory, keep an unused column of a large table only if it may form groups."""
        for index, title in enumerate(self._titles):
            is_idle = title and index not in self._meanings and not self._is_needed(title)
            if is_idle and len(set(self._cells.get(index, ()))) > MAX_GROUPS:
                del self._cells[index]

    def _check_blocks(self, without_time: set[int], skipped: set[int], remarks: Remarks) -> None:
        """A time is written once for several rows only if all are, and labels then may be too."""
        begins = [number not in without_time or number - 1 in skipped for number in self._numbers]
        if any(first and second for first, second in pairwise(begins)):
            raise InputError(
                f"{self._place([min(without_time)])}: the time is missing; give every row its own, "
                "or write each time only once, in the first of its rows"
            )
        for index, cells in self._cells.items():
            is_label = self._meanings.get(index, Meaning("observable")).role == "observable"
            later = compress(cells, (not first for first in begins))
            if self._titles[index] and is_label and not any(map(is_filled, later)):
                cells[:] = filled_forward(cells)
        remarks.notes.append(f"{self._place(without_time)}: have the time that is written above.")

    def _drop_copies(self, remarks: Remarks) -> None:
        """A column that repeats an earlier one, title and all, is no further replicate."""
        earlier: dict[str, int] = {}
        for index, meaning in list(self._meanings.items()):
            title = self._titles[index]
            if (first := earlier.setdefault(title, index)) == index:
                continue
            if self._cells[index] == self._cells[first] and len(set(self._cells[index])) > 1:
                remarks.notes.append(f"{self._source}: a copy of {quoted(title)} is left out.")
            elif meaning != TIME:
                continue
            elif self._cells[index] != self._cells[first]:
                raise InputError(
                    f"{self._header.place}: columns {first + 1} and {index + 1} ({quoted(title)}) "
                    "may both hold the time; keep one"
                )
            del self._meanings[index], self._cells[index]
            self._titles = [*self._titles[:index], "", *self._titles[index + 1 :]]

    def _settle_untitled(self, remarks: Remarks) -> None:
        """Prism titles only the first of a data set's replicates, which alone has no variance."""
        times = [self._cells[index] for index in self._chosen[TIME][:1]]
        has_lone_row = self._owner_of and any(1 in Counter(cells).values() for cells in times)
        read, doubtful = set(), set()
        for index, owner in self._owner_of.items():
            cells = self._cells[index]
            follows = index - 1 in self._meanings and any(map(is_numeric, filter(is_filled, cells)))
            if follows and has_lone_row:
                self._meanings[index] = self._meanings[owner]
                read.add(owner)
            else:
                self._with_untitled_cells.update(compress(self._numbers, map(is_filled, cells)))
                if follows and 2 * sum(map(is_numeric, cells)) > len(cells):
                    doubtful.add(owner)
        for owner in sorted(read | doubtful):
            title = quoted(self._titles[owner])
            remarks.warnings.append(
                f"{self._source}: the untitled columns after {title} are "
                + (
                    "read as its replicates. If they hold an SD or n, give them those titles."
                    if owner in read
                    else f"not used. If they are replicates, give each the title {title}."
                )
            )

    def _check_percentages(self, in_percent: set[int], remarks: Remarks) -> None:
        """25% may be stored as 0.25 or as 25, with nothing that can be read to tell which."""
        for index in (i for i, (role, _) in self._meanings.items() if role in ("cv", "cv2")):
            plain = (cell for cell in self._cells[index] if not isinstance(cell, ShownAsPercent))
            numbers = [each for each in map(as_label, plain) if isinstance(each, float)]
            if not numbers or (median(numbers) > _LARGEST_LIKELY_CV) == (index in in_percent):
                continue
            title = quoted(self._titles[index])
            if self._header.sheet.hides_formats:
                raise InputError(
                    f"{self._source}: this kind of workbook does not tell whether the column "
                    f"{title} shows percentages; save it as xlsx or CSV"
                )
            if index not in in_percent and self._meanings[index].role == "cv":
                remarks.warnings.append(
                    f"{self._source}: {title} is read as a ratio, which makes the sd "
                    f"{median(numbers):g} times the mean. If it is in percent, title it CV (%)."
                )

    def _table(self, in_percent: set[int]) -> DataTable:
        def column(index: int, meaning: Meaning) -> Column:
            title = self._titles[self._owner_of.get(index, index)]
            return Column(meaning, title, self._cells[index], index in in_percent)

        columns = [column(*each) for each in self._meanings.items()]
        if self._header.time is not None:
            columns.insert(0, Column(TIME, "time", [self._header.time] * len(self._numbers)))
        unused = [i for i, title in enumerate(self._titles) if title and i not in self._meanings]
        return DataTable(
            self._source,
            self._numbers,
            columns,
            self._header.sheet.separator,
            self._header.sheet.row_name,
            others=[column(index, Meaning(UNUSED)) for index in unused if index in self._cells],
            dropped=[self._titles[index] for index in unused if index not in self._cells],
            tracks=self._numbers if self._header.sheet.has_tracks else (),
        )
