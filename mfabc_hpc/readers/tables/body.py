"""The body of a table: which rows below its header are data, gathered into a `DataTable`.

Text may stand above and below the data, and comments anywhere.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import lru_cache
from itertools import chain, compress, islice, pairwise, zip_longest
from statistics import median

from mfabc_hpc.common.limits import MAX_GROUPS
from mfabc_hpc.common.wording import quoted
from mfabc_hpc.errors import InputError
from mfabc_hpc.findings import Finding
from mfabc_hpc.findings.tables import layout_guessed, left_out, table_reading
from mfabc_hpc.readers.tables.header import OBSERVABLE, TIME, Columns, Header
from mfabc_hpc.readers.tables.notation import (
    HOW_TO_STATE_STEADY,
    Cell,
    as_label,
    find_time,
    is_missing,
    is_numeric,
    is_text,
    means_steady_state,
)
from mfabc_hpc.readers.tables.sheets import (
    SPACES,
    Row,
    ShownAsPercent,
    check_size,
    filled_forward,
    is_filled,
)
from mfabc_hpc.readers.tables.table import Column, DataTable, place_of
from mfabc_hpc.readers.tables.titles import UNUSED, Meaning, folded, is_percent, is_summary

Block = tuple[Sequence[int], list[Sequence[Cell]]]  # some rows' numbers, and their columns

_BLOCK_ROWS = 256
_LABEL_COLUMNS = 3  # in which a label such as `Mean` is looked for
_TOTALS = ("total", "totals", "grandtotal", "sum", "mean", "average")
_MOST_CELLS_KEPT_WHOLE = 2_000_000  # beyond this, unused columns cost too much memory
_LARGEST_LIKELY_CV = 3.0  # as a ratio; a larger one is likely to be in percent
_is_numeric = lru_cache(maxsize=4096)(is_numeric)


class DataRows:
    """The rows that are data. Each gets its time, also where that is written once for several.

    With `has_named_times`, a time may stand among other words, as in a file's name.
    """

    def __init__(self, header: Header, chosen: Columns, has_named_times: bool) -> None:
        self._header, self._has_named_times = header, has_named_times
        self._source, self._width = header.sheet.source, len(header.titles)
        role_at = {index: role for (role, _), each in chosen.items() for index in each}
        self._time = next(iter(chosen[TIME]), None)
        self._measured = [index for index, role in role_at.items() if role != "observable"]
        self._values = {index for index, role in role_at.items() if role == "value"}
        self._labels = [i for i in range(self._width) if i not in role_at][:_LABEL_COLUMNS]
        self._may_share_times = bool(self._values) or OBSERVABLE in chosen
        self._last_time: Cell | None = None
        self._heading: Row | None = None  # a time alone, which the next row may lack
        self._interruption: Row | None = None
        self._has_begun = self._is_in_summaries = False
        self.skipped: list[int] = []
        self.too_long: list[int] = []
        self.without_time: list[int] = []
        self.in_percent: set[int] = set()
        self._read_units(header.titles)

    def blocks(self) -> Iterator[Block]:
        rows = self._below_header()
        if self._header.sheet.merges:
            rows = self._with_merges_filled(rows)
        while block := list(islice(rows, _BLOCK_ROWS)):
            numbers, columns = self._as_columns(block)
            if self._time is not None and self._are_plain(block, columns, self._time):
                self._has_begun, self._last_time = True, columns[self._time][-1]
                yield numbers, columns
            elif block := [(n, row) for n, cells in block if (row := self._as_data(n, cells))]:
                yield self._as_columns(block)

    def _below_header(self) -> Iterator[Row]:
        rows = self._header.sheet.rows()
        for row in rows:
            if row[0] > self._header.number:
                return chain([row], rows)
            if row[0] < self._header.number:
                self.skipped.append(row[0])
        return rows

    def _with_merges_filled(self, rows: Iterator[Row]) -> Iterator[Row]:
        """Merged cells share their content, except that a measured cell counts once."""
        starting = defaultdict(list)
        for merge in self._header.sheet.merges:
            starting[merge.rows.start].append(merge)
        open_at: dict[int, tuple[range, Cell]] = {}
        for number, given in rows:
            row = given + [""] * (self._width - len(given))
            for merge in starting.get(number, ()):
                columns = range(merge.columns.start, min(merge.columns.stop, self._width))
                if columns and columns[0] not in self._values:
                    content = row[columns[0]]
                    for index in columns if is_numeric(content) else columns[:1]:
                        open_at[index] = merge.rows, content
            for index, (numbers, content) in open_at.items():
                if number in numbers and row[index] == "" and index not in self._values:
                    row[index] = content
            yield number, row

    def _as_columns(self, block: list[Row]) -> Block:
        numbers, rows = zip(*block, strict=True)
        columns: list[Sequence[Cell]] = list(zip_longest(*rows, fillvalue=""))
        return numbers, columns + [("",) * len(rows)] * (self._width - len(columns))

    def _are_plain(self, block: list[Row], columns: list[Sequence[Cell]], time: int) -> bool:
        """A shortcut for many rows, none of which needs a closer look."""
        if self._interruption or self._heading or len(columns) > self._width:
            return False
        if self._header.sheet.separator == SPACES and any(len(r) < self._width for _, r in block):
            return False
        has_comment = time and any(_begins([cell], "# ") for cell in set(columns[0]))
        return not has_comment and all(map(_is_numeric, set(columns[time])))

    def _as_data(self, number: int, given: list[Cell]) -> list[Cell] | None:
        row = given[: self._width] + [""] * (self._width - len(given))
        if not self._is_data(number, row):
            if not self._is_aside(number, row):
                if self._has_begun:
                    self._interruption = self._interruption or (number, row)
                else:
                    self._read_units(row)
            return None
        if self._interruption:
            raise self._not_data(*self._interruption)
        if len(given) != self._width:
            self._check_length(number, given)
        self._has_begun, self._heading, self._is_in_summaries = True, None, False
        return row

    def _is_data(self, number: int, row: list[Cell]) -> bool:
        if _begins(row, "# ") or (_begins(row, "#") and 0 in self._measured):
            return False
        if self._time is None:
            return self._has_numbers(row) and not self._sums_up(row, self._labels)
        cell = row[self._time]
        if _is_numeric(cell):
            if self._heading and self._has_begun:
                raise self._not_data(*self._heading)
            self._last_time = cell
            return True
        if (time := find_time(str(cell))) and (self._has_named_times or not time.rest):
            row[self._time] = self._last_time = time.cell
            return any(is_filled(row[index]) for index in self._measured if index != self._time)
        is_shared = self._may_share_times and self._last_time is not None and not str(cell).strip()
        if is_shared and self._has_numbers(row) and not self._sums_up(row, self._labels):
            row[self._time] = self._last_time or 0.0
            self.without_time.append(number)
            return True
        return False

    def _has_numbers(self, row: list[Cell]) -> bool:
        return any(_is_numeric(row[index]) for index in self._measured)

    def _sums_up(self, row: list[Cell], columns: Sequence[int]) -> bool:
        """Whether it has a label such as `Mean`. A lone `N` may as well be a group's name."""
        labels = (str(row[index]).strip() for index in columns if is_text(row[index]))
        return any(is_summary(each) and (len(each) > 1 or self._is_in_summaries) for each in labels)

    def _read_units(self, row: Sequence[Cell]) -> None:
        self.in_percent.update(index for index in self._measured if is_percent(str(row[index])))

    def _is_aside(self, number: int, row: list[Cell]) -> bool:
        """Whether a row that is no data may stand amid them. One with measurements is refused."""
        if all(map(is_missing, row)):
            return True
        self.skipped.append(number)
        titles = self._header.titles
        if _begins(row, "#") or all(
            folded(str(row[i])) == folded(titles[i]) for i in self._measured
        ):
            return True
        if self._time is not None and row[self._time] == self._last_time:
            self._heading = number, row
            return True
        if self._has_numbers(row):
            places = self._labels if self._time is None else [self._time, *self._labels]
            has_time = self._time is not None and any(map(str.isdigit, str(row[self._time])))
            if has_time or not (self._has_begun and self._sums_up(row, places)):
                raise self._not_data(number, row)
            self._is_in_summaries = True
            return True
        return all(map(is_missing, row[: max(self._measured) + 1]))

    def _not_data(self, number: int, row: list[Cell]) -> InputError:
        if self._time is None:
            cell = next(filter(is_text, row), "")
            cause = f"{quoted(cell)} is not a number; write NA if it is missing"
        elif is_missing(cell := row[self._time]):
            cause = "the time is missing; give every row its own"
        elif means_steady_state(cell):
            cause = f"{quoted(cell)} is not a time; {HOW_TO_STATE_STEADY}"
        else:
            cause = f"{quoted(cell)} is not a time; write times as in 5, 5 min or 0:05:00"
            if sum(map(is_filled, row)) == 1:
                cause += ", choose a table below such a title with data.block"
        unit = self._header.sheet.row_name
        return InputError(f"{self._source}, {unit} {number}: {cause}, or remove the {unit}")

    def _check_length(self, number: int, row: list[Cell]) -> None:
        separator = self._header.sheet.separator
        if is_too_long := any(map(is_filled, row[self._width :])):
            self.too_long.append(number)
        # Beside a workbook's table there may be findings, but in a text the columns have slipped.
        if (separator and is_too_long) or separator == SPACES:
            advice = ""
            if separator == ",":
                advice = "; with decimal commas, separate the columns by semicolons or tabs"
            elif len(row) == self._width + 1 and not self._has_begun:
                advice = "; if the first column has the rows' names, give it a title"
            raise InputError(
                f"{self._source}, row {number}: has {len(row)} cells, "
                f"but the header has {self._width}{advice}"
            )


def _begins(row: list[Cell], mark: str) -> bool:
    first = row[0]
    return isinstance(first, str) and first.startswith(mark) and not is_missing(first)


class Body:
    """Gathers the columns below one header.

    `is_needed` tells by its title whether a column with no role must be kept.
    """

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

    def read(self, has_named_times: bool, findings: list[Finding]) -> DataTable:
        rows = DataRows(self._header, self._chosen, has_named_times)
        self._gather(rows)
        if not self._numbers:
            raise InputError(f"{self._header.place}: there are no numbers below this header")
        if rows.without_time:
            self._check_blocks(set(rows.without_time), set(rows.skipped), findings)
        self._drop_copies(findings)
        self._settle_untitled(findings)
        self._check_percentages(rows.in_percent, findings)
        if rows.skipped:
            findings.append(left_out(self._place(rows.skipped), "not data"))
        if strays := self._with_untitled_cells.union(rows.too_long):
            findings.append(table_reading(self._place(strays), "untitled"))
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

    def _check_blocks(
        self, without_time: set[int], skipped: set[int], findings: list[Finding]
    ) -> None:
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
        findings.append(table_reading(self._place(without_time), "shared times"))

    def _drop_copies(self, findings: list[Finding]) -> None:
        """A column that repeats an earlier one, title and all, is no further replicate."""
        earlier: dict[str, int] = {}
        for index, meaning in list(self._meanings.items()):
            title = self._titles[index]
            if (first := earlier.setdefault(title, index)) == index:
                continue
            if self._cells[index] == self._cells[first] and len(set(self._cells[index])) > 1:
                findings.append(table_reading(self._source, "copy", quoted(title)))
            elif meaning != TIME:
                continue
            elif self._cells[index] != self._cells[first]:
                raise InputError(
                    f"{self._header.place}: columns {first + 1} and {index + 1} ({quoted(title)}) "
                    "may both hold the time; keep one"
                )
            del self._meanings[index], self._cells[index]
            self._titles = [*self._titles[:index], "", *self._titles[index + 1 :]]

    def _settle_untitled(self, findings: list[Finding]) -> None:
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
            guess = "untitled replicates" if owner in read else "untitled unused"
            findings.append(layout_guessed(self._source, guess, quoted(self._titles[owner])))

    def _check_percentages(self, in_percent: set[int], findings: list[Finding]) -> None:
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
                findings.append(layout_guessed(self._source, "ratio", title, median(numbers)))

    def _table(self, in_percent: set[int]) -> DataTable:
        def column(index: int, meaning: Meaning) -> Column:
            title = self._titles[self._owner_of.get(index, index)]
            return Column(meaning, title, self._cells[index], index in in_percent, index + 1)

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
