"""What a column's title says that it holds."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import NamedTuple

SPREADS = ("variance", "sd", "sem", "fano", "cv", "cv2")  # in order of preference
ROLES = ("time", "observable", "mean", *SPREADS, "n", "value", "frequency")
UNUSED = "unused"
COUNT = "count"  # n beside a mean, and otherwise a cell's value

_SPELLINGS = {
    "time": "time|t|times|time point|timepoint|elapsed time|seconds|minutes|hours|days|day|hour",
    "observable": "observable|observable id|observableid|species|variable",
    "mean": "mean|means|average|avg|sample mean|mean value",
    "variance": "variance|variances|var|sample variance",
    "sd": "sd|s d|std|stdev|stddev|std dev|st dev|std deviation|standard deviation",
    "sem": "sem|s e m|se|s e|stderr|std err|std error|standard error|standard error of the mean"
    "|standard error of mean|std error of mean",
    "fano": "fano|fano factor",
    "cv": "cv|c v|coefficient of variation",
    "cv2": "cv2|cv 2|cv squared|squared cv",
    "n": "n|sample size|cells|n cells|ncells|num cells|number of cells|no of cells|samples"
    "|n samples|number of samples|replicates|n replicates|number of replicates",
    "value": "value|values|measurement|molecules|copies|copy number",
    COUNT: "count|counts",
}
_ROLE_OF = {words: role for role, each in _SPELLINGS.items() for words in each.split("|")}
_REPLICATE = re.compile(r"(?:rep|replicate|cell|sample|exp|experiment|trial|run|value) ?\d+")
_UNIT_WORDS = frozenset((
    "in", "per", "ms", "s", "sec", "secs", "seconds", "min", "mins", "minutes", "h", "hr", "hrs",
    "hours", "d", "days", "count", "counts", "molecules", "copies", "cell", "au", "percent", "pct",
))  # fmt: skip
_SPREAD_WORDS = frozenset((
    *SPREADS, "var", "std", "stdev", "se", "err", "error", "errors", "dev", "deviation", "spread",
    "sigma", "σ", "σ2", "ci", "uncertainty", "noise",
))  # fmt: skip
_SUMMARIES = frozenset((
    "total", "totals", "grand total", "sum", "median", "min", "max", "minimum", "maximum",
))  # fmt: skip
_LOOSE_TIME = re.compile(
    r"(?:image )?(?:metadata |elapsed |relative |position )?"
    r"(?:t|tp|time ?(?:points?|stamp)?|elapsed|(?:mins?|minutes|hrs?|hours|days?)(?= post| after))"
    r"(?: (?:post|after|since) .*"
    r"| (?:in )?(?:ms|s|sec|seconds|min|minutes|h|hr|hours|d|days|h+ m+ s+))?"
)
_IDENTIFIER = re.compile(
    r"(?:(?:cell|object|image|track|roi|spot|sample|well|row|colony|nucleus|rep|replicate) ?)?"
    r"(?:id|index|idx|number|num|no|nr|label|name)?(?<=\w)|unnamed \d+"
)
_CONDITION_WORDS = frozenset((
    "condition", "conditions", "cond", "dose", "doses", "dosage", "treatment", "treat", "treated",
    "drug", "concentration", "conc", "strain", "genotype", "mutant", "construct", "stimulus",
    "inducer", "medium", "media", "group", "gene", "probe", "channel", "line", "sirna",
    "inhibitor",
))  # fmt: skip
_CONCENTRATION = re.compile(r"[ _(\[](?:[pnuµμm]?M|[pnuµμm]g[/_]m[lL])[)\]]?$")
_INCIDENTAL_WORDS = frozenset((
    "area", "volume", "size", "length", "width", "height", "perimeter", "perim", "diameter",
    "radius", "shape", "eccentricity", "circ", "solidity", "x", "y", "z", "position", "location",
    "centroid", "frame", "slice", "cycle", "field", "fov", "plate", "batch", "replicate", "rep",
    "experiment", "run", "date", "time", "temp", "temperature", "t", "id", "index", "quality",
    "fitted", "note", "notes", "comment", "remark", "lower", "upper", "ci", "fsc", "ssc",
))  # fmt: skip
_OF_REPLICATES = re.compile(
    r"(?:(?:bio|biological|technical) ?)?(?:rep|replicate|repeat|day|date|exp|experiment|batch)"
    r"(?: ?(?:id|index|number|num|no|nr|name))?"
)
_WELL = re.compile(r"[A-P](?:0?[1-9]|1\d|2[0-4])(?:, ?IMAGE \d+)?")  # Incucyte adds images
_NUMBERED = re.compile(r"(.*?)[ _.:#(-]*(?:(?<=:)[Yy])?\d+\)?")
_BRACKETED = re.compile(r"[(\[{][^)\]}]*[)\]}]")
_TRANSFORMED = re.compile(r"\b(?:log\d*|ln|thousands?|millions?)\b|[x×*] ?10|10 ?\^|000|\de\d")
_WORD = re.compile(r"[^\W_]+")
_LONGEST_TITLE = 250
_MOST_WORDS = 16


class Meaning(NamedTuple):
    role: str
    observable: str | None = None


def folded(text: str) -> str:
    """The text without its case, spaces, invisible marks and guarding apostrophe."""
    text = unicodedata.normalize("NFKC", text).casefold()
    return "".join(c for c in text if c.isprintable() and c != " ").removeprefix("'")


def is_replicate(title: str) -> bool:
    return bool(_REPLICATE.search(" ".join(words_of(title))))


def names_replicates(title: str) -> bool:
    """Whether a column's cells say which repetition of the experiment a row is from."""
    return bool(_OF_REPLICATES.fullmatch(" ".join(_split_words(title))))


def is_loosely_time(title: str) -> bool:
    return bool(_LOOSE_TIME.fullmatch(" ".join(words_of(title[:_LONGEST_TITLE]))))


def is_time_title(title: str) -> bool:
    return Vocabulary(()).meaning(title) == Meaning("time") or is_loosely_time(title)


def is_identifier(title: str) -> bool:
    return bool(_IDENTIFIER.fullmatch(" ".join(_split_words(title))) or title.strip() == "#")


def is_condition(title: str) -> bool:
    words = _split_words(title)
    return bool(_CONCENTRATION.search(title)) or not _CONDITION_WORDS.isdisjoint(words)


def is_incidental(title: str) -> bool:
    """Whether it tells of a cell's place or shape, or of the instrument, and so counts nothing."""
    return is_summary(title) or not _INCIDENTAL_WORDS.isdisjoint(_split_words(stem(title)))


def _split_words(title: str) -> tuple[str, ...]:
    """The words, also of a title such as `ObjectNumber`."""
    return words_of(re.sub("(?<=[a-z]{2})(?=[A-Z])", " ", title[:_LONGEST_TITLE]))


def other_axis(title: str, others: Iterable[str]) -> str | None:
    """The Y beside a column X, or the X beside a Y, with which it may be a position."""
    axes = {("x",), ("y",)}
    own = words_of(_BRACKETED.sub("", title))
    return next((t for t in others if {own, words_of(_BRACKETED.sub("", t))} == axes), None)


def is_well(title: str) -> bool:
    return bool(_WELL.fullmatch(title.upper()))


def stem(title: str) -> str:
    """The title without a number at its end, as in `Mean2`, `GFP_2` and Prism's `GFP:Y2`."""
    numbered = _NUMBERED.fullmatch(title[:_LONGEST_TITLE])
    return numbered[1] if numbered else title


def is_summary(label: str) -> bool:
    """Whether a row with this label sums up the rows above it."""
    words = words_of(label[:_LONGEST_TITLE])
    return " ".join(words) in _SUMMARIES or _role(words) in ("mean", *SPREADS, "n", COUNT)


def is_percent(title: str) -> bool:
    return "%" in title or not {"percent", "pct"}.isdisjoint(words_of(title))


def suggests_spread(title: str) -> bool:
    return "±" in title or "+/-" in title or not _SPREAD_WORDS.isdisjoint(words_of(title))


def words_of(text: str) -> tuple[str, ...]:
    return tuple(_WORD.findall(unicodedata.normalize("NFKC", text).casefold()))


def _role(words: tuple[str, ...]) -> str | None:
    phrase = " ".join(words)
    return "value" if _REPLICATE.fullmatch(phrase) else _ROLE_OF.get(phrase)


def _readings(title: str) -> Iterator[tuple[str, ...]]:
    """A title's words, and then fewer and fewer of those that may be its unit."""
    for text in dict.fromkeys((title, _BRACKETED.sub(" ", title))):
        words = words_of(text)
        while 0 < len(words) <= _MOST_WORDS:
            yield words
            if words[-1] not in _UNIT_WORDS:
                break
            words = words[:-1]


class Vocabulary:
    """Reads titles such as `Time (min)`, `SD` and `mRNA mean`, given the observables' names.

    Where a `derived` column holds the values, titles such as `N` and `Mean` are only its sources.
    """

    def __init__(self, observables: Iterable[str], derived: Iterable[str] = ()) -> None:
        self.observables = tuple(observables)
        self._by_words: dict[tuple[str, ...], list[str]] = defaultdict(list)
        for name in self.observables:
            self._by_words[words_of(name)].append(name)
        self._derived = frozenset(derived)
        meanings = filter(None, map(self._meaning, self._derived))
        self._derives_values = any(meaning.role == "value" for meaning in meanings)

    def meaning(self, title: str) -> Meaning | None:
        meaning = self._meaning(title)
        if meaning and self._derives_values and title not in self._derived:
            is_kept = meaning.observable or meaning.role in ("time", "observable")
            return meaning if is_kept else None
        return meaning

    def _meaning(self, title: str) -> Meaning | None:
        if len(title) > _LONGEST_TITLE:
            return None
        if any(_TRANSFORMED.search(unit.casefold()) for unit in _BRACKETED.findall(title)):
            return None
        for words in _readings(title):
            if role := _role(words):
                return Meaning(role)
            if meaning := self._of_observable(words, title):
                return meaning
        return None

    def _of_observable(self, words: tuple[str, ...], title: str) -> Meaning | None:
        for cut in range(len(words), 0, -1):
            for name_words, rest in (words[:cut], words[cut:]), (words[-cut:], words[:-cut]):
                if name := self._name(name_words, title):
                    role = _role(rest[:-1] if rest[-1:] == ("of",) else rest)
                    if role == COUNT or not rest:
                        role = "value"
                    if role not in (None, "time", "observable"):
                        return Meaning(str(role), name)
        return None

    def _name(self, words: tuple[str, ...], title: str) -> str | None:
        """Names with the same words, such as `A + B` and `A - B` or `x` and `X`, are told apart."""
        names = [name for name in self._by_words.get(words, ()) if folded(name) in folded(title)]
        if len(names) > 1:
            names = [name for name in names if name in title]
        return names[0] if len(names) == 1 else None
