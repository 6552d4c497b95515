"""Algorithms 1 and 2 of the paper, and MCMC on the likelihood. Each team takes some chains."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from mfabc_hpc.compiler.native import Bound
from mfabc_hpc.problem.statement import Settings
from mfabc_hpc.samplers import moves as proposals
from mfabc_hpc.samplers import steps
from mfabc_hpc.samplers.search import Starts
from mfabc_hpc.samplers.steps import Block, Chains, Kernel, Rules
from mfabc_hpc.samplers.target import Progress, State, Target
from mfabc_hpc.simulation.streams import Purpose, draw_keys, generator

_BLOCK_BYTES = 32 * 2**20


class Steps(NamedTuple):
    """A block of this team's chains. Only the team's leader has the arrays filled in."""

    first: int
    records: np.ndarray  # (column, chain, step)
    outcomes: np.ndarray  # (chain, step)


class Mcmc:
    """Made on every rank, with no message. Then `begin` or `restore`, and `advance` to the end."""

    def __init__(self, target: Target, settings: Settings, epsilon: float | None) -> None:
        self.target, self.settings = target, settings
        self.own_chains = target.crew.share(settings.chains)
        self.step, self.aim = 0, settings.target_acceptance
        self.tally = np.zeros((2, steps.OUTCOMES), np.int64)  # in burn-in, and after it
        self._window_ends = proposals.window_ends(settings.burn_in_steps)
        self._depth = 1

        size, batch = len(target.coordinates.axes), target.evaluator.batch
        self._chains = _empty_chains(len(self.own_chains), size)
        moves = np.zeros(proposals.MOVES)
        self._kernel = Kernel(moves, moves.copy(), np.zeros(size), np.zeros((size, size)))
        self._block = _empty_block(len(self.own_chains), settings.chains, size, len(batch.status))
        arrays = self._chains, self._kernel, _rules(target, epsilon), self._block, batch
        self._take_rounds = Bound(steps.take_rounds, *arrays, target.evaluator.evaluate)

    @property
    def finished(self) -> bool:
        return self.step >= self.settings.steps

    @property
    def progress(self) -> Progress:
        is_sampling = self.step > self.settings.burn_in_steps
        tally = self.tally[int(is_sampling)]
        acceptance = float(tally[steps.ACCEPTED] / max(1, tally.sum()))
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
        columns = starts.distance, starts.screen_distance, coordinates.values(starts.position)
        chains.key[:], chains.position[:] = keys[own], starts.position[own]
        chains.record[:] = np.column_stack(columns)[own]
        chains.log_prior[:] = coordinates.log_prior(starts.position)[own]
        self._use(proposals.first_kernel(coordinates, starts.position, self._is_isotropic))

    def state(self) -> State:
        arrays = self._all_chains()._asdict() | self._kernel._asdict()
        return arrays | {"tally": self.tally, "aim": np.array(self.aim)}

    def restore(self, state: State) -> None:
        for name, array in self._chains._asdict().items():
            array[:] = state[name][self.own_chains]
        self._use(Kernel(*(state[name] for name in Kernel._fields)))
        self.step, self.tally, self.aim = int(state["step"][0]), state["tally"], float(state["aim"])

    def advance(self, effort: int) -> int:
        """Take up to `effort` steps in every chain."""
        first, block = self.step, self._block
        window_end = next((end for end in self._window_ends if end > first), None)
        count = min(effort, block.outcomes.shape[1], (window_end or self.settings.steps) - first)
        block.control[:] = first, first + count, window_end is not None, 0
        tallies = self.target.crew.spread(self.target.evaluator, lambda: self._walk(count))
        self.tally[int(window_end is None)] += sum(tallies)
        self.step += count
        if self.step == window_end:
            self._adapt()
        return count

    def _walk(self, count: int) -> np.ndarray:
        evaluator, events = self.target.evaluator, self.target.evaluator.events
        while (result := self._take_rounds(self._depth)) != steps.BLOCK_ENDED:
            if result != steps.GOES_ON:
                raise self.target.fault(result)
        tally = np.bincount(self._block.outcomes[:, :count].ravel(), minlength=steps.OUTCOMES)
        if self.target.is_abc and (evaluations := self._block.control[steps.EVALUATIONS]):
            acceptance = (tally[steps.ACCEPTED] + 1) / (tally[steps.STOPPED_EARLY :].sum() + 2)
            each = (evaluator.events - events) / evaluations
            chains = len(self.own_chains)
            self._depth = self.target.crew.look_ahead(evaluator, chains, acceptance, each)
        return tally

    def _adapt(self) -> None:
        chains, is_last = self._all_chains(), self.step == self._window_ends[-1]
        totals = [array.sum(axis=0) for array in (chains.sums, chains.products, chains.moves)]
        window = proposals.Window(totals[-1][:, steps.PROPOSED].sum(), *totals)
        if self._is_isotropic:
            coordinates, rate = self.target.coordinates, self.settings.target_acceptance
            kernel, self.aim = proposals.tune_isotropic(
                coordinates, self._kernel, window, rate, is_last
            )
        else:
            kernel = proposals.adapt(self._kernel, window, is_last, self.target.is_abc)
        self._use(kernel)
        for array in (self._chains.sums, self._chains.products, self._chains.moves):
            array[:] = 0

    @property
    def _is_isotropic(self) -> bool:
        return self.settings.proposal == "isotropic"

    def _all_chains(self) -> Chains:
        parts = self.target.crew.spread(self.target.evaluator, lambda: self._chains)
        return Chains(*map(np.concatenate, zip(*parts, strict=True)))

    def _use(self, kernel: Kernel) -> None:
        for own, new in zip(self._kernel, kernel, strict=True):
            own[:] = new


def _rules(target: Target, epsilon: float | None) -> Rules:
    axes, screen = target.coordinates.axes, target.screen
    limit = math.nan if epsilon is None else float(epsilon)
    if screen is None:
        return Rules(axes, limit, (0, 0), np.zeros((1, len(axes))), np.zeros(1), math.nan, 0.0)
    bound = screen.fraction * limit
    return Rules(axes, limit, screen.test, screen.values, screen.results, bound, screen.leak(limit))


def _empty_chains(count: int, size: int) -> Chains:
    return Chains(
        key=np.zeros(count, np.int64),
        step=np.zeros(count, np.int64),
        position=np.zeros((count, size)),
        record=np.zeros((count, steps.VALUES + size)),
        log_prior=np.zeros(count),
        sums=np.zeros((count, size)),
        products=np.zeros((count, size, size)),
        moves=np.zeros((count, proposals.MOVES, 4)),
    )


def _empty_block(own_chains: int, all_chains: int, size: int, rows: int) -> Block:
    columns = steps.VALUES + size
    length = max(1, _BLOCK_BYTES // (8 * columns * all_chains)) | 1  # odd, to spread over the cache
    return Block(
        control=np.zeros(4, np.int64),
        records=np.zeros((columns, own_chains, length)),
        outcomes=np.zeros((own_chains, length), np.uint8),
        moves=np.zeros((own_chains, length), np.uint8),
        frontier=np.zeros(own_chains, np.int64),
        positions=np.zeros((rows, size)),
        log_priors=np.zeros(rows),
        screen_distances=np.zeros(rows),
        scratch=np.zeros(size),
    )
