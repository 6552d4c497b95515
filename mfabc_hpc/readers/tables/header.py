"""A table's header: which row it is, below any title rows, and what each of its columns holds."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import takewhile, zip_longest

from mfabc_hpc.common.limits import MAX_COLUMNS
from mfabc_hpc.common.wording import listed_names, quoted, suggestion
from mfabc_hpc.errors import InputError
from mfabc_hpc.model.formula_text import format_number
from mfabc_hpc.readers.tables.notation import Cell, is_numeric
from mfabc_hpc.readers.tables.sheets import SPACES, Sheet, filled_forward
from mfabc_hpc.readers.tables.titles import (
    COUNT,
    SPREADS,
    Meaning,
    Vocabulary,
    folded,
    is_loosely_time,
    is_percent,
    is_replicate,
    is_well,
    stem,
    suggests_spread,
)

Columns = dict[Meaning, list[int]]  # only values may take several columns
Stated = Mapping[str, list[str | int]]  # `data.columns`: the titles or positions for each role

TIME, OBSERVABLE, N = Meaning("time"), Meaning("observable"), Meaning("n")
VALUE, FREQUENCY = Meaning("value"), Meaning("frequency")


class MissingColumn(InputError):
    """A table has no column of times, or none of values. `free` are the titles with no role."""

    def __init__(
        self, fault: str, advice: str = "", lacks_times: bool = False, free: Sequence[str] = ()
    ) -> None:
        super().__init__(f"{fault}; {advice}" if advice else fault)
        self.fault, self.lacks_times, self.free = fault, lacks_times, free


def locate(stated: Stated, titles: Sequence[str]) -> Iterator[tuple[str, str | int, list[int]]]:
    """Each role and title that the user names, and where it is: as typed, or else in any case."""
    exact, alike = defaultdict(list), defaultdict(list)
    for index, title in enumerate(titles if stated else ()):
        exact[title].append(index)
        alike[folded(title)].append(index)
    for role, names in stated.items():
        for name in names:
            if isinstance(name, int):
                yield role, name, [name - 1] if name <= len(titles) else []
            else:
                yield role, name, exact[name] or alike[folded(name)]


def title_at(position: int) -> str:
    """What stands for the title of a column that has none, and is named by its position."""
    return f"column {position}"


def recognise(titles: Sequence[str], vocabulary: Vocabulary, stated: Stated) -> Columns:
    """Every column that has a meaning. Some may be redundant, or contradict each other."""
    meanings = {index: vocabulary.meaning(title) for index, title in enumerate(titles) if title}
    has_mean = "mean" in stated or any(each and each.role == "mean" for each in meanings.values())
    role_at = {index: role for role, _, indices in locate(stated, titles) for index in indices}
    columns: Columns = defaultdict(list)
    for index, meaning in sorted((dict.fromkeys(role_at) | meanings).items()):
        # A species may well be called N or T.
        if titles[index] in vocabulary.observables and not has_mean:
            meaning = Meaning("value", titles[index])
        if meaning and meaning.role == COUNT:
            meaning = Meaning("n" if has_mean else "value")
        if index in role_at:
            columns[Meaning(role_at[index])].append(index)
        elif meaning and not _is_displaced(meaning.role, stated):
            columns[meaning].append(index)
    return dict(columns)


def recognise_loosely(titles: Sequence[str], vocabulary: Vocabulary, stated: Stated) -> Columns:
    """Also by the titles of instruments' exports, which count only if no plain header is found."""
    columns = recognise(titles, vocabulary, stated)
    times = [index for index, title in enumerate(titles) if is_loosely_time(title)]
    times = [index for index in times if not any(index in each for each in columns.values())]
    if times and "time" not in stated:
        columns.setdefault(TIME, times)
    if "value" in stated or has_measurements(columns):
        return columns
    taken = {index for indices in columns.values() for index in indices}
    free = [index for index, title in enumerate(titles) if title and index not in taken]
    families = defaultdict(list)
    for index in free:
        if (name := stem(titles[index])) != titles[index]:
            families[name].append(index)
    meanings = {name: vocabulary.meaning(name) for name, each in families.items() if len(each) > 1}
    for name, meaning in meanings.items():
        if meaning and meaning.role in ("value", "mean", COUNT):  # ImageJ's Mean1 is one cell's
            columns.setdefault(Meaning("value", meaning.observable), []).extend(families[name])
    wells = [index for index in free if is_well(titles[index])]
    replicates = wells or families["Y"]  # as Prism numbers them
    if len(replicates) > 1 and not has_measurements(columns):
        columns[VALUE] = replicates
    return columns


def _is_displaced(role: str, stated: Stated) -> bool:
    """Whether the user has named another column for this purpose."""
    if role in SPREADS:
        return any(spread in stated for spread in SPREADS) or bool(stated.get("value"))
    if role == "n" and stated.get("frequency"):
        return role in stated
    rival = {"mean": "value", "n": "value", "value": "mean"}.get(role, role)
    return role in stated or bool(stated.get(rival))


def is_header(columns: Columns) -> bool:
    return TIME in columns and has_measurements(columns)


def has_measurements(columns: Columns) -> bool:
    return any(role in ("mean", "value", *SPREADS) for role, _ in columns)


def choose(columns: Columns, titles: Sequence[str], stated: Stated, place: str) -> Columns:
    """Keep one source for each moment of each observable."""
    chosen = {each: columns[each] for each in (TIME, OBSERVABLE, FREQUENCY) if each in columns}
    by_owner: dict[str | None, dict[str, list[int]]] = defaultdict(dict)
    for (role, owner), indices in columns.items():
        by_owner[owner][role] = indices
    for observable in _measured_observables(columns):
        found = by_owner[None] | by_owner[observable]
        for role, indices in _sources(found, titles, stated).items():
            owner = observable if Meaning(role, observable) in columns or role != "n" else None
            chosen[Meaning(role, owner)] = indices
    for (role, _), indices in chosen.items():
        are_replicates = role == "value" and _are_replicates(indices, titles, stated)
        are_copies = role == "time" and len({titles[index] for index in indices}) == 1
        if len(indices) > 1 and not (are_replicates or are_copies):
            first, second = (f"{index + 1} ({quoted(titles[index])})" for index in indices[:2])
            raise InputError(
                f"{place}: columns {first} and {second} may both hold the {role}; "
                f"give them different titles, and name one in data.columns.{role}"
            )
    _check_owners(chosen, titles, place)
    if "mean" not in stated:
        _check_mean(chosen, titles, place)
    if not any(role in stated for role in SPREADS):
        _check_spread(chosen, titles, place)
    return chosen


def _measured_observables(columns: Columns) -> list[str | None]:
    """The observables that have columns of their own, or else None for all."""
    names = [name for role, name in columns if name is not None and role != "n"]
    return list(dict.fromkeys(names)) or [None]


def _are_replicates(indices: list[int], titles: Sequence[str], stated: Stated) -> bool:
    own = [titles[index] for index in indices]
    are_alike = len({folded(stem(title)) for title in own}) == 1 or all(map(is_well, own))
    return "value" in stated or all(map(is_replicate, own)) or (len(own) > 1 and are_alike)


def _sources(
    found: dict[str, list[int]], titles: Sequence[str], stated: Stated
) -> dict[str, list[int]]:
    spread = [role for role in SPREADS if role in found][:1]
    if "value" in found:
        is_summarised = "mean" in found or spread or "n" in found
        if "frequency" in found:  # n may be the total, of which the frequencies are shares
            return {role: found[role] for role in ("value", "n") if role in found}
        if not is_summarised or _are_replicates(found["value"], titles, stated):
            return {"value": found["value"]}
        found = {"mean": found["value"]} | found  # as in `time, mRNA, sd, n`
    return {role: found[role] for role in ("mean", *spread, "n") if role in found}


def _check_mean(chosen: Columns, titles: Sequence[str], place: str) -> None:
    """Refuse to fit spreads alone while the mean may be there under an unknown title."""
    used = {index for indices in chosen.values() for index in indices}
    unused = [title for index, title in enumerate(titles) if title and index not in used]
    for role, owner in chosen:
        if unused and role in SPREADS and Meaning("mean", owner) not in chosen:
            raise MissingColumn(
                f"{place}: found no column of means among {listed_names(unused)}",
                'name it in data.columns.mean, or set that to "" to do without',
                free=unused,
            )


def _check_spread(chosen: Columns, titles: Sequence[str], place: str) -> None:
    """Refuse to guess what kind of spread a column holds, and to fit without one that is there."""
    role_at = {index: role for (role, _), indices in chosen.items() for index in indices}
    roles = set(role_at.values())
    in_percent = {role for index, role in role_at.items() if is_percent(titles[index])}
    for index, title in enumerate(titles):
        if index in role_at:
            is_unclear = role_at[index] in in_percent & {"sd", "sem"} and "mean" not in in_percent
        else:
            is_unclear = roles.isdisjoint({"value", *SPREADS}) and suggests_spread(title)
        if is_unclear:
            raise InputError(
                f"{place}: what kind of spread is {quoted(title)}? Name it in data.columns as "
                f'one of {", ".join(SPREADS)}; or set data.columns.variance = "" to do without'
            )


def _check_owners(chosen: Columns, titles: Sequence[str], place: str) -> None:
    owners: dict[int, Meaning] = {}
    for meaning, indices in chosen.items():
        for index in indices:
            if (other := owners.setdefault(index, meaning)) != meaning:
                title = quoted(titles[index])
                raise InputError(
                    f"{place}: the column {title} may belong to {quoted(other.observable)} or to "
                    f"{quoted(meaning.observable)}; put the observable's name in its title"
                )


Recogniser = Callable[[Sequence[str]], Columns]
_TitleRow = tuple[int, list[str], Columns]

_MOST_SEARCHED_CELLS = 5 * MAX_COLUMNS


@dataclass(frozen=True)
class Header:
    """A row that may be the header. Where all its rows have one `time`, that has no column."""

    sheet: Sheet
    number: int
    titles: list[str]
    columns: Columns
    is_above_numbers: bool
    time: Cell | None = None
    time_origin: str = ""  # as in a `GivenTime`

    @property
    def place(self) -> str:
        source = self.sheet.source
        return f"{source}, row {self.number}" if self.number > 0 else source

    @property
    def heads_data(self) -> bool:
        return self.is_above_numbers and is_header(self.columns)

    @property
    def is_likely_split(self) -> bool:
        return self.sheet.separator != SPACES and len(self.titles) > 1

    @property
    def merit(self) -> tuple[bool, bool, bool, int]:
        return self.heads_data, is_header(self.columns), self.is_likely_split, len(self.columns)


def best_headers(sheets: Sequence[Sheet], recogniser: Recogniser) -> list[Header]:
    """Each sheet's row that is most like a header. A text has one, whichever its separator."""
    best: list[Header] = []
    faults: list[InputError] = []
    for sheet in sheets:
        try:
            best.extend(filter(None, [_best_row(sheet, recogniser)]))
        except InputError as fault:
            if sheet.separator is None:
                raise
            faults.append(fault)  # which does not matter if another separator is meant
    if faults and not any(h.heads_data or (h.is_above_numbers and h.is_likely_split) for h in best):
        raise faults[0]
    best.sort(key=lambda each: each.merit, reverse=True)
    return best[:1] if sheets[0].separator else best


def _best_row(sheet: Sheet, recogniser: Recogniser) -> Header | None:
    """The last header above the first data, or else the row that is most like a header."""
    candidates: list[Header] = []
    waiting: list[_TitleRow] = []  # rows with no numbers below them yet
    searched = 0
    for number, cells in sheet.head():
        if len(cells) > MAX_COLUMNS:
            raise InputError(
                f"{sheet.source}, row {number}: has more than the limit of {MAX_COLUMNS:,} columns"
            )
        if any(map(is_numeric, cells)):
            if len(waiting) > 1 and (joined := _with_index_names(waiting[-2:], recogniser)):
                waiting[-2:] = [joined]
            if len(waiting) > 1 and (joined := _joined(waiting[-2], waiting[-1], recogniser)):
                waiting[-2:] = [joined]
            candidates += [Header(sheet, *row, is_above_numbers=True) for row in reversed(waiting)]
            waiting = []
            if any(each.heads_data for each in candidates):
                break
        if (searched := searched + len(cells)) > _MOST_SEARCHED_CELLS:
            break
        if sheet.splits_titles(cells):
            continue
        titles = titles_of(cells, sheet)
        waiting.append((number, titles, recogniser(titles)))
    candidates += [Header(sheet, *row, is_above_numbers=False) for row in waiting]
    return max(candidates, key=lambda each: each.merit, default=None)


def _with_index_names(rows: list[_TitleRow], recogniser: Recogniser) -> _TitleRow | None:
    """pandas writes the names of an index in a row of their own, below several rows of titles."""
    (_, titles, _), (number, names, _) = rows
    count = len(list(takewhile(bool, names)))
    if not count or any(names[count:]) or any(titles[:count]) or not any(titles):
        return None
    joined = names[:count] + _with_n(titles)[count:]
    return number, joined, recogniser(joined)


def _with_n(titles: list[str]) -> list[str]:
    """Below an observable's name, pandas' `count` and `size` are no counts of molecules."""
    return ["n" if title in ("count", "size") and "mean" in titles else title for title in titles]


def _joined(upper: _TitleRow, lower: _TitleRow, recogniser: Recogniser) -> _TitleRow | None:
    """A header of two rows, as Prism has: each data set's name above its Mean, SD and N."""
    (_, names, _), (number, titles, columns) = upper, lower
    measured = [index for (role, _), each in columns.items() if role != "time" for index in each]
    is_enough = is_header(columns) and len({titles[index] for index in measured}) == len(measured)
    names = names + [""] * (len(titles) - len(names))
    if is_enough or len({names[index] for index in measured} - {""}) >= len(measured):
        return None
    pairs = list(zip_longest(filled_forward(names), _with_n(titles), fillvalue=""))
    named = [
        f"{name} {title}".strip() if index in measured else title or names[index]
        for index, (name, title) in enumerate(pairs)
    ]
    plain = [title or name for name, title in zip_longest(names, titles, fillvalue="")]
    for joined in named, plain:
        if is_header(found := recogniser(joined)):
            return number, joined, found
    return None


def titles_of(cells: Sequence[Cell], sheet: Sheet) -> list[str]:
    titles = [" ".join(c.split()) if isinstance(c, str) else format_number(c) for c in cells]
    return titles + [""] * (min(sheet.width, MAX_COLUMNS) - len(titles))


def check_titles(header: Header, stated: Stated) -> None:
    """Say why this row is no header."""
    titles = [title for title in header.titles if title]
    if titles and all(map(is_numeric, titles)):
        raise InputError(
            f"{header.sheet.source}: has no header; add a row such as time,mean,variance,n "
            "or time,value above the numbers, or number the columns in data.columns, "
            "or give times along the top a unit, as in 5 min"
        )
    role_at: dict[int, str] = {}
    for role, name, indices in locate(stated, header.titles):
        if not indices:
            raise InputError(
                f"data.columns.{role}: {header.place} has no column {quoted(name)}"
                + (suggestion(name, titles) if isinstance(name, str) else "")
            )
        if (other := role_at.setdefault(indices[0], role)) != role:
            raise InputError(f"data.columns: {other} and {role} both name column {quoted(name)}")
    if not is_header(header.columns):
        lacks_times = TIME not in header.columns
        lacking = "times" if lacks_times else "means or single values"
        fault = f"{header.place}: found no column of {lacking} among {listed_names(titles)}"
        advice = 'name it, as in data.columns = { mean = "TITLE" } or { value = "TITLE" }'
        if lacks_times:
            advice = (
                'name it, as in data.columns = { time = "TITLE" }, or name each sheet or file by '
                "its time, as in 5 min. If all was measured at once, set data.time"
            )
        taken = {index for indices in header.columns.values() for index in indices}
        free = [title for index, title in enumerate(header.titles) if title and index not in taken]
        raise MissingColumn(fault, advice, lacks_times, free)
