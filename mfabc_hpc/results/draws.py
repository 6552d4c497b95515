"""A run's draws, for predictions and plots, and the reasons to doubt them."""

import os

import numpy as np

from mfabc_hpc.common.streams import Purpose, generator
from mfabc_hpc.common.weights import resample
from mfabc_hpc.common.wording import DISTRUST
from mfabc_hpc.results.groups import check_has_draws
from mfabc_hpc.results.pooling import own_summaries
from mfabc_hpc.results.summary import convergence_warnings
from mfabc_hpc.runtime.storage.loading import Run, load_run

# MERGED: Which of a finished run's warnings say that its posterior may be wrong.


def reasons_to_distrust(run: Run) -> list[str]:
    assert run.summary is not None
    stated = [warning for warning in run.summary["warnings"] if warning.startswith(DISTRUST)]
    return [*stated, *convergence_warnings(run, own_summaries(run))]


RunOrFolder = Run | str | os.PathLike[str]
_MOST_READ = 200_000
_UNFINISHED = "The run is unfinished, so its posterior may still change."


def opened(run: RunOrFolder) -> Run:
    """One that has draws."""
    run = run if isinstance(run, Run) else load_run(run)
    check_has_draws(run)
    return run


def draws_of(run: Run, count: int, seed: int) -> np.ndarray:
    """Exactly `count` equally weighted draws in a random order, as (draw, parameter)."""
    random = generator(seed, Purpose.PREDICT, 5)
    draws = np.column_stack([own.ravel() for own in run.posterior(_MOST_READ).values()])
    weights = run.weights(_MOST_READ)
    shares = np.ones(len(draws)) if weights is None else weights.ravel()
    return random.permutation(draws[resample(shares, count, random.random())].astype(float))


def doubts(run: Run) -> list[str]:
    """What the run warned of holds for whatever is predicted from it."""
    if run.summary is None:
        return [_UNFINISHED]
    return list(dict.fromkeys([*reasons_to_distrust(run), *run.summary["warnings"]]))


def caveat_of(run: Run) -> str:
    """What a figure must say of it, since figures travel alone."""
    if run.summary is None:
        return _UNFINISHED
    if reasons_to_distrust(run):
        return "This posterior failed its checks, and may be wrong: see the run's warnings."
    return ""
