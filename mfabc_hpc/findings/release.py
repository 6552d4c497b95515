"""Stored findings, including those of releases 1.0.0 and 1.1.0, which kept only sentences.

This is the one place that reads English. The patterns are the words that those releases wrote, so
they stay as they are when today's sentences change.
"""

import re
from collections.abc import Iterable, Mapping
from typing import Any

from mfabc_hpc.findings import Finding, Severity, declare

_DISTRUSTED = "This posterior is not to be trusted"
_OF_TODAYS_CODES: tuple[tuple[str, str, Severity], ...] = (
    (f"{_DISTRUSTED}: the model misses the data by far more", "gross-misfit", "distrust"),
    ("The chains are too short to judge", "chains-too-short", "distrust"),
    ("The chains have not converged: R-hat", "high-r-hat", "distrust"),
    (r"The chains have not converged: (?P<subject>\S+) never moved", "never-moved", "distrust"),
    (r"(?P<subject>\S+) never moved from ", "never-moved", "distrust"),
    ("The intervals are imprecise: the effective sample size", "low-ess", "distrust"),
    (r"The posterior of (?P<subject>\S+) presses on its prior's", "at-prior-bound", "warning"),
    ("The model is far from these data", "predictive-misfit", "warning"),
    ("The fit was not checked", "fit-not-tested", "warning"),
)


def stored_findings(summary: Mapping[str, Any]) -> tuple[Finding, ...]:
    """The findings in a run's `summary.json`, whichever release wrote it."""
    if "findings" in summary:
        return tuple(map(Finding.from_json, summary["findings"]))
    return from_sentences(summary["warnings"])


def from_sentences(warnings: Iterable[str], notes: Iterable[str] = ()) -> tuple[Finding, ...]:
    """The findings for the sentences of a summary, a problem or a checkpoint, warnings first."""
    return *map(_from_warning, warnings), *(earlier_note("", note) for note in notes)


def _from_warning(sentence: str) -> Finding:
    for pattern, code, severity in _OF_TODAYS_CODES:
        if match := re.match(pattern, sentence):
            return Finding(code, severity, match.groupdict().get("subject", ""), sentence)
    make = earlier_distrust if sentence.startswith(_DISTRUSTED) else earlier_warning
    return make("", sentence)


@declare("earlier-distrust", "distrust")
def earlier_distrust(_: str, sentence: str) -> str:
    """Release 1.1.0 stored this run, and did not trust its posterior, for the reason that the
    message gives. Follow the message's advice, and run the problem again.
    """
    return sentence


@declare("earlier-warning", "warning")
def earlier_warning(_: str, sentence: str) -> str:
    """Release 1.0.0 or 1.1.0 stored this warning, as a sentence with no code. The message says what
    to do. A new run of the problem gives the warning its own code.
    """
    return sentence


@declare("earlier-note", "note")
def earlier_note(_: str, sentence: str) -> str:
    """Release 1.0.0 or 1.1.0 stored this note of what it assumed or left out in reading the
    problem. Check that it is what you meant.
    """
    return sentence
