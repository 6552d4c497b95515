"""What a job needs of a sampler, and of each search that comes before it."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import Any, NamedTuple, Protocol

import numpy as np

from mfabc_hpc.findings import Finding


class Progress(NamedTuple):
    """How far a phase has come, in its own unit. A total of 0 is unknown."""

    phase: str
    done: int
    total: int
    unit: str
    acceptance: float | None = None


class Phase(Protocol):
    """A part of a run that can stop after any call of `advance`. All its members are collective."""

    state: Any  # a record of arrays, numbers and other records, which is all that it needs to go on

    @property
    def finished(self) -> bool: ...
    @property
    def progress(self) -> Progress: ...
    def advance(self, effort: int) -> int:
        """Do about `effort` units of work. Returns how many, or 0 if that is no guide to more."""


def finish(phase: Phase, effort: int = 1) -> None:
    """Take a phase to its end, with no checkpoints."""
    while not phase.finished:
        phase.advance(effort)


class WeightedDraws(NamedTuple):
    """What a sampler ends with. Each array but the tally has a row for each draw."""

    position: np.ndarray
    loss: np.ndarray
    screen_loss: np.ndarray
    weight: np.ndarray  # with a mean of 1
    tally: np.ndarray  # the outcomes of all the proposals that they took
    summary: Mapping[str, Any] = MappingProxyType({})  # more entries for `summary.json`
    findings: tuple[Finding, ...] = ()
    nuisance: Mapping[str, np.ndarray] = MappingProxyType({})  # more columns, under any names


class WeightedSampler(Phase, Protocol):
    """A sampler that is made from a `Target`, and ends with `sampler.draws` weighted draws."""

    @property
    def tally(self) -> np.ndarray:
        """The outcomes so far, or zeros while they are no guide to the rest of the run."""

    def result(self) -> WeightedDraws: ...
