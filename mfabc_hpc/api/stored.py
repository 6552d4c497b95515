"""The public `Run` and `Sweep`, and their loading, which imports neither MPI nor numba."""

from __future__ import annotations

import os
from typing import TYPE_CHECKING, Any

from mfabc_hpc.api.problem import Problem
from mfabc_hpc.report.display import Part, Shown
from mfabc_hpc.results.draws import with_derived
from mfabc_hpc.runtime.storage import loading

if TYPE_CHECKING:
    import arviz
    import numpy as np
    import pandas as pd
    import xarray
    from numpy.typing import ArrayLike

    from mfabc_hpc.api.predict import Conditions, Predicted


class Run(Shown, loading.Run):
    """A stored run, as far as it had been written when it was loaded.

    `run` and `load_run` give one. It holds no file open, and stands for its folder wherever a path
    is taken.

    Attributes:
        folder: Where it is stored.
        problem: The problem that it fitted.
        names: The names of the inferred parameters.
        finished: Whether all its draws are written.
        rows_written: How many rows each chain has so far, burn-in included.
        summary: The contents of `summary.json`, or None until the run finishes.
        findings: What a user should know about the result, each with its code and severity.
        warnings: The sentences of the findings that are not notes.
        provenance: The software and the machine that made it.
    """

    problem: Problem

    def __init__(self, record: loading.Run) -> None:
        vars(self).update(vars(record), problem=Problem.of(record.problem))

    def posterior(self, max_draws: int | None = None) -> dict[str, np.ndarray]:
        """The draws after burn-in. Those of a method without chains go with their `weights`.

        Args:
            max_draws: Thin the draws evenly to at most this many in all.

        Returns:
            An array of shape (chain, draw) for each parameter, and then for each derived value.

        Raises:
            InputError: `max_draws` is not a positive whole number, or a file cannot be read.
        """
        return with_derived(self.problem, super().posterior(max_draws))

    def to_dataframe(self, max_draws: int | None = None) -> pd.DataFrame:
        """The draws of `posterior` as a pandas frame.

        Args:
            max_draws: Thin the draws evenly to at most this many.

        Returns:
            A row for each draw, with its `chain` and `draw`, or else its `weight`. Where a
            parameter has one of those names, that column's name gains a `_`.

        Raises:
            InputError: The run has no draws after burn-in yet.
            ImportError: pandas is not installed.
        """
        from mfabc_hpc.report.export import draws_frame

        return draws_frame(self, max_draws)

    def to_arviz(self) -> arviz.InferenceData | xarray.DataTree:
        """The draws and the data for ArviZ, in the groups of `posterior.nc`.

        Returns:
            The installed ArviZ's own kind of object: an `InferenceData` before 1.0, and since
            then a `DataTree`. Weighted draws are resampled, because ArviZ ignores weights.

        Raises:
            InputError: The run has no draws after burn-in yet.
            ImportError: ArviZ is not installed.
        """
        from mfabc_hpc.report.export import arviz_draws

        return arviz_draws(self)

    def predict(
        self, times: ArrayLike | None = None, conditions: Conditions | None = None, **options: Any
    ) -> Predicted:
        """Predict new measurements from the posterior, as the function `predict` does.

        Args:
            times: The times to predict at. By default they are those that were fitted.
            conditions: Fitted conditions by name or number, or new ones as in `[conditions]`.
            **options: The other arguments of `predict`.

        Returns:
            The posterior predictive bands.

        Raises:
            InputError: The run has no draws yet, or a time, a condition or an option is wrong.
        """
        from mfabc_hpc.api.predict import predict

        return predict(self, times, conditions, **options)

    def _parts(self) -> list[Part]:
        from mfabc_hpc.report.summaries import describe_run

        return describe_run(self)


class Sweep(Shown, loading.Sweep):
    """The runs of a sweep. It stands for its folder wherever a path is taken.

    Attributes:
        folder: Where it is stored.
        runs: Each `Run` that could be read, by the name of its subfolder.
        unreadable: The reason, for each of the others.
    """

    runs: dict[str, Run]

    def _parts(self) -> list[Part]:
        from mfabc_hpc.report.summaries import describe_sweep

        return describe_sweep(self)


def load_run(folder: str | os.PathLike[str]) -> Run:
    """Open a stored run, which may be finished, stopped or still going.

    Args:
        folder: The run's folder, or its `chains.h5`.

    Returns:
        The run, as far as it has been written.

    Raises:
        InputError: There is no run here, or one of its files is missing, damaged or too new.
    """
    return Run(loading.load_run(folder))


def load_sweep(folder: str | os.PathLike[str]) -> Sweep:
    """Open a stored sweep. A run that cannot be read does not keep the others from opening.

    Args:
        folder: The sweep's folder.

    Returns:
        The sweep, with its runs as far as they have been written.

    Raises:
        InputError: There is no sweep here, or its list of runs is damaged or too new.
    """
    record = loading.load_sweep(folder)
    runs = {name: Run(run) for name, run in record.runs.items()}
    return Sweep(record.folder, record.tasks, runs, record.unreadable)
