"""Findings: what a user should know about a problem or a result, as data that a script can filter.

Each module here declares the findings of one part of the product, with their sentences. Other code
decides by a finding's code and severity, and never by its wording.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import wraps
from numbers import Real
from typing import Concatenate, Literal, ParamSpec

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


def warnings_of(findings: Iterable[Finding]) -> tuple[str, ...]:
    """The sentences of those that are more than notes."""
    return tuple(each.message for each in findings if each.severity != "note")
