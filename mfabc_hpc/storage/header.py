"""What a stored run consists of."""

from __future__ import annotations

from dataclasses import dataclass
from enum import IntEnum

from mfabc_hpc.problem.statement import Problem


class Outcome(IntEnum):
    """What became of a proposal. The values are stored in `/steps/outcome`."""

    PRIOR_REJECTED = 0
    SCREENED_OUT = 1
    STOPPED_EARLY = 2
    REJECTED = 3
    ACCEPTED = 4


@dataclass(frozen=True)
class RunHeader:
    """What a chain file says of itself. Every column has the shape (chains, rows).

    `epsilon` is the value in use, where the problem may say "auto", and None for the likelihood.
    `screen_leak` is likewise the value in use, and None where there is no screen.
    Rejection and SMC store their draws as one chain with weights and no burn-in.
    """

    problem: Problem
    epsilon: float | None
    screen_leak: float | None
    chains: int
    rows: int
    burn_in_rows: int

    @property
    def columns(self) -> dict[str, str]:
        """The path and the numpy type of each dataset."""
        settings = self.problem.settings
        columns = {
            f"chains/{parameter.name}": "<i4" if parameter.prior == "integer" else "<f8"
            for parameter in self.problem.parameters
        }
        if settings.method == "likelihood":
            columns["steps/log_likelihood"] = "<f8"
        else:
            columns["steps/distance"] = "<f8"
        if self.screen_leak is not None:
            columns["steps/screen_distance"] = "<f8"
        if settings.is_mcmc:
            columns["steps/outcome"] = "u1"
        else:
            columns["steps/weight"] = "<f8"
        return columns
