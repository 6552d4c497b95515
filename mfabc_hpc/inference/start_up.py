"""Finding a first state for every chain, a generation of proposals at a time.

`Annealing` lowers each chain's own threshold to ε. `PriorSearch` draws from the prior, as the
paper's algorithms do. Unless the screen leaks, a first state must pass both tests.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from mfabc_hpc.errors import MfabcError
from mfabc_hpc.inference.misfit import describe_misfit
from mfabc_hpc.inference.target import NOT_SIMULATED, Standing, State, Target
from mfabc_hpc.simulation.streams import Purpose, draw_keys, generator

_BROOD = 8  # proposals for a chain in a generation of annealing
_STALLED = 25  # generations without progress, after which a chain looks further afield
_HOPELESS = 250  # the same for all the chains together, after which ε is out of reach


class OutOfReach(MfabcError):
    """No state within ε was found. Going on from a checkpoint would not help."""


class Starts(NamedTuple):
    """A row for each chain. The key is that of the ensemble which gave the distance."""

    position: np.ndarray
    distance: np.ndarray
    screen_distance: np.ndarray
    key: np.ndarray

    def row(self, index: int) -> tuple[np.ndarray, float, float, int]:
        return (
            self.position[index],
            self.distance[index],
            self.screen_distance[index],
            self.key[index],
        )


class _Search:
    """`score` is the lowest ε at which a chain's state would do."""

    default_budget: int

    def __init__(
        self,
        target: Target,
        chains: int,
        epsilon: float | None,
        purpose: Purpose = Purpose.START_UP,
    ) -> None:
        self.target, self.epsilon, self._purpose = target, epsilon, purpose
        self.budget = target.problem.settings.start_up_budget or self.default_budget
        self.screened = target.screen is not None and target.screen.leak == 0
        size = len(target.coordinates.axes)
        self.starts = Starts(
            np.zeros((chains, size)),
            np.full(chains, math.inf),
            np.zeros(chains),
            np.zeros(chains, np.int64),
        )
        self.score = np.full(chains, math.inf)
        self.generation, self.proposals, self.simulations = (np.array(0) for _ in range(3))

    @property
    def waiting(self) -> np.ndarray:
        """The chains that are still looking."""
        raise NotImplementedError

    @property
    def finished(self) -> bool:
        return len(self.waiting) == 0

    @property
    def standing(self) -> Standing:
        return Standing("start-up", len(self.score) - len(self.waiting), len(self.score), "chains")

    def state(self) -> State:
        arrays = {
            name: value for name, value in vars(self).items() if isinstance(value, np.ndarray)
        }
        return arrays | self.starts._asdict()

    def restore(self, state: State) -> None:
        for name, array in self.state().items():
            array[...] = state[name]

    def advance(self, effort: int) -> None:
        for _ in range(effort):
            if self.finished:
                return
            seed = self.target.problem.seed
            self._search(generator(seed, self._purpose, int(self.generation)), self.waiting)
            self.generation += 1

    def _search(self, random: np.random.Generator, waiting: np.ndarray) -> None:
        raise NotImplementedError

    def _try(
        self, positions: np.ndarray, keys: np.ndarray, thresholds: np.ndarray
    ) -> tuple[Starts, np.ndarray, np.ndarray]:
        """The proposals as states, their scores, and which were simulated."""
        scores = self.target.score(positions, keys, thresholds, self.screened)
        score = scores.distance
        if self.screened and self.target.screen:
            score = np.fmax(score, scores.screen_distance / self.target.screen.fraction)
        tried = Starts(positions, scores.distance, scores.screen_distance, keys)
        return tried, score, (scores.status != NOT_SIMULATED) & self.target.is_abc

    def _keep(self, chains: np.ndarray, tried: Starts, score: np.ndarray, rows: np.ndarray) -> None:
        self.score[chains] = score[rows]
        for own, new in zip(self.starts, tried, strict=True):
            own[chains] = new[rows]


class Annealing(_Search):
    """With no ε, it looks for the best fit, and ends when all the chains are close to that."""

    default_budget = 20_000

    def __init__(
        self,
        target: Target,
        chains: int,
        epsilon: float | None,
        purpose: Purpose = Purpose.START_UP,
    ) -> None:
        super().__init__(target, chains, epsilon, purpose)
        self.stride = np.full(chains, 0.1)  # in widths of the prior
        self.idle = np.zeros(chains, np.int64)
        self.all_idle, self.milestone = np.array(0), np.array(math.inf)

    @property
    def waiting(self) -> np.ndarray:
        if self.epsilon is not None:
            return np.flatnonzero(self.score > self.epsilon)
        best, size = self.score.min(), len(self.target.coordinates.axes)
        if math.isfinite(best) and self.proposals >= self.budget and np.isfinite(self.score).all():
            return np.arange(0)
        is_close = self.score < (1.5 * best + 1e-9 if self.target.is_abc else best + size + 3)
        return np.flatnonzero(~is_close | ((self.score == best) & (self.all_idle < 2 * _STALLED)))

    def _search(self, random: np.random.Generator, waiting: np.ndarray) -> None:
        self._check_for_hope()
        if self.generation == 0:
            self.starts.position[:] = self._first_positions(random)
        positions, strides = self._proposals(random, waiting)
        # A chain with no score yet loosens its threshold until it gets one.
        loose = self.target.loose_threshold * 2.0 ** min(int(self.generation), 30)
        limits = np.where(np.isfinite(self.score), self.score, max(loose, self.epsilon or 0))
        inside = self.target.coordinates.contains(positions)
        thresholds = np.broadcast_to(limits[waiting, None], inside.shape)[inside]
        keys = draw_keys(random, len(thresholds))
        tried, score, simulated = self._try(positions[inside], keys, thresholds)
        self.proposals += _BROOD
        self.simulations += simulated.sum()

        table = np.full(inside.shape, math.inf)
        table[inside] = score
        each, best = np.arange(len(waiting)), table.argmin(axis=1)
        old, new = self.score[waiting], table[each, best]
        rows, better = (np.cumsum(inside).reshape(inside.shape) - 1)[each, best], new < old
        self._keep(waiting[better], tried, score, rows[better])
        stride = np.where(better, strides[each, best], 0.8 * self.stride[waiting])
        self.stride[waiting] = np.where(stride < 1e-4, 0.1, np.minimum(stride, 1.0))
        self.idle[waiting] = np.where(self._is_progress(new, old), 0, self.idle[waiting] + 1)
        self.all_idle += 1
        if self._is_progress(self.score.min(), self.milestone):
            self.all_idle[...], self.milestone[...] = 0, self.score.min()

    def _is_progress(self, new: np.ndarray, old: np.ndarray) -> np.ndarray:
        return new < (0.98 * old if self.target.is_abc else old - 0.2)

    def _first_positions(self, random: np.random.Generator) -> np.ndarray:
        coordinates = self.target.coordinates
        given = coordinates.of_values(np.array([p.start for p in coordinates.parameters], float))
        return np.where(np.isnan(given), coordinates.draw(random, len(self.score)), given)

    def _proposals(
        self, random: np.random.Generator, waiting: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Positions as (chain, proposal, parameter), and the stride that each took."""
        coordinates, everyone = self.target.coordinates, self.starts.position
        shape = (len(waiting), _BROOD, everyone.shape[1])
        strides = self.stride[waiting, None] * 6 ** random.uniform(-1, 1, shape[:2])
        sizes = np.maximum(
            strides[..., None] * coordinates.prior_widths, coordinates.is_integer / 2
        )
        moves = sizes * random.standard_normal(shape) * (random.random(shape) < 0.7)
        # The differences between chains follow the ridges that they lie on.
        a, b = everyone[random.integers(len(everyone), size=(2, *shape[:2]))]
        along_ridge = (a - b) * 10 ** random.uniform(-1.5, 0, (*shape[:2], 1)) + 0.1 * moves
        positions = everyone[waiting, None] + np.where(
            np.arange(_BROOD)[:, None] % 2, along_ridge, moves
        )

        is_lost = np.isinf(self.score[waiting]) & (self.generation > 2)
        roams = is_lost | (self.idle[waiting] > _STALLED)
        leaders = np.argsort(self.score, kind="stable")[: -(-len(everyone) // 4)]
        positions[roams, :4] += (
            everyone[random.choice(leaders, len(waiting))] - everyone[waiting]
        )[roams, None]
        has_no_start = all(parameter.start is None for parameter in coordinates.parameters)
        fresh = coordinates.draw(random, len(waiting) * _BROOD).reshape(shape)
        positions[roams, -1] = fresh[roams, -1]
        unplaced = np.isinf(self.score[waiting]) & (is_lost | has_no_start)
        positions[unplaced, 2:] = fresh[unplaced, 2:]
        if self.generation == 0:
            positions[:, 0] = everyone[waiting]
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


class PriorSearch(_Search):
    """Each chain takes its first draw that passes. Simulations after that one are not counted."""

    default_budget = 2_000_000

    @property
    def waiting(self) -> np.ndarray:
        return np.flatnonzero(np.isinf(self.score))

    def _search(self, random: np.random.Generator, waiting: np.ndarray) -> None:
        assert self.epsilon is not None
        if self.proposals >= self.budget:
            effort = f"{self.proposals:,} draws from the prior for each chain"
            raise OutOfReach(out_of_reach(self.target, self.epsilon, effort))
        most = max(1, self.target.chunk * 4 // len(waiting))
        brood = int(min(max(self.proposals // 4, 4), most, self.budget - self.proposals))
        count = len(waiting) * brood
        positions, keys = self.target.coordinates.draw(random, count), draw_keys(random, count)
        tried, score, simulated = self._try(positions, keys, np.full(count, self.epsilon))
        passes = np.isfinite(score).reshape(-1, brood)
        self.proposals += brood
        self.simulations += simulated[(passes.cumsum(axis=1) - passes).ravel() == 0].sum()
        rows, found = np.arange(0, count, brood) + passes.argmax(axis=1), passes.any(axis=1)
        self._keep(waiting[found], tried, score, rows[found])


def out_of_reach(target: Target, epsilon: float, effort: str) -> str:
    """Collective. Anneal, to tell the user of a blind search how close the model can come."""
    search = Annealing(target, 8, epsilon, Purpose.PILOT)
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
