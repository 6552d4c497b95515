"""Equally weighted draws from a density that particles have already explored, and its integral.

Importance sampling weighs the modes and the tails. Where a few proposals take much of the weight,
their copies are no evidence for where they lie, however far apart they are then moved. So two
halves of the proposals are each tempered to the density, and how well those agree gives the
effective sample size. Where they disagree, both shape a better proposal, and it begins again.
"""

from typing import NamedTuple

import numpy as np

from mfabc_hpc.common.weights import kish_size, resample
from mfabc_hpc.findings import Finding
from mfabc_hpc.findings.synthetic import halves_disagree
from mfabc_hpc.inference.samplers.mixture import GaussianMixture
from mfabc_hpc.inference.samplers.tempering import Particles, Tempering
from mfabc_hpc.inference.tuning import TUNING

FEWEST_EFFECTIVE = 400  # below this, the ends of a 90% interval are uncertain by over 0.1 sd
MOST_EVIDENCE_ERROR = 0.5  # of its logarithm
_FEWEST_PROPOSALS = 2000  # fewer would be too few to show a bad proposal
_USUAL_ROUNDS = 5  # of proposals, in which a good one is worth twice the draws
_MOST_ATTEMPTS = 4
_LAST_MOVES = 2.0  # for each particle at the end of the tempering, so that few are copies


class FinalDraws(NamedTuple):
    """Draws from a density, with its integral."""

    positions: np.ndarray
    effective: float  # how many independent draws they are worth
    log_integral: float
    integral_variance: float  # of that logarithm

    def is_sound(self) -> bool:
        """Whether both the draws and the integral are precise enough to report."""
        has_enough = self.effective >= min(FEWEST_EFFECTIVE, len(self.positions) / 2)
        return has_enough and self.integral_variance <= MOST_EVIDENCE_ERROR**2

    def findings(self) -> tuple[Finding, ...]:
        """The reason to distrust them, if there is one."""
        if self.is_sound():
            return ()
        error = float(np.sqrt(self.integral_variance))
        return (halves_disagree("", effective_draws=self.effective, evidence_error=error),)


def final_draws(
    tempering: Tempering,
    particles: np.ndarray,
    region: GaussianMixture,
    count: int,
    random: np.random.Generator,
    of_interest: slice = slice(None),
) -> FinalDraws:
    """Draw `count` times from the target of `tempering`.

    Args:
        particles: Rough draws from it.
        region: A mixture that follows a widened copy of it.
        of_interest: The coordinates on which the two halves must agree.
    """
    size = max(count, _FEWEST_PROPOSALS)
    for attempt in range(_MOST_ATTEMPTS):
        proposal = tempering.mixture(particles).mixed_with(region, TUNING.defensive_share)
        from_proposal = tempering._replace(log_base=proposal.log_density)
        proposed = _propose(from_proposal, proposal, size, 2 * count, random)
        top = proposed.log_weights.max()
        weights = np.exp(proposed.log_weights - top)
        if (weighted_size := kish_size(weights)) >= size / 2:
            rows = random.permutation(resample(weights, size, random.random()))[:count]
            log_integral = float(top + np.log(weights.mean()))
            effective = min(weighted_size, count)
            return FinalDraws(proposed.positions[rows], effective, log_integral, 1 / weighted_size)
        # Each attempt takes more particles, in case the halves differ by their noise alone.
        each = size // 2 * (attempt + 1)
        halves = [_temper(from_proposal, proposed, half, each, random) for half in range(2)]
        particles = random.permutation(np.concatenate([half.positions for half in halves]))
        difference = halves[0].log_integral - halves[1].log_integral
        found = FinalDraws(
            particles[:count],
            min(_effective_size(*(half.positions[:, of_interest] for half in halves)), count),
            float(np.logaddexp(halves[0].log_integral, halves[1].log_integral) - np.log(2)),
            difference**2 / 4 + 10 / len(particles),  # the halves can agree by chance
        )
        if found.is_sound():
            break
    return found


def _propose(
    tempering: Tempering,
    proposal: GaussianMixture,
    size: int,
    wanted: int,
    random: np.random.Generator,
) -> Particles:
    """Rounds of `size` proposals, until they are worth the `wanted` number or never will be."""
    columns: list[tuple[np.ndarray, ...]] = []
    for rounds in range(1, TUNING.most_proposal_rounds + 1):
        new = tempering.begin(proposal.draw(random, size))
        columns.append((new.positions, new.log_base, new.log_target))
        positions, log_base, log_target = map(np.concatenate, zip(*columns, strict=True))
        proposed = Particles(positions, log_base, log_target)
        worth = kish_size(np.exp(proposed.log_weights - proposed.log_weights.max()))
        if worth >= max(wanted, _FEWEST_PROPOSALS):
            break
        # Where the proposal is poor, half of `size` will do.
        is_hopeless = worth * TUNING.most_proposal_rounds / rounds < size / 2
        if rounds >= _USUAL_ROUNDS and (worth >= size / 2 or is_hopeless):
            break
    return proposed


def _temper(
    tempering: Tempering, proposed: Particles, half: int, count: int, random: np.random.Generator
) -> Particles:
    """Carry one half of the proposals to the target, as `count` particles."""
    own = slice(half, None, 2)
    particles = Particles(proposed.positions[own], proposed.log_base[own], proposed.log_target[own])
    while particles.inverse_temperature < 1:
        particles = tempering.step(particles, random, count=count)
    mixture, moves = tempering.mixture(particles.positions), 0.0
    for _ in range(2 * TUNING.most_sweeps):
        moves += tempering.sweep(particles, mixture, random)
        if moves >= _LAST_MOVES:
            break
    return particles


def _effective_size(first: np.ndarray, second: np.ndarray) -> float:
    """How many independent draws would give two halves that differ as much as these do.

    The share of each half below a quantile of both is binomial, whatever the density's shape.
    """
    levels = np.array([0.05, 0.25, 0.5, 0.75, 0.95])[:, None]
    quantiles = np.quantile(np.concatenate([first, second]), levels[:, 0], axis=0)
    shares = [(half[:, None] <= quantiles).mean(axis=0) for half in (first, second)]
    squares = ((shares[0] - shares[1]) ** 2 / (levels * (1 - levels))).mean(axis=0)
    # The worst of several coordinates is about three times the typical one, by chance alone.
    return float(4 / max(squares.mean(), squares.max() / 3, 1e-12))
