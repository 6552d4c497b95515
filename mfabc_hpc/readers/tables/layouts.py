"""Which of a file's sheets hold the data, and in which layout. The plainest that fits is taken.

A table whose times run along the top is laid out again, with a column of times.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import dropwhile, islice, pairwise, takewhile, zip_longest

from mfabc_hpc.common.limits import MAX_COLUMNS
from mfabc_hpc.common.wording import listed_names, quoted
from mfabc_hpc.errors import InputError
from mfabc_hpc.findings import Finding
from mfabc_hpc.findings.tables import layout_guessed, left_out, table_reading
from mfabc_hpc.readers.tables.files import GivenTime
from mfabc_hpc.readers.tables.header import (
    TIME,
    VALUE,
    Columns,
    Header,
    Recogniser,
    Stated,
    best_headers,
    check_titles,
    recognise,
    recognise_loosely,
    title_at,
    titles_of,
)
from mfabc_hpc.readers.tables.notation import (
    Cell,
    WrittenTime,
    are_serial_numbers,
    as_label,
    find_time,
    is_missing,
    is_numeric,
    is_text,
)
from mfabc_hpc.readers.tables.sheets import SPACES, Row, Sheet, check_size, is_filled
from mfabc_hpc.readers.tables.titles import (
    COUNT,
    SPREADS,
    Vocabulary,
    folded,
    is_identifier,
    is_summary,
    is_time_title,
    is_well,
    stem,
    words_of,
)

_SUMMARY_ROLES = ("mean", *SPREADS, "n")
_REPLICATE_STEMS = ("", "rep", "replicate", "r", "y", "cell", "sample", "exp")


@dataclass(frozen=True)
class Layouts:
    """Finds the headers in the files of one table. `stated` is what `data.columns` says."""

    vocabulary: Vocabulary
    stated: Stated
    findings: list[Finding]

    def find_headers(
        self, sheets: Sequence[Sheet], time_of_file: GivenTime | None, are_chosen: bool
    ) -> list[Header]:
        """One header, or one in each sheet if they `are_chosen` or are named by their times."""
        plain = best_headers(sheets, self._recogniser(is_loose=False))
        origin = time_of_file.origin if time_of_file else None
        time_of = {} if origin == "key" else _times_of_sheets(sheets)
        headers = []
        if origin in ("key", "pattern"):
            headers = _of_data(self._without_times(sheets, time_of, time_of_file))
        headers = headers or _of_data(plain) or self._with_times_across(sheets)
        if not headers:
            loose = best_headers(sheets, self._recogniser(is_loose=True))
            headers = _of_data(loose) or self._without_times(sheets, time_of, time_of_file)
            if not _of_data(headers) and (not headers or (loose and TIME in loose[0].columns)):
                headers = loose[:1]  # whose fault is reported
        if not headers:
            raise InputError(f"{sheets[0].source}: is empty")
        for header in headers:
            check_titles(header, self.stated)
        headers = list(map(_with_all_titles, headers))
        self._check_sheets(sheets, headers, time_of, are_chosen)
        return sorted(headers, key=lambda header: _position(header, sheets))

    def _recogniser(self, is_loose: bool) -> Recogniser:
        function = recognise_loosely if is_loose else recognise
        return partial(function, vocabulary=self.vocabulary, stated=self.stated)

    def _with_times_across(self, sheets: Sequence[Sheet]) -> list[Header]:
        headers = []
        for sheet in sheets:
            if laid_out := _with_time_column(sheet, self.vocabulary, self.stated, self.findings):
                headers += best_headers([laid_out], self._recogniser(is_loose=True))
                if sheet.separator:
                    break
        return headers

    def _without_times(
        self,
        sheets: Sequence[Sheet],
        time_of: dict[str | None, WrittenTime],
        time_of_file: GivenTime | None,
    ) -> list[Header]:
        """The tables whose time is stated, or is in the name of their sheet or file."""

        def recognise_without_time(titles: Sequence[str]) -> Columns:
            return recognise_loosely(titles, self.vocabulary, self.stated) | {TIME: []}

        if self.stated.get("time") or not (time_of or time_of_file):
            return []
        named = [sheet for sheet in sheets if sheet.name in time_of] or sheets
        # One column may have commas and spaces, so the text that they do not split comes first.
        best = best_headers(sorted(named, key=_is_split), recognise_without_time)
        headers = [each if each.heads_data else _untitled(each, named) for each in best]
        headers = headers if time_of else _of_data(headers) or headers[:1]
        of_sheets = {name: GivenTime(time, "name") for name, time in time_of.items()}
        times = [of_sheets.get(header.sheet.name, time_of_file) for header in headers]
        return [
            replace(header, time=given.time.cell, time_origin=given.origin)
            for header, given in zip(headers, times, strict=True)
            if given
        ]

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
            self.findings.append(table_reading(only, "only sheet"))
        elif unread:
            names = listed_names(sheet.name for sheet in unread)
            self.findings.append(table_reading(file, "unused sheets", names))
        # Beside a sheet for each time, any other with numbers may be one more.
        for sheet in unread if not read.isdisjoint(time_of) else ():
            if any(is_numeric(cell) for _, cells in islice(sheet.rows(), 20) for cell in cells):
                self.findings.append(layout_guessed(file, "sheet", quoted(sheet.name)))


def _of_data(headers: list[Header]) -> list[Header]:
    return [header for header in headers if header.heads_data]


def _with_all_titles(header: Header) -> Header:
    """A column that is named by its position may have had no title."""
    used = {index for indices in header.columns.values() for index in indices}
    titles = [t or title_at(i + 1) if i in used else t for i, t in enumerate(header.titles)]
    return replace(header, titles=titles)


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


@dataclass(frozen=True)
class _TimeRow:
    """The row of times, and the time of each column that has one."""

    sheet: Sheet
    number: int
    titles: list[str]
    times: dict[int, WrittenTime]
    time_title: str  # a title such as `Time [s]` beside or above them, if any

    def rows_below(self) -> Iterator[Row]:
        width = len(self.titles)
        for number, cells in dropwhile(lambda row: row[0] <= self.number, self.sheet.rows()):
            is_short = self.sheet.separator == SPACES and len(cells) < width
            is_slipped = is_short or (self.sheet.separator and any(cells[width:]))
            if is_slipped and any(is_numeric(cell) for cell in cells[min(self.times) :]):
                raise InputError(
                    f"{self.sheet.source}, row {number}: has {len(cells)} cells, "
                    f"but the header has {width}"
                )
            if not str(cells[0]).startswith("# ") and not _is_struck_out(cells[0], self.times):
                yield number, (cells + [""] * width)[:width] if len(cells) != width else cells


def _is_struck_out(first: Cell, times: dict[int, WrittenTime]) -> bool:
    return 0 in times and str(first).startswith("#") and not is_missing(first)


def _with_time_column(
    sheet: Sheet, vocabulary: Vocabulary, stated: Stated, findings: list[Finding]
) -> Sheet | None:
    """The same data with a row for each time or value, or None if no times run along the top."""
    if (top := _find_time_row(sheet, vocabulary)) is None:
        return None
    findings.append(table_reading(f"{sheet.source}, row {top.number}", "times across"))
    rows = list(top.rows_below())
    check_size(sheet.source, len(rows), len(rows) * len(top.titles))
    if _are_titles(top, rows, vocabulary, stated):
        return _turned(top, rows)
    if any(not top.titles[i] and is_numeric(cells[i]) for _, cells in rows for i in top.times):
        findings.append(layout_guessed(sheet.source, "untitled cells"))
    stacked = list(_stacked(top, rows, vocabulary, findings))
    return Sheet(sheet.file, stacked.__iter__, sheet.separator, sheet.name, has_tracks=True)


def _find_time_row(sheet: Sheet, vocabulary: Vocabulary) -> _TimeRow | None:
    try:
        first = list(sheet.head())
    except InputError:
        return None  # the text is not meant to be split in this way
    head = [row for row in first if len(row[1]) <= MAX_COLUMNS]
    above: list[str] = []
    for position, ((number, cells), (_, below)) in enumerate(pairwise(head)):
        titles = titles_of(cells, sheet)
        has_other_words = sheet.separator == SPACES and not all(map(find_time, titles[1:]))
        if has_other_words or sheet.splits_titles(titles[1:]):
            continue
        lead = [title for title in titles if title][:1] + (above if len(above) == 1 else [])
        time_title = next((each for each in lead if is_time_title(each)), "")
        above = [title for title in titles if title]
        times = _times_of(titles, below, time_title, vocabulary)
        if len({time.cell for time in times.values()}) < 2:
            continue
        if 2 * len(times) > sum(map(is_numeric, cells)):
            top = _TimeRow(sheet, number, titles, times, time_title)
            return _with_subtitles(top, head[position + 1 :], vocabulary)
    return None


def _with_subtitles(top: _TimeRow, below: list[Row], vocabulary: Vocabulary) -> _TimeRow:
    """Untitled columns share the time to their left, and a second row may say what each holds."""
    number, subtitles = top.number, []
    for its_number, cells in takewhile(lambda row: not any(map(is_numeric, row[1])), below):
        own = titles_of(cells, top.sheet)
        if sum(bool(vocabulary.meaning(title)) for title in own[min(top.times) :]) > 1:
            number, subtitles = its_number, own
    titles, times, time = [], {}, None
    for index, (title, subtitle) in enumerate(zip_longest(top.titles, subtitles, fillvalue="")):
        titles.append(title or subtitle)
        if time := top.times.get(index) if title else time:
            times[index] = time._replace(rest=f"{time.rest} {subtitle}".strip())
    return replace(top, number=number, titles=titles, times=times)


def _times_of(
    titles: list[str], below: list[Cell], time_title: str, vocabulary: Vocabulary
) -> dict[int, WrittenTime]:
    """Bare numbers may be data, doses or replicates, so they need a title that says otherwise."""
    times = {index: time for index, title in enumerate(titles) if (time := find_time(title))}
    bare = {index: as_label(title) for index, title in enumerate(titles) if is_numeric(title)}
    numbers = {index: WrittenTime(each) for index, each in bare.items() if isinstance(each, float)}
    times = dict(sorted((times | numbers).items()))
    written = [time for index, time in times.items() if index not in numbers]
    if written:
        is_lone = len(written) == 1 and any(time.value for time in numbers.values())
        is_prose = any(len(words_of(time.rest)) > 3 for time in written)
        return {} if is_lone or is_prose or are_serial_numbers(list(times.values())) else times
    if not times or any(a.value > b.value for a, b in pairwise(times.values())):
        return {}
    corner = next(index for index, title in enumerate(titles) if title)
    if titles[corner] == time_title:
        return {} if any(map(is_numeric, below[corner : corner + 1])) else times
    names_rows = is_identifier(titles[corner]) and not are_serial_numbers(list(times.values()))
    return times if time_title or names_rows else {}


def _label_column(top: _TimeRow, rows: list[Row]) -> int | None:
    """The last column before the times that holds text."""
    before = reversed(range(min(top.times)))
    texts = (i for i in before for _, cells in rows if cells[i] and not is_numeric(cells[i]))
    return next(texts, None)


def _are_titles(top: _TimeRow, rows: list[Row], vocabulary: Vocabulary, stated: Stated) -> bool:
    """Whether the rows' labels say what each holds, as `mean` and `sd` or a plate's wells do."""
    if (column := _label_column(top, rows)) is None or len(rows) > MAX_COLUMNS:
        return False
    title = top.titles[column]
    labels = [str(row[column]).strip() for _, row in rows if _has_numbers(top, row)]
    meanings = [each for each in map(vocabulary.meaning, labels) if each]
    named = {folded(str(each)) for titles in stated.values() for each in titles}
    return (
        not named.isdisjoint(map(folded, labels))
        or 2 * sum(each.role in _SUMMARY_ROLES for each in meanings) > len(labels)
        or (title in ("", top.time_title) and any(each.observable for each in meanings))
        or (title == top.time_title != "" and any(map(is_well, labels)))
    )


def _has_numbers(top: _TimeRow, cells: list[Cell]) -> bool:
    return any(is_numeric(cells[index]) for index in top.times)


def _turned(top: _TimeRow, rows: list[Row]) -> Sheet:
    """The rows as columns."""
    column = _label_column(top, rows) or 0
    rows = [(number, cells) for number, cells in rows if _has_numbers(top, cells)]
    for number, cells in rows:
        if top.time_title and folded(str(cells[column])) == folded(top.time_title):
            raise _second_table(top, number)
    turned: list[Row] = [(0, [top.time_title or "time", *(cells[column] for _, cells in rows)])]
    for index, time in top.times.items():
        if any(values := [cells[index] for _, cells in rows]) or top.titles[index]:
            turned.append((index + 1, [time.cell, *values]))
    return replace(top.sheet, rows=turned.__iter__, width=0, merges=(), row_name="column")


def _second_table(top: _TimeRow, number: int) -> InputError:
    return InputError(
        f"{top.sheet.source}, row {number}: begins another table; "
        "choose one by the title above it, in data.block"
    )


def _stacked(
    top: _TimeRow, rows: list[Row], vocabulary: Vocabulary, findings: list[Finding]
) -> Iterator[Row]:
    """A row for each cell and time. Observables at one time stay side by side."""
    labels = [i for i in range(len(top.titles)) if i not in top.times]
    labels = [i for i in labels if top.titles[i] or any(is_filled(cells[i]) for _, cells in rows)]
    titles = [top.titles[i] for i in labels]
    titles = ["label" if title in ("", top.time_title) else title for title in titles]
    is_histogram = any(_is_bin_title(title, vocabulary) for title in titles)
    titles = ["value" if words_of(title)[:1] == ("bin",) else title for title in titles]
    groups: dict[tuple[Cell, int], dict[str, int]] = defaultdict(dict)
    seen: Counter[tuple[Cell, str]] = Counter()
    for index, time in sorted(top.times.items()):
        title = _title_of_rest(time.rest) or ("frequency" if is_histogram else "value")
        seen[time.cell, title] += 1
        groups[time.cell, seen[time.cell, title]][title] = index
    measured = list(dict.fromkeys(title for group in groups.values() for title in group))
    yield top.number, [top.time_title or "time", *measured, *titles]
    for number, cells in rows:
        label = next((c for c in cells if isinstance(c, str) and is_text(c)), None)
        if label and is_summary(label) and label.strip() not in vocabulary.observables:
            findings.append(left_out(f"{top.sheet.source}, row {number}", "summary", quoted(label)))
        elif _has_numbers(top, cells) and not _repeats_header(top, cells):
            for (time_cell, _), group in groups.items():
                values = [cells[group[title]] if title in group else "" for title in measured]
                if any(_counts(top, group[title], cells) for title in group):
                    yield number, [time_cell, *values, *(cells[index] for index in labels)]
        elif label and not _repeats_header(top, cells):
            if sum(bool(find_time(str(cells[index]))) for index in top.times) > 1:
                raise _second_table(top, number)
            if any(is_text(cells[index]) for index in top.times) or label == cells[0]:
                yield number, [label]  # a footnote, or a heading that may begin another experiment


def _counts(top: _TimeRow, index: int, cells: list[Cell]) -> bool:
    """Columns differ in length, and untitled ones may hold remarks."""
    return is_filled(cells[index]) if top.titles[index] else is_numeric(cells[index])


def _repeats_header(top: _TimeRow, cells: Sequence[Cell]) -> bool:
    first = min(top.times)
    pairs = zip_longest(cells, top.titles, fillvalue="")
    return as_label(cells[first]) == as_label(top.titles[first]) and (
        any(map(is_text, cells)) and all(as_label(a) == as_label(b) for a, b in pairs)
    )


def _title_of_rest(rest: str) -> str:
    """What a title says besides its time and a replicate's number."""
    title = stem(rest)
    return "" if title != rest and folded(title) in _REPLICATE_STEMS else title


def _is_bin_title(title: str, vocabulary: Vocabulary) -> bool:
    meaning = vocabulary.meaning(title)
    return words_of(title)[:1] == ("bin",) or bool(meaning and meaning.role in ("value", COUNT))
