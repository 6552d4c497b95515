"""The sequential design: rounds of ensembles where the posterior is, until an emulator passes.

The moment equations find the region. Each round simulates there, fits an emulator, and tempers the
particles to a widened copy of its posterior, which is the next region. Once the emulator fits, they
go on to the posterior itself, and fresh ensembles test that. If they object, or the final draws
fail their own checks, they join the design for another round.
"""

import math
from dataclasses import dataclass
from enum import IntEnum
from functools import partial
from typing import NamedTuple

import numpy as np
from threadpoolctl import ThreadpoolController

from mfabc_hpc.common.streams import Purpose, draw_keys, generator
from mfabc_hpc.engines.outcomes import TALLIED, Outcome
from mfabc_hpc.inference.samplers.importance import FinalDraws, final_draws
from mfabc_hpc.inference.samplers.mixture import GaussianMixture, fit_mixture
from mfabc_hpc.inference.samplers.search import OutOfReach
from mfabc_hpc.inference.samplers.tempering import Particles, Tempering
from mfabc_hpc.inference.steadiness import why_unsettled
from mfabc_hpc.inference.synthetic import outliers
from mfabc_hpc.inference.synthetic.diagnostics import (
    Diagnostics,
    conclude,
    is_gross,
    most_evidence_error,
)
from mfabc_hpc.inference.synthetic.emulator import Context, Design, fewest_pairs
from mfabc_hpc.inference.synthetic.likelihood import Synthetic
from mfabc_hpc.inference.synthetic.posterior import EmulatedPosterior, Prior
from mfabc_hpc.inference.synthetic.regression import polynomial, term_count
from mfabc_hpc.inference.target import Target
from mfabc_hpc.inference.tuning import TUNING
from mfabc_hpc.runtime.phase import Progress, WeightedDraws

# Limits on the work, which a run that succeeds is far from.
_MOST_ROUNDS, _MOST_TESTS, _MOST_STUCK_ROUNDS, _MOST_RESTARTS = 24, 4, 3, 3
_MOST_PAIRS = 6000
_ROUNDS_FOR_A_RARE_STATE = 5


class Stage(IntEnum):
    """What a run is doing. The values are stored in checkpoints."""

    FIND_REGION = 0
    SIMULATE = 1
    WIDEN = 2
    SHARPEN = 3
    TEST = 4
    DONE = 5


@dataclass
class Pending:
    """Ensembles to simulate, two at each position, with the results of those that are done."""

    positions: np.ndarray
    keys: np.ndarray
    scaled: np.ndarray
    extremes: np.ndarray


@dataclass
class DesignState:
    """All that the rounds need to go on, which is what a checkpoint stores."""

    stage: int
    particles: Particles
    base: GaussianMixture  # what the particles were drawn from, or an empty one for the prior
    region: np.ndarray  # draws from the widened posterior
    design: Design
    # (statistic, 1 + effect): the sds and the loadings that the error model is likely to add
    discrepancy: np.ndarray
    fences: np.ndarray  # beyond which the data's cells are left out
    pending: Pending
    diagnostics: Diagnostics
    is_settled: bool = False
    ensembles: int = 0
    steps: int = 0  # each has its own random stream
    rounds: int = 0
    tests: int = 0
    stuck_rounds: int = 0
    restarts: int = 0


class Budget(NamedTuple):
    """How many pairs of ensembles a run takes. It follows from the problem, never from a clock."""

    fewest: int  # that an emulator can be fitted to
    round: int  # the least that a round simulates
    enough: int  # to estimate the noise, as a rule
    cheap: int  # that hold so few cells that they are worth having, for the evidence's sake
    most: int

    @classmethod
    def of(cls, objective: Synthetic) -> "Budget":
        size, statistics = len(objective.problem.parameters), len(objective.measured)
        fewest = fewest_pairs(size, objective.scale)
        each_round = max(TUNING.round_pairs, 2 * fewest, min(1000, 4 * term_count(size, 2)))
        most = max(_MOST_PAIRS, 40 * statistics, 10 * each_round)
        covariances = sum((block.stop - block.start) ** 2 for block in objective.scale.blocks)
        for_noise = max(10 * statistics, min(4 * covariances, most // 2))
        stages = objective.engine.schedule.stages
        cells = int(stages["cells"] @ stages["is_new"])
        cheap = min(TUNING.most_cheap_pairs, TUNING.cheap_cells // (2 * cells))
        enough = each_round + TUNING.round_pairs + for_noise
        if objective.errors.effects:  # which add to the noise, and make it the same everywhere
            largest = max(block.stop - block.start for block in objective.scale.blocks)
            enough, cheap = min(enough // 4, max(2 * each_round, 50 * largest)), cheap // 4
        return cls(fewest, each_round, enough, cheap, most)


class SequentialDesign:
    """The synthetic likelihood's sampler."""

    def __init__(self, target: Target) -> None:
        assert isinstance(target.objective, Synthetic)
        self.target, self._prior = target, Prior(target.objective)
        self._budget, self._threads = Budget.of(target.objective), ThreadpoolController()
        dimensions = len(self._prior.widths)
        self._power = max(TUNING.least_power, 1 - TUNING.widening / math.sqrt(dimensions))
        self._fitted: tuple[Design, EmulatedPosterior] | None = None
        self._final: tuple[int, FinalDraws, np.random.Generator] | None = None
        self.state = self._first_state(target.objective.fences)

    @property
    def finished(self) -> bool:
        return self.state.stage == Stage.DONE

    @property
    def progress(self) -> Progress:
        state, pending = self.state, self.state.pending
        if state.stage in (Stage.SIMULATE, Stage.TEST):
            activity = ", testing" if state.stage == Stage.TEST else ""
            phase = f"round {state.rounds + 1}{activity}"
            return Progress(phase, len(pending.scaled), len(pending.keys), "ensembles")
        phase = f"round {state.rounds}, fitting" if state.rounds else "finding the region"
        return Progress(phase, state.steps, 0, "steps")

    @property
    def tally(self) -> np.ndarray:
        return np.zeros(TALLIED, np.int64)

    def advance(self, effort: int) -> int:
        state = self.state
        if len(state.pending.scaled) < len(state.pending.keys):
            self._simulate(effort * self.target.teams.count)
            return effort
        with self._threads.limit(limits=1):  # or the last digits would depend on their number
            step = self._learn if state.stage in (Stage.SIMULATE, Stage.TEST) else self._temper
            step(self._random(state.steps))
        self.state.steps += 1
        return 0

    def result(self) -> WeightedDraws:
        tally = self.tally
        tally[Outcome.ACCEPTED] = self.state.ensembles
        with self._threads.limit(limits=1):
            draws, random = self._final_draws(self.state.steps)
            return conclude(self.posterior, draws, self.state.diagnostics, tally, random)

    @property
    def prior(self) -> Prior:
        """It follows from the state's fences, so no checkpoint holds it."""
        if not np.array_equal(self._prior.objective.fences, self.state.fences):
            self._prior = Prior(self._prior.objective.within(self.state.fences))
        return self._prior

    @property
    def objective(self) -> Synthetic:
        return self.prior.objective

    @property
    def posterior(self) -> EmulatedPosterior:
        """It follows from the state's design, so no checkpoint holds it."""
        design = self.state.design
        if self._fitted is None or self._fitted[0] is not design:
            mapping = self.target.shared_map
            self._fitted = design, EmulatedPosterior.fit(self.prior, design, self._context, mapping)
        return self._fitted[1]

    def _first_state(self, fences: np.ndarray) -> DesignState:
        prior, statistics = self._prior, len(self._prior.objective.measured)
        none = np.zeros((0, len(prior.widths)))
        points = none[:, : prior.size]
        return DesignState(
            stage=Stage.FIND_REGION,
            particles=Particles.empty(len(prior.widths)),
            base=GaussianMixture.empty(len(prior.widths)),
            region=none,
            design=Design(points, prior.objective.expected(points), np.zeros((0, 2, statistics))),
            discrepancy=np.zeros((statistics, 1)),
            fences=fences,
            pending=Pending(
                none, np.zeros(0, np.int64), np.zeros((0, statistics)), np.zeros((0, fences.size))
            ),
            diagnostics=Diagnostics(),
        )

    def _simulate(self, count: int) -> None:
        pending = self.state.pending
        waiting = np.arange(len(pending.scaled), len(pending.keys))[:count]
        positions = pending.positions[waiting // 2, : self.prior.size]
        found = self.target.statistics(positions, pending.keys[waiting])
        statistics, extremes = np.split(found, [found.shape[1] - self.state.fences.size], axis=1)
        pending.scaled = np.concatenate([pending.scaled, self.objective.scale.of(statistics)])
        pending.extremes = np.concatenate([pending.extremes, extremes])

    def _temper(self, random: np.random.Generator) -> None:
        """Take one step of tempering, or decide what follows its end."""
        state, tempering = self.state, self._tempering()
        if not len(state.particles.positions):
            state.particles = tempering.begin(self._first_particles(random))
            if not np.isfinite(state.particles.log_target).any():
                raise self._failure("no draw gave statistics that could be compared with the data")
        positions, last = state.particles.positions, self._last_inverse_temperature()
        if state.particles.inverse_temperature < last:
            state.particles = tempering.step(state.particles, random, last)
        elif state.stage == Stage.SHARPEN and (self._is_covered(positions) or self._is_spent):
            self._test_or_grow(positions, random)
        elif state.stage == Stage.WIDEN and (self._fits(positions) or self._is_spent):
            self._begin(Stage.SHARPEN, positions)
        else:
            if state.rounds:
                self._note_misfit(positions)
            state.region, state.is_settled = positions, False
            self._request(Stage.SIMULATE, positions, len(state.design.points) // 2, random)

    def _first_particles(self, random: np.random.Generator) -> np.ndarray:
        prior, moments = self.prior, self.objective.moments
        count = TUNING.particles + TUNING.particles_per_parameter * prior.size
        count += TUNING.particles_per_size * prior.extra
        if self.state.stage != Stage.FIND_REGION:
            return self.state.base.draw(random, count)
        return prior.draw_for_search(random, count // 4 if moments and moments.is_slow else count)

    def _tempering(self) -> Tempering:
        prior, state = self.prior, self.state
        if state.stage == Stage.FIND_REGION:
            base, target = prior.log_search_density, prior.times(prior.rough_log_likelihood)
        else:
            power = self._power if state.stage == Stage.WIDEN else 1.0
            base, target = state.base.log_density, prior.times(self.posterior.log_likelihood, power)
        # Short rows need long chunks, or Python's share of the time would show.
        chunk = 512 if len(self.objective.measured) < 30 else 256
        by_rows = partial(self.target.shared_rows, chunk=chunk)
        return Tempering(base, target, prior.widths, prior.least_sd, by_rows)

    def _last_inverse_temperature(self) -> float:
        if self.state.stage != Stage.FIND_REGION:
            return 1.0
        if self.prior.extra:
            return self._power
        # Where even the moment equations' best fit is far off, their noise is scaled up to match.
        least_misfit = -2 * self.state.particles.log_weights.max()
        return min(1.0, 2 * len(self.objective.measured) / max(least_misfit, 1e-9))

    def _fits(self, region: np.ndarray) -> bool:
        lack_of_fit, outside = self.posterior.shortfalls(region)
        self.state.diagnostics.lack_of_fit = lack_of_fit
        most = TUNING.most_lack_of_fit
        if self.objective.errors.effects:  # whose region can be too broad ever to fit so well
            most *= max(1, (self.state.rounds + 1) / 2)
        return lack_of_fit < most and outside < TUNING.most_outside

    def _is_covered(self, draws: np.ndarray) -> bool:
        return self.posterior.shortfalls(draws)[1] <= TUNING.most_outside

    def _test_or_grow(self, draws: np.ndarray, random: np.random.Generator) -> None:
        """Test the posterior if the design is large enough, and otherwise add to that."""
        state, found, budget = self.state, self.state.diagnostics, self._budget
        found.error, found.evidence_error = self.posterior.monte_carlo_errors(
            draws, state.design, self._context, self.target.shared_map
        )
        self._note_misfit(draws)
        found.pairs = pairs = len(state.design.points)
        found.noise_share = self.posterior.noise_share(draws)
        # The halves can agree by chance.
        least = max(budget.enough, budget.cheap)
        excess = max(
            found.error / TUNING.most_error,
            found.evidence_error / most_evidence_error(len(self.objective.measured)),
        )
        needed = pairs * excess**2
        if max(least, needed) <= pairs or self._is_spent:
            self._request(Stage.TEST, draws, TUNING.round_pairs, random)
        elif is_gross(found.misfit, len(self.objective.measured)):
            self._request(Stage.SIMULATE, state.region, budget.round, random)
        else:  # with a margin, since some of the pairs will fall outside the next region
            total = int(min(max(1.1 * least, min(1.3 * needed, 3 * pairs)), budget.most))
            self._request(Stage.SIMULATE, state.region, total - pairs, random)

    def _note_misfit(self, draws: np.ndarray) -> None:
        """No number of ensembles mends a gross misfit that has stopped falling."""
        state, misfit = self.state, np.square(self.posterior.whitened(draws)).sum(axis=1).min()
        has_stopped = misfit > 0.8 * state.diagnostics.misfit
        if has_stopped and is_gross(misfit, len(self.objective.measured)):
            state.stuck_rounds += 1
        else:
            state.stuck_rounds = 0
        state.diagnostics.misfit = misfit

    def _request(
        self, stage: Stage, cloud: np.ndarray, pairs: int, random: np.random.Generator
    ) -> None:
        """Ask for pairs of ensembles at points of this cloud."""
        state = self.state
        pairs = pairs if stage == Stage.TEST else max(pairs, self._budget.round)
        positions = cloud[np.resize(random.permutation(len(cloud)), pairs)]
        if stage == Stage.SIMULATE:  # the emulator must cover the batches' own rates
            positions = self.prior.of_one_batch(positions, random)
        state.stage, state.ensembles = stage, state.ensembles + 2 * pairs
        done = state.pending.scaled[:0], state.pending.extremes[:0]
        state.pending = Pending(positions, draw_keys(random, 2 * pairs), *done)

    def _learn(self, random: np.random.Generator) -> None:
        """Take in the ensembles that were asked for."""
        state, prior = self.state, self.prior
        if self._restarts_without_wrong_cells():
            return
        scaled = state.pending.scaled.reshape(len(state.pending.positions), 2, -1)
        is_whole = np.isfinite(scaled).all(axis=(1, 2))
        positions = state.pending.positions[is_whole]
        expected = self.objective.expected(prior.values(positions))
        fresh = Design(prior.points(positions), expected, scaled[is_whole])
        if state.stage == Stage.TEST:
            state.diagnostics.failed_share = float(1 - is_whole.mean())
            if self._passes(positions, fresh, random):
                state.stage = Stage.DONE
                return
        kept = state.design
        if state.rounds:  # points far from the region would spoil the fit within it
            kept = kept.rows(
                self.posterior.is_near(kept.points, prior.of_one_batch(state.region, random))
            )
        state.design = Design(*map(np.concatenate, zip(kept, fresh, strict=True)))
        if len(state.design.points) < self._budget.fewest:
            failed = prior.values(state.pending.positions[~is_whole])
            if cause := why_unsettled(self.target.problem, True, failed):
                raise OutOfReach(f"{self.target.problem.source}: {cause}")
            raise self._failure("nearly every ensemble ran past sampler.max_events")
        if self.objective.errors.effects:
            state.discrepancy = self._likely_discrepancy()
        if not state.rounds:
            state.region = prior.with_new_effects(state.region, random)
        state.rounds += 1
        # Where the last posterior only wanted more ensembles, the region stands.
        is_settled = state.is_settled and self._fits(state.region)
        self._begin(Stage.SHARPEN if is_settled else Stage.WIDEN, state.region)

    def _restarts_without_wrong_cells(self) -> bool:
        """Begin again if the data have cells that none of these ensembles comes near."""
        old, moments = self.state, self.objective.moments
        # Approximate moments know nothing of a rare state, so the emulator first gets its chance.
        has_had_chance = old.stage == Stage.TEST or old.rounds >= _ROUNDS_FOR_A_RARE_STATE
        if not (has_had_chance or (moments and moments.is_exact)):
            return False
        simulated = old.pending.extremes[np.isfinite(old.pending.extremes).all(axis=1)]
        if (
            old.restarts >= _MOST_RESTARTS
            or not simulated.size
            or len(simulated) < self._budget.fewest
        ):
            return False
        simulated = simulated.reshape(len(simulated), -1, 2)
        for fences in outliers.tighter_fences(old.fences, self.objective.data.extremes, simulated):
            left = self.objective.batches.measure(fences)
            if left.wrong_cells <= outliers.MOST_WRONG * left.all_cells:
                new = self.state = self._first_state(fences)
                new.ensembles, new.steps, new.restarts = old.ensembles, old.steps, old.restarts + 1
                return True
        return False

    def _passes(self, positions: np.ndarray, fresh: Design, random: np.random.Generator) -> bool:
        """Whether the run may end, by the test of fresh ensembles and by its final draws."""
        state, found = self.state, self.state.diagnostics
        found.objections, found.chi_square = self.posterior.test(positions, fresh, random)
        state.tests += 1
        if state.tests >= _MOST_TESTS or self._is_spent:
            return True
        if len(found.objections):
            return False
        draws, _ = self._final_draws(state.steps + 1)
        if draws.is_sound() and self._is_covered(draws.positions):
            return True
        # They have found what the particles missed, so the next region must hold that too.
        half = len(state.region) // 2
        state.region = np.concatenate(
            [random.permutation(state.region)[half:], draws.positions[:half]]
        )
        state.is_settled = False
        return False

    def _final_draws(self, step: int) -> tuple[FinalDraws, np.random.Generator]:
        """With their random stream. They follow from the state, so no checkpoint holds them."""
        if self._final is None or self._final[0] != step:
            state, random, count = (
                self.state,
                self._random(step),
                self.target.problem.settings.draws,
            )
            particles, parameters = state.particles.positions, slice(self.prior.size)
            draws = final_draws(self._tempering(), particles, state.base, count, random, parameters)
            self._final = step, draws, random
        return self._final[1:]

    def _likely_discrepancy(self) -> np.ndarray:
        """What the error model adds at the least, by which the emulator's errors are judged."""
        state, prior, rates = self.state, self.prior, self.objective.rates
        points = state.design.points
        terms = polynomial(points - points.mean(axis=0), 1)
        slopes = np.linalg.lstsq(terms, state.design.scaled.mean(axis=1))[0][1:]
        slopes *= np.where(prior.coordinates.is_log, 1.0, points.mean(axis=0))[:, None]
        sizes = prior.sizes(state.region)
        added = self.objective.discrepancy(
            sizes, np.repeat(slopes[rates].T[..., None], len(sizes), 2)
        )
        totals = np.square(added.own_sd).sum(axis=0) + np.square(added.of_batches).sum(axis=(0, 1))
        loadings = added.of_batches[..., totals <= np.quantile(totals, 0.25)]
        own_sd = np.quantile(added.own_sd, 0.1, axis=1)
        return np.column_stack([own_sd, loadings.mean(axis=2)])

    def _begin(self, stage: Stage, region: np.ndarray) -> None:
        """Begin to temper, from a mixture that follows this region."""
        state = self.state
        state.stage, state.region, state.is_settled = stage, region, stage == Stage.SHARPEN
        state.base = fit_mixture(region, self.prior.widths, self.prior.least_sd)
        state.particles = Particles.empty(region.shape[1])

    def _random(self, step: int) -> np.random.Generator:
        return generator(self.target.problem.seed, Purpose.EMULATION, step)

    def _failure(self, cause: str) -> OutOfReach:
        return OutOfReach(
            f"{self.target.problem.source}: the synthetic likelihood found no posterior: {cause}. "
            "`mfabc check` may tell why."
        )

    @property
    def _is_spent(self) -> bool:
        state = self.state
        return (
            state.rounds >= _MOST_ROUNDS
            or state.stuck_rounds >= _MOST_STUCK_ROUNDS
            or len(state.design.points) >= self._budget.most
        )

    @property
    def _context(self) -> Context:
        prior, scale, moments = self.prior, self.objective.scale, self.objective.moments
        own_sd, loadings = self.state.discrepancy[:, 0], self.state.discrepancy[:, 1:]
        covariance = np.diag(np.square(own_sd))
        for block in scale.blocks:
            covariance[block, block] += loadings[block] @ loadings[block].T
        widths, least_sd = prior.widths[: prior.size], prior.least_sd[: prior.size]
        gives_all = bool(moments and moments.is_exact and moments.covers.all())
        has_effects = bool(self.objective.errors.effects)
        return Context(scale, widths, least_sd, covariance, gives_all, has_effects)
