"""The posterior that one emulator gives, and the checks of whether it can be believed.

A position holds the parameters, in the coordinates that samplers move in, and then a standard
normal number for each size that the error model infers.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mfabc_hpc.data.batch_effects import Batch, Level
from mfabc_hpc.inference.coordinates import Coordinates
from mfabc_hpc.inference.samplers.tempering import LogDensity
from mfabc_hpc.inference.synthetic.emulator import (
    Context,
    Design,
    Emulator,
    LocalRegression,
    Map,
    fit_emulator,
    fit_sensitivities,
)
from mfabc_hpc.inference.synthetic.likelihood import Synthetic
from mfabc_hpc.inference.synthetic.normals import Normals
from mfabc_hpc.inference.tuning import TUNING

_ANY_BATCH = Batch("", "", None)
_LEVELS: tuple[Level, ...] = ("batches", "replicates")
_LONGEST_MOVE = 1.0  # in a rate's logarithm, beyond which a linear step is no guide
_MOST_WEIGHT = 5  # beside the 90% quantile of the weights
_SLOPE_POINTS = 300  # of a region, at which the statistics' slopes are worked out
_SLOPE_STEP = 0.02  # in a rate's logarithm: far above the moment equations' own errors


class Prior:
    """The prior as a proper density of positions."""

    def __init__(self, objective: Synthetic) -> None:
        parameters = objective.problem.parameters
        self.objective, self.size = objective, len(parameters)
        self.coordinates = coordinates = Coordinates(parameters)
        self.extra = len(objective.errors.inferred)
        self.widths = np.append(coordinates.prior_widths, np.ones(self.extra))
        is_integer = np.pad(coordinates.is_integer, (0, self.extra))
        self.least_sd = np.maximum(1e-7 * self.widths, 0.1 * is_integer)
        is_flat = [each.prior in ("uniform", "integer") for each in parameters]
        is_from_zero = abs(coordinates.axes["lower"]) <= coordinates.axes["upper"] / 30
        self._vague = np.flatnonzero(is_flat & is_from_zero)

    def values(self, positions: np.ndarray) -> np.ndarray:
        """The parameters' values."""
        return self.coordinates.values(positions[:, : self.size])

    def sizes(self, positions: np.ndarray) -> np.ndarray:
        """The sizes of all the error model's effects."""
        return self.objective.errors.sizes(positions[:, self.size :])

    def points(self, positions: np.ndarray) -> np.ndarray:
        """What an emulator is a function of."""
        return self.coordinates.rounded(positions[:, : self.size])

    def moved(self, positions: np.ndarray, moves: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Add to the logs of the rates that vary, as far as the priors' bounds allow.

        Returns the new positions, and the moves that were made. Those are (rate, row).
        """
        rates, old = self.objective.rates, self.values(positions)
        values, moved = old.copy(), positions.copy()
        values[:, rates] *= np.exp(moves.T)
        moved[:, rates] = self.coordinates.of_values(values)[:, rates]
        with np.errstate(all="ignore"):
            return moved, np.nan_to_num(np.log(self.values(moved) / old)[:, rates].T)

    def with_new_effects(self, positions: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """The same positions, with new draws of the sizes that the search could not judge.

        It saw the errors of the moments, and the other effects only in their sum.
        """
        objective, moved = self.objective, positions.copy()
        seen = objective.scale.kinds[objective.moments.covers] if objective.moments else ()
        for column, place in enumerate(objective.errors.inferred, self.size):
            effect = objective.errors.effects[place]
            if effect.kind != "error":
                moved[:, column] = random.standard_normal(len(positions))
            elif effect.name not in seen:  # which may lie far out in its prior's tail
                moved[:, column] = 2 * random.standard_normal(len(positions))
        return moved

    def of_one_batch(self, positions: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """Each position with the rates of a new batch, where the model is defined at those."""
        if not self.objective.rates:
            return positions
        factors, _ = self.objective.errors.draw_factors(self.sizes(positions), [_ANY_BATCH], random)
        moved, _ = self.moved(positions, np.log(factors[:, 0, self.objective.rates]).T)
        return np.where(np.isfinite(self.log_density(moved))[:, None], moved, positions)

    def log_density(self, positions: np.ndarray) -> np.ndarray:
        coordinates, found = self.coordinates, np.full(len(positions), -math.inf)
        own, normals = positions[:, : self.size], positions[:, self.size :]
        rows = np.flatnonzero(coordinates.contains(own))
        rows = rows[self.objective.allows(coordinates.values(own[rows]))]
        found[rows] = coordinates.log_prior(own[rows]) + coordinates.log_normaliser
        return found - (np.square(normals).sum(axis=1) + self.extra * math.log(2 * math.pi)) / 2

    def times(self, log_likelihood: LogDensity, power: float = 1.0) -> LogDensity:
        """The log of this prior times a power of a likelihood."""

        def log_posterior(positions: np.ndarray) -> np.ndarray:
            found = self.log_density(positions)
            inside = np.isfinite(found)
            found[inside] += power * log_likelihood(positions[inside])
            return found

        return log_posterior

    def draw_for_search(self, random: np.random.Generator, count: int) -> np.ndarray:
        """Draws from the prior, but with half of those of a flat one in its lower decades.

        A flat prior from zero has next to no mass there, though a rate may well lie there.
        """
        shares = random.random((count, self.size))
        even = shares[:, self._vague]
        is_low = random.random(even.shape) < 0.5
        shares[:, self._vague] = np.where(is_low, 10 ** (-TUNING.decades * even), even)
        normals = random.standard_normal((count, self.extra))
        return np.column_stack([self.coordinates.quantiles(shares), normals])

    def log_search_density(self, positions: np.ndarray) -> np.ndarray:
        """That of `draw_for_search`."""
        axes = self.coordinates.axes[self._vague]
        shares = (positions[:, self._vague] - axes["lower"]) / (axes["upper"] - axes["lower"])
        least = 10.0**-TUNING.decades
        low = (shares >= least) / (np.maximum(shares, least) * TUNING.decades * math.log(10))
        return self.log_density(positions) + np.log((1 + low) / 2).sum(axis=1)

    def rough_log_likelihood(self, positions: np.ndarray) -> np.ndarray:
        return self.objective.rough_log_likelihood(self.values(positions), self.sizes(positions))


class Prediction(NamedTuple):
    """What one local regression says of some rows of positions."""

    regression: LocalRegression
    rows: np.ndarray
    normals: Normals
    leverage: np.ndarray


class FreshTest(NamedTuple):
    """How ensembles that the emulator has not seen compare with its predictions."""

    objections: np.ndarray  # the parameters along whose direction they are not standard normal
    chi_square: np.ndarray  # the mean and the variance of their χ²


@dataclass(frozen=True)
class EmulatedPosterior:
    """The prior times the likelihood that an emulator gives."""

    prior: Prior
    emulator: Emulator

    @classmethod
    def fit(
        cls, prior: Prior, design: Design, context: Context, mapping: Map
    ) -> "EmulatedPosterior":
        def with_slopes(regression: LocalRegression, own: Design) -> LocalRegression:
            points = own.points[-_SLOPE_POINTS:]
            slopes = _slopes(prior, regression, points)
            is_known = np.isfinite(slopes).all(axis=(1, 2))
            if not is_known.any():
                is_known[0], slopes[0] = True, 0.0
            units = np.diag(np.where(prior.coordinates.is_log, 1.0, regression.centre))
            found = fit_sensitivities(
                regression, points[is_known], slopes[is_known], units[prior.objective.rates]
            )
            return replace(regression, sensitivities=found)

        emulator = fit_emulator(design, context, mapping).with_common_noise(design)
        if prior.objective.errors.effects:
            emulator = emulator.mapped(with_slopes, design)
        return cls(prior, emulator)

    @property
    def objective(self) -> Synthetic:
        return self.prior.objective

    def predict(self, positions: np.ndarray, of_data: bool = True) -> Iterator[Prediction]:
        """The distribution of the statistics at each position, a region at a time.

        That `of_data` is accurate near the measured statistics, and the other near its own mean.
        """
        points = self.prior.points(positions)
        for regression, rows in self.emulator.regressions(points):
            normals, leverage = _predict(self.prior, regression, points[rows])
            if regression.sensitivities:
                own, sizes = points[rows], self.prior.sizes(positions[rows])
                slopes = regression.sensitivities.at(own)
                normals = replace(normals, discrepancy=self.objective.discrepancy(sizes, slopes))
                if of_data and self.objective.rates:
                    curvatures = regression.sensitivities.curvatures
                    normals = self._about_own_rates(normals, own, sizes, slopes, curvatures)
            yield Prediction(regression, rows, normals, leverage)

    def _about_own_rates(
        self,
        normals: Normals,
        points: np.ndarray,
        sizes: np.ndarray,
        slopes: np.ndarray,
        curvatures: np.ndarray,
    ) -> Normals:
        """The same distributions, made linear about each batch's own best rates (Laplace's method).

        About the shared rates, any curvature would pass for information on how far from them a
        batch lies, and so narrow their intervals. A replicate's batches add up such errors, so the
        emulator is asked at its very rates. From there to each batch's, a Taylor series serves.
        """
        objective, blocks = self.objective, self.objective.scale.blocks
        of_batches, of_replicates = (
            self._rate_moves(effects, sizes[:, objective.errors.at_level(level)])
            for level, effects in zip(
                _LEVELS, normals.best_effects(objective.measured), strict=True
            )
        )
        mean, slopes = normals.mean.T.copy(), slopes.copy()
        if objective.errors.at_level("replicates"):
            owners = objective.replicates[[block.start for block in blocks]]
            for number in np.unique(owners):
                own = np.flatnonzero(objective.replicates == number)
                moved, move = self.prior.moved(points, of_replicates[owners == number][0])
                of_replicates[owners == number] = move
                for regression, rows in self.emulator.regressions(moved):
                    assert regression.sensitivities
                    there = regression.sensitivities.at(moved[rows], own)
                    means = _predict(self.prior, regression, moved[rows])[0].mean.T[own]
                    slopes[np.ix_(own, np.arange(len(move)), rows)] = there
                    mean[np.ix_(own, rows)] = means - np.einsum("srn,rn->sn", there, move[:, rows])
        for block, move, shared in zip(blocks, of_batches, of_replicates, strict=True):
            change = curvatures[block] @ move
            mean[block] -= np.einsum("srn,rn->sn", change, move / 2 + shared)
            slopes[block] += change
        return replace(normals, mean=mean.T, discrepancy=objective.discrepancy(sizes, slopes))

    def _rate_moves(self, effects: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """What one level's effects add to the log of each rate, as (block, rate, row)."""
        count = len(self.objective.rates)
        if not effects.size:
            return np.zeros((len(effects), count, len(sizes)))
        moves = np.nan_to_num(effects[:, :count]) * sizes[:, :count].T
        return moves.clip(-_LONGEST_MOVE, _LONGEST_MOVE)

    def log_likelihood(self, positions: np.ndarray) -> np.ndarray:
        """That of the statistics on the distance's scale, so of their logarithms as a rule."""
        found, measured = np.empty(len(positions)), self.objective.measured
        with np.errstate(all="ignore"):
            for _, rows, normals, _ in self.predict(positions):
                found[rows] = normals.log_density(measured)
        found += self.objective.log_jacobian
        return np.where(np.isfinite(found), found, -math.inf)

    def whitened(self, positions: np.ndarray) -> np.ndarray:
        """The data's whitened residuals at each position."""
        found = np.empty((len(positions), len(self.objective.measured)))
        for _, rows, normals, _ in self.predict(positions):
            found[rows] = normals.whitened(self.objective.measured)
        return found

    def is_near(self, points: np.ndarray, region: np.ndarray) -> np.ndarray:
        """Which points are no less likely than nearly all of the region's."""
        sizes = np.median(region, axis=0)[self.prior.size :]
        own, usual = (
            self.log_likelihood(np.column_stack([each, np.tile(sizes, (len(each), 1))]))
            for each in (points, region[:, : self.prior.size])
        )
        return own >= np.quantile(usual, TUNING.kept_quantile, method="higher")

    def shortfalls(self, positions: np.ndarray) -> tuple[float, float]:
        """Over these draws: the lack of fit, and the share that lie outside the design."""
        lack = outside = 0.0
        for regression, rows, _, leverage in self.predict(positions, of_data=False):
            lack += max(0.0, regression.noise.lack_of_fit) * len(rows)
            outside += (leverage > TUNING.most_leverage).sum()
        return lack / len(positions), outside / len(positions)

    def noise_share(self, positions: np.ndarray) -> float:
        """How much of the statistics' variance is the emulator's, and not an independent error."""
        shares = [
            1 / (1 + np.square(normals.discrepancy.own_sd.T / normals.sd))
            if normals.discrepancy
            else np.ones_like(normals.sd)
            for _, _, normals, _ in self.predict(positions, of_data=False)
        ]
        return float(np.concatenate(shares).mean())

    def monte_carlo_errors(
        self, positions: np.ndarray, design: Design, context: Context, mapping: Map
    ) -> tuple[float, float]:
        """By the design's two halves: the error of a mean or an sd, in sds, and of the evidence."""
        own, points = self.log_likelihood(positions), positions[:, : self.prior.size]
        standard = (points - points.mean(axis=0)) / points.std(axis=0)

        def estimates(half: slice) -> np.ndarray:
            other = replace(self, emulator=self.emulator.refitted(design.rows(half), context))
            log_weights = other.log_likelihood(positions) - own
            weights = np.exp(log_weights - log_weights.max())
            # Or one draw in a far tail, where half a design is too little, could decide.
            weights = np.minimum(weights, _MOST_WEIGHT * np.quantile(weights, 0.9)) + 1e-300
            mean = np.average(standard, axis=0, weights=weights)
            sd = np.sqrt(np.average((standard - mean) ** 2, axis=0, weights=weights))
            # An sd that is 15% off counts as much as a mean that is a quarter of an sd off.
            return np.array([*mean, *(1.5 * sd), log_weights.max() + np.log(weights.mean())])

        first, second = mapping(estimates, [slice(0, None, 2), slice(1, None, 2)])
        errors = abs(first - second) / 2
        # Each is one draw of an error, so the largest of many overstates the worst.
        typical = math.sqrt(np.mean(errors[:-1] ** 2))
        return max(typical, float(errors[:-1].max()) / 1.7), float(errors[-1])

    def test(self, positions: np.ndarray, fresh: Design, random: np.random.Generator) -> FreshTest:
        """Compare ensembles that were simulated at these draws with what it predicts there."""
        points, measured = self.prior.points(positions), self.objective.measured
        along, squares = [np.zeros((0, points.shape[1]))], [np.zeros(0)]
        for _, rows, normals, _ in self.predict(positions, of_data=False):
            directions = _deciding_directions(points[rows], normals.whitened(measured))
            for copy in range(2):
                scaled = fresh.scaled[rows, copy]
                if normals.discrepancy is not None:
                    scaled = scaled + normals.discrepancy.draw(normals.correlations.blocks, random)
                whitened = normals.whitened(scaled)
                along.append(whitened @ directions)
                squares.append(np.square(whitened).sum(axis=1))
        objections = np.flatnonzero(~_is_standard_normal(np.concatenate(along)))
        if len(all_squares := np.concatenate(squares)) < 2:
            return FreshTest(objections, np.array([1, 2]) * len(measured))
        return FreshTest(objections, np.array([all_squares.mean(), all_squares.var()]))


def _predict(
    prior: Prior, regression: LocalRegression, points: np.ndarray
) -> tuple[Normals, np.ndarray]:
    """A regression's prediction, for which it may need the moment equations."""
    if not regression.mean.uses_moments:
        return regression.predict(points, None)
    return regression.predict(points, prior.objective.expected(prior.values(points)))


def _slopes(prior: Prior, regression: LocalRegression, points: np.ndarray) -> np.ndarray:
    """Of the mean function in the log of each rate that varies, as (point, statistic, rate)."""
    objective, is_log = prior.objective, prior.coordinates.is_log
    # A step far beyond the design's own thickness would reach where the polynomial is wild.
    thickness = 1 / np.linalg.norm(regression.whitening, axis=1)

    slopes = np.empty((len(points), len(objective.measured), len(objective.rates)))
    for column, rate in enumerate(objective.rates):
        unit = np.ones(len(points)) if is_log[rate] else abs(points[:, rate]) + 1e-300
        step, offsets = np.minimum(_SLOPE_STEP, thickness[rate] / unit), np.zeros(points.shape)
        offsets[:, rate] = step * unit
        up, down = (_predict(prior, regression, points + each)[0] for each in (offsets, -offsets))
        slopes[..., column] = (up.mean - down.mean) / (2 * step[:, None])
    return slopes


def _is_standard_normal(columns: np.ndarray) -> np.ndarray:
    """Which columns are so near to it as not to matter, give or take three standard errors."""
    if not len(columns):
        return np.zeros(columns.shape[1], bool)
    chance = 3 / math.sqrt(len(columns))
    tail = np.maximum((columns > 1.645).mean(axis=0), (columns < -1.645).mean(axis=0))
    # A few wild experiments widen an sd without putting the posterior wrong.
    width = np.sqrt(np.minimum(columns**2, 16).mean(axis=0))
    return (
        (abs(columns.mean(axis=0)) < 0.1 + chance)
        & (width < 1.08 + 0.8 * chance)
        & (tail < 0.08 + 0.25 * chance)
    )


def _deciding_directions(points: np.ndarray, misfits: np.ndarray) -> np.ndarray:
    """The unit vector along which noise would move each estimate, as (statistic, parameter)."""
    offsets = points - points.mean(axis=0)
    directions = (misfits - misfits.mean(axis=0)).T @ offsets
    return directions / (np.linalg.norm(directions, axis=0) + 1e-300)
