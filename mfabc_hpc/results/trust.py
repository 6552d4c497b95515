"""Which of a finished run's warnings say that its posterior may be wrong."""

from mfabc_hpc.common.wording import DISTRUST
from mfabc_hpc.results.pooling import own_summaries
from mfabc_hpc.results.summary import convergence_warnings
from mfabc_hpc.runtime.storage.loading import Run


def reasons_to_distrust(run: Run) -> list[str]:
    assert run.summary is not None
    stated = [warning for warning in run.summary["warnings"] if warning.startswith(DISTRUST)]
    return [*stated, *convergence_warnings(run, own_summaries(run))]
