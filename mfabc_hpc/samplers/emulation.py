"""The synthetic likelihood's sampler: rounds of ensembles where the posterior is, until it is sure.

The moment equations find the region. Each round simulates there, fits an emulator, and carries the
particles to a widened copy of its posterior. Once the emulator fits, they go on to the posterior
itself, and fresh ensembles test that. If they object, they join the design for another round.
"""

import math
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property

import numpy as np
from threadpoolctl import threadpool_limits

from mfabc_hpc.analysis.diagnostics import kish_size
from mfabc_hpc.emulation.emulator import fit_emulator
from mfabc_hpc.emulation.patch import Design, Space, fewest_pairs
from mfabc_hpc.emulation.trend import term_count
from mfabc_hpc.problem.outcomes import TALLIED, Outcome
from mfabc_hpc.problem.streams import Purpose, draw_keys, generator
from mfabc_hpc.samplers.clusters import Clusters, no_clusters
from mfabc_hpc.samplers.coordinates import Coordinates
from mfabc_hpc.samplers.emulated_posterior import EmulatedPosterior
from mfabc_hpc.samplers.phase import Progress, WeightedDraws
from mfabc_hpc.samplers.search import OutOfReach
from mfabc_hpc.samplers.target import Target
from mfabc_hpc.samplers.tempering import Particles, Path, resample
from mfabc_hpc.scoring.synthetic import Synthetic
import os
DEBUG = os.environ.get("SL_DEBUG")

_MOST_ROUNDS, _MOST_TESTS = 24, 4
_MOST_LACK_OF_FIT, _MOST_STRAYS = 0.12, 0.03
_MOST_ERROR = 0.1  # of a posterior mean, in sds
_TEST_PAIRS = 200


class Task(IntEnum):
    FIND_REGION = 0
    SIMULATE = 1
    WIDEN = 2
    SHARPEN = 3
    TEST = 4
    DONE = 5


@dataclass
class Pending:
    """Ensembles that are being simulated: two for each position."""

    positions: np.ndarray
    keys: np.ndarray
    scaled: np.ndarray  # of those that are done


@dataclass
class EmulationState:
    task: int
    particles: Particles
    base: Clusters  # what the particles were drawn from, or none for the prior
    region: np.ndarray  # draws from the widened posterior
    design: Design
    allowance: np.ndarray
    pending: Pending
    tally: np.ndarray
    failed: np.ndarray  # the parameters that the last test objected to
    steps: int = 0  # each has its own random stream
    rounds: int = 0
    tests: int = 0
    error: float = math.inf
    evidence_error: float = 0.0


class Emulation:
    def __init__(self, target: Target) -> None:
        assert isinstance(target.score, Synthetic)
        self.target, self.score = target, target.score
        self.coordinates = Coordinates([*target.problem.parameters, *self.score.discrepancies])
        self._size, statistics = len(target.problem.parameters), len(self.score.measured)
        self._widths = self.coordinates.prior_widths
        self._least_sd = np.maximum(1e-7 * self._widths, 0.1 * self.coordinates.is_integer)
        self._particle_count = 600 + 100 * len(self._widths)
        self._power = max(0.4, 1 - 1.4 / math.sqrt(self._size))  # of the likelihood, when widened
        fewest = fewest_pairs(self._size, self.score.scale)
        self._least_pairs = max(200, 2 * fewest, min(1000, 4 * term_count(self._size, 2)))
        self._most_pairs = max(6000, 40 * statistics, 10 * self._least_pairs)
        none = np.zeros((0, len(self._widths)))
        self.state = EmulationState(
            task=Task.FIND_REGION,
            particles=Particles(none, np.zeros(0), np.zeros(0)),
            base=no_clusters(len(self._widths)),
            region=none,
            design=Design(none[:, : self._size], self.score.expected(none), np.zeros((0, 2, statistics))),
            allowance=np.zeros(statistics),
            pending=Pending(none, np.zeros(0, np.int64), np.zeros((0, statistics))),
            tally=np.zeros(TALLIED, np.int64),
            failed=np.zeros(0, np.int64),
        )

    @property
    def finished(self) -> bool:
        return self.state.task == Task.DONE

    @property
    def progress(self) -> Progress:
        state, pending = self.state, self.state.pending
        if state.task in (Task.SIMULATE, Task.TEST):
            phase = f"round {state.rounds + 1}" + ", testing" * (state.task == Task.TEST)
            return Progress(phase, len(pending.scaled), len(pending.keys), "ensembles")
        phase = "finding the region" if state.task == Task.FIND_REGION else f"round {state.rounds}, fitting"
        return Progress(phase, state.steps, 0, "steps")

    @property
    def tally(self) -> np.ndarray:
        return np.zeros(TALLIED, np.int64)

    def advance(self, effort: int) -> int:
        state = self.state
        if len(state.pending.scaled) < len(state.pending.keys):
            return self._simulate(effort)
        random = generator(self.target.problem.seed, Purpose.EMULATION, state.steps)
        state.steps += 1
        with threadpool_limits(1):  # or the last digits would depend on the threads
            if state.task in (Task.SIMULATE, Task.TEST):
                self._learn(random)
            else:
                self._temper(random)
        return 0

    def _temper(self, random: np.random.Generator) -> None:
        state, path = self.state, self._path()
        if not len(state.particles.positions):
            state.particles = self._first_particles(path, random)
        last = self._last_heat()
        if state.particles.heat < last:
            state.particles = path.step(state.particles, random, last)
            return
        positions = state.particles.positions
        if state.task == Task.SHARPEN:
            self._review(positions, random)
            return
        state.region = positions
        if state.task == Task.WIDEN:
            lack, strays = self._posterior.shortfalls(positions)
            DEBUG and print("round", state.rounds, len(state.design.points), f"lack {lack:.2f} strays {strays:.2f}", [(p.trend.degree, p.is_guided, len(r)) for p, r in self._posterior.emulator.patches(positions[:, :self._size])], positions.mean(0).round(2), positions.std(0).round(3), state.steps)
            if (lack < _MOST_LACK_OF_FIT and strays < _MOST_STRAYS) or self._is_spent:
                self._restart(Task.SHARPEN, path.clusters(positions))
                return
        self._order(Task.SIMULATE, positions, max(self._least_pairs, len(state.design.points) // 2), random)

    def _review(self, posterior: np.ndarray, random: np.random.Generator) -> None:
        state, pairs = self.state, len(self.state.design.points)
        state.error, state.evidence_error = self._posterior.monte_carlo_errors(posterior, state.design, self._space)
        wanted = max(15 * len(self.score.measured) ** 0.5 * 10, pairs * (state.error / _MOST_ERROR) ** 2)
        DEBUG and print("  error", state.error, state.evidence_error, wanted, self._posterior.least_misfit(posterior))
        if wanted <= pairs or self._is_spent:
            self._order(Task.TEST, posterior, _TEST_PAIRS, random)
        else:
            more = min(1.3 * wanted, 3 * pairs, self._most_pairs) - pairs
            self._order(Task.SIMULATE, state.region, max(self._least_pairs, int(more)), random)

    def _order(self, task: Task, cloud: np.ndarray, pairs: int, random: np.random.Generator) -> None:
        positions = cloud[np.resize(random.permutation(len(cloud)), pairs)]
        self.state.task = task
        self.state.pending = Pending(positions, draw_keys(random, 2 * pairs), self.state.pending.scaled[:0])

    def _simulate(self, effort: int) -> int:
        pending = self.state.pending
        rows = np.arange(len(pending.keys))[len(pending.scaled) :][: 8 * effort * self.target.teams.count]
        statistics = self.target.statistics(pending.positions[rows // 2, : self._size], pending.keys[rows])
        pending.scaled = np.concatenate([pending.scaled, self.score.scale.of(statistics)])
        return effort

    def _learn(self, random: np.random.Generator) -> None:
        state, pending = self.state, self.state.pending
        scaled = pending.scaled.reshape(len(pending.positions), 2, -1)
        is_whole = np.isfinite(scaled).all(axis=(1, 2))
        positions = pending.positions[is_whole]
        points = self.coordinates.rounded(positions)[:, : self._size]
        fresh = Design(points, self.score.expected(self.coordinates.values(positions)), scaled[is_whole])
        state.tally[Outcome.ACCEPTED] += len(pending.keys)
        if state.task == Task.TEST:
            calibration = self._posterior.calibration(positions, fresh, random)
            DEBUG and print("  test", calibration)
            state.failed, state.tests = calibration.failures, state.tests + 1
            if not len(state.failed) or state.tests >= _MOST_TESTS or self._is_spent:
                state.task = Task.DONE
                return
        kept = state.design.rows(self._is_still_near())
        state.design = Design(*map(np.concatenate, zip(kept, fresh, strict=True)))
        if len(state.design.points) < fewest_pairs(self._size, self.score.scale):
            raise OutOfReach("too many ensembles failed")
        if (added := self.score.discrepancy(self.coordinates.values(state.region))) is not None:
            state.allowance = np.quantile(added, 0.1, axis=0) * (state.rounds > 0 or not self.score.discrepancies)
        state.rounds += 1
        self.__dict__.pop("_posterior", None)
        self._restart(Task.WIDEN, self._path().clusters(state.region))

    def _is_still_near(self) -> np.ndarray:
        """Which points of the design lie in the region. Far ones would spoil the fit there."""
        state = self.state
        if not state.rounds:
            return np.zeros(0, bool)
        others = np.median(state.region, axis=0)[self._size :]
        own, region = (
            self._posterior.log_likelihood(np.column_stack([points, np.tile(others, (len(points), 1))]))
            for points in (state.design.points, state.region[:, : self._size])
        )
        return own >= np.quantile(region, 0.005)

    def _restart(self, task: Task, base: Clusters) -> None:
        self.state.task, self.state.base = task, base
        self.state.particles = Particles(self.state.region[:0], np.zeros(0), np.zeros(0))

    def _first_particles(self, path: Path, random: np.random.Generator) -> Particles:
        source = self.state.base if len(self.state.base.shares) else self.coordinates
        particles = path.begin(source.draw(random, self._particle_count))
        if not np.isfinite(particles.log_target).any():
            raise OutOfReach("no valid parameters")
        return particles

    def _path(self) -> Path:
        task, base = self.state.task, self.state.base
        if task == Task.FIND_REGION:
            return Path(self._log_prior, self._log_rough, self._widths, self._least_sd)
        power = self._power if task == Task.WIDEN else 1.0
        return Path(base.log_density, lambda x: self._log_posterior(x, power), self._widths, self._least_sd)

    def _last_heat(self) -> float:
        """Where even the best fit is far off, the guide's noise is scaled up to match."""
        particles = self.state.particles
        if self.state.task != Task.FIND_REGION or not self.score.guide:
            return 1.0
        least_misfit = -2 * (particles.log_target - particles.log_base).max()
        return min(1.0, 2 * self.score.guide.covers.sum() / max(least_misfit, 1e-9))

    def _log_prior(self, positions: np.ndarray) -> np.ndarray:
        inside = self.coordinates.contains(positions)
        found = np.full(len(positions), -math.inf)
        found[inside] = self.coordinates.log_prior(positions[inside]) + self.coordinates.log_normaliser
        return found

    def _log_rough(self, positions: np.ndarray) -> np.ndarray:
        found = self._log_prior(positions)
        if self.score.guide:
            inside = np.isfinite(found)
            found[inside] -= self.score.rough_misfit(self.coordinates.values(positions[inside])) / 2
        return found

    def _log_posterior(self, positions: np.ndarray, power: float = 1.0) -> np.ndarray:
        found = self._log_prior(positions)
        inside = np.isfinite(found)
        found[inside] += power * self._posterior.log_likelihood(positions[inside])
        return found

    @property
    def _is_spent(self) -> bool:
        return self.state.rounds >= _MOST_ROUNDS or len(self.state.design.points) >= self._most_pairs

    @property
    def _space(self) -> Space:
        own, guide = slice(self._size), self.score.guide
        return Space(self.score.scale, self._widths[own], self._least_sd[own], self.state.allowance, bool(guide and guide.is_whole))

    @cached_property
    def _posterior(self) -> EmulatedPosterior:
        """It follows from the state's design, so no checkpoint holds it."""
        return EmulatedPosterior(self.score, self.coordinates, fit_emulator(self.state.design, self._space))

    def result(self) -> WeightedDraws:
        state, wanted = self.state, self.target.problem.settings.draws
        random = generator(self.target.problem.seed, Purpose.EMULATION, state.steps)
        with threadpool_limits(1):
            clusters = self._path().clusters(state.particles.positions)
            positions, logs = np.zeros((0, len(self._widths))), np.zeros(0)
            for _ in range(25):
                drawn = clusters.draw(random, max(wanted, 2000))
                positions = np.concatenate([positions, drawn])
                logs = np.concatenate([logs, self._log_posterior(drawn) - clusters.log_density(drawn)])
                weights = np.exp(logs - logs.max())
                if kish_size(weights) >= max(2 * wanted, 2000):
                    break
            DEBUG and print("  IS", len(weights), kish_size(weights), len(clusters.shares))
            chosen = positions[resample(weights, random, wanted)]
            loss = -self._posterior.log_likelihood(chosen)
        findings = {"log_evidence": float(logs.max() + np.log(weights.mean()))}
        DEBUG and print(findings, state.tally.sum(), chosen.mean(0).round(2))
        return WeightedDraws(chosen[:, : self._size], loss, np.zeros(wanted), np.ones(wanted), state.tally, findings)
