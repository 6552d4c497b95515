"""The public `summarise`, whose mapping also shows itself and gives a frame."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Any

from mfabc_hpc.common.optional import data_frame
from mfabc_hpc.report.display import Part, Shown, warned
from mfabc_hpc.report.result_tables import posterior_table
from mfabc_hpc.results import summary
from mfabc_hpc.results.summary import ParameterSummary
from mfabc_hpc.runtime.storage.loading import Run, load_run


class Summaries(Shown, dict[str, ParameterSummary]):
    """Each parameter's summary by its name. The `warnings` are the run's."""

    def __init__(
        self, by_name: Mapping[str, ParameterSummary], warnings: Sequence[str] = ()
    ) -> None:
        super().__init__(by_name)
        self.warnings = tuple(warnings)

    def to_dataframe(self) -> Any:
        """A row for each parameter, indexed by its name."""
        frame = data_frame(list(map(asdict, self.values())), index=list(self), dtype=float)
        return frame.rename_axis("parameter")

    def _parts(self) -> list[Part]:
        return [posterior_table("Posterior:", self), *warned(self.warnings)]


def summarise(run: Run | str | os.PathLike[str]) -> Summaries:
    """Each parameter's posterior after burn-in, from a run or its folder."""
    run = run if isinstance(run, Run) else load_run(run)
    return Summaries(summary.summarise(run), run.warnings)
