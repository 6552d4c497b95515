"""The searches for a first state for every chain, a generation of proposals at a time.

A first state must lie within ε and, where the screen can be relied on, inside the screen too.

- `PriorSearch` draws from the prior, as the paper's algorithms do.
- `Annealing` lowers a temporary threshold for each chain. With no ε, it finds the least loss.
- `MomentAnnealing` does so on the expected statistics, to suggest where `Annealing` should begin.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from mfabc_hpc.common.streams import Purpose, draw_keys, generator
from mfabc_hpc.data.distance import distance_of
from mfabc_hpc.data.methods import ABC_MCMC
from mfabc_hpc.data.problem import Problem
from mfabc_hpc.data.statistics import STATISTICS
from mfabc_hpc.engines.moments.cell_roles import CellRoles
from mfabc_hpc.engines.moments.population import moment_engine
from mfabc_hpc.engines.moments.solver import is_quick
from mfabc_hpc.engines.moments.support import EXACT_MOMENTS
from mfabc_hpc.engines.outcomes import Outcome
from mfabc_hpc.errors import MfabcError
from mfabc_hpc.inference.screen import Screen, distance_rule
from mfabc_hpc.inference.target import Target
from mfabc_hpc.runtime.phase import Progress, finish

FEWEST_CHAINS = 8  # they guide each other, and their spread shapes the first proposals
_TRIES = 8  # proposals for a chain in a generation
_STALLED = 25  # generations without progress, after which a chain looks further afield
_ALL_STALLED = 250  # the same for all the chains together, after which ε is out of reach
_LOOSENING = 1.05  # a threshold that a lucky ensemble set would pin its chain, so it creeps up
_FIRST_STEP = 0.1  # in widths of the prior, to which a step that has shrunk to nothing returns
_SHRINKING = 0.7  # of a chain's step, in a generation in which it could not move
_MOST_GENERATIONS, _MOST_IDLE = 200, 75  # for annealing on the moments, which only gives a hint
_MOST_LINES = 6  # of a list of the statistics that fit worst


class OutOfReach(MfabcError):
    """No state within ε was found. Going on from a checkpoint would not help."""


class Starts(NamedTuple):
    """A first state for each chain, with the key of the ensemble that gave its loss."""

    position: np.ndarray
    loss: np.ndarray
    screen_loss: np.ndarray
    key: np.ndarray

    def rows(self, index: np.ndarray | int) -> Starts:
        return Starts(*(column[index] for column in self))


@dataclass(kw_only=True)
class SearchState:
    """The best start that each chain has found, and the work that this took."""

    starts: Starts
    reach: np.ndarray  # the least ε at which each chain's start would do
    generation: int = 0
    proposals: int = 0  # for each chain
    simulations: int = 0


State = TypeVar("State", bound=SearchState)


def nothing_found(target: Target, chains: int) -> SearchState:
    """The state in which a search begins."""
    positions, unknown = np.zeros((chains, len(target.coordinates.axes))), np.full(chains, math.inf)
    starts = Starts(positions, unknown.copy(), np.zeros(chains), np.zeros(chains, np.int64))
    return SearchState(starts=starts, reach=unknown)


class Search(Generic[State]):
    """What the searches share. `goal` is the ε that every chain must meet, if there is one."""

    default_budget: int

    def __init__(self, target: Target, state: State, goal: float | None, purpose: Purpose) -> None:
        self.target, self.state, self.goal, self._purpose = target, state, goal, purpose
        self.budget = target.problem.settings.start_up_budget or self.default_budget

    @property
    def waiting(self) -> np.ndarray:
        """The chains that are still looking."""
        raise NotImplementedError

    @property
    def finished(self) -> bool:
        return len(self.waiting) == 0

    @property
    def progress(self) -> Progress:
        chains = len(self.state.reach)
        return Progress("start-up", chains - len(self.waiting), chains, "chains")

    def advance(self, effort: int) -> int:
        for spent in range(effort):
            if self.finished:
                return spent
            random = generator(self.target.problem.seed, self._purpose, self.state.generation)
            self._search(random, self.waiting)
            self.state.generation += 1
        return effort

    def _search(self, random: np.random.Generator, waiting: np.ndarray) -> None:
        raise NotImplementedError

    def _try(
        self, positions: np.ndarray, keys: np.ndarray, thresholds: np.ndarray
    ) -> tuple[Starts, np.ndarray, np.ndarray]:
        """The proposals as starts, their reaches, and which were simulated."""
        objective, screen = self.target.objective, self.target.objective.guiding_screen
        loss, screen_loss, outcome = self.target.evaluate(positions, keys, thresholds, bool(screen))
        reach = np.fmax(loss, screen.least_epsilon(screen_loss)) if screen else loss
        simulated = (outcome > Outcome.SCREENED_OUT) & objective.simulates
        return Starts(positions, loss, screen_loss, keys), reach, simulated

    def _keep(self, chains: np.ndarray, tried: Starts, reach: np.ndarray, rows: np.ndarray) -> None:
        self.state.reach[chains] = reach[rows]
        for own, new in zip(self.state.starts, tried.rows(rows), strict=True):
            own[chains] = new


@dataclass(kw_only=True)
class AnnealingState(SearchState):
    """Where each chain is now, which may be worse than its best start. Arrays have a row each."""

    here: np.ndarray
    has_start: bool  # or else `here` began as a draw from the prior
    threshold: np.ndarray
    step_size: np.ndarray  # in widths of the prior
    idle: np.ndarray  # generations without progress
    all_idle: int = 0
    milestone: float = math.inf  # the best reach, when that last made progress


class Annealing(Search[AnnealingState]):
    """Each chain takes moves within a threshold of its own, which follows its loss down.

    With no goal, it looks for the best fit, and ends when that has stopped improving.
    """

    default_budget = 20_000

    def __init__(
        self, target: Target, chains: int, goal: float | None, purpose: Purpose = Purpose.START_UP
    ) -> None:
        chains, coordinates = max(chains, FEWEST_CHAINS), target.coordinates
        given = coordinates.of_values(np.array([p.start for p in coordinates.parameters], float))
        drawn = coordinates.draw(generator(target.problem.seed, purpose, 0, 0), chains)
        empty = nothing_found(target, chains)
        state = AnnealingState(
            starts=empty.starts,
            reach=empty.reach,
            here=np.where(np.isnan(given), drawn, given),
            has_start=not np.isnan(given).all(),
            threshold=np.full(chains, math.inf),
            step_size=np.full(chains, _FIRST_STEP),
            idle=np.zeros(chains, np.int64),
        )
        super().__init__(target, state, goal, purpose)

    def try_first(self, positions: np.ndarray) -> None:
        """Collective. Begin at positions that may be within ε already, and keep those that are."""
        here = np.resize(positions, self.state.here.shape)
        self.state.here, self.state.has_start = here, True
        keys = draw_keys(generator(self.target.problem.seed, self._purpose, 0, 1), len(here))
        tried, reach, simulated = self._try(here, keys, np.full(len(keys), self.goal))
        self.state.simulations += int(simulated.sum())
        found = np.flatnonzero(np.isfinite(reach))
        self._keep(found, tried, reach, found)

    @property
    def waiting(self) -> np.ndarray:
        state, reach = self.state, self.state.reach
        if self.goal is not None:
            return np.flatnonzero(reach > self.goal)
        best, found, has_budget = reach.min(), np.isfinite(reach), state.proposals < self.budget
        goes_on = state.all_idle < 2 * _STALLED and has_budget
        if self.target.objective.simulates:
            return np.flatnonzero(np.full(len(found), goes_on or not found.any()))
        # Without noise, a chain can rest once it is as close as a draw from the posterior.
        lags = (reach > best + state.here.shape[1] + 3) & has_budget
        return np.flatnonzero(~found | lags | ((reach == best) & goes_on))

    def _search(self, random: np.random.Generator, waiting: np.ndarray) -> None:
        self._give_up_if_stalled()
        state, objective = self.state, self.target.objective
        positions, step_sizes = self._proposals(random, waiting)
        # A chain with no start yet loosens its threshold until it gets one.
        loose = objective.loose_threshold * 2.0 ** min(state.generation, 30)
        threshold = state.threshold[waiting]
        limits = np.where(np.isfinite(threshold), threshold, max(loose, self.goal or 0))
        inside = self.target.coordinates.contains(positions)
        thresholds = np.broadcast_to(limits[:, None], inside.shape)[inside]
        keys = draw_keys(random, len(thresholds))
        tried, reach, simulated = self._try(positions[inside], keys, thresholds)
        state.proposals += _TRIES
        state.simulations += int(simulated.sum())

        table, rows = np.full(inside.shape, math.inf), np.cumsum(inside).reshape(inside.shape) - 1
        table[inside] = reach
        best = np.arange(len(waiting)), table.argmin(axis=1)
        old, new = state.reach[waiting], table[best]
        self._keep(waiting[new < old], tried, reach, rows[best][new < old])
        moves = new < threshold
        state.here[waiting[moves]] = positions[best][moves]
        if objective.simulates:
            threshold = np.minimum(_LOOSENING * threshold, 4 * old)
        state.threshold[waiting] = np.where(moves, new, threshold)
        step_size = np.where(moves, step_sizes[best], _SHRINKING * state.step_size[waiting])
        state.step_size[waiting] = np.where(
            step_size < 1e-9, _FIRST_STEP, np.minimum(step_size, 1.0)
        )

        state.idle[waiting] = np.where(objective.is_progress(new, old), 0, state.idle[waiting] + 1)
        state.all_idle += 1
        if objective.is_progress(state.reach.min(), state.milestone):
            state.all_idle, state.milestone = 0, float(state.reach.min())

    def _proposals(
        self, random: np.random.Generator, waiting: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Positions as (chain, proposal, parameter), and the step size that each took."""
        coordinates, state, here = self.target.coordinates, self.state, self.state.here
        shape = len(waiting), _TRIES, here.shape[1]
        step_sizes = state.step_size[waiting, None] * 5 ** random.uniform(-1, 1, shape[:2])
        # Noise favours small steps, so two proposals may take any up to the prior's width.
        step_sizes[:, 2:4] **= random.random((len(waiting), 2))
        sizes = step_sizes[..., None] * coordinates.prior_widths
        moves = np.maximum(sizes, coordinates.is_integer / 2) * random.standard_normal(shape)
        moves *= random.random(shape) < 0.7
        # The differences between chains follow the ridges that they lie on.
        a, b = here[random.integers(len(here), size=(2, len(waiting), 3))]
        along_ridges = (a - b) * 10 ** random.uniform(-1.2, -0.2, (*a.shape[:2], 1))
        moves[:, -3:] = 0.1 * moves[:, -3:] + along_ridges
        positions = here[waiting, None] + moves

        has_none = np.isinf(state.reach[waiting])
        is_lost = has_none & (state.generation > 2)
        looks_widely = is_lost | (state.idle[waiting] > _STALLED)
        better_half = np.argsort(state.reach, kind="stable")[: len(here) // 2]
        near_better = here[random.choice(better_half, len(waiting)), None] + moves
        positions[looks_widely, 1::2] = near_better[looks_widely, 1::2]
        fresh = coordinates.draw(random, len(waiting) * _TRIES).reshape(shape)
        positions[looks_widely, 4] = fresh[looks_widely, 4]
        unplaced = is_lost if state.has_start else has_none
        positions[unplaced, 2:] = fresh[unplaced, 2:]
        if state.generation == 0:
            positions[:, 0] = here[waiting]
        return positions, step_sizes

    def _give_up_if_stalled(self) -> None:
        state = self.state
        none_found = not state.reach.min() <= (self.goal or np.finfo(float).max)
        has_default_budget = self.target.problem.settings.start_up_budget is None
        has_stalled = none_found and has_default_budget and state.all_idle > _ALL_STALLED
        if state.proposals >= self.budget or has_stalled:
            raise OutOfReach(self.failure(f"{state.proposals:,} proposals for each chain"))

    def failure(self, effort: str) -> str:
        """Collective. What to tell a user whose ε was not reached."""
        source, reach = self.target.problem.source, self.state.reach
        if math.isinf(reach.min()):
            return (
                f"{source}: start-up found no parameters that can give these data, after {effort}. "
                "Every one made a measured moment zero, or ran past sampler.max_events. "
                "`mfabc check` may tell why."
            )
        found = len(reach) - len(self.waiting)
        opening = f"started only {found} of {len(reach)} chains" if found else "did not get there"
        misfit = _describe_misfit(self.target, self.state.starts.rows(int(reach.argmin())))
        return (
            f"{source}: ε = {self.goal or 0:g} is out of reach: start-up {opening}, "
            f"after {effort}.\n"
            f'{misfit}\nRaise sampler.epsilon, or set it to "auto"; `mfabc check` suggests values.'
        )


def moments_can_guide(target: Target, screen: Screen) -> bool:
    """Whether ensembles are costly, while their expected statistics are exact and cheap."""
    is_exact = not EXACT_MOMENTS.obstacle(screen.model)
    roles = CellRoles(screen.model, with_variances=True)
    is_cheap = is_quick(screen.model, with_variances=True) and len(roles.dimensions) <= 1
    return target.is_costly and is_exact and is_cheap


class MomentAnnealing(Annealing):
    """Annealing on the expected statistics, with no simulation.

    Each chain stops as soon as it is within ε, so they stay as far apart as the real search would
    leave them. It ends where it stalls, and leaves that search to say whether ε is out of reach.
    """

    def __init__(self, target: Target, screen: Screen, chains: int) -> None:
        super().__init__(target, chains, target.objective.epsilon, Purpose.MOMENT_ANNEALING)
        # What the moments cannot give is left to the real search.
        given = [
            STATISTICS[s.kind].follows_from_moments for s in target.problem.experiment.statistics
        ]
        rule, self._screen = distance_rule(distance_of(target.problem).only(given)), screen
        self._expected = moment_engine(screen.model, screen.schedule, rule, with_variances=True)

    @property
    def finished(self) -> bool:
        is_spent = self.state.generation >= _MOST_GENERATIONS or self.state.all_idle >= _MOST_IDLE
        return is_spent or self.has_succeeded

    @property
    def has_succeeded(self) -> bool:
        """Whether every chain is within ε. If not, they have crowded together at the best fit."""
        return super().finished

    def _give_up_if_stalled(self) -> None:
        pass

    def _try(
        self, positions: np.ndarray, keys: np.ndarray, thresholds: np.ndarray
    ) -> tuple[Starts, np.ndarray, np.ndarray]:
        values = self.target.coordinates.values(positions)
        parts = self.target.in_slices(
            len(keys), lambda own: self._reach(values[own], thresholds[own]), simulates=False
        )
        reach = np.concatenate(parts)
        return Starts(positions, reach, reach, keys), reach, np.zeros(len(reach), bool)

    def _reach(self, values: np.ndarray, thresholds: np.ndarray) -> np.ndarray:
        reach = self._screen.least_epsilon(self._screen.engine.losses(values))
        passes = reach <= thresholds
        reach[passes] = np.maximum(reach[passes], self._expected.losses(values[passes]))
        return np.where(reach <= thresholds, reach, math.inf)


class PriorSearch(Search[SearchState]):
    """The paper's search: each chain takes its first draw from the prior that has any weight.

    The simulations after that draw are not counted.
    """

    default_budget = 2_000_000

    def __init__(self, target: Target, chains: int, goal: float | None) -> None:
        super().__init__(target, nothing_found(target, chains), goal, Purpose.START_UP)

    @property
    def waiting(self) -> np.ndarray:
        return np.flatnonzero(np.isinf(self.state.reach))

    def _search(self, random: np.random.Generator, waiting: np.ndarray) -> None:
        state = self.state
        if state.proposals >= self.budget:
            effort = f"{state.proposals:,} draws from the prior for each chain"
            raise OutOfReach(out_of_reach(self.target, effort))
        most = max(1, self.target.chunk * 4 // len(waiting))
        each = min(max(state.proposals // 4, 4), most, self.budget - state.proposals)
        count = len(waiting) * each
        positions, keys = self.target.coordinates.draw(random, count), draw_keys(random, count)
        tried, reach, simulated = self._try(positions, keys, np.full(count, self.goal or math.inf))
        passes = np.isfinite(reach).reshape(-1, each)
        state.proposals += each
        state.simulations += int(simulated[(passes.cumsum(axis=1) - passes).ravel() == 0].sum())
        rows, found = np.arange(0, count, each) + passes.argmax(axis=1), passes.any(axis=1)
        self._keep(waiting[found], tried, reach, rows[found])


def out_of_reach(target: Target, effort: str) -> str:
    """Collective. Anneal, to tell the user of a blind search how close the model can come."""
    goal = target.objective.epsilon
    search = Annealing(target, FEWEST_CHAINS, goal, Purpose.PILOT)
    if goal is None:
        return search.failure(effort)
    search.budget = search.default_budget
    try:
        finish(search)
    except OutOfReach:
        if not search.state.reach.min() <= goal:
            return search.failure(effort)
    return (
        f"{target.problem.source}: ε = {goal:g} can be reached, but was met too seldom in "
        f'{effort}. Use method = "{ABC_MCMC}" with start_up = "anneal", or raise sampler.epsilon '
        "or sampler.start_up_budget."
    )


def _describe_misfit(target: Target, best: Starts) -> str:
    """Collective. Say why the one start `best` misses, by simulating it again from its key."""
    simulated = target.statistics(best.position[None], best.key[None])[0]
    screen = f" (the screen's is {best.screen_loss:.3g})" if target.objective.screen else ""
    return (
        f"The best distance was {best.loss:.3g}{screen}, at "
        f"{target.coordinates.describe(best.position)}. Its largest parts:\n"
        + largest_terms(target.problem, simulated)
    )


def largest_terms(problem: Problem, simulated: np.ndarray) -> str:
    """A line for each of the statistics that add most to an experiment's distance."""
    terms, statistics = distance_of(problem).terms(simulated), problem.experiment.statistics
    return "\n".join(
        f"  {terms[index]:8.3g}  the {statistics[index]}: measured "
        f"{statistics[index].measured:.4g}, simulated {simulated[index]:.4g}"
        for index in np.argsort(-terms)[: min(_MOST_LINES, np.count_nonzero(terms))]
    )
