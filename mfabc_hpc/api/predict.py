"""Predict from a run, at any times and under any conditions. This runs in one process."""

import math
import os
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from mfabc_hpc.common.arguments import whole_number
from mfabc_hpc.common.limits import MAX_CONDITIONS, MAX_DRAWS, MAX_ENSEMBLE_CELLS, MAX_SEED
from mfabc_hpc.common.optional import data_frame
from mfabc_hpc.common.wording import as_text_cell, quoted, suggestion
from mfabc_hpc.data.experiment import CONDITION_TITLE, checked_times
from mfabc_hpc.data.problem import Problem
from mfabc_hpc.errors import InputError, argument
from mfabc_hpc.findings import warnings_of, without_notes
from mfabc_hpc.findings.model import values_from_table
from mfabc_hpc.model.conditions import Condition
from mfabc_hpc.report.display import Part, Shown, brief, first_findings
from mfabc_hpc.report.tables import CsvTable, Table, number
from mfabc_hpc.results.bands import PredictiveBands, planned_experiment, posterior_bands
from mfabc_hpc.results.discrepancy import release_findings
from mfabc_hpc.results.draws import RunOrFolder, Sample, caveat_of, opened, sample_of
from mfabc_hpc.results.predictive import replicate_sizes
from mfabc_hpc.runtime.progress import Reporter

if TYPE_CHECKING:
    import pandas as pd

Settings = Mapping[str, Any] | None  # of a new condition, or None for a fitted one
Conditions = str | float | Mapping[str, Settings] | Iterable[str | float | Mapping[str, Settings]]

_FEWEST_DRAWS = 20  # for a 90% band
_MOST_VALUES = 50_000_000  # simulated statistics, in memory at once
_BAND_ROWS = {"median": 2, "lower_50": 1, "upper_50": 3, "lower_90": 0, "upper_90": 4}
_SHOWN_ROWS = 12


@dataclass(frozen=True, repr=False, eq=False)
class Predicted(Shown, CsvTable, PredictiveBands):
    """Bands for the statistics of a new experiment.

    Attributes:
        statistics: What is predicted, with the measured value where there is one.
        quantiles: The 5, 25, 50, 75 and 95% quantiles, as (level, statistic). NaN marks a statistic
            at which too many draws failed.
        failed: The share of the draws that could not be simulated as far as each statistic.
        draws: How many were simulated.
        notes: What the bands hold, as sentences.
        findings: Why they may mislead, which includes all that the run warned of.
        warnings: The sentences of those findings.
        caveat: Their shortest form, for a figure.
    """

    def to_dataframe(self) -> "pd.DataFrame":
        """Make a pandas frame of the bands.

        Returns:
            The rows and columns of `to_csv`.

        Raises:
            ModuleNotFoundError: pandas is not installed.
        """
        return data_frame(self._columns())

    def _rows(self) -> list[Iterable[str]]:
        """A row for each statistic. What was not measured, or is not known, is an empty cell."""
        columns = self._columns()
        return [columns, *zip(*(map(_cell, column) for column in columns.values()), strict=True)]

    def _parts(self) -> Iterator[Part]:
        rows = [
            [str(each), number(median), f"{number(low)} to {number(high)}", number(each.measured)]
            for each, (low, _, median, _, high) in zip(
                self.statistics[:_SHOWN_ROWS], self.quantiles.T, strict=False
            )
        ]
        titles = ["Statistic", "Median", "90% band", "Measured"]
        table = Table(f"Predictions from {self.draws:,} draws", titles, rows)
        yield brief(table, _SHOWN_ROWS, len(self.statistics))
        yield from first_findings(self.findings)
        yield from (f"Note: {note}" for note in self.notes)

    def _columns(self) -> dict[str, list[Any]]:
        statistics, points = self.statistics, [each.point for each in self.statistics]
        columns: dict[str, list[Any]] = {
            CONDITION_TITLE: [point.condition for point in points],
            "time": [point.time for point in points],
            "observable": [point.subject for point in points],
            "statistic": [each.kind for each in statistics],
        }
        if any(each.edge is not None for each in statistics):
            columns["edge"] = np.array([each.edge for each in statistics], float).tolist()
        return columns | {
            **{title: self.quantiles[row].tolist() for title, row in _BAND_ROWS.items()},
            "measured": np.array([each.measured for each in statistics], float).tolist(),
            "n": [point.n for point in points],
            "failed": self.failed.tolist(),
        }


def _cell(value: str | float) -> str:
    if isinstance(value, str):
        return as_text_cell(value)
    return "" if math.isnan(value) else f"{value:.15g}"


def predict(
    run: RunOrFolder,
    times: ArrayLike | None = None,
    conditions: Conditions | None = None,
    *,
    n: int | None = None,
    draws: int = 1000,
    discrepancy: bool = True,
    seed: int | None = None,
    problem: Problem | str | os.PathLike[str] | None = None,
    quiet: bool = False,
) -> Predicted:
    """Predict the statistics of a new experiment: by default, one like that which was fitted.

    A band holds the uncertainty of the parameters, sampling noise, and whatever the run's
    discrepancy allowed for: variation between dishes and replicates, and each statistic's error.

    Args:
        run: A run, or its folder.
        times: When to predict. By default these are each condition's measured times.
        conditions: The names of fitted conditions, or new ones as in a run file, such as
            `{"high": {"dose": 10}}`. By default these are all the fitted ones.
        n: The number of samples at each point, from one dish. By default a point has as many as
            were measured nearest to it, and pools replicates as that measurement did.
        draws: How many experiments to simulate, each at its own draw from the posterior.
        discrepancy: Whether the bands hold the run's discrepancy.
        seed: The seed of the simulations. By default it is the run's.
        problem: The run's own problem or run file, where new conditions need it and cannot find it.
        quiet: Show no progress or warnings.

    Returns:
        The bands, with the run's warnings. A misfit of the model holds for its predictions too.

    Raises:
        InputError: The run has no draws, or a time, a condition or a size cannot be used.
        MfabcError: Too many draws could not be simulated for any band.
    """
    run = opened(run)
    fitted = run.problem
    draws = _whole("draws", draws, _FEWEST_DRAWS, MAX_DRAWS)
    seed = fitted.seed if seed is None else _whole("seed", seed, 0, MAX_SEED)
    if n is not None:
        n = _whole("n", n, 2, MAX_ENSEMBLE_CELLS // fitted.experiment.cells_per_sample)
    wanted = None if times is None else checked_times(times, fitted.network.start_time)
    if wanted is not None:
        _check_size(2 * len(wanted) * len(fitted.experiment.observables), draws)
    notes: list[str] = []
    with Reporter(not quiet) as reporter:
        planned = []
        for own, condition in _chosen(fitted, conditions, problem, notes):
            experiment = planned_experiment(own.experiment, condition, wanted, n)
            planned.append(replace(own, experiment=experiment))
            _check_size(sum(len(each.experiment.statistics) for each in planned), draws)
        sample = sample_of([run], draws, seed)
        if not discrepancy:
            sample = Sample.of(sample.values)
        replicates = replicate_sizes(fitted) if discrepancy and n is None else {}
        found = posterior_bands(planned, sample, replicates, seed)
        of_run = *without_notes(run.findings), *release_findings(run)
        findings = tuple(dict.fromkeys((*of_run, *found.findings)))
        for warning in warnings_of(findings):
            reporter.warn(warning)
    return Predicted(
        found.statistics,
        found.quantiles,
        found.failed,
        draws,
        (*found.notes, *_method_notes(fitted, n), *notes),
        findings,
        f"{caveat_of(run)} {found.caveat}".strip(),
    )


def _whole(name: str, value: Any, least: int, most: int) -> int:
    if not least <= (number := whole_number(name, value)) <= most:
        raise InputError(f"{argument(name)}: must be from {least} to {most:,}, not {number:,}")
    return number


def _check_size(statistics: int, draws: int) -> None:
    if statistics * max(draws, 100) > _MOST_VALUES:
        raise InputError(
            f"times: {statistics:,} statistics for each of {draws:,} draws are too many; "
            "give fewer times or conditions, or lower draws"
        )


def _chosen(
    fitted: Problem, conditions: Conditions | None, source: Any, notes: list[str]
) -> Iterator[tuple[Problem, Condition]]:
    """Each condition, with the problem whose network it gives values to."""
    known = {each.name: each for each in fitted.experiment.conditions}
    wanted = dict.fromkeys(known) if conditions is None else dict(_entries(conditions, fitted))
    if not 0 < len(wanted) <= MAX_CONDITIONS:
        raise InputError(f"conditions: give from 1 to {MAX_CONDITIONS:,}, or leave them out")
    for name, settings in wanted.items():
        if name in known and not settings:
            yield fitted, known[name]
        elif settings is None:
            hint = suggestion(name, filter(None, known)) or "; the run has none"
            raise InputError(
                f"conditions: {quoted(name)} was not fitted{hint}\n"
                "conditions: for a new one, say which parameters it sets, and to what"
            )
        else:
            from mfabc_hpc.readers.run_file.new_conditions import under_new_condition

            if name in known:
                notes.append(f"{quoted(name)} is new here, and takes nothing from its namesake.")
            yield under_new_condition(fitted, name, settings, source, notes)


def _entries(given: Any, fitted: Problem) -> Iterator[tuple[str, Settings]]:
    if isinstance(given, str):
        yield given, None
    elif isinstance(given, Real):  # a condition that one column made may go by its number
        names = (c.name for c in fitted.experiment.conditions if [*c.labels.values()] == [given])
        yield next(names, str(given)), None
    elif isinstance(given, Mapping):
        for name, settings in given.items():
            if not isinstance(settings, Mapping | None):
                raise InputError(
                    f"conditions: {quoted(name)} must be a condition's name, with the parameters "
                    'that it sets, as in {"high": {"dose": 10}}'
                )
            yield str(name), settings
    elif isinstance(given, Iterable):
        for each in given:
            yield from _entries(each, fitted)
    else:
        raise InputError(f"conditions: must be names or a dictionary, not {quoted(given)}")


def _method_notes(fitted: Problem, n: int | None) -> Iterator[str]:
    if n is None and not fitted.experiment.n_is_known:
        yield "The data give no number of samples, so that one is assumed: set n to choose it."
    if names := list(fitted.network.measured_values):
        yield values_from_table("", names).message
    if fitted.method.has_epsilon:
        yield "ABC's posterior widens with ε, and so do these bands."
