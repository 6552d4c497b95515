"""Tests of the residuals, for the faults of a model that no error model can make up for.

Effects of unknown size absorb any misfit, so the residuals' size tells little. Their shape does: a
pattern in time, one batch that stands apart, or too little scatter. Near the posterior the fit is a
linear mixed model, in which each such shape is one more regressor, judged by its Bayes factor.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from mfabc_hpc.data.batch_effects import Batch
from mfabc_hpc.findings import Finding, misfit
from mfabc_hpc.inference.samplers.mixture import log_sum_exp

# A right model gives each test a Bayes factor above this in about one data set in a hundred.
_CLEAR_BAYES_FACTOR = 12.0
_AMPLITUDES = (0.05, 0.15, 0.45)  # of a shape, on the log scale: from slight to gross
_SCALES = np.geomspace(0.03, 3, 15)  # of the batch effects, beside the size that the fit gave them
_LEAST_SHIFT = 0.5  # in posterior sds, for a batch to matter
_LEAST_OFFSET = 0.2  # of the variances, whose noise has heavier tails than the test assumes
_TOO_SMOOTH = 0.004  # a tail probability
_LAGS = (0.1, 0.5, 0.8)  # as shares of the first time, each of which gives another shape
_LIKELY_LAG = 0.03  # the most that the probability of no lag may be
_FEWEST_TIMES = 4  # for a series to have a shape
_NULL_DRAWS = 5000


class Entry(NamedTuple):
    """What one residual is of."""

    kind: str
    observable: str
    time: float
    batch: Batch


class Residuals(NamedTuple):
    """A fit's means and variances on the log scale, near its posterior."""

    entries: Sequence[Entry]
    measured: np.ndarray  # (entry,)
    predicted: np.ndarray  # (draw, entry), at the shared rates
    draws: np.ndarray  # (draw, parameter)
    sampling: np.ndarray  # (entry, entry): a covariance, as are the next two
    between_replicates: np.ndarray
    between_batches: np.ndarray  # with the independent errors

    def of_kind(self, kind: str) -> "Residuals":
        kept = [place for place, entry in enumerate(self.entries) if entry.kind == kind]
        return Residuals(
            [self.entries[place] for place in kept],
            self.measured[kept],
            self.predicted[:, kept],
            self.draws,
            *(matrix[np.ix_(kept, kept)] for matrix in self[-3:]),
        )

    def mean_scores(self) -> dict[str, float]:
        """For each kind, by how many sds the data lie above the predictions on average."""
        misses = self.measured - self.predicted.mean(axis=0)
        scores = misses / np.sqrt(np.sum(self[-3:], axis=0).diagonal())
        kinds = np.array([entry.kind for entry in self.entries])
        return {kind: float(scores[kinds == kind].mean()) for kind in sorted({*kinds})}

    def series(self) -> list[list[int]]:
        """The places of each course over time that is long enough to have a shape."""
        places = defaultdict(list)
        for place, (kind, observable, _, batch) in enumerate(self.entries):
            places[kind, observable, batch.condition, batch.replicate].append(place)
        return [own for own in places.values() if len(own) >= _FEWEST_TIMES]


class MixedModel:
    """The residuals as a linear mixed model, in coordinates where their covariance is diagonal.

    The parameters enter by the principal components of the predictions, which follow a curved
    posterior better than slopes would. The batch effects' size is integrated anew under each
    alternative, unless it was stated.
    """

    def __init__(self, residuals: Residuals, sizes_are_inferred: bool) -> None:
        known = residuals.sampling + residuals.between_replicates
        whitening = np.linalg.inv(np.linalg.cholesky(known))
        values, axes = np.linalg.eigh(whitening @ residuals.between_batches @ whitening.T)
        values, self._rotation = np.maximum(values, 0), axes.T @ whitening
        scales = _SCALES if sizes_are_inferred else np.ones(1)
        self._variances = 1 + np.outer(scales**2, values)
        centre, sd = residuals.predicted.mean(axis=0), np.sqrt(1 + values)
        self._residuals = self._rotation @ (residuals.measured - centre)

        moves = (residuals.predicted - centre) @ self._rotation.T / sd
        scores, lengths, directions = np.linalg.svd(moves / np.sqrt(len(moves)), False)
        shares = lengths**2  # of the noise's variance: 1 for a direction that the data alone fix
        kept = shares > 0.02
        prior_sd = np.where(shares < 0.5, np.sqrt(shares / (1 - shares.clip(max=0.5))), 100)[kept]
        self.free = (directions[kept] * sd).T * prior_sd
        standard = (residuals.draws - residuals.draws.mean(axis=0)) / (
            residuals.draws.std(axis=0) + 1e-300
        )
        correlations = standard.T @ scores[:, kept] / np.sqrt(len(moves))
        self._to_parameters = correlations * prior_sd / lengths[kept]
        self._log_null, self._null_estimates = self._fit(np.zeros((len(centre), 0)))

    def bayes_factor(self, shapes: np.ndarray) -> float:
        """The log of how much likelier the data are with these columns as further regressors."""
        logs = np.array([self._fit(amplitude * shapes)[0] for amplitude in _AMPLITUDES])
        return float(log_sum_exp(logs) - np.log(len(logs)) - self._log_null)

    def shifts(self, shapes: np.ndarray) -> np.ndarray:
        """How far each estimate moves, in posterior sds, where these columns are left free."""
        return self._fit(10 * shapes)[1] - self._null_estimates

    def chance_against(self, shape: np.ndarray) -> float:
        """The probability that this regressor's coefficient is negative, under a wide prior."""
        logs, solved, precisions = self._fits(shape[:, None])
        z_scores = solved[:, -1] / np.sqrt(np.linalg.inv(precisions)[:, -1, -1])
        return float(np.exp(logs - log_sum_exp(logs)) @ [NormalDist().cdf(-z) for z in z_scores])

    def free_directions(self) -> np.ndarray:
        """How the parameters can move the predictions, as columns with the size of their prior."""
        return np.linalg.solve(self._rotation, self.free)

    def _fit(self, shapes: np.ndarray) -> tuple[float, np.ndarray]:
        """The log marginal likelihood, up to a constant, and the estimates."""
        logs, solved, _ = self._fits(shapes)
        total = log_sum_exp(logs)
        coefficients = np.exp(logs - total) @ solved[:, : self.free.shape[1]]
        return float(total), self._to_parameters @ coefficients

    def _fits(self, shapes: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each size of the effects: the log likelihood, the coefficients, their precision."""
        columns = np.column_stack([self.free, self._rotation @ shapes])
        weighted = columns.T / self._variances[:, None]
        precisions = weighted @ columns + np.eye(columns.shape[1])
        sums = weighted @ self._residuals
        solved = np.linalg.solve(precisions, sums[..., None])[..., 0]
        squares = (self._residuals**2 / self._variances).sum(axis=1) - (sums * solved).sum(axis=1)
        volumes = np.log(self._variances).sum(axis=1) + np.linalg.slogdet(precisions)[1]
        return -(squares + volumes) / 2, solved, precisions


def residual_findings(
    residuals: Residuals,
    names: Sequence[str],
    start_time: float,
    sizes_are_inferred: bool,
    random: np.random.Generator,
) -> list[Finding]:
    """What the shape of the residuals says against the model, whose parameters have these names."""
    if not residuals.entries:
        return []
    both = MixedModel(residuals, sizes_are_inferred)
    if found := _too_smooth(residuals, both, random):
        return [found]  # which makes the other tests' noise wrong too
    findings = list(_offsets(residuals, both))
    if (means := residuals.of_kind("mean")).entries:
        model = MixedModel(means, sizes_are_inferred)
        if found := _pattern(means, model, start_time) or _odd_batch(means, model, names):
            findings.append(found)
    return findings


def _pattern(means: Residuals, model: MixedModel, start_time: float) -> Finding | None:
    """A shift of the clock, which is what a lag looks like, or else any slow wave."""
    if not (series := means.series()):
        return None
    centre = means.predicted.mean(axis=0)
    lags = np.zeros((len(centre), len(_LAGS)))
    waves: dict[object, np.ndarray] = defaultdict(lambda: np.zeros(len(centre)))
    all_times = np.array([entry.time for entry in means.entries])
    first_age = all_times[all_times > start_time].min() - start_time
    for places in series:
        later = [place for place in places if all_times[place] > start_time]
        ages = all_times[later] - start_time
        powers = np.gradient(centre[later], np.log(ages), edge_order=2)
        lags[later] = powers[:, None] * np.log1p(-np.outer(first_age / ages, _LAGS))
        _, observable, _, batch = means.entries[places[0]]
        phases = np.pi * (np.arange(len(places)) + 0.5) / len(places)
        for order in range(max(3, min(len(places) // 2, 6))):
            waves[observable, batch.condition, order][places] = np.cos(order * phases) / 2
    lags /= abs(lags).max(axis=0) + 1e-300
    of_lags = np.array([model.bayes_factor(each[:, None]) for each in lags.T])
    of_waves = model.bayes_factor(np.column_stack(list(waves.values())))
    logs = np.array([log_sum_exp(of_lags) - np.log(len(_LAGS)), of_waves])
    log_factor = log_sum_exp(logs) - np.log(2)
    # The rates mimic most of a lag, so one that is only likely can still move them far.
    lag = lags[:, [of_lags.argmax()]]
    is_late = model.chance_against(lag[:, 0]) < _LIKELY_LAG and abs(model.shifts(lag)).max() > 1
    if not is_late and log_factor < np.log(_CLEAR_BAYES_FACTOR):
        return None
    places = max(series, key=lambda own: np.square((means.measured - centre)[own]).mean())
    return misfit.residual_pattern(
        means.entries[places[0]].observable,
        is_like_lag=bool(is_late or logs[0] > logs[1]),
        log_bayes_factor=float(log_factor),
    )


def _odd_batch(means: Residuals, model: MixedModel, names: Sequence[str]) -> Finding | None:
    """A batch that differs by more than the others do, and that moves an estimate."""
    places = defaultdict(list)
    for place, entry in enumerate(means.entries):
        places[entry.batch].append(place)
    if len(places) < _FEWEST_TIMES:
        return None
    unit = np.eye(len(means.entries))
    logs = {batch: model.bayes_factor(unit[:, own]) for batch, own in places.items()}
    for batch in sorted(logs, key=logs.__getitem__, reverse=True):
        if logs[batch] < np.log(_CLEAR_BAYES_FACTOR * len(places)):
            break
        shifts = abs(model.shifts(unit[:, places[batch]]))
        if shifts.max() >= _LEAST_SHIFT:
            name = names[int(shifts.argmax())]
            return misfit.influential_batch(name, str(batch), shift=float(shifts.max()))
    return None


def _offsets(residuals: Residuals, model: MixedModel) -> Iterator[Finding]:
    """Variances that lie to one side of the model's, where batches would fall on both."""
    misses = residuals.measured - residuals.predicted.mean(axis=0)
    for observable in dict.fromkeys(entry.observable for entry in residuals.entries):
        is_own = np.array([entry[:2] == ("variance", observable) for entry in residuals.entries])
        if is_own.sum() < 2 or abs(offset := misses[is_own].mean()) < _LEAST_OFFSET:
            continue
        if model.bayes_factor(2.0 * is_own[:, None]) > np.log(_CLEAR_BAYES_FACTOR):
            yield misfit.variance_offset(observable, ratio=float(np.exp(offset)))


def _too_smooth(
    residuals: Residuals, model: MixedModel, random: np.random.Generator
) -> Finding | None:
    """Residuals that change less from time to time than sampling noise alone would make them."""
    if not (series := residuals.series()):
        return None
    earlier, later = (np.concatenate([own[part] for own in series]) for part in np.s_[:-1, 1:])
    root, free = np.linalg.cholesky(residuals.sampling), model.free_directions()
    weighted = np.linalg.solve(residuals.sampling, free).T
    estimator = np.linalg.solve(weighted @ free + np.eye(free.shape[1]), weighted)
    count = min(_NULL_DRAWS, 2_000_000 // len(root))
    noise = root @ random.standard_normal((len(root), count))
    every = np.column_stack([residuals.measured - residuals.predicted.mean(axis=0), noise])
    left = (every - free @ (estimator @ every)) / np.sqrt(residuals.sampling.diagonal())[:, None]
    roughness = np.square(left[later] - left[earlier]).sum(axis=0)
    tail = float((roughness <= roughness[0]).mean())
    if tail > _TOO_SMOOTH:
        return None
    is_tracked = residuals.entries[0].batch.time is None
    return misfit.fit_too_good("", could_be_tracked=not is_tracked, tail_probability=1 - tail)
