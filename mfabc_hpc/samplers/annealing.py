"""Start-up by annealing: each chain lowers a temporary threshold until it reaches ε."""

from __future__ import annotations

import math

import numpy as np

from mfabc_hpc.samplers.misfit import describe_misfit
from mfabc_hpc.samplers.search import OutOfReach, Search
from mfabc_hpc.samplers.target import Target
from mfabc_hpc.simulation.streams import Purpose, draw_keys, generator

FEWEST_CHAINS = 8  # they guide each other, and their spread shapes the first proposals
_BROOD = 8  # proposals for a chain in a generation
_STALLED = 25  # generations without progress, after which a chain looks further afield
_HOPELESS = 250  # the same for all the chains together, after which ε is out of reach
_FORGETTING = 1.05  # a threshold that a lucky ensemble set would pin its chain, so it creeps up


class Annealing(Search):
    """With no ε, it looks for the best fit, and ends when that has stopped improving."""

    default_budget = 20_000

    def __init__(
        self,
        target: Target,
        chains: int,
        epsilon: float | None,
        purpose: Purpose = Purpose.START_UP,
    ) -> None:
        chains, coordinates = max(chains, FEWEST_CHAINS), target.coordinates
        super().__init__(target, chains, epsilon, purpose)
        given = coordinates.of_values(np.array([p.start for p in coordinates.parameters], float))
        drawn = coordinates.draw(generator(target.problem.seed, purpose, 0, 0), chains)
        self.here, self.has_start = np.where(np.isnan(given), drawn, given), ~np.isnan(given).all()
        self.threshold = np.full(chains, math.inf)
        self.stride = np.full(chains, 0.1)  # in widths of the prior
        self.idle = np.zeros(chains, np.int64)
        self.all_idle, self.milestone = np.array(0), np.array(math.inf)

    def begin_at(self, positions: np.ndarray) -> None:
        self.here[:], self.has_start = np.resize(positions, self.here.shape), np.True_

    def try_first(self, positions: np.ndarray) -> None:
        """Collective. Begin at positions that may be within ε already, and keep those that are."""
        self.begin_at(positions)
        keys = draw_keys(generator(self.target.problem.seed, self._purpose, 0, 1), len(self.here))
        tried, score, simulated = self._try(self.here, keys, np.full(len(keys), self.epsilon))
        self.simulations += simulated.sum()
        found = np.flatnonzero(np.isfinite(score))
        self._keep(found, tried, score, found)

    @property
    def waiting(self) -> np.ndarray:
        if self.epsilon is not None:
            return np.flatnonzero(self.score > self.epsilon)
        best, found = self.score.min(), np.isfinite(self.score)
        goes_on = self.all_idle < 2 * _STALLED and self.proposals < self.budget
        if self.target.is_abc:
            return np.flatnonzero(np.full(len(found), goes_on or not found.any()))
        # For the likelihood, a chain rests once it is as close as a draw from the posterior.
        lags = (self.score > best + self.here.shape[1] + 3) & (self.proposals < self.budget)
        return np.flatnonzero(~found | lags | ((self.score == best) & goes_on))

    def _search(self, random: np.random.Generator, waiting: np.ndarray) -> None:
        self._check_for_hope()
        positions, strides = self._proposals(random, waiting)
        # A chain with no score yet loosens its threshold until it gets one.
        loose = self.target.loose_threshold * 2.0 ** min(int(self.generation), 30)
        threshold = self.threshold[waiting]
        limits = np.where(np.isfinite(threshold), threshold, max(loose, self.epsilon or 0))
        inside = self.target.coordinates.contains(positions)
        thresholds = np.broadcast_to(limits[:, None], inside.shape)[inside]
        keys = draw_keys(random, len(thresholds))
        tried, score, simulated = self._try(positions[inside], keys, thresholds)
        self.proposals += _BROOD
        self.simulations += simulated.sum()

        table = np.full(inside.shape, math.inf)
        table[inside] = score
        best = np.arange(len(waiting)), table.argmin(axis=1)
        old, new, rows = (
            self.score[waiting],
            table[best],
            np.cumsum(inside).reshape(inside.shape) - 1,
        )
        self._keep(waiting[new < old], tried, score, rows[best][new < old])
        moves = new < threshold
        self.here[waiting[moves]] = positions[best][moves]
        if self.target.is_abc:
            threshold = np.minimum(_FORGETTING * threshold, 4 * old)
        self.threshold[waiting] = np.where(moves, new, threshold)
        stride = np.where(moves, strides[best], 0.7 * self.stride[waiting])
        self.stride[waiting] = np.where(stride < 1e-9, 0.1, np.minimum(stride, 1.0))

        self.idle[waiting] = np.where(self._is_progress(new, old), 0, self.idle[waiting] + 1)
        self.all_idle += 1
        if self._is_progress(self.score.min(), self.milestone):
            self.all_idle[...], self.milestone[...] = 0, self.score.min()

    def _is_progress(self, new: np.ndarray, old: np.ndarray) -> np.ndarray:
        return new < (0.98 * old if self.target.is_abc else old - 0.2)

    def _proposals(
        self, random: np.random.Generator, waiting: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Positions as (chain, proposal, parameter), and the stride that each took."""
        coordinates, here = self.target.coordinates, self.here
        shape = len(waiting), _BROOD, here.shape[1]
        strides = self.stride[waiting, None] * 5 ** random.uniform(-1, 1, shape[:2])
        # Noise favours small strides, so two proposals may take any up to the prior's width.
        strides[:, 2:4] **= random.random((len(waiting), 2))
        sizes = strides[..., None] * coordinates.prior_widths
        moves = np.maximum(sizes, coordinates.is_integer / 2) * random.standard_normal(shape)
        moves *= random.random(shape) < 0.7
        # The differences between chains follow the ridges that they lie on.
        a, b = here[random.integers(len(here), size=(2, len(waiting), 3))]
        moves[:, -3:] = 0.1 * moves[:, -3:] + (a - b) * 10 ** random.uniform(
            -1.2, -0.2, (*a.shape[:2], 1)
        )
        positions = here[waiting, None] + moves

        is_lost = np.isinf(self.score[waiting]) & (self.generation > 2)
        roams = is_lost | (self.idle[waiting] > _STALLED)
        leaders = np.argsort(self.score, kind="stable")[: len(here) // 2]
        positions[roams, 1::2] = (here[random.choice(leaders, len(waiting)), None] + moves)[
            roams, 1::2
        ]
        fresh = coordinates.draw(random, len(waiting) * _BROOD).reshape(shape)
        positions[roams, 4] = fresh[roams, 4]
        unplaced = np.isinf(self.score[waiting]) & (is_lost | ~self.has_start)
        positions[unplaced, 2:] = fresh[unplaced, 2:]
        if self.generation == 0:
            positions[:, 0] = here[waiting]
        return positions, strides

    def _check_for_hope(self) -> None:
        none_found = not self.score.min() <= (self.epsilon or np.finfo(float).max)
        is_impatient = self.target.problem.settings.start_up_budget is None
        if self.proposals >= self.budget or (
            none_found and is_impatient and self.all_idle > _HOPELESS
        ):
            raise OutOfReach(self.failure(f"{self.proposals:,} proposals for each chain"))

    def failure(self, effort: str) -> str:
        """Collective. What to tell a user whose ε was not reached."""
        source, best = self.target.problem.source, int(self.score.argmin())
        if math.isinf(self.score[best]):
            return (
                f"{source}: start-up found no parameters that can give these data, after {effort}. "
                "Every one made a measured moment zero, or ran past sampler.max_events. "
                "`mfabc check` may tell why."
            )
        found = len(self.score) - len(self.waiting)
        opening = (
            f"started only {found} of {len(self.score)} chains" if found else "did not get there"
        )
        misfit = describe_misfit(self.target, *self.starts.row(best))
        return (
            f"{source}: ε = {self.epsilon or 0:g} is out of reach: start-up {opening}, "
            f"after {effort}.\n"
            f'{misfit}\nRaise sampler.epsilon, or set it to "auto"; `mfabc check` suggests values.'
        )


def out_of_reach(target: Target, epsilon: float | None, effort: str) -> str:
    """Collective. Anneal, to tell the user of a blind search how close the model can come."""
    search = Annealing(target, FEWEST_CHAINS, epsilon, Purpose.PILOT)
    if epsilon is None:
        return search.failure(effort)
    search.budget = search.default_budget
    try:
        while not search.finished:
            search.advance(1)
    except OutOfReach:
        if not search.score.min() <= epsilon:
            return search.failure(effort)
    return (
        f"{target.problem.source}: ε = {epsilon:g} can be reached, but was met too seldom in "
        f'{effort}. Use method = "abc-mcmc" with start_up = "anneal", or raise sampler.epsilon or '
        "sampler.start_up_budget."
    )
