"""Which of a file's sheets hold the data, and in which layout. The plainest that fits is taken."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice

from mfabc_hpc.common.wording import listed_names, quoted
from mfabc_hpc.errors import InputError
from mfabc_hpc.readers.tables.columns import (
    TIME,
    VALUE,
    Columns,
    Stated,
    recognise,
    recognise_loosely,
)
from mfabc_hpc.readers.tables.header import Header, Recogniser, best_headers, check_titles
from mfabc_hpc.readers.tables.numbers import is_numeric
from mfabc_hpc.readers.tables.sheets import SPACES, Sheet
from mfabc_hpc.readers.tables.table import Remarks
from mfabc_hpc.readers.tables.times import WrittenTime, are_serial_numbers, find_time
from mfabc_hpc.readers.tables.times_across import with_time_column
from mfabc_hpc.readers.tables.titles import Vocabulary


@dataclass(frozen=True)
class Layouts:
    vocabulary: Vocabulary
    stated: Stated
    remarks: Remarks

    def find_headers(
        self, sheets: Sequence[Sheet], time_of_file: WrittenTime | None, are_chosen: bool
    ) -> list[Header]:
        """One header, or one in each sheet if they `are_chosen` or are named by their times."""
        plain = best_headers(sheets, self._recogniser(is_loose=False))
        time_of = _times_of_sheets(sheets)
        headers = (
            _of_data(plain)
            or self._with_times_across(sheets)
            or _of_data(best_headers(sheets, self._recogniser(is_loose=True)))
            or self._without_times(sheets, time_of, time_of_file)
        )
        if not headers and not plain:
            raise InputError(f"{sheets[0].source}: is empty")
        headers = headers or plain[:1]
        for header in headers:
            check_titles(header, self.stated)
        self._check_sheets(sheets, headers, time_of, are_chosen)
        return sorted(headers, key=lambda header: _position(header, sheets))

    def _recogniser(self, is_loose: bool) -> Recogniser:
        function = recognise_loosely if is_loose else recognise
        return partial(function, vocabulary=self.vocabulary, stated=self.stated)

    def _with_times_across(self, sheets: Sequence[Sheet]) -> list[Header]:
        headers = []
        for sheet in sheets:
            if laid_out := with_time_column(sheet, self.vocabulary, self.stated, self.remarks):
                headers += best_headers([laid_out], self._recogniser(is_loose=True))
                if sheet.separator:
                    break
        return headers

    def _without_times(
        self,
        sheets: Sequence[Sheet],
        time_of: dict[str | None, WrittenTime],
        time_of_file: WrittenTime | None,
    ) -> list[Header]:
        """The tables whose time is in the name of their sheet or file."""

        def recognise_without_time(titles: Sequence[str]) -> Columns:
            return recognise_loosely(titles, self.vocabulary, self.stated) | {TIME: []}

        if self.stated.get("time") or not (time_of or time_of_file):
            return []
        named = [sheet for sheet in sheets if sheet.name in time_of] or sheets
        # One column may have commas and spaces, so the text that they do not split comes first.
        best = best_headers(sorted(named, key=_is_split), recognise_without_time)
        headers = [each if each.heads_data else _untitled(each, named) for each in best]
        headers = headers if time_of else _of_data(headers) or headers[:1]
        times = [time_of.get(header.sheet.name, time_of_file) for header in headers]
        return [replace(h, time=t.cell) for h, t in zip(headers, times, strict=True) if t]

    def _check_sheets(
        self,
        sheets: Sequence[Sheet],
        headers: list[Header],
        time_of: dict[str | None, WrittenTime],
        are_chosen: bool,
    ) -> None:
        file, read = sheets[0].file, {header.sheet.name for header in headers}
        if len(headers) > 1 and not are_chosen and not read <= time_of.keys():
            names = listed_names(sheet.name for sheet in sheets if sheet.name in read)
            raise InputError(
                f"{file}: several sheets hold a table ({names}); name one or more in data.sheet"
            )
        unread = [sheet for sheet in sheets if sheet.name not in read]
        for sheet in unread if are_chosen else ():
            raise InputError(f"{sheet.source}: has no table like that of the other sheets")
        if unread and len(headers) == 1:
            only = headers[0].sheet.source
            self.remarks.notes.append(f"{only}: is the only sheet with a table, and was read.")
        elif unread:
            names = listed_names(sheet.name for sheet in unread)
            self.remarks.notes.append(f"{file}: these sheets are not used: {names}.")
        # Beside a sheet for each time, any other with numbers may be one more.
        for sheet in unread if not read.isdisjoint(time_of) else ():
            if any(is_numeric(cell) for _, cells in islice(sheet.rows(), 20) for cell in cells):
                self.remarks.warnings.append(
                    f"{file}: the sheet {quoted(sheet.name)} has numbers, but is not used. Name it "
                    "by its time and lay it out like the others, or list those in data.sheet."
                )


def _of_data(headers: list[Header]) -> list[Header]:
    return [header for header in headers if header.heads_data]


def _is_split(sheet: Sheet) -> bool:
    return sheet.separator != "\t"


def _position(header: Header, sheets: Sequence[Sheet]) -> int:
    return [sheet.name for sheet in sheets].index(header.sheet.name)


def _times_of_sheets(sheets: Sequence[Sheet]) -> dict[str | None, WrittenTime]:
    times = {sheet.name: time for sheet in sheets if (time := find_time(sheet.name or ""))}
    return {} if are_serial_numbers(list(times.values())) else times


def _untitled(best: Header, sheets: Sequence[Sheet]) -> Header:
    """A header for a single column of numbers that has none, or else the `best` row."""
    splits = [each for each in sheets if each.name == best.sheet.name and each.separator != SPACES]
    firsts = [next(sheet.rows())[1] for sheet in splits]
    if all(len(cells) == 1 and is_numeric(cells[0]) for cells in firsts):
        return Header(splits[-1], 0, ["value"], {TIME: [], VALUE: [0]}, is_above_numbers=True)
    return best
