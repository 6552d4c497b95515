"""Findings: what a user should know about a problem or a result, as data that a script can filter.

Each module here declares the findings of one part of the product, with their sentences. Other code
decides by a finding's code and severity, and never by its wording.
"""

import math
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import asdict, dataclass, field
from functools import wraps
from numbers import Real
from typing import Any, Concatenate, Literal, ParamSpec

Severity = Literal["note", "warning", "distrust"]
Details = ParamSpec("Details")

SEVERITIES: dict[str, Severity] = {}  # by code, of the findings that have been declared


@dataclass(frozen=True)
class Finding:
    """One thing that a user should know.

    Attributes:
        code: A stable name for what was found, such as "gross-misfit".
        severity: "note" for what was assumed, "warning" for what may change the result, and
            "distrust" where the posterior may be wrong.
        subject: What it concerns, such as a parameter or a column. It is empty for a whole run.
        message: The sentence for people, whose wording may change.
        numbers: The figures behind it, by name.
    """

    code: str
    severity: Severity
    subject: str
    message: str
    numbers: dict[str, float] = field(default_factory=dict, hash=False)

    def __getitem__(self, key: str) -> Any:
        """An attribute by its name, so that a script can treat it as an entry of `summary.json`."""
        return self.to_json()[key]

    def to_json(self) -> dict[str, Any]:
        """As in `summary.json`. JSON has no infinity or NaN, so such numbers are left out."""
        numbers = {name: value for name, value in self.numbers.items() if math.isfinite(value)}
        return asdict(self) | {"numbers": numbers}

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> "Finding":
        """The reverse of `to_json`."""
        code, severity, subject = stored["code"], stored["severity"], stored["subject"]
        return cls(code, severity, subject, stored["message"], dict(stored.get("numbers", {})))


def declare(
    code: str, severity: Severity
) -> Callable[
    [Callable[Concatenate[str, Details], str]], Callable[Concatenate[str, Details], Finding]
]:
    """Turn a function that writes a sentence into one that makes the whole finding.

    Its first argument is the subject. The numbers that it is given by keyword are kept.
    """
    assert code not in SEVERITIES, f"{code} is declared twice"
    SEVERITIES[code] = severity

    def decorate(
        write: Callable[Concatenate[str, Details], str],
    ) -> Callable[Concatenate[str, Details], Finding]:
        @wraps(write)
        def make(subject: str, /, *args: Details.args, **details: Details.kwargs) -> Finding:
            numbers = {
                name: float(value)
                for name, value in details.items()
                if isinstance(value, Real) and not isinstance(value, bool)
            }
            return Finding(code, severity, subject, write(subject, *args, **details), numbers)

        return make

    return decorate


def without_notes(findings: Iterable[Finding]) -> tuple[Finding, ...]:
    """The findings that may change the result: the warnings, and the reasons for distrust."""
    return tuple(each for each in findings if each.severity != "note")


def warnings_of(findings: Iterable[Finding]) -> tuple[str, ...]:
    """The sentences of the findings that are more than notes."""
    return tuple(each.message for each in without_notes(findings))


def notes_of(findings: Iterable[Finding]) -> tuple[str, ...]:
    """The sentences of the notes."""
    return tuple(each.message for each in findings if each.severity == "note")


def distrust_of(findings: Iterable[Finding]) -> tuple[Finding, ...]:
    """The findings that say that the posterior may be wrong."""
    return tuple(each for each in findings if each.severity == "distrust")


def without_figures(message: str) -> str:
    """What messages that differ only in their numbers have in common, to show them once."""
    return re.sub(r"\b\d[\d.,]*", "", message)
