"""Adaptive importance sampling, for a smooth likelihood that is costly to evaluate.

Each round draws from a Gaussian mixture. A poor mixture is fitted anew to all the rounds so far
(Cornuet et al., Scand J Stat 39:798, 2012), and a good one is kept until its own draws are worth
enough. So no draw that counts has shaped its own proposal. Where a spline through the earlier
rounds foretells the weights of a fresh one, it stands in for the likelihood from there on.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mfabc_hpc.common.weights import kish_size, resample
from mfabc_hpc.inference.coordinates import Coordinates
from mfabc_hpc.inference.samplers.importance import FEWEST_EFFECTIVE, FinalDraws
from mfabc_hpc.inference.samplers.mixture import GaussianMixture, fit_mixture
from mfabc_hpc.inference.synthetic.regression import polynomial, term_count

_FIRST_ROUND, _GROWTH = 120, 1.5  # the least size, and how much larger each new attempt is
_GOOD_EFFICIENCY = 0.4  # effective draws for each proposal, at which a mixture is kept
_PATIENCE = 0.85  # what each attempt multiplies that by, since some shapes allow no better
_WIDENED, _WIDENED_SHARE = 0.4, 0.2  # the likelihood's power for the tails, and their weight
_LONG, _LONGEST = 10, 30  # evaluations for each effective draw that is wanted
_MOST_KNOTS = 1200  # of a spline, whose fit takes the cube of their number


@dataclass
class Rounds:
    """The proposals so far, of which the last may still wait for their likelihoods."""

    positions: np.ndarray
    log_likelihoods: np.ndarray
    proposal: GaussianMixture
    log_mixture: np.ndarray  # at each position: the sum of each round's density times its size
    mixture: GaussianMixture  # that sum
    first_own: int = 0  # the first position that came from this proposal
    attempts: int = 0

    @classmethod
    def empty(cls, size: int) -> "Rounds":
        none = GaussianMixture.empty(size)
        return cls(np.zeros((0, size)), np.zeros(0), none, np.zeros(0), none)

    @property
    def waiting(self) -> np.ndarray:
        return self.positions[len(self.log_likelihoods) :]


class Sample(NamedTuple):
    """Equally weighted draws, with the log-likelihood of each."""

    draws: FinalDraws
    log_likelihoods: np.ndarray

    @classmethod
    def empty(cls, size: int) -> "Sample":
        return cls(FinalDraws(np.zeros((0, size)), 0.0, -math.inf, math.inf), np.zeros(0))


@dataclass(frozen=True)
class AdaptiveImportance:
    """Decides what each round proposes. The caller evaluates the positions that are `waiting`.

    Attributes:
        count: How many draws to give.
        worth: How many independent draws those should be worth, where no spline serves.
        most_misplaced: The share of the weight that a spline may misplace. At worst, that moves a
            mean by about as many sds.
    """

    coordinates: Coordinates
    count: int
    worth: int
    most_misplaced: float

    def propose(
        self, rounds: Rounds, proposal: GaussianMixture, random: np.random.Generator
    ) -> None:
        """Begin an attempt with a new proposal."""
        first = max(_FIRST_ROUND, 4 * term_count(len(self.coordinates.axes), 2))
        rounds.proposal, rounds.first_own = proposal, len(rounds.positions)
        self._extend(rounds, int(first * _GROWTH ** max(0, rounds.attempts - 1)), random)
        rounds.attempts += 1

    def conclude_round(self, rounds: Rounds, random: np.random.Generator) -> Sample | None:
        """The draws if they are good enough, or as good as they will get. Or else a new round."""
        own = slice(rounds.first_own, None)
        positions = rounds.positions[own]
        log_ratios = self._log_ratios(rounds.proposal, positions)
        sample = self._resampled(positions, log_ratios, rounds.log_likelihoods[own], random)
        # Where the work mounts up, fewer effective draws must do.
        is_long = len(rounds.positions) > _LONG * self.worth
        worth = min(self.worth, 1.5 * FEWEST_EFFECTIVE) if is_long else self.worth
        if sample.draws.effective >= worth or len(rounds.positions) > _LONGEST * self.worth:
            return sample
        efficiency = sample.draws.effective / len(positions)
        is_poor = efficiency < _GOOD_EFFICIENCY * _PATIENCE ** max(0, rounds.attempts - 3)
        if is_poor or rounds.attempts == 1:  # a first guess has not yet felt for the tails
            self.propose(rounds, self._adapted(rounds), random)
        elif by_spline := self._by_spline(rounds, log_ratios, random):
            return by_spline
        else:
            lacking = 1.1 * worth / efficiency - len(positions)
            self._extend(rounds, math.ceil(min(lacking, len(rounds.positions) / 2)), random)
        return None

    def _extend(self, rounds: Rounds, size: int, random: np.random.Generator) -> None:
        new = rounds.proposal.draw(random, size)
        weighted = rounds.proposal._replace(weights=size * rounds.proposal.weights)
        parts = zip(rounds.mixture, weighted, strict=True)
        rounds.mixture = GaussianMixture(*map(np.concatenate, parts))
        earlier = np.logaddexp(rounds.log_mixture, _log_density(weighted, rounds.positions))
        rounds.log_mixture = np.concatenate([earlier, _log_density(rounds.mixture, new)])
        rounds.positions = np.concatenate([rounds.positions, new])

    def _adapted(self, rounds: Rounds) -> GaussianMixture:
        """A mixture that follows the posterior, and a widened copy of it."""
        coordinates = self.coordinates
        widths, fewest = coordinates.prior_widths, 5 * (len(coordinates.axes) + 2)
        log_ratios = coordinates.log_density(rounds.positions) - rounds.log_mixture

        def following(power: float) -> GaussianMixture:
            weights = _flattened(log_ratios + power * rounds.log_likelihoods, fewest)
            chosen = resample(weights, int(np.clip(kish_size(weights), 2 * fewest, 2000)))
            return fit_mixture(rounds.positions[chosen], widths, coordinates.least_sd)

        return following(1.0).mixed_with(following(_WIDENED), _WIDENED_SHARE)

    def _by_spline(
        self, rounds: Rounds, log_ratios: np.ndarray, random: np.random.Generator
    ) -> Sample | None:
        """Draws by a spline, if one that has not seen the last third of the positions fits it."""
        positions, known = rounds.positions, rounds.log_likelihoods
        if len(positions) > _MOST_KNOTS or self.coordinates.is_integer.any():
            return None
        tested = min(len(log_ratios), max(_FIRST_ROUND, len(positions) // 3))
        exact = log_ratios[-tested:] + known[-tested:]
        is_undefined = np.isfinite(log_ratios[-tested:]) & ~np.isfinite(exact)
        if is_undefined.any() or np.isfinite(known[:-tested]).sum() < _FIRST_ROUND / 2:
            return None
        spline = _spline(positions[:-tested], known[:-tested])
        foretold = log_ratios[-tested:] + spline(positions[-tested:])
        total = np.logaddexp.reduce(exact)
        misplaced = abs(np.exp(np.minimum(foretold - total, 0)) - np.exp(exact - total)).sum()
        if misplaced > self.most_misplaced:
            return None
        proposed = rounds.proposal.draw(random, max(4 * self.count, 8000))
        log_ratios = self._log_ratios(rounds.proposal, proposed)
        logs = _spline(positions, known)(proposed)
        draws, logs = self._resampled(proposed, log_ratios, logs, random)
        if draws.effective < self.worth:
            return None
        variance = draws.integral_variance + float(misplaced) ** 2
        return Sample(draws._replace(integral_variance=variance), logs)

    def _log_ratios(self, proposal: GaussianMixture, positions: np.ndarray) -> np.ndarray:
        """Of the prior to the proposal."""
        return self.coordinates.log_density(positions) - _log_density(proposal, positions)

    def _resampled(
        self,
        positions: np.ndarray,
        log_ratios: np.ndarray,
        log_likelihoods: np.ndarray,
        random: np.random.Generator,
    ) -> Sample:
        log_weights = log_ratios + log_likelihoods
        if (top := log_weights.max()) == -math.inf:
            return Sample.empty(positions.shape[1])
        weights = np.exp(log_weights - top)
        chosen = random.permutation(resample(weights, self.count, random.random()))
        size, log_integral = kish_size(weights), float(top + np.log(weights.mean()))
        draws = FinalDraws(positions[chosen], size, log_integral, 1 / size)
        return Sample(draws, log_likelihoods[chosen])


def _log_density(mixture: GaussianMixture, positions: np.ndarray) -> np.ndarray:
    """In parts, since the work takes memory for every component at every position."""
    parts = np.array_split(positions, 1 + len(positions) * len(mixture.weights) // 200_000)
    return np.concatenate([mixture.log_density(part) for part in parts])


def _flattened(log_weights: np.ndarray, fewest: int) -> np.ndarray:
    """The weights, with the heaviest cut down until they are worth this many draws."""
    ordered = np.sort(log_weights[np.isfinite(log_weights)])[::-1]
    for ceiling in ordered[:fewest]:
        weights = np.exp(np.minimum(log_weights - ceiling, 0))
        if kish_size(weights) >= fewest:
            break
    return weights


def _spline(positions: np.ndarray, logs: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """A cubic polyharmonic spline with a quadratic trend, so exact for a normal likelihood.

    It follows a knot the more loosely the further that lies below the top.
    """
    positions, logs = positions[np.isfinite(logs)], logs[np.isfinite(logs)]
    depths = logs.max() - logs
    near = positions[np.argsort(depths)[: len(depths) * 3 // 4]]
    centre, covariance = near.mean(axis=0), np.atleast_2d(np.cov(near.T))
    whitening = np.linalg.inv(np.linalg.cholesky(covariance)).T
    knots = (positions - centre) @ whitening

    def basis(points: np.ndarray) -> np.ndarray:
        squares = np.square(points).sum(axis=1)[:, None] + np.square(knots).sum(axis=1)
        squares = abs(squares - 2 * points @ knots.T)
        return np.hstack([squares * np.sqrt(squares), polynomial(points, 2)])

    upper, count = basis(knots), len(knots)
    system = np.vstack([upper, np.pad(upper[:, count:].T, ((0, 0), (0, upper.shape[1] - count)))])
    system[range(count), range(count)] += 0.01 + (depths / 10) ** 4
    coefficients = np.linalg.solve(system, np.pad(-depths, (0, len(system) - count)))

    def at(points: np.ndarray) -> np.ndarray:
        parts = np.array_split((points - centre) @ whitening, 1 + len(points) // 256)
        return logs.max() + np.concatenate([basis(part) @ coefficients for part in parts])

    return at
