"""How well the best fit describes the cells, and what a finished run reports.

The test of the fit sets each histogram beside the model's distribution at its batch's own rates.
"""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from mfabc_hpc.common.wording import listed
from mfabc_hpc.data.batch_effects import fits_replicates, has_discrepancy
from mfabc_hpc.engines.schedule import plan
from mfabc_hpc.findings import Finding, master_equation, misfit
from mfabc_hpc.inference.feasibility import validity_test
from mfabc_hpc.inference.master_equation.laplace import BatchEffects
from mfabc_hpc.inference.master_equation.likelihood import EveryCell
from mfabc_hpc.inference.residuals import Entry, Residuals, residual_findings
from mfabc_hpc.inference.samplers.adaptive import Sample
from mfabc_hpc.inference.samplers.mixture import log_sum_exp
from mfabc_hpc.inference.synthetic.diagnostics import (
    SIGNIFICANCE,
    chi_square_tail,
    is_gross,
    large_effects,
)
from mfabc_hpc.runtime.phase import WeightedDraws

MOST_TRUNCATION_ERROR = 0.1  # in log-likelihood, on average over the posterior
_WRONG_SHARES = np.geomspace(3e-5, 0.03, 7)  # equally likely before the data
_NEXT_TO_NO_SHARE = 1e-7  # which names cells that are all but impossible, where none may be wrong
_FEWEST_IN_A_BIN, _MOST_BINS = 8, 16  # expected cells, for χ² to have its usual law
_FEWEST_CELLS, _MOST_NOISE = 20, 0.4  # for a moment's logarithm to be close to normal
_MOST_RESIDUALS, _CELLS_FOR_A_RESIDUAL = 400, 4
_ERROR_OF_SIZES = 0.1  # in the log evidence, from the few hundred draws that stand for their prior
_SLOPE_STEP = 1e-3
_CHECKED_DRAWS = 50


class Histogram(NamedTuple):
    """One observable at one time in one batch, less any wrong cells."""

    batch: int
    observable: str
    time: float
    values: np.ndarray  # of each distinct cell of the batch
    weights: np.ndarray  # which are 0 for the cells that are left out


class FitTest(NamedTuple):
    """Pearson's χ² of all the histograms, with the mean and variance that it should have."""

    chi_square: float
    mean: float
    variance: float
    bins: int

    @property
    def tail_probability(self) -> float:
        return chi_square_tail(self.chi_square, self.mean, self.variance)


class BestFit:
    """The model at the best shared values, with each batch at its own best rates."""

    def __init__(self, marginal: BatchEffects, values: np.ndarray) -> None:
        self.marginal, self.cells, self.values = marginal, marginal.cells, values
        cells, self._outcomes = self.cells, self.cells.solver.outcomes
        self._offsets = np.zeros((len(cells.moved), len(cells.batches)))
        self.fitted = float(len(values))  # the effective number of parameters
        if cells.errors.effects:
            self._offsets, self.fitted = marginal.own_offsets(), marginal.fitted_count()
        offsets = self._offsets[:, None] if cells.errors.effects else None
        self._logs = [each[0] for each in cells.log_probabilities(values[None], offsets)]

    def log_likelihood(self, wrong_share: float) -> float:
        return sum(
            float(self.cells.with_wrong_cells(logs, batch, wrong_share) @ outcomes.weights)
            for batch, (logs, outcomes) in enumerate(zip(self._logs, self._outcomes, strict=True))
        )

    def likeliest_wrong_share(self) -> float:
        return float(max(_WRONG_SHARES, key=self.log_likelihood))

    def dispersion(self) -> float:
        """The quasi-likelihood's factor (Wedderburn, Biometrika 61:439, 1974), or 1 if it fits."""
        test = self.test
        return test.chi_square / test.mean if test.tail_probability < SIGNIFICANCE else 1.0

    def log_evidence_correction(self) -> float:
        """What gives the evidence of the likelihood itself, over every share of wrong cells."""
        cells = self.cells
        if not cells.wrong_share:
            return 0.0
        logs = np.array([self.log_likelihood(share) for share in _WRONG_SHARES])
        sampled = self.log_likelihood(cells.wrong_share) / cells.dispersion
        widening = self.fitted / 2 * math.log(cells.dispersion)
        return float(log_sum_exp(logs)) - math.log(len(logs)) - sampled - widening

    @cached_property
    def is_wrong(self) -> list[np.ndarray]:
        """For each batch, which of its distinct cells are more likely wrong than not."""
        share = self.cells.wrong_share or _NEXT_TO_NO_SHARE
        pairs = zip(self._logs, self.cells.log_broad, strict=True)
        return [logs < broad + math.log(share / (1 - share)) for logs, broad in pairs]

    @cached_property
    def histograms(self) -> list[Histogram]:
        found = []
        for batch, outcomes in enumerate(self._outcomes):
            for time, of_time in zip(outcomes.times, outcomes.values.swapaxes(0, 1), strict=True):
                for name, values in zip(self.cells.solver.observables, of_time.T, strict=True):
                    weights = outcomes.weights * ~(np.isnan(values) | self.is_wrong[batch])
                    if weights.sum() >= 2 * _FEWEST_IN_A_BIN:
                        values = np.nan_to_num(values)
                        found.append(Histogram(batch, name, float(time), values, weights))
        return found

    @cached_property
    def test(self) -> FitTest:
        chi_square = variance = 0.0
        bins = 0
        for batch, outcomes in enumerate(self._outcomes):
            parts = [self._pearson(each) for each in self.histograms if each.batch == batch]
            if not (parts := [part for part in parts if part.shape[1] > 1]):
                continue
            scores, own_bins = np.hstack(parts), sum(part.shape[1] - 1 for part in parts)
            totals = outcomes.weights @ scores
            chi_square, bins = chi_square + float(totals @ totals), bins + own_bins
            # The histograms of one batch share their cells, which makes χ² scatter more.
            centred = scores - totals / outcomes.weights.sum()
            products = np.square((centred.T * outcomes.weights) @ centred).sum()
            own_products = outcomes.weights @ np.square(centred).sum(axis=1) ** 2
            shared = min(products - own_products, len(parts) * own_bins)
            variance += 2 * max(own_bins, float(shared))
        # Tracked cells say more of the parameters than their histograms do, so some count less.
        mean = max(bins - self.fitted, 0.0)
        return FitTest(chi_square, mean, max(variance - 2 * self.fitted, 2 * mean), bins)

    def residuals(self, draws: np.ndarray, sizes: np.ndarray) -> Residuals:
        """The logs of the means and variances, in a linear approximation about the best fit."""
        cells, size = self.cells, len(self.cells.moved)
        entries, measured, influences, owners, predicted = [], [], [], [], []
        for histogram in [*self._thinned_histograms()][: _MOST_RESIDUALS // 2]:
            if not (own := list(_log_moments(histogram))):
                continue
            expected = self._expected_moments(histogram)
            for kind, value, influence in own:
                logs, noise = expected[kind]
                # A sample that has missed a rare state understates its own noise.
                own_noise = math.sqrt(histogram.weights @ influence**2)
                noise = max(noise, own_noise)
                if np.isfinite(logs).all() and own_noise > 1e-6 and noise < _MOST_NOISE:
                    batch = cells.batches[histogram.batch]
                    entries.append(Entry(kind, histogram.observable, histogram.time, batch))
                    measured.append(value)
                    influences.append(influence * noise / own_noise)
                    owners.append(histogram.batch)
                    predicted.append(logs)
        logs = np.reshape(predicted, (-1, size + 1))
        slopes = (logs[:, 1:] - logs[:, :1]) / _SLOPE_STEP
        offsets = cells.offsets_between(self.values, cells.coordinates.values(draws)).T
        moves = (offsets - offsets.mean(axis=0)) @ slopes.T

        def between(level: Any, labels: list[Any]) -> np.ndarray:
            variances = self.marginal.variances_at(level, sizes).mean(axis=1)
            return (slopes * variances) @ slopes.T * (np.array(labels)[:, None] == labels)

        return Residuals(
            entries,
            np.array(measured),
            logs[:, 0] + moves,
            draws,
            self._sampling_covariance(influences, np.array(owners)),
            between("replicates", [entry.batch.replicate for entry in entries]),
            between("batches", owners),
        )

    def _thinned_histograms(self) -> Iterator[Histogram]:
        """Those at as many of each batch's times as its cells can give the covariances of."""
        for batch, outcomes in enumerate(self._outcomes):
            own = [each for each in self.histograms if each.batch == batch]
            stride = math.ceil(2 * len(own) * _CELLS_FOR_A_RESIDUAL / outcomes.weights.sum())
            yield from (each for each in own if each.time in outcomes.times[:: -max(1, stride)])

    def _distributions(
        self, histogram: Histogram, offsets: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The values, and their probabilities as (row, value), for offsets of (offset, row)."""
        values, gains = self.cells.moved_by(np.tile(self.values, (offsets.shape[1], 1)), offsets)
        batch, observable, time, *_ = histogram
        return self.cells.solver.distribution(values, batch, observable, time, gains)

    def _expected_moments(self, histogram: Histogram) -> dict[str, tuple[np.ndarray, float]]:
        """Each log moment, as it is and with each offset moved, and its sd from sampling."""
        size, found = len(self.cells.moved), {}
        support, shares = self._distributions(histogram, _SLOPE_STEP * np.eye(size, size + 1, 1))
        with np.errstate(all="ignore"):
            shares = shares / shares.sum(axis=1, keepdims=True)
            squares = np.square(support - shares @ support[:, None])
            for kind, terms in ("mean", support[None]), ("variance", squares):
                moments = (shares * terms).sum(axis=1)
                variance = shares[0] @ (terms[0] / moments[0] - 1) ** 2 / histogram.weights.sum()
                found[kind] = np.log(moments), np.sqrt(variance)
        return found

    def _pearson(self, histogram: Histogram) -> np.ndarray:
        """What each distinct cell adds to the standardised residual of each bin."""
        support, (probabilities,) = self._distributions(
            histogram, self._offsets[:, [histogram.batch]]
        )
        n, below = histogram.weights.sum(), np.cumsum(probabilities)
        least, ends = max(_FEWEST_IN_A_BIN / n, 1 / _MOST_BINS), []
        end = np.searchsorted(below, least)
        while end < len(below) - 1 and 1 - below[end] >= _FEWEST_IN_A_BIN / n:
            ends.append(end)
            end = np.searchsorted(below, below[end] + least)
        cuts = np.array(ends, int)
        shares = np.diff(below[cuts], prepend=0, append=1)
        places = np.searchsorted((support[cuts] + support[cuts + 1]) / 2, histogram.values)
        scores = ((places[:, None] == np.arange(len(shares))) - shares) / np.sqrt(n * shares)
        return scores * (histogram.weights > 0)[:, None]

    def _sampling_covariance(self, influences: list[np.ndarray], owners: np.ndarray) -> np.ndarray:
        found = np.zeros((len(owners), len(owners)))
        for batch in np.unique(owners):
            places, weights = np.flatnonzero(owners == batch), self._outcomes[batch].weights
            own = np.array([influences[place] for place in places])
            covariance = (own * weights) @ own.T
            ridge = (
                np.diag(covariance.diagonal()) / 100
            )  # as a mean can fix a variance of 0s and 1s
            found[np.ix_(places, places)] = covariance + ridge
        return found


def _log_moments(histogram: Histogram) -> Iterator[tuple[str, float, np.ndarray]]:
    """The log of a sample's mean and of its variance, with each cell's influence on it."""
    values, weights = histogram.values, histogram.weights
    n, mean = weights.sum(), np.average(values, weights=weights)
    for kind, terms in ("mean", values), ("variance", np.square(values - mean) * n / (n - 1)):
        if n >= _FEWEST_CELLS and (moment := np.average(terms, weights=weights)) > 0:
            yield kind, math.log(moment), (weights > 0) * (terms / moment - 1) / n


def conclude(
    best: BestFit,
    sample: Sample,
    truncation_error: float,
    tally: np.ndarray,
    random: np.random.Generator,
) -> WeightedDraws:
    """The run's result: its draws and evidence, its fit, and every reason to doubt them."""
    cells, problem, count = best.cells, best.cells.problem, len(sample.log_likelihoods)
    draws, test = sample.draws._replace(effective=min(sample.draws.effective, count)), best.test
    sizes = _draw_sizes(best.marginal, draws.positions, random)
    residuals = best.residuals(draws.positions[:_CHECKED_DRAWS], sizes)
    variance = draws.integral_variance + (best.fitted / 4 * math.log(cells.dispersion)) ** 2
    variance += _ERROR_OF_SIZES**2 if cells.errors.inferred else 0
    log_evidence = draws.log_integral + best.log_evidence_correction()
    summary = {
        "log_evidence": log_evidence - math.log(_valid_share(cells, random)),
        "log_evidence_error": math.sqrt(variance),
        "effective_draws": float(draws.effective),
        "data_form": "every cell" + (" of each replicate" if fits_replicates(problem) else ""),
        "fit": {
            "chi_square": test.chi_square,
            "degrees_of_freedom": round(test.mean),
            "tail_probability": test.tail_probability,
            "mean_residuals": residuals.mean_scores(),
        },
        "truncation_error": truncation_error if math.isfinite(truncation_error) else None,
        "wrong_share": cells.wrong_share,
        "dispersion": cells.dispersion,
        **cells.errors.summary(sizes),
    }
    start, is_inferred = problem.network.start_time, bool(cells.errors.inferred)
    findings = [
        *_misfits(best),
        *residual_findings(residuals, problem.names, start, is_inferred, random),
        *draws.findings(),
        *large_effects(cells.errors, sizes),
        *_wrong_cells(best),
    ]
    if truncation_error > 3 * MOST_TRUNCATION_ERROR:  # a bound, and at the posterior's ends
        findings.append(master_equation.truncation_error("", error=truncation_error))
    return WeightedDraws(
        draws.positions,
        -sample.log_likelihoods,
        np.zeros(count),
        np.ones(count),
        tally,
        summary,
        tuple(findings),
        {each.label: own for each, own in zip(cells.errors.effects, sizes.T, strict=True)},
    )


def _valid_share(cells: EveryCell, random: np.random.Generator) -> float:
    """Of the prior, which has no weight where the model is undefined."""
    problem, coordinates = cells.problem, cells.coordinates
    model, schedule = plan(problem.network, problem.names, problem.experiment)
    values, is_valid = coordinates.values(coordinates.draw(random, 20_000)), validity_test(model)
    by_condition = [is_valid(values, given) for given in np.unique(schedule.conditions, axis=0)]
    return max(float(np.all(by_condition, axis=0).mean()), 1e-5)


def _draw_sizes(
    marginal: BatchEffects, positions: np.ndarray, random: np.random.Generator
) -> np.ndarray:
    """The effects' sizes for each draw, from their law at the nearest of a few of the draws."""
    cells, few = marginal.cells, positions[:_CHECKED_DRAWS]
    if not cells.errors.effects:
        return np.zeros((len(positions), 0))
    logs = marginal.log_size_weights(
        marginal.at_best_rates(cells.coordinates.values(few)).quadratics
    )
    covariance = np.cov(few.T, bias=True) + np.diag(cells.coordinates.least_sd**2)
    whitening = np.linalg.inv(np.linalg.cholesky(covariance)).T
    points, centres = ((each - few[0]) @ whitening for each in (positions, few))
    nearest = (np.square(centres).sum(axis=1) - 2 * points @ centres.T).argmin(axis=1)
    chosen = np.empty(len(positions), int)
    for row, own in enumerate(np.exp(logs - log_sum_exp(logs.T)[:, None])):
        chosen[nearest == row] = random.choice(len(own), (nearest == row).sum(), p=own / own.sum())
    return marginal.anchor.sizes[chosen]


def _misfits(best: BestFit) -> Iterator[Finding]:
    test, dispersion = best.test, best.cells.dispersion
    allows, tail = has_discrepancy(best.cells.problem), test.tail_probability
    if dispersion > 1:
        numbers = {"chi_square": test.chi_square, "degrees_of_freedom": test.mean}
        yield master_equation.distributions_missed("", widening=math.sqrt(dispersion), **numbers)
    elif tail < SIGNIFICANCE**3 and is_gross(test.chi_square, test.bins):
        yield misfit.gross_misfit(
            "", chi_square=test.chi_square, statistics=test.bins, has_discrepancy=allows
        )
    elif tail < SIGNIFICANCE:
        numbers = {"chi_square": test.chi_square, "degrees_of_freedom": test.mean}
        yield misfit.misfit("", tail_probability=tail, allows=allows, **numbers)


def _wrong_cells(best: BestFit) -> Iterator[Finding]:
    pairs = list(zip(best.cells.solver.outcomes, best.is_wrong, strict=True))
    if count := round(sum(each.weights[is_wrong].sum() for each, is_wrong in pairs)):
        rows = np.unique(np.concatenate([each.rows[is_wrong] for each, is_wrong in pairs]))
        share = count / sum(each.weights.sum() for each, _ in pairs)
        places = listed([f"row {row}" for row in rows])
        if best.cells.wrong_share:
            yield misfit.wrong_cells("", places, count=count, share=share)
        else:
            yield master_equation.impossible_cells("", places, count=count)
