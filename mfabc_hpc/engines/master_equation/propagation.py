"""Distributions over a finite state space, carried through time at constant rates.

Uniformisation (Jensen, Skand Aktuarietidskr 36:87, 1953) adds only positive terms, so even a tiny
probability is accurate, but its cost grows with the fastest rate. Where that is dear, an implicit
method takes over: Nørsett's restricted Padé approximation of the exponential (BIT 14:63, 1974),
which needs one banded factorisation. The same factorisation gives the steady state. It subtracts
nothing (Grassmann, Taksar and Heyman, Oper Res 33:1107, 1985), so it is accurate however rarely a
cell crosses between two modes.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from llvmlite import ir
from numpy.typing import ArrayLike

from mfabc_hpc.engines.codegen import machine
from mfabc_hpc.engines.codegen.lanes import ARRAY, INTEGER, REAL, Code, Variable
from mfabc_hpc.engines.codegen.native import Bound, call_address, compiled
from mfabc_hpc.engines.master_equation.states import LOST, StateSpace
from mfabc_hpc.engines.master_equation.timeline import Timeline, Values

TINY = 1e-150  # is added to each probability, since subnormal numbers are many times slower
_NEVER = 1e-100  # a rate that is slower than any in a model
# With this pole, the approximation of order 8 is L-stable (Hairer and Wanner II, table IV.6.4).
_POLE, _ORDER = 0.2343731596, 8
_LAGUERRE = np.array(
    [
        sum(math.comb(n, k) / (-_POLE) ** k / math.factorial(k) for k in range(n + 1))
        for n in range(_ORDER)
    ]
)
_IMPLICIT_STEPS = 8  # for each of the caller's steps
_POISSON_SDS = 8.0  # the jumps that are summed lie within this of their mean
_SPARE_JUMPS = 12  # beyond those, for each of the caller's steps
_LARGEST_BAND = 30_000_000  # numbers
_MOST_OPERATIONS = 2e10  # for one row, past which its cells count as lost
_BLOCK = 16  # states that take a step together, in vector registers
_SOLVE_COST = 150  # of a state in a banded solve, in units of one number in a vector
Rates = tuple[np.ndarray, np.ndarray]  # a state space's weights and factors


class _Chain(NamedTuple):
    """A state space, and room for its generator at one row of rates.

    For uniformisation the generator is in strips. Each holds the rates from `_BLOCK` neighbouring
    states into one block of states. A block's first strip is that of staying.
    """

    transitions: np.ndarray  # (transition, 5): weight, channel, source, place in strips and in band
    rates: np.ndarray
    outflow: np.ndarray
    leak: np.ndarray  # the part of the outflow that is lost
    strips: np.ndarray
    strip_sources: np.ndarray  # where in `work` each begins
    block_starts: np.ndarray  # the first strip of each block, and then the number of strips
    step: int  # the address of the code that `_write_step` writes
    ranks: np.ndarray
    band: np.ndarray  # (source, `below` + target − source), by rank. It is empty if too large
    entries: np.ndarray  # the same memory, in one line
    below: int
    work: np.ndarray  # (3, state), with a block to spare at each end
    laguerre: np.ndarray


class Propagator:
    """Solves the master equation on a state space. What leaves the space is lost."""

    def __init__(self, space: StateSpace) -> None:
        self.space, size, blocks = space, space.size, -(-space.size // _BLOCK)
        is_inner = space.transitions[:, 3] != LOST
        sources, targets = space.transitions[is_inner, 2:].T
        moves = space.ranks[targets] - space.ranks[sources]
        self.below = -int(moves.min(initial=0))
        self.width = self.below + 1 + int(moves.max(initial=0))
        self.can_settle = size * self.width <= _LARGEST_BAND

        period = size + _BLOCK
        keys = targets // _BLOCK * 2 * period + (sources - targets) % (2 * period)
        strips, numbers = np.unique(
            np.append(keys, 2 * period * np.arange(blocks)), return_inverse=True
        )
        block, offset = strips // (2 * period), (strips + period) % (2 * period) - period
        places = np.full((len(is_inner), 2), LOST)
        places[is_inner, 0] = numbers[: len(keys)] * _BLOCK + targets % _BLOCK
        places[is_inner, 1] = space.ranks[sources] * self.width + self.below + moves
        self.operations = len(strips) * _BLOCK  # of one step of uniformisation
        band = np.empty((size if self.can_settle else 0, self.width))
        self.chain = _Chain(
            np.hstack([space.transitions[:, :3], places]),
            rates=np.empty(len(places)),
            outflow=np.empty(size),
            leak=np.empty(size),
            strips=np.empty(self.operations),
            strip_sources=(block + 1) * _BLOCK + offset,
            block_starts=block.searchsorted(np.arange(blocks + 1)),
            step=0,
            ranks=space.ranks,
            band=band,
            entries=band.ravel(),
            below=self.below,
            work=np.zeros((3, (blocks + 2) * _BLOCK)),
            laguerre=_LAGUERRE,
        )

    def implicit_work(self, solves: int) -> float:
        """The operations of one factorisation and so many solves, as `_advance` counts them."""
        work = self.space.size * (self.width + _SOLVE_COST) * (self.below + solves)
        return work if self.can_settle else math.inf

    def fastest(self, rates: Rates) -> float:
        """The largest total rate out of any state, in the first row."""
        weights, channels, sources, _ = self.space.transitions.T
        flows = np.nan_to_num(rates[0][0, weights] * rates[1][0, channels, sources])
        return float(np.bincount(sources, np.abs(flows), 1).max())

    def initial(self, timeline: Timeline, is_steady: bool) -> np.ndarray:
        """The distribution at the start, as (row, 1, state)."""
        vectors = np.zeros((timeline.rows, 1, self.space.size))
        vectors[:, :, self.space.first] = 1
        if is_steady and self.space.size > 1:
            self.advance(vectors, self.rates(timeline.values, timeline.rows), math.inf, 1)
        return vectors

    def rates(self, values: Values, rows: int) -> Rates:
        """The rates at these values, in the form that `advance` takes."""
        return self.space.weights(values, rows), self.space.factors(values)

    def advance(self, vectors: np.ndarray, rates: Rates, spans: ArrayLike, steps: int) -> None:
        """Move (row, vector, state) on in place, for each row's span of time.

        An infinite span gives the steady state. No cell is lost on the way there, but the chance
        that its next reaction would take it out of the space is then taken off.
        """
        bound, buffers = _bound(self, *(each.shape for each in (*rates, vectors)))
        for buffer, given in zip(buffers, (*rates, spans, vectors), strict=True):
            buffer[:] = given
        bound(steps)
        vectors[:] = buffers[-1]


@lru_cache(maxsize=8)
def _bound(propagator: Propagator, *shapes: tuple[int, ...]) -> tuple[Bound, list[np.ndarray]]:
    """`_advance` with arrays of its own, since binding takes longer than a small solution."""
    weights, factors, vectors = map(np.empty, shapes)
    buffers = [weights, factors, np.empty((len(vectors), 1)), vectors]
    step = machine.load("a step of uniformisation", _write_step)("step")
    return Bound(_advance, propagator.chain._replace(step=step), *buffers), buffers


propagator_for = lru_cache(maxsize=64)(Propagator)


def _write_step() -> str:
    """`step(strips, strip_sources, block_starts, blocks, now, after, total, weight)`.

    It fills in the distribution after one jump, and adds the present one to the weighted total.
    """
    module, integers = ir.Module(), INTEGER.as_pointer()
    code = Code(module, "step", [ARRAY, integers, integers, INTEGER, *[ARRAY] * 3, REAL], _BLOCK)
    strips, strip_sources, block_starts, blocks, now, after, total, weight = code.arguments
    builder, strip = code.builder, Variable(code, INTEGER(0))
    with code.count_to(blocks) as block:
        following, flow = builder.add(block, INTEGER(1)), Variable(code, code.constant(TINY))
        end = builder.load(builder.gep(block_starts, [following]))
        with code.repeat_while(lambda: builder.icmp_signed("<", strip.get(), end)):
            sources = code.load(now, builder.load(builder.gep(strip_sources, [strip.get()])))
            chances = code.load(strips, builder.mul(strip.get(), INTEGER(_BLOCK)))
            flow.set(chances.apply("fma", sources, flow.get()))
            strip.set(builder.add(strip.get(), INTEGER(1)))
        place = builder.mul(following, INTEGER(_BLOCK))
        added = code.load(now, place).apply("fma", code.broadcast(weight), code.load(total, place))
        code.store(flow.get(), after, place)
        code.store(added, total, place)
    code.finish()
    return str(module)


@compiled
def _advance(
    chain: _Chain, weights: np.ndarray, factors: np.ndarray, spans: np.ndarray, vectors: np.ndarray,
    steps: int,
) -> int:  # fmt: skip
    size, width, count = len(chain.ranks), chain.band.shape[1], vectors.shape[1]
    solves = _ORDER * _IMPLICIT_STEPS * steps * count
    implicit = math.inf
    if len(chain.band):
        implicit = 1.0 * size * (width + _SOLVE_COST) * (chain.below + solves)
    for row in range(len(spans)):
        span, own = spans[row, 0], vectors[row]
        fastest = _fill_rates(chain, weights[row], factors[min(row, len(factors) - 1)])
        if span == 0 or fastest == 0:
            continue
        explicit = count * len(chain.strips) * fastest * span
        if not (fastest < math.inf and min(implicit, explicit) < _MOST_OPERATIONS):
            for vector in range(count):
                _scale(own[vector], 0.0 * fastest)
        elif explicit < implicit:
            _uniformise(chain, own, fastest, fastest * span, steps)
        else:
            _solve_implicitly(chain, own, span, _IMPLICIT_STEPS * steps)
    return 0


@compiled
def _scale(vector: np.ndarray, factor: float) -> None:
    for index in range(len(vector)):
        vector[index] *= factor


@compiled
def _add(total: np.ndarray, factor: float, vector: np.ndarray) -> None:
    for index in range(len(vector)):
        total[index] += factor * vector[index]


@compiled
def _fill_rates(chain: _Chain, weights: np.ndarray, factors: np.ndarray) -> float:
    """Returns the largest outflow, or NaN. A cell that comes to a negative rate is lost."""
    transitions = chain.transitions
    for state in range(len(chain.ranks)):
        chain.outflow[state] = chain.leak[state] = 0.0
    for number in range(len(transitions)):
        source = transitions[number, 2]
        rate = weights[transitions[number, 0]] * factors[transitions[number, 1], source]
        chain.outflow[source] += abs(rate)
        if transitions[number, 3] == LOST or rate < 0:
            chain.leak[source] += abs(rate)
            rate = 0.0
        chain.rates[number] = rate
    fastest = total = 0.0
    for state in range(len(chain.ranks)):
        fastest, total = max(fastest, chain.outflow[state]), total + chain.outflow[state]
    return fastest + 0.0 * total


@compiled
def _spread_rates(chain: _Chain, column: int, factor: float, entries: np.ndarray) -> None:
    """Put the rates at the places that this column of the transitions gives."""
    for place in range(len(entries)):
        entries[place] = 0.0
    for number in range(len(chain.rates)):
        if chain.rates[number] > 0:
            entries[chain.transitions[number, column]] += factor * chain.rates[number]


@compiled
def _uniformise(
    chain: _Chain, vectors: np.ndarray, fastest: float, jumps: float, steps: int
) -> None:
    """Sum over a Poisson number of jumps, whose mean is `jumps`."""
    starts, size, reach = chain.block_starts, len(chain.ranks), _POISSON_SDS * math.sqrt(jumps)
    _spread_rates(chain, 3, 1 / fastest, chain.strips)
    for state in range(size):
        place = starts[state // _BLOCK] * _BLOCK + state % _BLOCK
        chain.strips[place] = 1 - chain.outflow[state] / fastest
    layout = chain.strips, chain.strip_sources, starts, len(starts) - 1
    now, after, total = chain.work[0], chain.work[1], chain.work[2]
    for vector in range(len(vectors)):
        for place in range(len(now)):
            now[place] = after[place] = total[place] = 0.0
        for state in range(size):
            now[_BLOCK + state] = vectors[vector, state]
        weight = weights = 0.0
        for jump in range(int(jumps + reach) + _SPARE_JUMPS * steps):
            if jump >= jumps - reach - 1:
                weight = weight * jumps / jump if weights else 1.0
                weights += weight
            call_address(chain.step, (*layout, now, after, total, weight))
            now, after = after, now
        for state in range(size):
            vectors[vector, state] = total[_BLOCK + state] / weights


@compiled
def _solve_implicitly(chain: _Chain, vectors: np.ndarray, span: float, steps: int) -> None:
    """With R = (1 − pole·step·A)⁻¹, a step's exponential is R·Σ Lₖ(1 / pole)·(1 − R)ᵏ."""
    is_steady = span == math.inf
    shift = _NEVER if is_steady else steps / (_POLE * span)
    _factorise(chain, shift, 0.0 if is_steady else 1.0)
    size, total, term, solved = len(chain.ranks), chain.work[0], chain.work[1], chain.work[2]
    for number in range(len(vectors)):
        vector = vectors[number]
        for state in range(size):
            total[chain.ranks[state]] = vector[state]
        for _ in range(1 if is_steady else steps):
            for power in range(1 if is_steady else _ORDER):
                _resolve(chain, shift, term if power else total, solved)
                for state in range(size):
                    term[state] = term[state] - solved[state] if power else solved[state]
                    total[state] = (total[state] if power else 0.0) + chain.laguerre[power] * term[
                        state
                    ]
        for state in range(size):
            vector[state] = total[chain.ranks[state]]
            if is_steady and chain.leak[state] > 0:
                vector[state] *= 1 - chain.leak[state] / chain.outflow[state]


@compiled
def _factorise(chain: _Chain, shift: float, leakiness: float) -> None:
    """Eliminate each state in turn from shift − A. The diagonal gets the pivots' inverses."""
    band, below, ranks, excess = chain.band, chain.below, chain.ranks, chain.work[0]
    _spread_rates(chain, 4, 1.0, chain.entries)
    for state in range(len(ranks)):
        excess[ranks[state]] = shift + leakiness * chain.leak[state]
    for state in range(len(ranks)):
        onward, pivot = band[state, below + 1 :], excess[state]
        for rate in onward:
            pivot += rate
        band[state, below] = inverse = 1 / pivot
        for distance in range(1, min(below + 1, len(ranks) - state)):
            later = band[state + distance, below - distance :]
            later[0] *= inverse
            if later[0] > 0:
                excess[state + distance] += later[0] * excess[state]
                _add(later[1:], later[0], onward)


@compiled
def _resolve(chain: _Chain, shift: float, vector: np.ndarray, result: np.ndarray) -> None:
    """Fill in shift·(shift − A)⁻¹·vector."""
    band, below, size = chain.band, chain.below, len(chain.ranks)
    for state in range(size):
        result[state] = shift * (vector[state] + TINY)
    for state in range(size):
        result[state] *= band[state, below]
        _add(result[state + 1 :], result[state], band[state, below + 1 : below + size - state])
    for state in range(size - 1, 0, -1):
        reach = min(below, state)
        _add(result[state - reach :], result[state], band[state, below - reach : below])
