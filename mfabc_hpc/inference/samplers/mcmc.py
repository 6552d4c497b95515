"""Metropolis–Hastings, as in the paper's Algorithms 1 and 2. Teams share out the chains.

Between blocks every rank holds the state of all the chains, so any team can go on with any of them.
"""

import time
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mfabc_hpc.common.streams import Purpose, draw_keys, generator
from mfabc_hpc.data.problem import Settings
from mfabc_hpc.engines.codegen.native import Bound
from mfabc_hpc.engines.outcomes import TALLIED, Outcome
from mfabc_hpc.findings import Finding, sampling
from mfabc_hpc.inference.samplers import steps
from mfabc_hpc.inference.samplers.moves import (
    MOVE_COUNT,
    Window,
    adapt,
    first_moves,
    tune_isotropic,
    window_ends,
)
from mfabc_hpc.inference.samplers.search import Starts
from mfabc_hpc.inference.samplers.steps import Block, Chains, Moves, Workspace
from mfabc_hpc.inference.target import Target
from mfabc_hpc.runtime.phase import Progress, finish

_BLOCK_BYTES = 32 * 2**20  # of the records that a block of steps may fill
_BURN_IN, _AFTER_BURN_IN = range(2)  # the rows of the tally


class ChainSegment(NamedTuple):
    """Steps that one team took in a chain, counted from the block's first."""

    chain: int
    start: int
    stop: int


class PackedChains(NamedTuple):
    """Some chains, as one array of words, which is quick to send."""

    numbers: np.ndarray
    words: np.ndarray  # (chain, word)


class TeamSteps(NamedTuple):
    """What one team did in a block."""

    segments: list[ChainSegment]
    tally: np.ndarray
    ended: PackedChains


def _pack(chains: Chains, numbers: np.ndarray) -> PackedChains:
    return PackedChains(numbers, np.hstack([words[numbers] for words in _as_words(chains)]))


def _unpack(chains: Chains, packs: list[PackedChains]) -> None:
    numbers, packed = map(np.concatenate, zip(*packs, strict=True))
    for words in _as_words(chains):
        words[numbers], packed = packed[:, : words.shape[1]], packed[:, words.shape[1] :]


def _as_words(chains: Chains) -> list[np.ndarray]:
    return [array.view(np.int64).reshape(len(array), -1) for array in chains]


class ChainShare:
    """The chains that one team takes through a block. As a `Divisible`, it may pass some on.

    `take_rounds(count)` says whether the block has ended, and `depth_for` gives the look-ahead.
    """

    def __init__(
        self,
        space: Workspace,
        numbers: range,
        take_rounds: Callable[[int], bool],
        depth_for: Callable[[int], int],
    ) -> None:
        self._chains, self._block = space.chains, space.block
        self._take_rounds, self._depth_for = take_rounds, depth_for
        self._first, self._last = self._block.control[[steps.FIRST, steps.LAST]].tolist()
        self._began = dict.fromkeys(numbers, 0)  # where this team took over each chain that it has
        self._segments: list[ChainSegment] = []
        self._choose_active()

    def advance(self, effort: int) -> int:
        self.is_done = self._take_rounds(effort)
        return effort

    def give(self) -> PackedChains | None:
        waiting = self._unfinished()
        given = waiting[np.argsort(self._chains.step[waiting])[1::2]]
        if not len(given):
            return None
        self._segments += [self._release(chain) for chain in given.tolist()]
        self._choose_active()
        return _pack(self._chains, given)

    def take(self, given: PackedChains) -> None:
        _unpack(self._chains, [given])
        self._began |= {chain: self._reached(chain) for chain in given.numbers.tolist()}
        self._choose_active()

    def result(self) -> TeamSteps:
        ended, tally = list(self._began), np.zeros(TALLIED, np.int64)
        segments = self._segments + [self._release(chain) for chain in ended]
        for chain, start, stop in segments:
            tally += np.bincount(self._block.outcomes[chain, start:stop], minlength=TALLIED)
        return TeamSteps(segments, tally, _pack(self._chains, np.array(ended, np.int64)))

    def _choose_active(self) -> None:
        active, block = self._unfinished(), self._block
        block.active[: len(active)], block.control[steps.ACTIVE] = active, len(active)
        block.control[steps.DEPTH] = self._depth_for(max(1, len(active)))
        self.is_done = not len(active)

    def _unfinished(self) -> np.ndarray:
        own = np.array(list(self._began), np.int64)
        return own[self._chains.step[own] < self._last]

    def _release(self, chain: int) -> ChainSegment:
        return ChainSegment(chain, self._began.pop(chain), self._reached(chain))

    def _reached(self, chain: int) -> int:
        return int(self._chains.step[chain]) - self._first


class Steps(NamedTuple):
    """A block of all the chains' steps. A team's leader has only its own segments filled in."""

    first: int
    records: np.ndarray  # (column, chain, step)
    outcomes: np.ndarray  # (chain, step)
    segments: list[list[ChainSegment]]  # for each team


class McmcState(NamedTuple):
    """What a checkpoint holds of the chains."""

    chains: Chains
    moves: Moves
    tally: np.ndarray  # the outcomes in burn-in, and after it
    aim: float  # the acceptance rate that isotropic moves were tuned to


class Mcmc:
    """The chains, as a `Phase`. Making it sends no message. Then `begin`, or set its state."""

    def __init__(self, target: Target, settings: Settings) -> None:
        self.target, self.settings = target, settings
        self.step, self.aim = 0, settings.target_acceptance
        self.tally = np.zeros((2, TALLIED), np.int64)
        self._window_ends = window_ends(settings.burn_in_steps)
        self._acceptance = 1.0  # among the proposals that the last block evaluated
        self._segments: list[list[ChainSegment]] = []

        size, rows = len(target.coordinates.axes), len(target.compiled.engine.batch.loss)
        self._chains = _empty_chains(settings.chains, size)
        cumulative, scales = np.zeros((2, MOVE_COUNT))
        self._moves = Moves(cumulative, scales, np.zeros(size), np.zeros((size, size)))
        self._block = _empty_block(settings.chains, size, rows)
        self._bind()

    def _bind(self) -> None:
        objective = self.target.compiled
        self._space = Workspace(
            chains=self._chains,
            moves=self._moves,
            block=self._block,
            axes=self.target.coordinates.axes,
            weighing=objective.weighing,
            screen=objective.screen_test(),
            batch=objective.engine.batch,
            evaluate=objective.engine.evaluate,
        )
        self._rounds = Bound(steps.take_rounds, self._space)

    @property
    def finished(self) -> bool:
        return self.step >= self.settings.steps

    @property
    def progress(self) -> Progress:
        is_sampling = self.step > self.settings.burn_in_steps
        tally = self.tally[_AFTER_BURN_IN if is_sampling else _BURN_IN]
        acceptance = float(tally[Outcome.ACCEPTED] / max(1, tally.sum()))
        phase = "sampling" if is_sampling else "burn-in"
        return Progress(phase, self.step, self.settings.steps, "steps", acceptance)

    @property
    def last_block(self) -> Steps:
        block = self._block
        first, last = block.control[[steps.FIRST, steps.LAST]].tolist()
        records, outcomes = block.records[..., : last - first], block.outcomes[:, : last - first]
        return Steps(first, records, outcomes, self._segments)

    def findings(self) -> list[Finding]:
        """Where tuning fell short of what was asked."""
        wanted = self.settings.target_acceptance
        if self.aim == wanted:
            return []
        return [sampling.acceptance_out_of_reach("", wanted=wanted, reachable=2 * self.aim)]

    def begin(self, starts: Starts, purpose: Purpose = Purpose.CHAINS) -> None:
        coordinates, chains = self.target.coordinates, self._chains
        own = slice(self.settings.chains)  # a search may have had more
        keys = draw_keys(generator(self.target.problem.seed, purpose), self.settings.chains)
        columns = starts.loss, starts.screen_loss, coordinates.values(starts.position)
        chains.key[:], chains.position[:] = keys, starts.position[own]
        chains.record[:] = np.column_stack(columns)[own]
        chains.log_prior[:] = coordinates.log_prior(starts.position)[own]
        self._use(first_moves(coordinates, starts.position, self.settings.proposal == "isotropic"))

    @property
    def state(self) -> McmcState:
        return McmcState(self._chains, self._moves, self.tally, self.aim)

    @state.setter
    def state(self, state: McmcState) -> None:
        for own, stored in zip(self._chains, state.chains, strict=True):
            own[:] = stored
        self._use(state.moves)
        self.step, self.tally, self.aim = int(state.chains.step[0]), state.tally, state.aim

    def advance(self, effort: int) -> int:
        """Take up to `effort` steps in every chain."""
        first, block = self.step, self._block
        window_end = next((end for end in self._window_ends if end > first), None)
        count = min(effort, block.outcomes.shape[1], (window_end or self.settings.steps) - first)
        block.control[: steps.ACTIVE] = first, first + count, window_end is not None
        taken = self.target.on_each_team(self._take_steps, self.settings.chains, self._acceptance)
        _unpack(self._chains, [own.ended for own in taken])
        self._segments = [own.segments for own in taken]
        tally = np.sum([own.tally for own in taken], axis=0)
        self.tally[_AFTER_BURN_IN if window_end is None else _BURN_IN] += tally
        evaluated = tally[Outcome.STOPPED_EARLY :].sum()
        self._acceptance = float((tally[Outcome.ACCEPTED] + 1) / (evaluated + 2))
        self.step += count
        if self.step == window_end:
            self._adapt()
        return count

    def _take_steps(self) -> TeamSteps:
        teams, engine = self.target.teams, self.target.compiled.engine
        if self._space.evaluate is not engine.evaluate:  # the teams have changed
            self._bind()
        share = ChainShare(
            self._space,
            teams.share(self.settings.chains),
            self._take_rounds,
            lambda chains: teams.look_ahead(engine, chains, self._acceptance),
        )
        teams.finish(share)
        return share.result()

    def _take_rounds(self, count: int) -> bool:
        if (result := self._rounds(count)) not in (steps.GOES_ON, steps.BLOCK_ENDED):
            raise self.target.compiled.fault(result)
        return result == steps.BLOCK_ENDED

    def _adapt(self) -> None:
        chains, is_last = self._chains, self.step == self._window_ends[-1]
        totals = [array.sum(axis=0) for array in (chains.sums, chains.products, chains.totals)]
        window = Window(totals[-1][:, steps.PROPOSED].sum(), *totals)
        if self.settings.proposal == "isotropic":
            coordinates, rate = self.target.coordinates, self.settings.target_acceptance
            moves, self.aim = tune_isotropic(coordinates, self._moves, window, rate, is_last)
        else:
            moves = adapt(self._moves, window, is_last, self.target.objective.simulates)
        self._use(moves)
        for array in (chains.sums, chains.products, chains.totals):
            array[:] = 0

    def _use(self, moves: Moves) -> None:
        for own, new in zip(self._moves, moves, strict=True):
            own[:] = new


def _empty_chains(count: int, size: int) -> Chains:
    return Chains(
        key=np.zeros(count, np.int64),
        step=np.zeros(count, np.int64),
        position=np.zeros((count, size)),
        record=np.zeros((count, steps.VALUES + size)),
        log_prior=np.zeros(count),
        sums=np.zeros((count, size)),
        products=np.zeros((count, size, size)),
        totals=np.zeros((count, MOVE_COUNT, 4)),
    )


def _empty_block(chains: int, size: int, rows: int) -> Block:
    columns = steps.VALUES + size
    length = max(1, _BLOCK_BYTES // (8 * columns * chains)) | 1  # odd, to spread over the cache
    return Block(
        control=np.zeros(5, np.int64),
        active=np.zeros(chains, np.int64),
        records=np.zeros((columns, chains, length)),
        outcomes=np.zeros((chains, length), np.uint8),
        choices=np.zeros((chains, length), np.uint8),
        frontier=np.zeros(chains, np.int64),
        positions=np.zeros((rows, size)),
        log_priors=np.zeros(rows),
        screen_losses=np.zeros(rows),
        scratch=np.zeros(size),
    )


class Trial(NamedTuple):
    """How short chains went. The shares are of all the proposals after their burn-in."""

    acceptance: float
    simulated: float
    seconds: float  # that the problem's own chains would take


def try_chains(target: Target, starts: Starts) -> Trial:
    """Run a short chain from each start, to see what a run would cost. It is collective."""
    own, length = target.problem.settings, int(np.clip(target.chunk * 1.5, 60, 4000))
    # Most of so short a chain must go on tuning, and only the adaptive moves are quick to tune.
    short = replace(own, chains=len(starts.loss), steps=length, burn_in=0.7, proposal="adaptive")
    chains = Mcmc(target, short)
    chains.begin(starts, Purpose.PILOT)
    while chains.step < short.burn_in_steps:
        chains.advance(length)
    began = time.perf_counter()
    finish(chains, length)
    seconds, tally = time.perf_counter() - began, chains.tally[_AFTER_BURN_IN]
    return Trial(
        acceptance=float(tally[Outcome.ACCEPTED] / tally.sum()),
        simulated=float(tally[Outcome.STOPPED_EARLY :].sum() / tally.sum()),
        seconds=float(seconds / tally.sum() * own.chains * own.steps),
    )
