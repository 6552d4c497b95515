"""Equally weighted draws and the evidence, for any `LogLikelihood`.

Particles are tempered from the prior to the posterior. Importance sampling from a Gaussian mixture
that is fitted to them then gives the draws, and the evidence with its error.
"""

import math
from dataclasses import dataclass

import numpy as np
from threadpoolctl import ThreadpoolController

from mfabc_hpc.common.streams import Purpose, generator
from mfabc_hpc.engines.outcomes import TALLIED, Outcome
from mfabc_hpc.inference.objective import LogLikelihood
from mfabc_hpc.inference.samplers.importance import final_draws
from mfabc_hpc.inference.samplers.search import OutOfReach
from mfabc_hpc.inference.samplers.tempering import Particles, Tempering
from mfabc_hpc.inference.target import Target
from mfabc_hpc.inference.tuning import TUNING
from mfabc_hpc.runtime.phase import Progress, WeightedDraws

_WIDENED = 0.3  # the inverse temperature whose particles cover the tails: about twice as wide


@dataclass
class TemperedState:
    particles: Particles
    widened: np.ndarray  # the particles' positions on the way, or none before they got there
    steps: int = 0  # each has its own random stream


class TemperedSampler:
    """A `WeightedSampler`. Its tally counts only the draws that it gives."""

    def __init__(self, target: Target) -> None:
        assert isinstance(target.objective, LogLikelihood)
        self.target, self._objective, coordinates = target, target.objective, target.coordinates
        widths, least_sd = coordinates.prior_widths, coordinates.least_sd
        self._tempering = Tempering(
            coordinates.log_density, self._log_joint, widths, least_sd, target.shared_rows
        )
        self._threads = ThreadpoolController()  # the last digits would depend on their number
        none = np.zeros((0, len(widths)))
        self.state = TemperedState(Particles.empty(len(widths)), none)
        self.tally = np.zeros(TALLIED, np.int64)

    @property
    def finished(self) -> bool:
        return self.state.particles.inverse_temperature == 1

    @property
    def progress(self) -> Progress:
        return Progress("tempering", self.state.steps, 0, "steps")

    def advance(self, effort: int) -> int:
        state, random = self.state, self._random()
        with self._threads.limit(limits=1):
            if not state.steps:
                state.particles = self._from_prior(random)
            last = 1.0 if len(state.widened) else _WIDENED
            state.particles = self._tempering.step(state.particles, random, last)
        if state.particles.inverse_temperature == _WIDENED:
            state.widened = state.particles.positions.copy()
        state.steps += 1
        return 0

    def result(self) -> WeightedDraws:
        tempering, state, count = self._tempering, self.state, self.target.problem.settings.draws
        with self._threads.limit(limits=1):
            tails = tempering.mixture(state.widened)
            draws = final_draws(tempering, state.particles.positions, tails, count, self._random())
            loss = -self.target.shared_rows(self._log_likelihood, draws.positions)
        tally = self.tally.copy()
        tally[Outcome.ACCEPTED] = count
        summary = {
            "log_evidence": draws.log_integral,
            "log_evidence_error": math.sqrt(draws.integral_variance),
            "effective_draws": float(draws.effective),
        }
        return WeightedDraws(
            draws.positions, loss, np.zeros(count), np.ones(count), tally, summary, draws.findings()
        )

    def _from_prior(self, random: np.random.Generator) -> Particles:
        coordinates = self.target.coordinates
        count = TUNING.particles + TUNING.particles_per_parameter * len(coordinates.axes)
        particles = self._tempering.begin(coordinates.draw(random, count))
        if not np.isfinite(particles.log_target).any():
            raise OutOfReach(
                f"{self.target.problem.source}: none of {count:,} draws from the priors can give "
                "these data. `mfabc check` may tell why."
            )
        return particles

    def _log_likelihood(self, positions: np.ndarray) -> np.ndarray:
        found = self._objective.log_likelihood(self.target.coordinates.values(positions))
        return np.where(np.isnan(found), -math.inf, found)

    def _log_joint(self, positions: np.ndarray) -> np.ndarray:
        found = self.target.coordinates.log_density(positions)
        inside = np.isfinite(found)
        found[inside] += self._log_likelihood(positions[inside])
        return found

    def _random(self) -> np.random.Generator:
        return generator(self.target.problem.seed, Purpose.DRAWS, self.state.steps)
