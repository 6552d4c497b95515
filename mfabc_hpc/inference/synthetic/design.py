"""Rounds of ensembles where the posterior is, until an emulator of them passes its test.

The moment equations find the region. Each round simulates there, fits an emulator, and carries the
particles to a widened copy of its posterior. Once the emulator fits, they go on to the posterior
itself, and fresh ensembles test that. If they object, they join the design for another round.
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
from mfabc_hpc.inference.samplers.importance import final_draws
from mfabc_hpc.inference.samplers.mixture import Clusters, fit_clusters, no_clusters
from mfabc_hpc.inference.samplers.search import OutOfReach
from mfabc_hpc.inference.samplers.tempering import Particles, Path
from mfabc_hpc.inference.synthetic.diagnostics import (
    MOST_ERROR,
    MOST_LACK_OF_FIT,
    Review,
    conclude,
    is_gross,
)
from mfabc_hpc.inference.synthetic.emulator import Design, Space, fewest_pairs, fit_emulator
from mfabc_hpc.inference.synthetic.likelihood import Synthetic
from mfabc_hpc.inference.synthetic.posterior import EmulatedPosterior, Prior
from mfabc_hpc.inference.synthetic.regression import term_count
from mfabc_hpc.inference.target import Target
from mfabc_hpc.runtime.phase import Progress, WeightedDraws

# MERGED: All that the rounds need to go on, which is what a checkpoint stores.


class Task(IntEnum):
    FIND_REGION = 0
    SIMULATE = 1
    WIDEN = 2
    SHARPEN = 3
    TEST = 4
    DONE = 5


@dataclass
class Order:
    """Ensembles to simulate: two at each position."""

    positions: np.ndarray
    keys: np.ndarray
    scaled: np.ndarray  # the statistics of those that are done


@dataclass
class RoundsState:
    task: int
    particles: Particles
    base: Clusters  # what the particles were drawn from, or none for the prior
    region: np.ndarray  # draws from the widened posterior
    design: Design
    allowance: np.ndarray
    order: Order
    review: Review
    is_settled: bool = False
    ensembles: int = 0
    steps: int = 0  # each has its own random stream
    rounds: int = 0
    tests: int = 0
    stuck_rounds: int = 0


# MERGED: How many ensembles a run takes. It follows from the problem's size, and never from a
# clock.


MOST_ROUNDS, MOST_TESTS, MOST_STUCK = 24, 4, 3
TEST_PAIRS = 200
_CHEAP_CELLS, _MOST_CHEAP = 6_000_000, 2000


class Budget(NamedTuple):
    """Each counts pairs of ensembles."""

    fewest: int  # that an emulator can be fitted to
    round: int  # the least that a round simulates
    enough: int  # to estimate the noise, as a rule
    cheap: int  # that hold so few cells that they are worth having, for the evidence's sake
    most: int


def budget_of(objective: Synthetic) -> Budget:
    size, statistics = len(objective.problem.parameters), len(objective.measured)
    fewest = fewest_pairs(size, objective.scale)
    each_round = max(200, 2 * fewest, min(1000, 4 * term_count(size, 2)))
    stages = objective.engine.schedule.stages
    cells = int(stages["cells"] @ stages["is_new"])
    most = max(6000, 40 * statistics, 10 * each_round)
    covariances = sum((block.stop - block.start) ** 2 for block in objective.scale.blocks)
    return Budget(
        fewest,
        each_round,
        enough=each_round + 200 + max(10 * statistics, min(4 * covariances, most // 2)),
        cheap=min(_MOST_CHEAP, _CHEAP_CELLS // (2 * cells)),
        most=most,
    )


_MOST_STRAYS = 0.03


class Rounds:
    def __init__(self, target: Target) -> None:
        assert isinstance(target.objective, Synthetic)
        self.target, self.objective, self.prior = target, target.objective, Prior(target.objective)
        size, statistics = self.prior.size, len(self.objective.measured)
        self._budget = budget_of(self.objective)
        # With many parameters, a much wider copy would hardly overlap the posterior.
        self._widening = max(0.2, 1 - 1.6 / math.sqrt(size))
        self._threads = ThreadpoolController()
        self._fitted: tuple[Design, EmulatedPosterior] | None = None
        none = np.zeros((0, len(self.prior.widths)))
        self.state = RoundsState(
            task=Task.FIND_REGION,
            particles=Particles(none, np.zeros(0), np.zeros(0)),
            base=no_clusters(none.shape[1]),
            region=none,
            design=Design(
                none[:, :size], self.objective.expected(none), np.zeros((0, 2, statistics))
            ),
            allowance=np.zeros(statistics),
            order=Order(none, np.zeros(0, np.int64), np.zeros((0, statistics))),
            review=Review(),
        )

    @property
    def finished(self) -> bool:
        return self.state.task == Task.DONE

    @property
    def progress(self) -> Progress:
        state, order = self.state, self.state.order
        if state.task in (Task.SIMULATE, Task.TEST):
            phase = f"round {state.rounds + 1}" + ", testing" * (state.task == Task.TEST)
            return Progress(phase, len(order.scaled), len(order.keys), "ensembles")
        phase = f"round {state.rounds}, fitting" if state.rounds else "finding the region"
        return Progress(phase, state.steps, 0, "steps")

    @property
    def tally(self) -> np.ndarray:
        return np.zeros(TALLIED, np.int64)

    def advance(self, effort: int) -> int:
        state, order = self.state, self.state.order
        if waiting := np.arange(len(order.scaled), len(order.keys))[
            : effort * self.target.teams.count
        ].tolist():
            positions = order.positions[np.array(waiting) // 2, : self.prior.size]
            scaled = self.objective.scale.of(self.target.statistics(positions, order.keys[waiting]))
            order.scaled = np.concatenate([order.scaled, scaled])
            return effort
        with self._threads.limit(limits=1):  # or the last digits would depend on their number
            step = self._learn if state.task in (Task.SIMULATE, Task.TEST) else self._temper
            step(self._random())
        state.steps += 1
        return 0

    def result(self) -> WeightedDraws:
        state, tally = self.state, self.tally
        tally[Outcome.ACCEPTED] = state.ensembles
        with self._threads.limit(limits=1):
            random, count = self._random(), self.target.problem.settings.draws
            draws = final_draws(self._path(), state.particles.positions, state.base, count, random)
            return conclude(self._posterior, draws, state.review, tally, random)

    def _temper(self, random: np.random.Generator) -> None:
        state, path = self.state, self._path()
        if not len(state.particles.positions):
            state.particles = path.begin(self._first_particles(random))
            if not np.isfinite(state.particles.log_target).any():
                raise self._failure("no draw gave statistics that could be compared with the data")
        positions, last = state.particles.positions, self._last_heat()
        if state.particles.heat < last:
            state.particles = path.step(state.particles, random, last)
        elif state.task == Task.SHARPEN:
            self._weigh_errors(positions, random)
        elif state.task == Task.WIDEN and (self._fits(positions) or self._is_spent):
            self._begin(Task.SHARPEN, positions)
        else:
            if state.rounds:
                self._note_misfit(positions)
            state.region = positions
            self._order(Task.SIMULATE, positions, len(state.design.points) // 2, random)

    def _first_particles(self, random: np.random.Generator) -> np.ndarray:
        count, guide = 600 + 100 * len(self.prior.widths), self.objective.guide
        if self.state.task != Task.FIND_REGION:
            return self.state.base.draw(random, count)
        return self.prior.draw_for_search(random, count // 4 if guide and guide.is_slow else count)

    def _path(self) -> Path:
        prior, state = self.prior, self.state
        if state.task == Task.FIND_REGION:
            base, target = prior.log_search_density, prior.times(prior.rough_log_likelihood)
        else:
            power = self._widening if state.task == Task.WIDEN else 1.0
            base = state.base.log_density
            target = prior.times(self._posterior.log_likelihood, power)
        # Short rows need long chunks, or Python's share of the time would show.
        chunk = 512 if len(self.objective.measured) < 30 else 256
        by_rows = partial(self.target.shared_rows, chunk=chunk)
        return Path(base, target, prior.widths, prior.least_sd, by_rows)

    def _last_heat(self) -> float:
        """Where even the guide's best fit is far off, its noise is scaled up to match."""
        if self.state.task != Task.FIND_REGION:
            return 1.0
        if self.objective.discrepancies:
            return self._widening
        least_misfit = -2 * self.state.particles.gaps.max()
        return min(1.0, 2 * len(self.objective.measured) / max(least_misfit, 1e-9))

    def _fits(self, region: np.ndarray) -> bool:
        self.state.review.lack_of_fit, strays = self._posterior.shortfalls(region)
        return self.state.review.lack_of_fit < MOST_LACK_OF_FIT and strays < _MOST_STRAYS

    def _weigh_errors(self, draws: np.ndarray, random: np.random.Generator) -> None:
        """Test the posterior if the design is large enough, and otherwise add to that."""
        design, review, budget = self.state.design, self.state.review, self._budget
        review.error, review.evidence_error = self._posterior.monte_carlo_errors(
            draws, design, self._space, self.target.shared_map
        )
        self._note_misfit(draws)
        review.pairs = pairs = len(design.points)
        review.noise_share = self._posterior.noise_share(draws)
        # The halves can agree by chance. That matters little where a discrepancy swamps the noise.
        least = budget.cheap if self.state.allowance.all() else max(budget.enough, budget.cheap)
        needed = pairs * (review.error / MOST_ERROR) ** 2
        if max(least, needed) <= pairs or self._is_spent:
            self._order(Task.TEST, draws, TEST_PAIRS, random)
        elif is_gross(review.misfit, len(self.objective.measured)):
            self._order(Task.SIMULATE, self.state.region, budget.round, random)
        else:
            total = int(min(max(1.1 * least, min(1.3 * needed, 3 * pairs)), budget.most))
            self._order(Task.SIMULATE, self.state.region, total - pairs, random)

    def _note_misfit(self, draws: np.ndarray) -> None:
        """No number of ensembles mends a gross misfit that has stopped falling."""
        state, misfit = self.state, self._posterior.least_misfit(draws)
        is_stuck = (
            is_gross(misfit, len(self.objective.measured)) and misfit > 0.8 * state.review.misfit
        )
        state.stuck_rounds, state.review.misfit = (state.stuck_rounds + 1) * is_stuck, misfit

    def _order(
        self, task: Task, cloud: np.ndarray, pairs: int, random: np.random.Generator
    ) -> None:
        pairs = pairs if task == Task.TEST else max(pairs, self._budget.round)
        positions = cloud[np.resize(random.permutation(len(cloud)), pairs)]
        self.state.task, self.state.ensembles = task, self.state.ensembles + 2 * pairs
        self.state.order = Order(
            positions, draw_keys(random, 2 * pairs), self.state.order.scaled[:0]
        )

    def _learn(self, random: np.random.Generator) -> None:
        state, review, values_at = self.state, self.state.review, self.prior.coordinates.values
        scaled = state.order.scaled.reshape(len(state.order.positions), 2, -1)
        is_whole = np.isfinite(scaled).all(axis=(1, 2))
        positions = state.order.positions[is_whole]
        fresh = Design(
            self.prior.points(positions),
            self.objective.expected(values_at(positions)),
            scaled[is_whole],
        )
        if state.task == Task.TEST:
            review.objections = self._posterior.objections(positions, fresh, random)
            review.failed_share, state.tests = float(1 - is_whole.mean()), state.tests + 1
            if not len(review.objections) or state.tests >= MOST_TESTS or self._is_spent:
                state.task = Task.DONE
                return
        kept = state.design
        if state.rounds:  # points far from the region would spoil the fit within it
            kept = kept.rows(self._posterior.is_near(kept.points, state.region))
        state.design = Design(*map(np.concatenate, zip(kept, fresh, strict=True)))
        if len(state.design.points) < self._budget.fewest:
            raise self._failure(
                "nearly every ensemble ran past sampler.max_events, or did not settle"
            )
        if (added := self.objective.discrepancy(values_at(state.region))) is not None:
            state.allowance = np.quantile(added.own_sd, 0.1, axis=0)
        state.rounds += 1
        # Where the last posterior only wanted more ensembles, the region stands.
        is_settled = state.is_settled and self._fits(state.region)
        self._begin(Task.SHARPEN if is_settled else Task.WIDEN, state.region)

    def _begin(self, task: Task, region: np.ndarray) -> None:
        state = self.state
        state.task, state.region, state.is_settled = task, region, task == Task.SHARPEN
        state.base = fit_clusters(region, self.prior.widths, self.prior.least_sd)
        state.particles = Particles(region[:0], np.zeros(0), np.zeros(0))

    def _random(self) -> np.random.Generator:
        return generator(self.target.problem.seed, Purpose.EMULATION, self.state.steps)

    def _failure(self, cause: str) -> OutOfReach:
        source = self.target.problem.source
        return OutOfReach(
            f"{source}: the synthetic likelihood found no posterior: {cause}. "
            "`mfabc check` may tell why."
        )

    @property
    def _is_spent(self) -> bool:
        state = self.state
        return (
            state.rounds >= MOST_ROUNDS
            or state.stuck_rounds >= MOST_STUCK
            or len(state.design.points) >= self._budget.most
        )

    @property
    def _space(self) -> Space:
        prior, guide = self.prior, self.objective.guide
        widths, least_sd = prior.widths[: prior.size], prior.least_sd[: prior.size]
        return Space(
            self.objective.scale,
            widths,
            least_sd,
            self.state.allowance,
            bool(guide and guide.is_whole),
        )

    @property
    def _posterior(self) -> EmulatedPosterior:
        """It follows from the state's design, so no checkpoint holds it."""
        design = self.state.design
        if self._fitted is None or self._fitted[0] is not design:
            self._fitted = (
                design,
                EmulatedPosterior(
                    self.prior, fit_emulator(design, self._space, self.target.shared_map)
                ),
            )
        return self._fitted[1]
