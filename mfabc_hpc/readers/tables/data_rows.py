"""Which rows below a header are data. Text may stand above and below, and comments anywhere."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import chain, islice, zip_longest

from mfabc_hpc.common.wording import quoted
from mfabc_hpc.errors import InputError
from mfabc_hpc.readers.tables.columns import OBSERVABLE, TIME, Columns
from mfabc_hpc.readers.tables.header import Header
from mfabc_hpc.readers.tables.numbers import is_missing, is_numeric, is_text
from mfabc_hpc.readers.tables.sheets import SPACES, Cell, Row, is_filled
from mfabc_hpc.readers.tables.times import find_time
from mfabc_hpc.readers.tables.titles import folded, is_percent, is_summary

Block = tuple[Sequence[int], list[Sequence[Cell]]]  # some rows' numbers, and their columns

_BLOCK_ROWS = 256
_LABEL_COLUMNS = 3  # in which a label such as `Mean` is looked for
_is_numeric = lru_cache(maxsize=4096)(is_numeric)


class DataRows:
    """Each row gets its time, also where that is written once for several.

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
        else:
            cause = f"{quoted(cell)} is not a time; write times as in 5, 5 min or 0:05:00"
        unit = self._header.sheet.row_name
        return InputError(f"{self._source}, {unit} {number}: {cause}, or remove the {unit}")

    def _check_length(self, number: int, row: list[Cell]) -> None:
        separator = self._header.sheet.separator
        if is_too_long := any(map(is_filled, row[self._width :])):
            self.too_long.append(number)
        # Beside a workbook's table there may be remarks, but in a text the columns have slipped.
        if (separator and is_too_long) or separator == SPACES:
            advice = "; with decimal commas, separate the columns by semicolons or tabs"
            raise InputError(
                f"{self._source}, row {number}: has {len(row)} cells, "
                f"but the header has {self._width}" + (advice if separator == "," else "")
            )


def _begins(row: list[Cell], mark: str) -> bool:
    first = row[0]
    return isinstance(first, str) and first.startswith(mark) and not is_missing(first)
