"""Which columns of a header row are read, and as what."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence

from mfabc_hpc.errors import InputError
from mfabc_hpc.problem.tables.titles import (
    COUNT,
    SPREADS,
    Meaning,
    Vocabulary,
    folded,
    is_replicate,
)
from mfabc_hpc.problem.wording import quoted

Columns = dict[Meaning, list[int]]  # only values may take several columns
Stated = Mapping[str, list[str]]  # `data.columns`: the titles for each role

TIME, OBSERVABLE, N = Meaning("time"), Meaning("observable"), Meaning("n")


def positions(title: str, titles: Sequence[str]) -> list[int]:
    """Where a title that the user names is found: as typed, or else in any case and spacing."""
    exact = [index for index, each in enumerate(titles) if each == title]
    return exact or [index for index, each in enumerate(titles) if folded(each) == folded(title)]


def recognise(titles: Sequence[str], vocabulary: Vocabulary, stated: Stated) -> Columns:
    """Every column that has a meaning. Some may be redundant, or contradict each other."""
    meanings = {index: vocabulary.meaning(title) for index, title in enumerate(titles) if title}
    has_mean = "mean" in stated or any(each and each.role == "mean" for each in meanings.values())
    role_at = {
        index: role
        for role, names in stated.items()
        for name in names
        for index in positions(name, titles)
    }
    columns: Columns = defaultdict(list)
    for index, meaning in meanings.items():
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


def _is_displaced(role: str, stated: Stated) -> bool:
    """Whether the user has named another column for this purpose."""
    rivals = {role}
    if role in SPREADS:
        rivals |= {*SPREADS, "value"}
    elif role in ("mean", "value"):
        rivals |= {"mean", "value"}
    elif role == "n":
        rivals.add("value")
    return role in stated or any(stated.get(rival) for rival in rivals)


def is_header(columns: Columns) -> bool:
    return TIME in columns and any(role in ("mean", "value", *SPREADS) for role, _ in columns)


def choose(columns: Columns, titles: Sequence[str], stated: Stated, place: str) -> Columns:
    """Keep one source for each moment of each observable."""
    chosen = {meaning: columns[meaning] for meaning in (TIME, OBSERVABLE) if meaning in columns}
    for observable in _measured_observables(columns):
        found = {role: indices for (role, name), indices in columns.items() if name is None}
        found |= {role: indices for (role, name), indices in columns.items() if name == observable}
        for role, indices in _sources(found, titles, stated).items():
            owner = observable if Meaning(role, observable) in columns or role != "n" else None
            chosen[Meaning(role, owner)] = indices
    for (role, _), indices in chosen.items():
        are_replicates = role == "value" and _are_replicates(indices, titles, stated)
        if len(indices) > 1 and not are_replicates:
            first, second = (f"{index + 1} ({quoted(titles[index])})" for index in indices[:2])
            raise InputError(
                f"{place}: columns {first} and {second} may both hold the {role}; "
                f"give them different titles, and name one in data.columns.{role}"
            )
    _check_owners(chosen, titles, place)
    return chosen


def _measured_observables(columns: Columns) -> list[str | None]:
    """The observables that have columns of their own, or else None for all."""
    names = [name for role, name in columns if name is not None and role != "n"]
    return list(dict.fromkeys(names)) or [None]


def _are_replicates(indices: list[int], titles: Sequence[str], stated: Stated) -> bool:
    return "value" in stated or all(is_replicate(titles[index]) for index in indices)


def _sources(
    found: dict[str, list[int]], titles: Sequence[str], stated: Stated
) -> dict[str, list[int]]:
    spread = [role for role in SPREADS if role in found][:1]
    if "value" in found:
        is_summarised = "mean" in found or spread or "n" in found
        if not is_summarised or _are_replicates(found["value"], titles, stated):
            return {"value": found["value"]}
        found = {"mean": found["value"]} | found  # as in `time, mRNA, sd, n`
    return {role: found[role] for role in ("mean", *spread, "n") if role in found}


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
