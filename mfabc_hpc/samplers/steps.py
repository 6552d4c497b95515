"""The compiled steps of Metropolis–Hastings, for ABC and for the likelihood alike.

All of a step's random numbers come from a key for (seed, chain, step). While a chain rejects, its
proposals all start from one state, so a round can put several of them in its batch. They are kept
up to the first that is accepted, and the chain is the same for any depth.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from mfabc_hpc.compiler.inlining import compiled
from mfabc_hpc.compiler.native import Bound, call_bound
from mfabc_hpc.samplers.coordinates import locate
from mfabc_hpc.simulation import ensembles
from mfabc_hpc.simulation.ensembles import KEY, PARAMETERS, THRESHOLD, Batch
from mfabc_hpc.simulation.streams import fill_normal, subkey, uniform

OUTCOMES = 6  # all but the last are stored, as `storage.run.Outcome`
PRIOR_REJECTED, SCREENED_OUT, STOPPED_EARLY, REJECTED, ACCEPTED, RAN_AWAY = range(OUTCOMES)
PROPOSED, EVALUATED, TAKEN, JUMPED = range(4)  # what is totalled for each move
DISTANCE, SCREEN_DISTANCE, VALUES = range(3)  # the columns of a record
FIRST, LAST, LEARNING, EVALUATIONS = range(4)  # the entries of `Block.control`
DEGREES_OF_FREEDOM = 4
GOES_ON, BLOCK_ENDED = -1, -2

_METROPOLIS, _LEAK, _MOVE, _NORMALS, _ENSEMBLE, _TAIL = range(6)  # a step's streams
_LONGEST_RUN = 32  # of dropped proposals for each that is wanted, before a chain's turn ends
_ROUNDS = 16  # in one call, during which Python cannot act on a second Ctrl-C


class Chains(NamedTuple):
    """Each array has a row for each chain. The last three total a window of the burn-in."""

    key: np.ndarray
    step: np.ndarray
    position: np.ndarray
    record: np.ndarray
    log_prior: np.ndarray
    sums: np.ndarray  # of the position, less the kernel's centre
    products: np.ndarray
    moves: np.ndarray  # (chain, move, total)


class Kernel(NamedTuple):
    """A mixture of moves. A scale of s > 0 is a random walk, position + s·L·normal.

    A scale of s < 0 is an independent draw, centre + s·L·(Student's t).
    """

    cumulative: np.ndarray
    scales: np.ndarray
    centre: np.ndarray
    factor: np.ndarray  # L, lower triangular


class Rules(NamedTuple):
    axes: np.ndarray
    epsilon: float  # NaN for the likelihood
    screen: Bound | tuple[int, int]
    screen_values: np.ndarray
    screen_results: np.ndarray
    screen_bound: float  # NaN where there is no screen
    leak: float


class Block(NamedTuple):
    """The steps from FIRST up to LAST, and the proposals that are in the batch."""

    control: np.ndarray
    records: np.ndarray  # (column, chain, step)
    outcomes: np.ndarray  # (chain, step)
    moves: np.ndarray  # (chain, step)
    frontier: np.ndarray  # (chain,): the step after the last that was proposed
    positions: np.ndarray  # (row, parameter)
    log_priors: np.ndarray
    screen_distances: np.ndarray
    scratch: np.ndarray


@compiled
def take_rounds(
    chains: Chains, kernel: Kernel, rules: Rules, block: Block, batch: Batch, evaluate: Bound,
    depth: int,
) -> int:  # fmt: skip
    """Returns GOES_ON, BLOCK_ENDED or the row of a faulty proposal."""
    for _ in range(_ROUNDS):
        rows = _propose(chains, kernel, rules, block, batch, depth)
        if rows == BLOCK_ENDED:
            return BLOCK_ENDED
        if rows:
            call_bound(evaluate, rows)
        result = _decide(chains, kernel, block, batch)
        if result != GOES_ON:
            return result
    return GOES_ON


@compiled
def _propose(
    chains: Chains, kernel: Kernel, rules: Rules, block: Block, batch: Batch, depth: int
) -> int:
    """Returns how many proposals need a distance, or BLOCK_ENDED."""
    first, last, row, busy = block.control[FIRST], block.control[LAST], 0, False
    for chain in range(len(chains.key)):
        step = chains.step[chain]
        busy |= step < last
        last_row = min(row + depth, len(batch.status))
        last_step = min(last, step + _LONGEST_RUN * depth)
        while step < last_step and row < last_row:
            key, move = subkey(chains.key[chain], step), 0
            choice = uniform(key, _MOVE)
            while kernel.cumulative[move] < choice:
                move += 1
            outcome = _propose_one(chains, kernel, rules, block, batch, chain, key, move, row)
            block.outcomes[chain, step - first], block.moves[chain, step - first] = outcome, move
            row += outcome == REJECTED
            step += 1
        block.frontier[chain] = step
    return row if busy else BLOCK_ENDED


@compiled
def _propose_one(
    chains: Chains, kernel: Kernel, rules: Rules, block: Block, batch: Batch, chain: int, key: int,
    move: int, row: int,
) -> int:  # fmt: skip
    """A proposal that needs a distance goes in the batch, and counts as REJECTED for now."""
    position, values = block.positions[row], rules.screen_values[0]
    log_ratio = _draw(
        kernel, kernel.scales[move], key, chains.position[chain], position, block.scratch
    )
    log_prior = locate(rules.axes, position, values)
    slack = log_ratio + log_prior - chains.log_prior[chain]
    is_abc = not math.isnan(rules.epsilon)
    if slack < 0 or not is_abc:
        slack -= math.log(uniform(key, _METROPOLIS))
    if log_prior == -math.inf or (is_abc and slack < 0):
        return PRIOR_REJECTED
    if not math.isnan(rules.screen_bound):
        call_bound(rules.screen, 1)
        block.screen_distances[row] = rules.screen_results[0]
        was_outside = chains.record[chain, SCREEN_DISTANCE] > rules.screen_bound
        crosses = (rules.screen_results[0] > rules.screen_bound) != was_outside
        if crosses and uniform(key, _LEAK) > rules.leak:
            return SCREENED_OUT
    block.log_priors[row] = log_prior
    batch.proposals[row, KEY] = np.int64(subkey(key, _ENSEMBLE)).view(np.float64)
    threshold = rules.epsilon if is_abc else chains.record[chain, DISTANCE] + slack
    batch.proposals[row, THRESHOLD] = threshold
    for index in range(len(values)):
        batch.proposals[row, PARAMETERS + index] = values[index]
    return REJECTED


@compiled
def _draw(
    kernel: Kernel, scale: float, key: int, old: np.ndarray, new: np.ndarray, normals: np.ndarray
) -> float:
    """Fill in `new`, and return log q(new → old) − log q(old → new)."""
    fill_normal(subkey(key, _NORMALS), normals)
    origin, stretch, square = old, scale, 0.0
    if scale < 0:
        chi_square = -2 * math.log(uniform(key, _TAIL) * uniform(key, _TAIL + 1))
        origin, stretch = kernel.centre, scale * math.sqrt(DEGREES_OF_FREEDOM / chi_square)
    for i in range(len(new)):
        total = 0.0
        for j in range(i + 1):
            total += kernel.factor[i, j] * normals[j]
        new[i] = origin[i] + stretch * total
        square += (stretch * normals[i]) ** 2
    if scale > 0:
        return 0.0
    core = DEGREES_OF_FREEDOM * scale * scale
    ratio = (core + square) / (core + _square_length(kernel, old, kernel.centre, normals))
    return (DEGREES_OF_FREEDOM + len(new)) / 2 * math.log(ratio)


@compiled
def _square_length(kernel: Kernel, a: np.ndarray, b: np.ndarray, whitened: np.ndarray) -> float:
    """|L⁻¹(a − b)|²."""
    square = 0.0
    for i in range(len(a)):
        rest = a[i] - b[i]
        for j in range(i):
            rest -= kernel.factor[i, j] * whitened[j]
        whitened[i] = rest / kernel.factor[i, i]
        square += whitened[i] ** 2
    return square


@compiled
def _decide(chains: Chains, kernel: Kernel, block: Block, batch: Batch) -> int:
    """Record the steps that the batch settles. Returns a faulty proposal's row, or GOES_ON."""
    first, row = block.control[FIRST], -1
    for chain in range(len(chains.key)):
        has_moved = False
        for step in range(chains.step[chain] - first, block.frontier[chain] - first):
            outcome, jump = block.outcomes[chain, step], 0.0
            row += outcome == REJECTED
            if has_moved:
                continue
            if outcome == REJECTED:
                if batch.status[row] == ensembles.FAULTY:
                    return row
                if batch.status[row] == ensembles.STOPPED_EARLY:
                    outcome = STOPPED_EARLY
                elif batch.status[row] == ensembles.RAN_AWAY:
                    outcome = RAN_AWAY
                elif batch.distance[row] <= batch.proposals[row, THRESHOLD]:
                    outcome, has_moved = ACCEPTED, True
                    jump = _accept(chains, kernel, block, batch, chain, row)
                block.outcomes[chain, step] = outcome
            for column in range(len(block.records)):
                block.records[column, chain, step] = chains.record[chain, column]
            if block.control[LEARNING]:
                _learn(chains, kernel, chain, block.moves[chain, step], outcome, jump)
            chains.step[chain] += 1
    block.control[EVALUATIONS] += row + 1
    return GOES_ON


@compiled
def _accept(
    chains: Chains, kernel: Kernel, block: Block, batch: Batch, chain: int, row: int
) -> float:
    """Returns the squared length of the jump in the kernel's measure, up to a useful limit."""
    jump = _square_length(kernel, block.positions[row], chains.position[chain], block.scratch)
    chains.log_prior[chain] = block.log_priors[row]
    chains.record[chain, DISTANCE] = batch.distance[row]
    chains.record[chain, SCREEN_DISTANCE] = block.screen_distances[row]
    for index in range(len(block.scratch)):
        chains.position[chain, index] = block.positions[row, index]
        chains.record[chain, VALUES + index] = batch.proposals[row, PARAMETERS + index]
    return min(jump, 4.0 * len(block.scratch))  # twice that between independent draws


@compiled
def _learn(
    chains: Chains, kernel: Kernel, chain: int, move: int, outcome: int, jump: float
) -> None:
    chains.moves[chain, move, PROPOSED] += 1
    chains.moves[chain, move, EVALUATED] += outcome > SCREENED_OUT
    chains.moves[chain, move, TAKEN] += outcome == ACCEPTED
    chains.moves[chain, move, JUMPED] += jump
    for i in range(len(kernel.centre)):
        offset = chains.position[chain, i] - kernel.centre[i]
        chains.sums[chain, i] += offset
        for j in range(len(kernel.centre)):
            chains.products[chain, i, j] += offset * (chains.position[chain, j] - kernel.centre[j])
