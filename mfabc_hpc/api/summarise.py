"""The public `summarise`, whose mapping also shows itself and gives a frame."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import TYPE_CHECKING

from mfabc_hpc.common.optional import data_frame
from mfabc_hpc.findings import Finding, warnings_of, without_notes
from mfabc_hpc.report.display import Part, Shown, first_findings
from mfabc_hpc.report.result_tables import posterior_table
from mfabc_hpc.results import summary
from mfabc_hpc.results.draws import RunOrFolder, opened
from mfabc_hpc.results.summary import ParameterSummary

if TYPE_CHECKING:
    import pandas as pd


class Summaries(Shown, dict[str, ParameterSummary]):
    """The summary of each parameter and derived value, by its name.

    Each has `mean`, `sd`, `q05`, `q50`, `q95`, `ess` and `r_hat`.

    Attributes:
        findings: The run's findings.
        warnings: The sentences of those that are not notes.
    """

    def __init__(
        self, by_name: Mapping[str, ParameterSummary], findings: Sequence[Finding] = ()
    ) -> None:
        super().__init__(by_name)
        self.findings = tuple(findings)
        self.warnings = warnings_of(findings)

    def to_dataframe(self) -> pd.DataFrame:
        """The summaries as a pandas frame.

        Returns:
            A row for each parameter and derived value, indexed by its name.

        Raises:
            ImportError: pandas is not installed.
        """
        frame = data_frame(list(map(asdict, self.values())), index=list(self), dtype=float)
        return frame.rename_axis("parameter")

    def _parts(self) -> list[Part]:
        return [posterior_table("Posterior:", self), *first_findings(without_notes(self.findings))]


def summarise(run: RunOrFolder) -> Summaries:
    """Summarise a run's posterior, from its draws after burn-in.

    Args:
        run: A `Run`, or its folder. It need not be finished.

    Returns:
        A dictionary of the mean, sd, quantiles, effective sample size and R-hat of each parameter
        and derived value, which also has the run's `findings` and `warnings`.

    Raises:
        InputError: The run cannot be read, or has no draws after burn-in yet.
    """
    run = opened(run)
    return Summaries(summary.summarise(run), run.findings)
