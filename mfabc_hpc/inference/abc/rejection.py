"""Rejection sampling at one threshold, with the screen. SMC's generations are drawn so too.

Proposals come in numbered chunks, and the draws are the first that are accepted in that order,
whoever finished first. Costly chunks are tried in pieces. A screened-out proposal goes on with
probability η, and has weight 1/η.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache, partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from mfabc_hpc.common.streams import Purpose, draw_keys, generator
from mfabc_hpc.engines.outcomes import TALLIED, Outcome
from mfabc_hpc.inference.samplers.search import OutOfReach, out_of_reach
from mfabc_hpc.inference.target import Target
from mfabc_hpc.runtime.phase import Progress, WeightedDraws

PRIOR_BUDGET = 2_000_000  # proposals from the prior, for each accepted draw
_SPARE_DRAWS = 5  # draws' worth of budget, before any is accepted
_CAUTION = 0.7  # the share of the proposals that seem needed which are tried in one go

Propose = Callable[[np.random.Generator, int], np.ndarray]


class Accepted(NamedTuple):
    """The proposals that were accepted, in their order."""

    position: np.ndarray
    loss: np.ndarray
    screen_loss: np.ndarray
    tally: np.ndarray  # the outcomes of all the proposals up to this one


@dataclass
class Generation:
    """The record of one generation. Its tallies count those before it too."""

    number: int
    threshold: float
    draws: Accepted
    tally: np.ndarray
    earlier: np.ndarray  # the tally when it began

    @property
    def found(self) -> int:
        return len(self.draws.loss)

    @property
    def proposals(self) -> int:
        return int(self.tally.sum() - self.earlier.sum())

    def progress(self, phase: str, wanted: int) -> Progress:
        acceptance = self.found / max(1, self.proposals)
        return Progress(phase, min(self.found, wanted), wanted, "draws", acceptance)


class Sampling(NamedTuple):
    """How a generation is drawn. `budget` is the default number of proposals for each draw."""

    propose: Propose
    wanted: int
    leak: float
    budget: int


def new_generation(
    target: Target, threshold: float, number: int = 0, tally: np.ndarray | None = None
) -> Generation:
    """A generation with no draws yet. `tally` is that of the generations before it."""
    tally = np.zeros(TALLIED, np.int64) if tally is None else tally
    positions = np.zeros((0, len(target.coordinates.axes)))
    draws = Accepted(positions, np.zeros(0), np.zeros(0), np.zeros((0, TALLIED), np.int64))
    return Generation(number, threshold, draws, tally, earlier=tally)


def extend(
    target: Target,
    generation: Generation,
    sampling: Sampling,
    effort: int,
    gives_up: Callable[[np.ndarray, int], bool] = lambda tally, found: False,
) -> int:
    """Add to a generation's draws, with each team trying up to `effort` proposals.

    After each chunk, `gives_up` is shown the generation's own tally and its number of draws.
    Returns how many proposals a team tried, or 0 if the generation is over.
    """
    teams, chunk, found, done = target.teams, target.chunk, generation.found, generation.proposals
    needed = done * max(sampling.wanted - found, 0) / max(found, 1)
    likely = int(_CAUTION * needed)
    count = min(effort * teams.count, likely + chunk - (done + likely) % chunk)
    spent = -(-count // teams.count)
    proposals = lru_cache(1)(partial(_propose, target, generation.number, sampling))

    def try_piece(start: int, stop: int) -> tuple[Accepted, np.ndarray]:
        number, offset = divmod(start, chunk)
        rows = slice(offset, offset + stop - start)
        return _try(target, generation.threshold, *(column[rows] for column in proposals(number)))

    def try_slice(own: slice) -> list[tuple[Accepted, np.ndarray]]:
        first, last = done + own.start, done + own.stop
        cuts = [first, *range(first - first % chunk + chunk, last, chunk), last]
        return [try_piece(start, stop) for start, stop in pairwise(cuts)]

    shares = target.in_slices(count, try_slice)
    parts, budget = [generation.draws], target.problem.settings.start_up_budget or sampling.budget
    for draws, tally in (piece for share in shares for piece in share):
        parts.append(draws._replace(tally=draws.tally + generation.tally))
        generation.tally, found = generation.tally + tally, found + len(draws.loss)
        if generation.proposals % chunk:
            continue
        if found >= sampling.wanted or gives_up(generation.tally - generation.earlier, found):
            spent = 0  # the next generation's proposals may cost far more
            break
        if generation.proposals > budget * (found + _SPARE_DRAWS):
            raise OutOfReach(out_of_reach(target, f"{generation.tally.sum():,} proposals"))
    generation.draws = Accepted(*map(np.concatenate, zip(*parts, strict=True)))
    return spent


def weigh(
    target: Target,
    generation: Generation,
    sampling: Sampling,
    log_importance: Callable[[np.ndarray], np.ndarray] = lambda positions: np.zeros(len(positions)),
) -> WeightedDraws:
    """The wanted draws. `log_importance` is the log of the prior's density over the proposal's."""
    draws = Accepted(*(column[: sampling.wanted] for column in generation.draws))
    log_weights = log_importance(draws.position)
    weights = np.exp(log_weights - log_weights.max())
    if (screen := target.objective.screen) and sampling.leak:
        weights[screen.is_outside(draws.screen_loss, generation.threshold)] /= sampling.leak
    return WeightedDraws(*draws[:-1], weight=weights / weights.mean(), tally=draws.tally[-1])


def _propose(
    target: Target, generation: int, sampling: Sampling, chunk: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A chunk's positions, their keys, and which of them are exempt from the screen."""
    random, size = generator(target.problem.seed, Purpose.DRAWS, generation, chunk), target.chunk
    positions, keys = sampling.propose(random, size), draw_keys(random, size)
    return positions, keys, random.random(size) < sampling.leak


def _try(
    target: Target, threshold: float, positions: np.ndarray, keys: np.ndarray, exempt: np.ndarray
) -> tuple[Accepted, np.ndarray]:
    inside = target.coordinates.contains(positions)
    positions, keys, exempt = (array[inside] for array in (positions, keys, exempt))
    values = target.coordinates.values(positions)
    found = target.objective.evaluate(values, keys, np.full(len(keys), threshold), exempt)

    outcomes = np.full(len(inside), Outcome.PRIOR_REJECTED)
    outcomes[inside] = found.outcome
    # A proposal belongs to the first draw at or after it.
    owners = np.cumsum(outcomes == Outcome.ACCEPTED) - (outcomes == Outcome.ACCEPTED)
    kept = found.outcome == Outcome.ACCEPTED
    counts = np.bincount(owners * TALLIED + outcomes, minlength=(kept.sum() + 1) * TALLIED)
    tallies = counts.reshape(-1, TALLIED).cumsum(axis=0)
    draws = Accepted(positions[kept], found.loss[kept], found.screen_loss[kept], tallies[:-1])
    return draws, tallies[-1]


class Rejection:
    """Rejection ABC, as a `WeightedSampler`: one generation of draws from the prior."""

    def __init__(self, target: Target) -> None:
        objective, wanted = target.objective, target.problem.settings.draws
        self.target, self.state = target, new_generation(target, objective.weighing.epsilon)
        self._sampling = Sampling(
            target.coordinates.draw, wanted, objective.leak or 0.0, PRIOR_BUDGET
        )

    @property
    def finished(self) -> bool:
        return self.state.found >= self._sampling.wanted

    @property
    def progress(self) -> Progress:
        return self.state.progress("sampling", self._sampling.wanted)

    @property
    def tally(self) -> np.ndarray:
        return self.state.tally

    def advance(self, effort: int) -> int:
        return extend(self.target, self.state, self._sampling, effort)

    def result(self) -> WeightedDraws:
        return weigh(self.target, self.state, self._sampling)
