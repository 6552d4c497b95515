"""Rejection ABC with the mean-first screen.

Proposals come in numbered chunks, and the draws are the first that are accepted in that order,
whoever finished first. Costly chunks are tried in pieces. A screened-out proposal goes on with
probability η, and has weight 1/η.
"""

from __future__ import annotations

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from mfabc_hpc.samplers import steps
from mfabc_hpc.samplers.annealing import out_of_reach
from mfabc_hpc.samplers.search import OutOfReach
from mfabc_hpc.samplers.target import NOT_SIMULATED, Progress, State, Target
from mfabc_hpc.simulation import ensembles
from mfabc_hpc.simulation.streams import Purpose, draw_keys, generator

_GRACE = 5  # draws' worth of budget, before any is accepted


class Draws(NamedTuple):
    position: np.ndarray
    distance: np.ndarray
    screen_distance: np.ndarray
    tally: np.ndarray  # the outcomes of all the proposals up to this one

    def first(self, count: int) -> Draws:
        return Draws(*(column[:count] for column in self))


class Rejection:
    """One generation of draws from the prior. `Smc` builds on it."""

    def __init__(self, target: Target, epsilon: float) -> None:
        self.target, self.epsilon = target, epsilon
        self.generation, self.threshold = 0, epsilon
        self.found = 0  # the draws of this generation; `found_last` has those of the one before
        self._begin_generation(np.zeros(steps.OUTCOMES, np.int64))

    def _begin_generation(self, tally: np.ndarray) -> None:
        size = len(self.target.coordinates.axes)
        self.proposals, self.tally, self.earlier = 0, tally.copy(), tally.copy()
        self._parts = [
            Draws(np.zeros((0, size)), np.zeros(0), np.zeros(0), np.zeros((0, steps.OUTCOMES), int))
        ]
        self.found_last, self.found = self.found, 0

    @property
    def wanted(self) -> int:
        """How many draws make this generation."""
        return self.target.problem.settings.draws

    @property
    def finished(self) -> bool:
        return self.found >= self.wanted and self.threshold == self.epsilon

    @property
    def progress(self) -> Progress:
        acceptance = self.found / max(1, self.proposals)
        return Progress(self._phase, min(self.found, self.wanted), self.wanted, "draws", acceptance)

    @property
    def _phase(self) -> str:
        return "sampling"

    @property
    def _leak(self) -> float:
        return self.target.screen.leak(self.threshold) if self.target.screen else 0.0

    @property
    def _default_budget(self) -> int:
        """Proposals for each accepted draw."""
        return 2_000_000

    @property
    def draws(self) -> Draws:
        return self._all_found().first(self.wanted)

    def weights(self) -> np.ndarray:
        """Of `draws`, with a mean of 1."""
        draws, screen, leak = self.draws, self.target.screen, self._leak
        log_weights = self._log_importance(draws.position)
        weights = np.exp(log_weights - log_weights.max())
        if screen and leak:
            weights[draws.screen_distance > screen.fraction * self.threshold] /= leak
        return weights / weights.mean()

    def state(self) -> State:
        counters = np.array([self.generation, *divmod(self.proposals, self.target.chunk)])
        own = {
            "counters": counters,
            "threshold": np.array(self.threshold),
            "total": self.tally,
            "earlier": self.earlier,
        }
        return self._all_found()._asdict() | own

    def restore(self, state: State) -> None:
        self._parts = [Draws(*(state[name] for name in Draws._fields))]
        self.found, self.tally = len(state["distance"]), state["total"]
        self.generation, chunks, *rest = map(int, state["counters"])
        self.proposals = chunks * self.target.chunk + sum(rest)
        self.threshold, self.earlier = float(state["threshold"]), state["earlier"]

    def advance(self, effort: int) -> int:
        """Each team tries up to `effort` proposals."""
        crew, chunk = self.target.crew, self.target.chunk
        needed = self.proposals * max(self.wanted - self.found, 0) / max(self.found, 1)
        count = crew.teams * min(effort, int(0.7 * needed / crew.teams) + chunk)
        share = crew.share(count)
        first, last = self.proposals + share.start, self.proposals + share.stop
        cuts = [first, *range(first - first % chunk + chunk, last, chunk), last]
        shares = crew.spread(
            self.target.evaluator, lambda: [self._try(*piece) for piece in pairwise(cuts)]
        )
        for draws, tally in (piece for share in shares for piece in share):
            self._parts.append(draws._replace(tally=draws.tally + self.tally))
            self.tally, self.found = self.tally + tally, self.found + len(draws.distance)
            self.proposals += int(tally.sum())
            if self.proposals % chunk == 0 and self._review():
                return 0  # the next generation's proposals may cost far more
        return count // crew.teams

    def _review(self) -> bool:
        """Called after each chunk, in their order. Returns whether the generation is over."""
        budget = self.target.problem.settings.start_up_budget or self._default_budget
        if self.found < self.wanted and self.proposals > budget * (self.found + _GRACE):
            effort = f"{self.tally.sum():,} proposals"
            raise OutOfReach(out_of_reach(self.target, self.epsilon, effort))
        return self.found >= self.wanted

    def _propose(self, random: np.random.Generator, count: int) -> np.ndarray:
        return self.target.coordinates.draw(random, count)

    def _log_importance(self, positions: np.ndarray) -> np.ndarray:
        """The log of the prior's density over the proposal's."""
        return np.zeros(len(positions))

    def _try(self, first: int, last: int) -> tuple[Draws, np.ndarray]:
        """The generation's proposals from `first` up to `last`, which lie in one chunk."""
        target, (chunk, offset) = self.target, divmod(first, self.target.chunk)
        random = generator(target.problem.seed, Purpose.DRAWS, self.generation, chunk)
        positions, keys = self._propose(random, target.chunk), draw_keys(random, target.chunk)
        exempt, piece = (
            random.random(target.chunk) < self._leak,
            slice(offset, offset + last - first),
        )
        inside = target.coordinates.contains(positions[piece])
        positions, keys, exempt = (array[piece][inside] for array in (positions, keys, exempt))
        scores = target.score_here(positions, keys, np.full(len(keys), self.threshold), exempt)

        accepted = np.isfinite(scores.distance)
        outcomes = np.full(last - first, steps.PRIOR_REJECTED)
        outcomes[inside] = np.where(accepted, steps.ACCEPTED, _OUTCOME_OF_STATUS[scores.status])
        # A proposal belongs to the first draw at or after it.
        owners = np.cumsum(outcomes == steps.ACCEPTED) - (outcomes == steps.ACCEPTED)
        bins = (accepted.sum() + 1) * steps.OUTCOMES
        tallies = np.bincount(owners * steps.OUTCOMES + outcomes, minlength=bins).reshape(
            -1, steps.OUTCOMES
        )
        tallies = tallies.cumsum(axis=0)
        distances = scores.distance[accepted], scores.screen_distance[accepted]
        return Draws(positions[accepted], *distances, tallies[:-1]), tallies[-1]

    def _all_found(self) -> Draws:
        self._parts = [Draws(*map(np.concatenate, zip(*self._parts, strict=True)))]
        return self._parts[0]


_OUTCOME_OF_STATUS = np.full(ensembles.FAULTY + 2, steps.REJECTED)
_OUTCOME_OF_STATUS[ensembles.STOPPED_EARLY] = steps.STOPPED_EARLY
_OUTCOME_OF_STATUS[ensembles.RAN_AWAY] = steps.RAN_AWAY
_OUTCOME_OF_STATUS[NOT_SIMULATED] = steps.SCREENED_OUT
