"""The posterior that one emulator gives, and the tests of whether it can be believed."""

import math
from dataclasses import dataclass, replace

import numpy as np

from mfabc_hpc.inference.coordinates import Coordinates
from mfabc_hpc.inference.samplers.tempering import LogDensity
from mfabc_hpc.inference.synthetic.emulator import Design, Emulator, Map, Space
from mfabc_hpc.inference.synthetic.likelihood import Synthetic

# MERGED: The prior as a proper density, over the parameters and any inferred discrepancies.


_DECADES = 5  # of a flat prior, that the search gives equal attention


class Prior:
    def __init__(self, objective: Synthetic) -> None:
        self.objective, self.size = objective, len(objective.problem.parameters)
        self.coordinates = Coordinates([*objective.problem.parameters, *objective.extra_parameters])
        self.widths = self.coordinates.prior_widths
        self.least_sd = np.maximum(1e-7 * self.widths, 0.1 * self.coordinates.is_integer)
        lower, upper = self.coordinates.axes["lower"], self.coordinates.axes["upper"]
        is_flat = [each.prior in ("uniform", "integer") for each in objective.problem.parameters]
        self._vague = np.flatnonzero(is_flat & (abs(lower) <= upper / 30)[: self.size])

    def draw_for_search(self, random: np.random.Generator, count: int) -> np.ndarray:
        """A flat prior from zero has next to no mass in its lower decades, where a rate may lie."""
        shares = random.random((count, len(self.widths)))
        even = shares[:, self._vague]
        is_low = random.random(even.shape) < 0.5
        shares[:, self._vague] = np.where(is_low, 10 ** (-_DECADES * even), even)
        return self.coordinates.quantiles(shares)

    def log_search_density(self, positions: np.ndarray) -> np.ndarray:
        axes = self.coordinates.axes[self._vague]
        shares = (positions[:, self._vague] - axes["lower"]) / (axes["upper"] - axes["lower"])
        least = 10.0**-_DECADES
        low = (shares >= least) / (np.maximum(shares, least) * _DECADES * math.log(10))
        return self.log_density(positions) + np.log((1 + low) / 2).sum(axis=1)

    def log_density(self, positions: np.ndarray) -> np.ndarray:
        coordinates, found = self.coordinates, np.full(len(positions), -math.inf)
        rows = np.flatnonzero(coordinates.contains(positions))
        rows = rows[self.objective.allows(coordinates.values(positions[rows]))]
        found[rows] = coordinates.log_prior(positions[rows]) + coordinates.log_normaliser
        return found

    def times(self, log_likelihood: LogDensity, power: float = 1.0) -> LogDensity:
        def log_posterior(positions: np.ndarray) -> np.ndarray:
            found = self.log_density(positions)
            inside = np.isfinite(found)
            found[inside] += power * log_likelihood(positions[inside])
            return found

        return log_posterior

    def rough_log_likelihood(self, positions: np.ndarray) -> np.ndarray:
        return self.objective.rough_log_likelihood(self.coordinates.values(positions))

    def points(self, positions: np.ndarray) -> np.ndarray:
        """What an emulator is a function of."""
        return self.coordinates.rounded(positions)[:, : self.size]


_MOST_LEVERAGE = 0.6


@dataclass(frozen=True)
class EmulatedPosterior:
    prior: Prior
    emulator: Emulator

    @property
    def objective(self) -> Synthetic:
        return self.prior.objective

    def log_likelihood(self, positions: np.ndarray) -> np.ndarray:
        return self.objective.log_likelihood(self.emulator, *self._inputs(positions))

    def is_near(self, points: np.ndarray, region: np.ndarray) -> np.ndarray:
        """Which points are no less likely than nearly all of the region's."""
        others = np.median(region, axis=0)[self.prior.size :]
        own, usual = (
            self.log_likelihood(np.column_stack([each, np.tile(others, (len(each), 1))]))
            for each in (points, region[:, : self.prior.size])
        )
        return own >= np.quantile(usual, 0.005, method="higher")

    def shortfalls(self, positions: np.ndarray) -> tuple[float, float]:
        """Over these draws: the lack of fit, and the share that lie far from the design."""
        lack = strays = 0.0
        for patch, rows, _, leverage in self.objective.predict(
            self.emulator, *self._inputs(positions)
        ):
            lack += max(0.0, patch.noise.lack_of_fit) * len(rows)
            strays += (leverage > _MOST_LEVERAGE).sum()
        return lack / len(positions), strays / len(positions)

    def least_misfit(self, positions: np.ndarray) -> float:
        """The data's χ², at the draw that fits best."""
        predictions = self.objective.predict(self.emulator, *self._inputs(positions))
        return min(
            np.square(n.whitened(self.objective.measured)).sum(axis=1).min()
            for _, _, n, _ in predictions
        )

    def noise_share(self, positions: np.ndarray) -> float:
        """How much of the statistics' variance is the emulator's, and not a discrepancy's."""
        shares = [
            1 / (1 + np.square(n.discrepancy.own_sd / n.sd))
            if n.discrepancy
            else np.ones_like(n.sd)
            for _, _, n, _ in self.objective.predict(self.emulator, *self._inputs(positions))
        ]
        return float(np.concatenate(shares).mean())

    def monte_carlo_errors(
        self, positions: np.ndarray, design: Design, space: Space, mapping: Map
    ) -> tuple[float, float]:
        """By the design's two halves: the error of a mean or an sd, in sds, and of the evidence."""
        own, size = self.log_likelihood(positions), design.points.shape[1]
        standard = (positions - positions.mean(axis=0))[:, :size] / positions.std(axis=0)[:size]

        def estimates(half: slice) -> np.ndarray:
            other = replace(self, emulator=self.emulator.refitted(design.rows(half), space))
            gaps = other.log_likelihood(positions) - own
            weights = np.exp(gaps - gaps.max())
            mean = np.average(standard, axis=0, weights=weights)
            sd = np.sqrt(np.average((standard - mean) ** 2, axis=0, weights=weights))
            return np.array([*mean, *(1.5 * sd), gaps.max() + np.log(weights.mean())])

        first, second = mapping(estimates, [slice(0, None, 2), slice(1, None, 2)])
        errors = abs(first - second) / 2
        # Each is one draw of an error, so the largest of many overstates the worst.
        typical = math.sqrt(np.mean(errors[:-1] ** 2))
        return max(typical, float(errors[:-1].max()) / 1.7), float(errors[-1])

    def objections(
        self, positions: np.ndarray, fresh: Design, random: np.random.Generator
    ) -> np.ndarray:
        """The parameters for which `fresh`, simulated at these draws, is not as predicted.

        Along the direction that decides a parameter, the residuals should be standard normal.
        """
        points, values = self._inputs(positions)
        parts = [np.zeros((0, points.shape[1]))]
        for _, rows, normals, _ in self.objective.predict(self.emulator, points, values):
            directions = _deciding_directions(
                points[rows], normals.whitened(self.objective.measured)
            )
            for copy in range(2):
                scaled = fresh.scaled[rows, copy]
                if normals.discrepancy is not None:
                    scaled = scaled + normals.discrepancy.draw(random)
                parts.append(normals.whitened(scaled) @ directions)
        return np.flatnonzero(~_is_standard_normal(np.concatenate(parts)))

    def _inputs(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.prior.points(positions), self.prior.coordinates.values(positions)


def _is_standard_normal(columns: np.ndarray) -> np.ndarray:
    """Near enough not to matter, give or take three standard errors."""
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
    """(statistic, parameter): the unit vector along which noise would move each estimate."""
    offsets = points - points.mean(axis=0)
    directions = (misfits - misfits.mean(axis=0)).T @ offsets
    return directions / (np.linalg.norm(directions, axis=0) + 1e-300)
