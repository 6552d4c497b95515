"""A run's draws as analyses take them: with derived values, or as an equally weighted sample."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from mfabc_hpc.common.streams import PredictiveStream, Purpose, generator
from mfabc_hpc.common.weights import resample
from mfabc_hpc.data.batch_effects import Effect, ErrorModel, error_model
from mfabc_hpc.data.problem import Problem
from mfabc_hpc.errors import InputError
from mfabc_hpc.findings import distrust_of
from mfabc_hpc.findings.results import TOO_FAR, TOO_GOOD, with_codes
from mfabc_hpc.model.algebra import values_of
from mfabc_hpc.results.discrepancy import discrepancies_of, has_independent_errors_only
from mfabc_hpc.runtime.storage.draws import Draws
from mfabc_hpc.runtime.storage.loading import Run, load_run

RunOrFolder = Run | str | os.PathLike[str]
_MOST_READ = 200_000  # draws, from which a sample is taken


def opened(run: RunOrFolder) -> Run:
    """The run, loaded if need be. One that has no draws yet is refused."""
    run = run if isinstance(run, Run) else load_run(run)
    check_has_draws(run)
    return run


def kept_rows(run: Draws) -> int:
    """How many draws each chain has after burn-in."""
    return run.rows_written - run.header.burn_in_rows


def check_has_draws(run: Run) -> None:
    """Refuse a run that is still in its burn-in."""
    if kept_rows(run) <= 0:
        raise InputError(f"{run.folder}: the run has no draws after burn-in yet. Resume it first.")


def caveat_of(run: Run) -> str:
    """What a figure must say of the run, since figures travel alone."""
    if run.summary is None:
        return "The run is unfinished, so its posterior may still change."
    if distrust_of(run.findings):
        return "This posterior failed its checks, and may be wrong: see the run's warnings."
    if with_codes(run.findings, TOO_FAR | TOO_GOOD):
        return "The model failed its test against these data: see the run's warnings."
    if has_independent_errors_only(run):
        return "Release 1.1.0 made this posterior, which may be far too narrow: run it again."
    return ""


def with_derived(problem: Problem, draws: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The parameters' draws, and then those of `[derived]`, which may be NaN or infinite."""
    parameters = {name: draws[name] for name in problem.names}
    derived = {name: values_of(each, parameters) for name, each in problem.derived.items()}
    return parameters | derived


def finite_only(draws: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The draws, without the derived values that cannot be summarised since some draw has none."""
    return {name: own for name, own in draws.items() if np.isfinite(own).all()}


@dataclass(frozen=True)
class Sample:
    """Equally weighted draws in a random order, with the sizes of their errors.

    `values` is (draw, parameter), and `sizes` is (draw, effect) for the effects of `errors`.
    """

    values: np.ndarray
    sizes: np.ndarray
    errors: ErrorModel | None

    @classmethod
    def of(cls, values: np.ndarray) -> Self:
        """Draws with no error beyond sampling noise."""
        return cls(values, np.zeros((len(values), 0)), None)

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, rows: slice) -> Self:
        return replace(self, values=self.values[rows], sizes=self.sizes[rows])


def sample_of(repeats: Sequence[Draws], count: int, seed: int) -> Sample:
    """Exactly `count` draws, to which each of the runs gives an equal part."""
    random = generator(seed, Purpose.PREDICT, PredictiveStream.RESAMPLING)
    most = max(1, _MOST_READ // len(repeats))
    first, shares = repeats[0], np.concatenate([_shares(run, most) for run in repeats])
    chosen = random.permutation(resample(shares, count, random.random()))

    def columns(parts: Sequence[Mapping[str, np.ndarray]], names: Sequence[str]) -> np.ndarray:
        joined = [np.concatenate([part[name].ravel() for part in parts]) for name in names]
        return np.column_stack(joined)[chosen].astype(float)

    values = columns([run.posterior(most) for run in repeats], first.names)
    if first.header.nuisance and (errors := error_model(first.problem)).effects:
        labels = [effect.label for effect in errors.effects]
        return Sample(values, columns([run.nuisance(most) for run in repeats], labels), errors)
    if isinstance(first, Run) and (discrepancies := discrepancies_of(first)):
        # Release 1.1.0 had the independent errors alone, and stored no draws of their sizes.
        effects = tuple(Effect(each.kind, "error", "statistics") for each in discrepancies)
        sizes = np.column_stack([each.draw(random, count) for each in discrepancies])
        return Sample(values, sizes, ErrorModel(effects, first.names, (), ()))
    return Sample.of(values)


def _shares(run: Draws, most: int) -> np.ndarray:
    weights = run.weights(most)
    if weights is None:
        weights = np.ones(run.posterior(most)[run.names[0]].size)
    return weights.ravel() / weights.sum()
