"""The compiled steps of Metropolis–Hastings, for any objective.

All of a step's random numbers come from a key for (seed, chain, step). While a chain rejects, its
proposals all start from one state, so a round can put several of them in its batch. They are kept
up to the first that is accepted, and the chain is the same for any depth.
"""

import math
from typing import NamedTuple

import numpy as np

from mfabc_hpc.common.streams import StepStream
from mfabc_hpc.engines.batch import KEY, PARAMETERS, THRESHOLD, Batch
from mfabc_hpc.engines.codegen.native import Bound, call_bound, compiled
from mfabc_hpc.engines.keys import fill_normal, subkey, uniform
from mfabc_hpc.engines.outcomes import Outcome
from mfabc_hpc.inference.coordinates import locate
from mfabc_hpc.inference.objective import Weighing, acceptance_threshold
from mfabc_hpc.inference.screen import ScreenTest, crosses

PROPOSED, EVALUATED, TAKEN, JUMPED = range(4)  # what is totalled for each move
LOSS, SCREEN_LOSS, VALUES = range(3)  # the columns of a record
FIRST, LAST, LEARNING, ACTIVE, DEPTH = range(5)  # the entries of `Block.control`
DEGREES_OF_FREEDOM = 4
GOES_ON, BLOCK_ENDED = -1, -2

_LONGEST_RUN = 32  # of dropped proposals for each that is wanted, before a chain's turn ends


class Chains(NamedTuple):
    """The state of the chains, with a row each. The last three total a window of the burn-in."""

    key: np.ndarray
    step: np.ndarray
    position: np.ndarray
    record: np.ndarray
    log_prior: np.ndarray
    sums: np.ndarray  # of the position, less the moves' centre
    products: np.ndarray
    totals: np.ndarray  # (chain, move, total)


class Moves(NamedTuple):
    """A mixture of moves. A scale of s > 0 is a random walk, position + s·L·normal.

    A scale of s < 0 is an independent draw, centre + s·L·(Student's t).
    """

    cumulative: np.ndarray
    scales: np.ndarray
    centre: np.ndarray
    factor: np.ndarray  # L, lower triangular


class Block(NamedTuple):
    """The steps from FIRST up to LAST, and the proposals that are in the batch."""

    control: np.ndarray
    active: np.ndarray  # its first ACTIVE entries are the chains that this team is moving
    records: np.ndarray  # (column, chain, step)
    outcomes: np.ndarray  # (chain, step)
    choices: np.ndarray  # (chain, step): which move
    frontier: np.ndarray  # (chain,): the step after the last that was proposed
    positions: np.ndarray  # (row, parameter)
    log_priors: np.ndarray
    screen_losses: np.ndarray
    scratch: np.ndarray


class Workspace(NamedTuple):
    """All that a round works on."""

    chains: Chains
    moves: Moves
    block: Block
    axes: np.ndarray
    weighing: Weighing
    screen: ScreenTest
    batch: Batch
    evaluate: Bound


@compiled
def take_rounds(space: Workspace, rounds: int) -> int:
    """Propose, evaluate and decide in rounds. Returns GOES_ON, BLOCK_ENDED or a faulty row."""
    for _ in range(rounds):
        rows = _propose(space, space.block.control[DEPTH])
        if rows == BLOCK_ENDED:
            return BLOCK_ENDED
        if rows:
            call_bound(space.evaluate, rows)
        result = _decide(space)
        if result != GOES_ON:
            return result
    return GOES_ON


@compiled
def _propose(space: Workspace, depth: int) -> int:
    """Fill the batch from the active chains. Returns how many need a loss, or BLOCK_ENDED."""
    chains, block = space.chains, space.block
    first, last, row, busy = block.control[FIRST], block.control[LAST], 0, False
    for chain in block.active[: block.control[ACTIVE]]:
        step = chains.step[chain]
        busy |= step < last
        last_row = min(row + depth, len(space.batch.loss))
        last_step = min(last, step + _LONGEST_RUN * depth)
        while step < last_step and row < last_row:
            key, move = subkey(chains.key[chain], step), 0
            choice = uniform(key, StepStream.MOVE)
            while space.moves.cumulative[move] < choice:
                move += 1
            outcome = _propose_one(space, chain, key, move, row)
            block.outcomes[chain, step - first], block.choices[chain, step - first] = outcome, move
            row += outcome == Outcome.REJECTED
            step += 1
        block.frontier[chain] = step
    return row if busy else BLOCK_ENDED


@compiled
def _propose_one(space: Workspace, chain: int, key: int, move: int, row: int) -> Outcome:
    """Make one proposal. If it needs a loss it goes in the batch, and is REJECTED for now."""
    chains, block, screen = space.chains, space.block, space.screen
    old, new = chains.position[chain], block.positions[row]
    log_ratio = _draw(space.moves, space.moves.scales[move], key, old, new, block.scratch)
    log_prior = locate(space.axes, new, screen.values)
    # Metropolis's uniform is drawn first, so that the engine can stop at the loss which fails it.
    slack = log_ratio + log_prior - chains.log_prior[chain]
    slack -= math.log(uniform(key, StepStream.METROPOLIS))
    threshold = acceptance_threshold(space.weighing, chains.record[chain, LOSS], slack)
    if threshold == -math.inf:
        return Outcome.PRIOR_REJECTED
    is_across = crosses(screen, chains.record[chain, SCREEN_LOSS])
    if is_across and uniform(key, StepStream.LEAK) > screen.leak:
        return Outcome.SCREENED_OUT
    block.log_priors[row], block.screen_losses[row] = log_prior, screen.loss[0]
    proposals = space.batch.proposals
    proposals[row, KEY] = np.int64(subkey(key, StepStream.ENSEMBLE)).view(np.float64)
    proposals[row, THRESHOLD] = threshold
    for index in range(len(screen.values)):
        proposals[row, PARAMETERS + index] = screen.values[index]
    return Outcome.REJECTED


@compiled
def _draw(
    moves: Moves, scale: float, key: int, old: np.ndarray, new: np.ndarray, normals: np.ndarray
) -> float:
    """Fill in `new`, and return log q(new → old) − log q(old → new)."""
    fill_normal(subkey(key, StepStream.NORMALS), normals)
    origin, stretch, square = old, scale, 0.0
    if scale < 0:
        tails = uniform(key, StepStream.FIRST_TAIL) * uniform(key, StepStream.SECOND_TAIL)
        chi_square = -2 * math.log(tails)
        origin, stretch = moves.centre, scale * math.sqrt(DEGREES_OF_FREEDOM / chi_square)
    for i in range(len(new)):
        total = 0.0
        for j in range(i + 1):
            total += moves.factor[i, j] * normals[j]
        new[i] = origin[i] + stretch * total
        square += (stretch * normals[i]) ** 2
    if scale > 0:
        return 0.0
    core = DEGREES_OF_FREEDOM * scale * scale
    ratio = (core + square) / (core + _square_length(moves, old, moves.centre, normals))
    return (DEGREES_OF_FREEDOM + len(new)) / 2 * math.log(ratio)


@compiled
def _square_length(moves: Moves, a: np.ndarray, b: np.ndarray, whitened: np.ndarray) -> float:
    """|L⁻¹(a − b)|²."""
    square = 0.0
    for i in range(len(a)):
        rest = a[i] - b[i]
        for j in range(i):
            rest -= moves.factor[i, j] * whitened[j]
        whitened[i] = rest / moves.factor[i, i]
        square += whitened[i] ** 2
    return square


@compiled
def _decide(space: Workspace) -> int:
    """Record the steps that the batch settles. Returns a faulty proposal's row, or GOES_ON."""
    chains, block = space.chains, space.block
    first, row = block.control[FIRST], -1
    for chain in block.active[: block.control[ACTIVE]]:
        has_moved = False
        for step in range(chains.step[chain] - first, block.frontier[chain] - first):
            outcome, jump = block.outcomes[chain, step], 0.0
            row += outcome == Outcome.REJECTED
            if has_moved:
                continue
            if outcome == Outcome.REJECTED:
                block.outcomes[chain, step] = outcome = space.batch.outcome[row]
                if outcome == Outcome.FAULTY:
                    return row
                if outcome == Outcome.ACCEPTED:
                    has_moved, jump = True, _accept(space, chain, row)
            for column in range(len(block.records)):
                block.records[column, chain, step] = chains.record[chain, column]
            if block.control[LEARNING]:
                _learn(chains, space.moves, chain, block.choices[chain, step], outcome, jump)
            chains.step[chain] += 1
    return GOES_ON


@compiled
def _accept(space: Workspace, chain: int, row: int) -> float:
    """Move a chain to its proposal. Returns the jump's squared length, up to a useful limit."""
    chains, block, batch = space.chains, space.block, space.batch
    jump = _square_length(space.moves, block.positions[row], chains.position[chain], block.scratch)
    chains.log_prior[chain] = block.log_priors[row]
    chains.record[chain, LOSS] = batch.loss[row]
    chains.record[chain, SCREEN_LOSS] = block.screen_losses[row]
    for index in range(len(block.scratch)):
        chains.position[chain, index] = block.positions[row, index]
        chains.record[chain, VALUES + index] = batch.proposals[row, PARAMETERS + index]
    return min(jump, 4.0 * len(block.scratch))  # twice that between independent draws


@compiled
def _learn(chains: Chains, moves: Moves, chain: int, move: int, outcome: int, jump: float) -> None:
    chains.totals[chain, move, PROPOSED] += 1
    chains.totals[chain, move, EVALUATED] += outcome > Outcome.SCREENED_OUT
    chains.totals[chain, move, TAKEN] += outcome == Outcome.ACCEPTED
    chains.totals[chain, move, JUMPED] += jump
    for i in range(len(moves.centre)):
        offset = chains.position[chain, i] - moves.centre[i]
        chains.sums[chain, i] += offset
        for j in range(len(moves.centre)):
            chains.products[chain, i, j] += offset * (chains.position[chain, j] - moves.centre[j])
