"""A whole inference problem, checked and resolved: model, priors, measurements and settings."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import Any, Literal, Self

from mfabc_hpc.data.experiment import Experiment
from mfabc_hpc.data.methods import DEFAULT_METHOD, Method, method_named
from mfabc_hpc.findings import Finding, notes_of, warnings_of
from mfabc_hpc.model.formula import Formula
from mfabc_hpc.model.network import Network
from mfabc_hpc.model.priors import Parameter

Overrides = Mapping[str, Any] | Sequence[str]


@dataclass(frozen=True)
class Settings:
    """The run file's `[sampler]` table. None stands for a default that depends on the problem."""

    method: str = DEFAULT_METHOD
    epsilon: float | Literal["auto"] = "auto"
    mean_first: bool = True
    screen_fraction: float = 1.0
    screen_leak: float | None = None
    mean_weight: float = 1.0
    variance_weight: float = 1.0
    early_stopping: bool = True
    max_events: int = 1_000_000
    chains: int = 16
    steps: int = 100_000
    burn_in: float = 0.1
    thin: int = 1
    proposal: Literal["adaptive", "isotropic"] = "adaptive"
    target_acceptance: float = 0.5
    start_up: Literal["anneal", "prior"] = "anneal"
    start_up_budget: int | None = None
    likelihood: Literal["corrected", "as-published"] = "corrected"
    draws: int = 2_000
    discrepancy: float | Literal["auto"] | dict[str, float | Literal["auto"]] = 0.0

    @property
    def burn_in_steps(self) -> int:
        """The burn-in's length. `burn_in` is a share of the steps if below 1, and else a count."""
        return round(self.burn_in * self.steps if self.burn_in < 1 else self.burn_in)


@dataclass(frozen=True)
class Origin:
    """The tables that a problem was read from, which overrides change.

    Their paths start at `folder`. `digests` tell whether those files are still as they were.
    """

    tables: dict[str, Any]
    folder: Path
    working_folder: Path
    digests: dict[Path, bytes]
    findings: tuple[Finding, ...]  # of reading the run file's text


@dataclass(frozen=True, repr=False, eq=False)
class Problem:
    """Everything that a fit needs, checked and with its fixed parameters substituted.

    Attributes:
        network: The model.
        parameters: Those that are inferred, with their priors.
        experiment: The data, and how they were measured.
        settings: The method and its options.
        seed: Fixes the result.
        source: Where the problem came from, for messages.
        findings: What was assumed or left out in reading it, and what may change the result.
        stated: The model's tables as JSON, from which a new condition is predicted.
        derived: Formulas of the inferred parameters alone, which are reported beside them.
        origin: The tables that overrides change. It is not stored, and a changed copy has none,
            since it would no longer be true.
    """

    network: Network
    parameters: tuple[Parameter, ...]
    experiment: Experiment
    settings: Settings
    seed: int
    source: str = ""
    findings: tuple[Finding, ...] = ()
    stated: str = field(default="", compare=False)
    derived: dict[str, Formula] = field(default_factory=dict)
    origin: Origin | None = field(default=None, init=False, compare=False)

    @classmethod
    def of(cls, problem: "Problem") -> Self:
        """The same problem, with its origin, as an instance of this class."""
        copy = object.__new__(cls)
        vars(copy).update(vars(problem))
        return copy

    def __eq__(self, other: object) -> bool:
        """A subclass that only adds a display is still the same problem."""
        if not isinstance(other, Problem):
            return NotImplemented
        names = [each.name for each in fields(Problem) if each.compare]
        return all(getattr(self, name) == getattr(other, name) for name in names)

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(parameter.name for parameter in self.parameters)

    @property
    def method(self) -> Method:
        return method_named(self.settings.method)

    @property
    def notes(self) -> tuple[str, ...]:
        """What was assumed or left out in reading it, as sentences."""
        return notes_of(self.findings)

    @property
    def warnings(self) -> tuple[str, ...]:
        """What may change the result, as sentences."""
        return warnings_of(self.findings)

    def with_findings(self, findings: Iterable[Finding]) -> Self:
        """A copy that also has these findings, each once."""
        by_sentence = {each.message: each for each in (*self.findings, *findings)}
        return replace(self, findings=tuple(by_sentence.values()))
