"""A whole inference problem, checked and resolved: model, priors, measurements and settings."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

from mfabc_hpc.data.experiment import Experiment
from mfabc_hpc.data.methods import METHODS, Method
from mfabc_hpc.model.network import Network
from mfabc_hpc.model.priors import Parameter

Overrides = Mapping[str, Any] | Sequence[str]


@dataclass(frozen=True)
class Settings:
    """The run file's `[sampler]` table. None stands for a default that depends on the problem."""

    method: str = "abc-mcmc"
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
        """`burn_in` is a share of the steps where it is below 1, and otherwise a count."""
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
    notes: tuple[str, ...]


@dataclass(frozen=True, repr=False)
class Problem:
    """`source` names where it came from; `notes` say what was assumed or left out in reading it."""

    network: Network
    parameters: tuple[Parameter, ...]
    experiment: Experiment
    settings: Settings
    seed: int
    source: str = ""
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()  # like notes, but of what may change the result
    stated: str = field(default="", compare=False)  # the model's tables as JSON, to predict from
    # It is not stored, and a changed copy has none, since it would no longer be true.
    origin: Origin | None = field(default=None, init=False, compare=False)

    def __repr__(self) -> str:
        from mfabc_hpc.report import display
        from mfabc_hpc.report import summaries as descriptions

        return display.as_text(descriptions.describe_problem(self))

    def _repr_html_(self) -> str:
        from mfabc_hpc.report import display
        from mfabc_hpc.report import summaries as descriptions

        return display.as_html(descriptions.describe_problem(self))

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(parameter.name for parameter in self.parameters)

    @property
    def method(self) -> Method:
        return METHODS[self.settings.method]
