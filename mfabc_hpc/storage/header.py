"""What a stored run consists of."""

from dataclasses import dataclass

from mfabc_hpc.problem.statement import Problem


@dataclass(frozen=True)
class RunHeader:
    """What a chain file says of itself. Every column has the shape (chains, rows).

    `epsilon` is the value in use, where the problem may say "auto", and None if there is none.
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
        method = self.problem.method
        columns = {
            f"chains/{parameter.name}": "<i4" if parameter.prior == "integer" else "<f8"
            for parameter in self.problem.parameters
        }
        columns[f"steps/{method.column}"] = "<f8"
        if self.screen_leak is not None:
            columns["steps/screen_distance"] = "<f8"
        if method.has_chains:
            columns["steps/outcome"] = "u1"
        else:
            columns["steps/weight"] = "<f8"
        return columns
