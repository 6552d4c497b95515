"""Metropolis–Hastings, as in the paper's Algorithms 1 and 2. Each team takes some chains."""

from typing import NamedTuple

import numpy as np

from mfabc_hpc.compiler.native import Bound
from mfabc_hpc.problem.outcomes import TALLIED, Outcome
from mfabc_hpc.problem.statement import Settings
from mfabc_hpc.problem.streams import Purpose, draw_keys, generator
from mfabc_hpc.samplers import steps
from mfabc_hpc.samplers.moves import (
    MOVE_COUNT,
    Window,
    adapt,
    first_moves,
    tune_isotropic,
    window_ends,
)
from mfabc_hpc.samplers.phase import Progress
from mfabc_hpc.samplers.search import Starts
from mfabc_hpc.samplers.steps import Block, Chains, Moves, Workspace
from mfabc_hpc.samplers.target import Target

_BLOCK_BYTES = 32 * 2**20


class Steps(NamedTuple):
    """A block of this team's chains. Only the team's leader has the arrays filled in."""

    first: int
    records: np.ndarray  # (column, chain, step)
    outcomes: np.ndarray  # (chain, step)


class McmcState(NamedTuple):
    chains: Chains  # of all the teams
    moves: Moves
    tally: np.ndarray  # the outcomes in burn-in, and after it
    aim: float  # the acceptance rate that isotropic moves were tuned to


class Mcmc:
    """Made on every rank, with no message. Then `begin` or set its state, and `advance`."""

    def __init__(self, target: Target, settings: Settings) -> None:
        self.target, self.settings = target, settings
        self.own_chains = target.teams.share(settings.chains)
        self.step, self.aim = 0, settings.target_acceptance
        self.tally = np.zeros((2, TALLIED), np.int64)
        self._window_ends = window_ends(settings.burn_in_steps)
        self._depth = 1

        score, axes = target.score, target.coordinates.axes
        size, engine, own = len(axes), score.engine, len(self.own_chains)
        self._chains = _empty_chains(own, size)
        cumulative, scales = np.zeros((2, MOVE_COUNT))
        self._moves = Moves(cumulative, scales, np.zeros(size), np.zeros((size, size)))
        self._block = _empty_block(own, settings.chains, size, len(engine.batch.loss))
        space = Workspace(
            chains=self._chains,
            moves=self._moves,
            block=self._block,
            axes=axes,
            weighing=score.weighing,
            screen=score.screen_test(),
            batch=engine.batch,
            evaluate=engine.evaluate,
        )
        self._take_rounds = Bound(steps.take_rounds, space)

    @property
    def finished(self) -> bool:
        return self.step >= self.settings.steps

    @property
    def progress(self) -> Progress:
        is_sampling = self.step > self.settings.burn_in_steps
        tally = self.tally[int(is_sampling)]
        acceptance = float(tally[Outcome.ACCEPTED] / max(1, tally.sum()))
        phase = "sampling" if is_sampling else "burn-in"
        return Progress(phase, self.step, self.settings.steps, "steps", acceptance)

    @property
    def last_block(self) -> Steps:
        block = self._block
        first, last = block.control[[steps.FIRST, steps.LAST]].tolist()
        return Steps(first, block.records[..., : last - first], block.outcomes[:, : last - first])

    def begin(self, starts: Starts, purpose: Purpose = Purpose.CHAINS) -> None:
        coordinates, own, chains = self.target.coordinates, self.own_chains, self._chains
        keys = draw_keys(generator(self.target.problem.seed, purpose), self.settings.chains)
        columns = starts.loss, starts.screen_loss, coordinates.values(starts.position)
        chains.key[:], chains.position[:] = keys[own], starts.position[own]
        chains.record[:] = np.column_stack(columns)[own]
        chains.log_prior[:] = coordinates.log_prior(starts.position)[own]
        self._use(first_moves(coordinates, starts.position, self.settings.proposal == "isotropic"))

    @property
    def state(self) -> McmcState:
        return McmcState(self._all_chains(), self._moves, self.tally, self.aim)

    @state.setter
    def state(self, state: McmcState) -> None:
        for own, stored in zip(self._chains, state.chains, strict=True):
            own[:] = stored[self.own_chains]
        self._use(state.moves)
        self.step, self.tally, self.aim = int(state.chains.step[0]), state.tally, state.aim

    def advance(self, effort: int) -> int:
        """Take up to `effort` steps in every chain."""
        first, block = self.step, self._block
        window_end = next((end for end in self._window_ends if end > first), None)
        count = min(effort, block.outcomes.shape[1], (window_end or self.settings.steps) - first)
        block.control[:] = first, first + count, window_end is not None, 0
        tallies = self.target.spread(lambda: self._take_steps(count))
        self.tally[int(window_end is None)] += sum(tallies)
        self.step += count
        if self.step == window_end:
            self._adapt()
        return count

    def _take_steps(self, count: int) -> np.ndarray:
        score, engine = self.target.score, self.target.score.engine
        events = engine.events
        while (result := self._take_rounds(self._depth)) != steps.BLOCK_ENDED:
            if result != steps.GOES_ON:
                raise score.fault(result)
        tally = np.bincount(self._block.outcomes[:, :count].ravel(), minlength=TALLIED)
        if score.simulates and (evaluations := self._block.control[steps.EVALUATIONS]):
            acceptance = (tally[Outcome.ACCEPTED] + 1) / (tally[Outcome.STOPPED_EARLY :].sum() + 2)
            each = (engine.events - events) / evaluations
            chains = len(self.own_chains)
            self._depth = self.target.teams.look_ahead(engine, chains, acceptance, each)
        return tally

    def _adapt(self) -> None:
        chains, is_last = self._all_chains(), self.step == self._window_ends[-1]
        totals = [array.sum(axis=0) for array in (chains.sums, chains.products, chains.totals)]
        window = Window(totals[-1][:, steps.PROPOSED].sum(), *totals)
        if self.settings.proposal == "isotropic":
            coordinates, rate = self.target.coordinates, self.settings.target_acceptance
            moves, self.aim = tune_isotropic(coordinates, self._moves, window, rate, is_last)
        else:
            moves = adapt(self._moves, window, is_last, self.target.score.simulates)
        self._use(moves)
        for array in (self._chains.sums, self._chains.products, self._chains.totals):
            array[:] = 0

    def _all_chains(self) -> Chains:
        parts = self.target.spread(lambda: self._chains)
        return Chains(*map(np.concatenate, zip(*parts, strict=True)))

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


def _empty_block(own_chains: int, all_chains: int, size: int, rows: int) -> Block:
    columns = steps.VALUES + size
    length = max(1, _BLOCK_BYTES // (8 * columns * all_chains)) | 1  # odd, to spread over the cache
    return Block(
        control=np.zeros(4, np.int64),
        records=np.zeros((columns, own_chains, length)),
        outcomes=np.zeros((own_chains, length), np.uint8),
        choices=np.zeros((own_chains, length), np.uint8),
        frontier=np.zeros(own_chains, np.int64),
        positions=np.zeros((rows, size)),
        log_priors=np.zeros(rows),
        screen_losses=np.zeros(rows),
        scratch=np.zeros(size),
    )
