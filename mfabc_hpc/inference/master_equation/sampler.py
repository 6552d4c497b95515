"""The master equation's sampler: find the modes, settle the error model there, and then draw."""

import json
import math
from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum
from typing import TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

from mfabc_hpc.common.streams import Purpose, generator
from mfabc_hpc.data.batch_effects import has_discrepancy
from mfabc_hpc.engines.master_equation.likelihood import CellLikelihood
from mfabc_hpc.engines.outcomes import TALLIED, Outcome
from mfabc_hpc.inference.master_equation.diagnostics import MOST_TRUNCATION_ERROR, BestFit, conclude
from mfabc_hpc.inference.master_equation.laplace import Anchor, BatchEffects
from mfabc_hpc.inference.master_equation.likelihood import EveryCell
from mfabc_hpc.inference.master_equation.search import Climbs, Modes, Region, integer_neighbours
from mfabc_hpc.inference.samplers.adaptive import AdaptiveImportance, Rounds, Sample
from mfabc_hpc.inference.samplers.mixture import fit_mixture
from mfabc_hpc.inference.samplers.search import OutOfReach
from mfabc_hpc.inference.target import Target
from mfabc_hpc.runtime.phase import Progress, WeightedDraws

T = TypeVar("T")
# A piece of work has enough rows to hide Python's share of the time, unless they would take longer
# than this. Rows differ in cost, so a block has few pieces, and a stop never waits long.
_MOST_ROWS, _PIECE_SECONDS, _MOST_PIECES = 60, 0.3, 2
# How many positions the search tries, and from how many of the best it climbs.
_TRIES, _CLIMBS = {True: 30, False: 240}, {True: 4, False: 8}
_FIRST_WRONG_SHARE = 0.003
_REGION_SHARE = 0.15  # of the first proposals, for what lies along a ridge from the modes
_TOLERANCE = 0.1  # in log-likelihood, of which most is the same throughout a posterior
# For the search: for each cell, and the probability below which a cell does not count.
_ROUGH_TOLERANCE, _ROUGH_BACKGROUND = 0.01, 1e-6
_COMPARED = 12  # draws, at which a finer resolution is tried
_MOST_RESTARTS = 2


class Stage(IntEnum):
    """What a run does next, once its climbs have ended. The values are stored in checkpoints."""

    FIND_REGION = 0
    CLIMB_AGAIN = 1
    SETTLE = 2
    PROPOSE = 3
    SAMPLE = 4
    DONE = 5


@dataclass
class CellState:
    """All that the sampler needs to go on, which is what a checkpoint stores."""

    stage: int
    region: np.ndarray  # positions, by the moment equations
    climbs: Climbs
    modes: Modes
    anchor: Anchor
    rounds: Rounds
    sample: Sample
    resolution: str  # the solver's, as JSON
    wrong_share: float
    dispersion: float = 1.0
    height: float = -math.inf  # of the best mode, before the last climbs
    truncation_error: float = 0.0
    evaluations: int = 0
    steps: int = 0  # each has its own random stream
    restarts: int = 0


class CellSampler:
    """A `WeightedSampler`. Its tally counts the parameters whose likelihood was worked out."""

    def __init__(self, target: Target) -> None:
        assert isinstance(target.objective, EveryCell)
        self.target, self._cells = target, target.objective
        self._threads = ThreadpoolController()  # the last digits would depend on their number
        count, size = target.problem.settings.draws, len(target.coordinates.axes)
        # Batch effects make each evaluation dozens of times as costly, and good to only about 0.05.
        worth, misplaced = (count // 3, 0.1) if self._cells.errors.effects else (count, 0.04)
        self._importance = AdaptiveImportance(target.coordinates, count, max(600, worth), misplaced)
        self.tally, none = np.zeros(TALLIED, np.int64), np.zeros((0, size))
        self.state = CellState(
            Stage.FIND_REGION,
            none,
            Climbs.of(none),
            Modes(none, none, none),
            Anchor.empty(),
            Rounds.empty(size),
            Sample.empty(size),
            json.dumps(self._cells.solver.resolution),
            _FIRST_WRONG_SHARE if has_discrepancy(target.problem) else 0.0,
        )

    @property
    def finished(self) -> bool:
        return self.state.stage == Stage.DONE

    @property
    def progress(self) -> Progress:
        state, rounds = self.state, self.state.rounds
        if state.stage < Stage.SAMPLE:
            return Progress("finding the best fit", state.steps, 0, "steps")
        done, total = len(rounds.log_likelihoods), len(rounds.positions)
        return Progress("sampling", done, total, "likelihoods")

    @property
    def cells(self) -> EveryCell:
        """It follows from the state, so no checkpoint holds it."""
        state, solver = self.state, self._cells.solver
        if (resolution := json.loads(state.resolution)) != solver.resolution:
            solver = CellLikelihood(self.target.problem, resolution)
        self._cells = self._cells.changed(solver, state.wrong_share, state.dispersion)
        return self._cells

    @property
    def marginal(self) -> BatchEffects:
        return BatchEffects(self.cells, self.state.anchor)

    def advance(self, effort: int) -> int:
        state = self.state
        with self._threads.limit(limits=1):
            if len(waiting := state.rounds.waiting):
                pieces = min(effort, _MOST_PIECES)
                waiting = waiting[: pieces * self.target.teams.count * self._piece]
                found = self._evaluate(self.marginal.log_likelihood, waiting)
                state.rounds.log_likelihoods = np.append(state.rounds.log_likelihoods, found)
                return pieces
            if state.climbs.is_going.any():
                self._climb()
            else:
                searching = self._find_region, self._climb_again, self._settle, self._propose
                (*searching, self._conclude_round)[state.stage](self._random())
        state.steps += 1
        return 0

    def result(self) -> WeightedDraws:
        state, tally = self.state, self.tally.copy()
        tally[Outcome.ACCEPTED] = state.evaluations
        with self._threads.limit(limits=1):
            return self._once(
                lambda: conclude(
                    self._best_fit(), state.sample, state.truncation_error, tally, self._random()
                )
            )

    def _find_region(self, random: np.random.Generator) -> None:
        state, coordinates = self.state, self.target.coordinates
        region = Region(self.target.problem)
        state.region = random.permutation(region.draw(random, self.target.shared_rows))
        tries = state.region[: _TRIES[region.is_reliable]]
        if region.is_reliable:
            self._refine(tries[:2], is_rough=True)
        else:
            tries = np.vstack([tries, coordinates.draw(random, len(tries))])
        heights = self._evaluate(self.cells.log_likelihood, tries) + coordinates.log_density(tries)
        best = np.argsort(-heights, kind="stable")[: _CLIMBS[region.is_reliable]]
        self._climb_from(tries[best], then=Stage.CLIMB_AGAIN)

    def _climb_again(self, random: np.random.Generator) -> None:
        """At a finer resolution or from other integers, while that helps. Then with the effects."""
        state, resolution = self.state, self.state.resolution
        starts, height = state.modes.positions, float(state.modes.heights[0])
        self._refine(starts[:1], is_rough=True)
        neighbours = integer_neighbours(starts[0], self.target.coordinates)
        has_risen, state.height = height > state.height + 1, height
        if state.resolution != resolution or (len(neighbours) and has_risen):
            self._climb_from(np.vstack([starts, neighbours]), then=Stage.CLIMB_AGAIN)
        elif self.cells.errors.effects:
            state.anchor = self._once(lambda: self.marginal.first_anchor(self._best_values))
            self._climb_from(starts, then=Stage.SETTLE)
        else:
            state.stage = Stage.SETTLE

    def _settle(self, random: np.random.Generator) -> None:
        """Fit the error model and the resolution to the best fit, which may then move."""
        state = self.state
        self._move_anchor()
        if state.wrong_share:
            state.wrong_share = self._once(lambda: self._best_fit().likeliest_wrong_share())
            state.dispersion = self._once(lambda: self._best_fit().dispersion())
        self._refine(state.modes.positions[:2])
        if self.cells.errors.effects:
            self._move_anchor()
            state.anchor = self._once(lambda: self.marginal.anchor_with_sizes(self._random()))
        self._climb_from(state.modes.positions, then=Stage.PROPOSE)

    def _propose(self, random: np.random.Generator) -> None:
        state, coordinates = self.state, self.target.coordinates
        self._move_anchor()
        region = fit_mixture(state.region, coordinates.prior_widths, coordinates.least_sd)
        proposal = state.modes.mixture().mixed_with(region, _REGION_SHARE)
        self._importance.propose(state.rounds, proposal, random)
        state.stage = Stage.SAMPLE

    def _conclude_round(self, random: np.random.Generator) -> None:
        state = self.state
        if not (sample := self._importance.conclude_round(state.rounds, random)):
            return
        if not len(positions := sample.draws.positions):
            raise self._failure()
        error = self._error_of_resolution(positions)
        if error > MOST_TRUNCATION_ERROR and state.restarts < _MOST_RESTARTS:
            proposal, state.rounds = state.rounds.proposal, Rounds.empty(positions.shape[1])
            self._importance.propose(state.rounds, proposal, random)
            state.restarts += 1
        else:
            state.truncation_error += error
            state.sample, state.stage = sample, Stage.DONE

    def _error_of_resolution(self, draws: np.ndarray) -> float:
        """Refine it for the ends of the posterior, which it may have set, and see what changes."""
        before, ranks = self.marginal, [len(draws) // 200, -1 - len(draws) // 200]
        self._refine(draws[np.unique(draws.argsort(axis=0, kind="stable")[ranks])])
        if (after := self.marginal).cells.solver is before.cells.solver:
            return 0.0
        old, new = (
            self._evaluate(each.log_likelihood, draws[:_COMPARED]) for each in (before, after)
        )
        with np.errstate(invalid="ignore"):
            return float(np.nan_to_num(abs(new - old), posinf=1e3).mean())

    def _climb_from(self, starts: np.ndarray, then: Stage) -> None:
        self.state.climbs, self.state.stage = (
            Climbs.of(self.target.coordinates.rounded(starts)),
            then,
        )

    def _climb(self) -> None:
        climbs, expand = self.state.climbs, self.marginal.expand
        found = self._evaluate(lambda values: expand(values).T, climbs.tried[climbs.is_going])
        climbs.step(found.T, self.cells)
        if not np.isfinite(climbs.heights).any():
            raise self._failure()
        self.state.modes = climbs.modes(self.target.coordinates)

    def _move_anchor(self) -> None:
        if self.cells.errors.effects:
            self.state.anchor.height = -math.inf  # which may be that of another likelihood
            self.state.anchor = self._once(lambda: self.marginal.anchor_at(self._best_values))

    def _refine(self, positions: np.ndarray, is_rough: bool = False) -> None:
        """Raise the solver's resolution until it serves these positions, and each batch's rates."""
        state, cells = self.state, self.cells
        values = self.target.coordinates.values(positions)
        if len(state.anchor.values):
            offsets = self.marginal.own_offsets()
            offsets = offsets[:, np.unique([offsets.argmin(axis=1), offsets.argmax(axis=1)])]
            shared = np.tile(state.anchor.values, (offsets.shape[1], 1))
            values = np.vstack([values, cells.moved_by(shared, offsets)[0]])
        background = state.wrong_share * math.exp(min(each.min() for each in cells.log_broad))
        tolerance = _TOLERANCE * state.dispersion
        if is_rough:
            tolerance = _ROUGH_TOLERANCE * sum(each.weights.sum() for each in cells.solver.outcomes)
            tolerance, background = max(tolerance, 1.0), max(background, _ROUGH_BACKGROUND)

        def refined() -> tuple[str, float]:
            solver = cells.solver.refined(values, tolerance, background)
            return json.dumps(solver.resolution), solver.remaining_error / state.dispersion

        state.resolution, state.truncation_error = self._once(refined)

    def _evaluate(
        self, function: Callable[[np.ndarray], np.ndarray], positions: np.ndarray
    ) -> np.ndarray:
        """Collective. A row-wise function of the values, or −∞ outside the prior."""
        coordinates = self.target.coordinates

        def of_chunk(own: np.ndarray) -> np.ndarray:
            if (inside := coordinates.contains(own)).all():
                return function(coordinates.values(own))
            found = np.full(len(own), -math.inf)
            if inside.any():
                found[inside] = function(coordinates.values(own[inside]))
            return found

        self.state.evaluations += int(coordinates.contains(positions).sum())
        return self.target.shared_rows(of_chunk, positions, chunk=self._piece)

    def _once(self, work: Callable[[], T]) -> T:
        """Collective. One rank does the work, and all get its result."""
        return self.target.shared_map(lambda _: work(), [None])[0]

    def _failure(self) -> OutOfReach:
        return OutOfReach(
            f"{self.target.problem.source}: none of the {self.state.evaluations:,} sets of "
            "parameters that were tried can give these cells. `mfabc check` may tell why."
        )

    def _best_fit(self) -> BestFit:
        return BestFit(self.marginal, self._best_values)

    @property
    def _piece(self) -> int:
        """How many rows a piece has. It follows from the state, so the ranks change no digit."""
        cells = self.cells
        solutions = len(cells.batches) * (len(cells.moved) + 1) if cells.errors.effects else 1
        return int(np.clip(_PIECE_SECONDS / (solutions * cells.solver.cost), 1, _MOST_ROWS))

    @property
    def _best_values(self) -> np.ndarray:
        return self.target.coordinates.values(self.state.modes.positions[0])

    def _random(self) -> np.random.Generator:
        return generator(self.target.problem.seed, Purpose.DRAWS, self.state.steps)
