"""The whole run file, and what was guessed in it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from mfabc_hpc.common.limits import MAX_TRAJECTORY_EVENTS
from mfabc_hpc.data.experiment import CONDITION_TITLE
from mfabc_hpc.data.problem import Settings
from mfabc_hpc.errors import InputError
from mfabc_hpc.readers.drafts import design
from mfabc_hpc.readers.drafts.beginning import Start, find_beginning
from mfabc_hpc.readers.drafts.model_text import ModelText
from mfabc_hpc.readers.drafts.models import PROTEIN, RNA, CommonModel
from mfabc_hpc.readers.drafts.observables import choose_observables
from mfabc_hpc.readers.drafts.survey import Survey, survey_table
from mfabc_hpc.readers.drafts.toml_text import comment, entry

_EVENTS_FOR_A_MOLECULE = 1000  # allowed, for each that is there at the peak


@dataclass(frozen=True)
class Hints:
    """What the user has said. `data` has keys of `[data]`, with paths from the working folder."""

    data: dict[str, Any]
    observe: Sequence[str] = ()
    start: Start | None = None
    vary: Sequence[str] = ()


class Draft(NamedTuple):
    text: str
    guesses: list[str]


def draft_run_file(model: CommonModel, hints: Hints, file: str | list[str]) -> Draft:
    """`file` is how the run file will name the table."""
    _check_start(model, hints.start)
    guesses: list[str] = []
    species_of = choose_observables(model, hints.data, hints.observe, guesses)
    if [*species_of.values()] == [RNA] and PROTEIN in model.observable:
        guesses.append("No protein is measured, so its two rates will keep their priors.")
    survey = survey_table(hints.data, species_of)
    beginning = find_beginning(survey.series, model.has_steady_state, hints.start)
    lines = [
        *ModelText(model, survey, beginning, hints.vary, guesses).lines(),
        "",
        *_data_lines(model, survey, hints.data | {"file": file, "observe": species_of}, guesses),
        "",
        *_sampler_lines(survey, guesses),
    ]
    heading = [
        comment(f"{model.title}."),
        comment("`mfabc init` guessed what follows. Check it: edit this file, or use the flags."),
        *(comment(guess, "- ") for guess in guesses),
        entry("seed", 1),
        "",
    ]
    return Draft("\n".join([*heading, *lines, ""]), guesses)


def _check_start(model: CommonModel, start: Start | None) -> None:
    possible = [Start.ZERO, Start.STEADY, Start.SHIFT] if model.has_steady_state else []
    possible = [*(possible or [Start.INFERRED]), Start.COUNT]
    if start and start not in possible:
        names = ", ".join(each.name.lower() for each in possible)
        raise InputError(f"--start: this model takes one of {names}")


def _data_lines(
    model: CommonModel, survey: Survey, stated: dict[str, Any], guesses: list[str]
) -> list[str]:
    data = dict(stated)
    if survey.condition_title not in (None, CONDITION_TITLE):
        data["columns"] = data.get("columns", {}) | {CONDITION_TITLE: survey.condition_title}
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
    remarks = {
        "observe": "the table's name = the model's species",
        "design": '"snapshot" has new cells at each time, and "tracked" the same',
        "statistics": "what is fitted",
    }
    return ["[data]", *(entry(key, value, remarks.get(key, "")) for key, value in data.items())]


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
    if design.has_large_samples(survey):
        lines = [
            entry("method", "synthetic-likelihood"),
            entry("discrepancy", "auto", "allows for error beyond sampling noise"),
        ]
    else:
        lines, n = [entry("method", "abc-smc")], design.least_n(survey)
        cause = "is unknown (--set data.n=N)" if math.isnan(n) else f"is as low as {n:g}"
        guesses.append(
            f"The method is abc-smc, whose intervals are wide but safe, because n {cause}. The "
            f"synthetic likelihood needs about {design.FEWEST_NORMAL_SAMPLES} at each time."
        )
    events = _EVENTS_FOR_A_MOLECULE * max(each.means.max() for each in survey.series)
    if events > Settings.max_events:
        events = min(int(float(f"{events:.0e}")), MAX_TRAJECTORY_EVENTS)
        lines.append(entry("max_events", events, "the counts are large"))
    return ["[sampler]", *lines]
