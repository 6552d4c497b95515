"""The text of the run file, with a list of what was guessed in it."""

import math
import re
import unicodedata
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from mfabc_hpc.common.limits import MAX_TRAJECTORY_EVENTS
from mfabc_hpc.common.wording import filled, joined, listed_names, printable, quoted
from mfabc_hpc.data.methods import ABC_SMC, AUTO
from mfabc_hpc.data.problem import Settings
from mfabc_hpc.errors import InputError
from mfabc_hpc.model.formula_text import format_number
from mfabc_hpc.readers.drafts import design
from mfabc_hpc.readers.drafts.design import Beginning, Start, find_beginning
from mfabc_hpc.readers.drafts.models import PROTEIN, RNA, CommonModel, Scales
from mfabc_hpc.readers.drafts.survey import Survey, TimeCourse, survey_table

_WORD = re.compile(r"(\w+)")
_REACH = 100  # of a prior, to either side of the likely value
_CLEAR_RATIO = 1.5  # between the conditions' first means
_QUIET_SHARE, _LEAST_SHARE = 0.1, 0.001  # of the highest mean, in one condition


_EVENTS_FOR_A_MOLECULE = 1000  # allowed, for each that is there at the peak


@dataclass(frozen=True)
class Hints:
    """What the user has said. `data` has keys of `[data]`, with paths from the working folder."""

    data: dict[str, Any]
    observe: Sequence[str] = ()
    start: Start | None = None
    vary: Sequence[str] = ()


class Draft(NamedTuple):
    """A run file's text, and the guesses that it lists at its top."""

    text: str
    guesses: list[str]


def draft_run_file(model: CommonModel, hints: Hints, file: str | list[str]) -> Draft:
    """A run file for this model and the hinted table, which the file will name by `file`."""
    _check_start(model, hints.start)
    guesses: list[str] = []
    survey = survey_table(model, hints.data, hints.observe, hints.start is Start.STEADY, guesses)
    if [*survey.data["observe"].values()] == [RNA] and PROTEIN in model.observable:
        guesses.append("No protein is measured, so its two rates will keep their priors.")
    beginning = find_beginning(survey.series, model.has_steady_state, hints.start)
    lines = [
        *_ModelTables(model, survey, beginning, hints.vary, guesses).lines(),
        "",
        *_data_lines(model, survey, file, guesses),
        "",
        *_sampler_lines(survey, guesses),
    ]
    heading = [
        _comment(f"{model.title}."),
        _comment("`mfabc init` guessed what follows. Check it: edit this file, or use the flags."),
        *(_comment(guess, "- ") for guess in guesses),
        _entry("seed", 1),
        "",
    ]
    return Draft("\n".join([*heading, *lines, ""]), guesses)


def _check_start(model: CommonModel, start: Start | None) -> None:
    possible = [Start.INFERRED, Start.COUNT]
    if model.has_steady_state:
        possible = [Start.ZERO, Start.STEADY, Start.SHIFT, Start.COUNT]
    if start and start not in possible:
        names = ", ".join(each.name.lower() for each in possible)
        raise InputError(f"--start: this model takes one of {names}")


class _ModelTables:
    """The tables that state the model, from `[model]` to `[derived]`.

    `varied` are the rates that differ between conditions, if the user has named any.
    """

    def __init__(
        self,
        model: CommonModel,
        survey: Survey,
        beginning: Beginning,
        varied: Sequence[str],
        guesses: list[str],
    ) -> None:
        self._model, self._survey, self._beginning = model, survey, beginning
        self._guesses, self._scales = guesses, _scales_of(model, survey.series, beginning)
        self._species: dict[str, Any] = model.genes | dict.fromkeys(model.observable, 0)
        self._options: dict[str, Any] = {}
        if beginning.start_time:
            self._options["start_time"] = beginning.start_time
        self._parameters: dict[str, tuple[Any, str]] = {
            name: (_prior(rate.likely(self._scales), rate.least), rate.meaning)
            for name, rate in model.rates.items()
        }
        self._cells: dict[str, Any] = {}
        self._conditions: dict[str, dict[str, Any]] = {c: {} for c in survey.conditions}
        self._responding = model.responds
        # The names that rates take in each phase and condition, by a suffix for [derived].
        self._after_shift: dict[str, dict[str, str]] = {}
        self._by_condition: dict[str, dict[str, str]] = {}
        self._of_first_counts: list[str] = []  # the parameters that set them
        guesses.append(f"{self._begin()} (--start).")
        if beginning.start is not Start.STEADY and (
            wait := design.end_of_wait(survey.series, beginning.onset)
        ):
            guesses.append(
                f"The means stay level until time {wait:g}, which is taken for a slow response. "
                "If the treatment came only then, change the time in [model]."
            )
        self._vary(varied)

    def lines(self) -> list[str]:
        keys = "equation", "rate", "burst"
        reactions = (dict(zip(keys, each, strict=False)) for each in self._model.reactions)
        lines = [
            "[model]",
            _entry("species", self._species),
            "reactions = [",
            *(f"  {_literal(reaction)}," for reaction in reactions),
            "]",
            *(_entry(*item) for item in self._options.items()),
            "",
            _comment(
                "Rates are per unit of the table's time. The priors are scaled to its times and "
                "counts, and are wide. Narrow those that you know, or fix one with a number."
            ),
            "[parameters]",
            *(_entry(name, *stated) for name, stated in self._parameters.items()),
        ]
        conditions = self._conditions if self._survey.condition_titles else {}
        for title, table in ("cells", self._cells), ("conditions", conditions):
            if table:
                lines += ["", f"[{title}]", *(_entry(*item) for item in table.items())]
        if derived := list(self._derived_lines()):
            lines += ["", _comment("These are reported beside the rates."), "[derived]", *derived]
        return lines

    def _derived_lines(self) -> Iterator[str]:
        """One for before and after a shift, and for each condition, where its rates differ."""
        for name, (formula, meaning) in self._model.derived.items():
            formulas = {name: formula}
            for renamings in self._after_shift, self._by_condition:
                formulas = _for_each(formulas, renamings)
            for title, own in formulas.items():
                if _names_in(own) & {*self._inferred} and title not in self._parameters:
                    yield _entry(title, own, meaning)

    @property
    def _inferred(self) -> list[str]:
        return [name for name, (value, _) in self._parameters.items() if isinstance(value, dict)]

    def _begin(self) -> str:
        """State how the cells begin, and return what that assumes."""
        model, (start, _, time, is_falling) = self._model, self._beginning
        if start is Start.ZERO:
            gene = ", and the gene is off" if model.genes else ""
            return f"At time {time:g} there is no {' or '.join(model.observable)}{gene}"
        if start is Start.COUNT:
            self._begin_at_first_counts()
            return f"At time {time:g} every sample has the count that was measured first"
        if start is Start.INFERRED:
            return self._infer_first_counts()
        self._options["steady_state"] = True
        if start is Start.STEADY:
            self._parameters[model.clock] = 1, "the unit of the other rates"
            return (
                f"The cells are in a steady state. That shows no time scale, so {model.clock} is "
                "fixed at 1, and the other rates are relative to it"
            )
        rate = model.source if is_falling else model.responds
        (prior, meaning), self._responding = self._parameters[rate], f"{rate}_after"
        self._parameters[rate] = self._shifted(prior, not is_falling), f"{meaning}, before"
        self._parameters[self._responding] = self._shifted(prior, is_falling), "after"
        self._options["events"] = [{"time": time, "set": {rate: self._responding}}]
        self._of_first_counts = [rate]
        self._after_shift = {"before": {rate: rate}, "after": {rate: self._responding}}
        return f"The cells are in a steady state until time {time:g}, when {rate} changes"

    @staticmethod
    def _shifted(prior: dict[str, Any], is_low: bool) -> dict[str, Any]:
        """A gene that is off may be far below the peak to which the priors are scaled."""
        return _prior(prior["upper"] / _REACH / 10) if is_low else prior

    def _begin_at_first_counts(self) -> None:
        for species in self._scales.means:
            own = [each for each in self._survey.series if each.species == species]
            counts = {each.condition: max(0, round(each.means[0])) for each in own}
            self._species[species] = counts[own[0].condition]
            if len(set(counts.values())) > 1:
                for condition, count in counts.items():
                    self._conditions[condition][species] = count

    def _infer_first_counts(self) -> str:
        (species,) = self._model.observable
        series, time = self._survey.series, self._beginning.onset
        likely = max(_first_count(each, time) for each in series)
        self._of_first_counts = ["x0"]
        if any(each.times[0] == time and each.variances[0] > 0 for each in series):
            self._species[species] = "first_count"
            self._cells["first_count"] = {"distribution": "gamma", "mean": "x0", "cv": "x0_cv"}
            self._parameters["x0"] = _prior(likely), "the mean count at the start"
            self._parameters["x0_cv"] = _prior(0.1), "its sd over its mean"
            return f"At time {time:g} the samples' counts differ, by a gamma distribution"
        self._species[species] = "x0"
        prior = {"prior": "integer", "lower": 1, "upper": int(_rounded(max(100, 10 * likely)))}
        self._parameters["x0"] = prior, "the count at the start"
        return f"At time {time:g} every sample has the same count, x0, which is inferred"

    def _vary(self, varied: Sequence[str]) -> None:
        """Give each condition its own value of these rates, or of the likeliest ones."""
        titles, conditions = self._survey.condition_titles, self._conditions
        inferred = self._inferred
        for name in varied:
            if not titles:
                raise InputError("--vary: needs conditions; name their column with --conditions")
            if name not in inferred:
                raise InputError(f"--vary: {quoted(name)} is not one of {listed_names(inferred)}")
        if not titles:
            return
        names = list(dict.fromkeys(varied)) or [self._responding, *self._unequal_at_first()]
        suffixes = _suffixes(conditions, self._parameters)
        for name in names:
            prior, meaning = self._parameters[name]
            self._parameters[name] = 1, f"{meaning}: each condition sets its own"
            for condition, suffix in suffixes.items():
                is_source = name == self._responding and self._model.has_steady_state
                own = self._lowered(prior, condition) if is_source else prior
                self._parameters[f"{name}_{suffix}"] = own, ""
                conditions[condition][name] = f"{name}_{suffix}"
                self._by_condition.setdefault(suffix, {})[name] = f"{name}_{suffix}"
        self._guesses.append(
            f"The conditions are {listed_names(conditions)}, by {joined([*map(quoted, titles)])} "
            f"(--conditions). They differ in {joined(names)}, and share all else (--vary)."
        )

    def _lowered(self, prior: dict[str, Any], condition: str) -> dict[str, Any]:
        """An untreated control may be far below the peak to which the priors are scaled."""
        peaks, series = self._scales.means, self._survey.of_condition(condition)
        shares = (
            each.means.max() / peaks[each.species] for each in series if each.species in peaks
        )
        if (share := max(shares, default=1.0)) > _QUIET_SHARE:
            return prior
        return prior | {"lower": _rounded(prior["lower"] * max(share, _LEAST_SHARE))}

    def _unequal_at_first(self) -> list[str]:
        series, species = self._survey.series, self._survey.series[0].species
        time = self._beginning.onset
        means = [s.means[0] for s in series if s.species == species and s.times[0] == time]
        return self._of_first_counts if means and max(means) > _CLEAR_RATIO * min(means) else []


def _scales_of(model: CommonModel, series: list[TimeCourse], beginning: Beginning) -> Scales:
    means, fanos = {}, {}
    for own in sorted(series, key=lambda each: each.means.max()):
        peak = own.means.argmax()
        if own.means[peak] > 0:
            ratios = own.variances[own.means > 0] / own.means[own.means > 0]
            means[own.species] = float(own.means[peak])
            fanos[own.species] = float(np.fmax.reduce(ratios, initial=1.0))
    if beginning.start is Start.STEADY:
        return Scales(3.0 if PROTEIN in model.observable else 1.0, means, fanos)
    waits = np.concatenate([each.times - beginning.onset for each in series])
    if not (waits > 0).any():
        raise InputError(f"the table has no time after the start, at {beginning.onset:g}")
    return Scales(1 / math.sqrt(waits[waits > 0].min() * waits.max()), means, fanos)


def _first_count(series: TimeCourse, time: float) -> float:
    """The larger of the first mean, and of where the means' exponential trend began."""
    is_known = series.means > 0
    times, means = series.times[is_known] - time, series.means[is_known]
    if len(set(times)) < 2:
        return float(means.max(initial=1))
    trend = np.polyfit(times / times[-1], np.log(means), 1)
    return float(np.clip(np.exp(trend[1]), means[0], _REACH * means[0]))


def _prior(likely: float, least: float = 0.0) -> dict[str, Any]:
    """Four decades around the likely value, and at least three above the `least`."""
    lower, upper = max(float(least), _rounded(likely / _REACH)), _rounded(likely * _REACH)
    return {"prior": "log-uniform", "lower": lower, "upper": max(upper, _rounded(1000 * lower))}


def _rounded(value: float) -> float:
    return float(f"{value:.0e}")


def _suffixes(conditions: Iterable[str], taken: Iterable[str]) -> dict[str, str]:
    """For parameters' names: the conditions' own words, or else their numbers."""
    plain = {c: unicodedata.normalize("NFKD", c).encode("ascii", "ignore") for c in conditions}
    words = {c: "_".join(re.findall("[A-Za-z0-9]+", plain[c].decode()))[:30] for c in plain}
    endings = {name.rpartition("_")[2] for name in taken}
    if len(set(words.values()) - endings - {""}) == len(words):
        return words
    return {condition: str(number) for number, condition in enumerate(words, 1)}


def _for_each(formulas: dict[str, str], renamings: dict[str, dict[str, str]]) -> dict[str, str]:
    """A formula that has any of the renamed rates becomes one for each suffix."""
    found: dict[str, str] = {}
    for name, formula in formulas.items():
        variants = {
            f"{name}_{suffix}": "".join(new.get(part, part) for part in _WORD.split(formula))
            for suffix, new in renamings.items()
            if _names_in(formula) & new.keys()
        }
        found |= variants or {name: formula}
    return found


def _names_in(formula: str) -> set[str]:
    return set(_WORD.findall(formula))


def _data_lines(
    model: CommonModel, survey: Survey, file: str | list[str], guesses: list[str]
) -> list[str]:
    data = survey.data | {"file": file}
    if "design" not in data:
        data["design"], reason = _design(model, survey)
        guesses.append(f"{reason} (--design).")
    if not design.are_counts(survey):
        guesses.append(
            "The values are taken for numbers of molecules, although some are negative or not "
            "whole. For intensities, state the scale and the noise in data.observe; for averages, "
            "set data.cells_per_sample."
        )
    data.setdefault("statistics", design.statistics_for(survey))
    data.setdefault("zeros", "fit")
    remarks = {
        "observe": "the table's name = the model's species",
        "design": '"snapshot" has new cells at each time, and "tracked" the same',
        "statistics": "what is fitted",
        "zeros": 'or "omit", where a mean or variance of 0 stands for no measurement',
    }
    return ["[data]", *(_entry(key, value, remarks.get(key, "")) for key, value in data.items())]


def _design(model: CommonModel, survey: Survey) -> tuple[str, str]:
    same, new = "The same samples were followed through time", "Each time has new samples"
    match design.are_tracked(survey):
        case True:
            return "tracked", f"{same}, since each one's value foretells its next"
        case False:
            return "snapshot", f"{new}, since no value is seen to foretell a later one"
    if model.has_steady_state:
        return "snapshot", f"{new}, as when cells are fixed. The table cannot tell"
    return "tracked", f"{same}, as populations often are. The table cannot tell"


def _sampler_lines(survey: Survey, guesses: list[str]) -> list[str]:
    lines = [_entry("method", AUTO, "chosen to suit the model and the data")]
    if design.has_large_samples(survey) or any(each.cells for each in survey.snapshots):
        lines.append(_entry("discrepancy", "auto", "allows for error beyond sampling noise"))
    else:
        n = design.least_n(survey)
        cause = "is unknown (--set data.n=N)" if math.isnan(n) else f"is as low as {n:g}"
        guesses.append(
            f"The method will be {ABC_SMC}, whose intervals are wide but safe, because n {cause}. "
            f"The synthetic likelihood needs about {design.FEWEST_NORMAL_SAMPLES} at each time."
        )
    events = _EVENTS_FOR_A_MOLECULE * max(each.means.max() for each in survey.series)
    if events > Settings.max_events:
        events = min(int(float(f"{events:.0e}")), MAX_TRAJECTORY_EVENTS)
        lines.append(_entry("max_events", events, "the counts are large"))
    return ["[sampler]", *lines]


def _comment(text: str, bullet: str = "") -> str:
    return filled(text, f"# {bullet}", "#")


def _entry(key: str, value: object, remark: str = "") -> str:
    name = key if re.fullmatch(r"[\w-]+", key, re.ASCII) else _literal(key)
    return f"{name} = {_literal(value)}" + (f"  # {printable(remark)}" if remark else "")


def _literal(value: object) -> str:
    """A value in TOML, in which a user's text stays text."""
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, float):
        return format_number(value)
    if isinstance(value, str):
        if re.search("[\ud800-\udfff]", value):
            raise InputError(f"{quoted(value)} is not Unicode, so a run file cannot hold it")
        return f'"{"".join(map(_escaped, value))}"'
    if isinstance(value, Mapping):
        return f"{{ {', '.join(_entry(*item) for item in value.items())} }}" if value else "{}"
    return f"[{', '.join(map(_literal, value))}]" if isinstance(value, list) else str(value)


def _escaped(character: str) -> str:
    """By its code, since the run file's reader takes any other backslash in a path as typed."""
    if character.isprintable() and character not in '"\\':
        return character
    return f"\\u{code:04X}" if (code := ord(character)) < 0x10000 else f"\\U{code:08X}"
