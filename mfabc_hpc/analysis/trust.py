"""Which of a finished run's warnings say that its posterior may be wrong."""

from mfabc_hpc.analysis.pooling import own_summaries
from mfabc_hpc.analysis.summary import convergence_warnings
from mfabc_hpc.problem.wording import DISTRUST
from mfabc_hpc.storage.loading import Run


def reasons_to_distrust(run: Run) -> list[str]:
    assert run.summary is not None
    stated = [warning for warning in run.summary["warnings"] if warning.startswith(DISTRUST)]
    return [*stated, *convergence_warnings(run, own_summaries(run))]
