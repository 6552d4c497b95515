"""Distributions over a finite state space, carried through time at constant rates.

Uniformisation (Jensen, Skand Aktuarietidskr 36:87, 1953) adds only positive terms, so even a tiny
probability is accurate, but its cost grows with the fastest rate. Where that is dear, an implicit
method takes over: Nørsett's restricted Padé approximation of the exponential (BIT 14:63, 1974),
which needs one banded factorisation. The same factorisation gives the steady state. It subtracts
nothing (Grassmann, Taksar and Heyman, Oper Res 33:1107, 1985), so it is accurate however rarely a
cell crosses between two modes.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.polynomial.laguerre import lagvander

from mfabc_hpc.engines.codegen.native import Bound, compiled
from mfabc_hpc.engines.master_equation.states import LOST, StateSpace
from mfabc_hpc.engines.master_equation.timeline import Values

TINY = 1e-150  # is added to each probability, since subnormal numbers are many times slower
_NEVER = 1e-100  # a rate that is slower than any in a model
# With this pole, the approximation of order 8 is L-stable (Hairer and Wanner II, table IV.6.4).
_POLE, _ORDER = 0.2343731596, 8
_LAGUERRE = lagvander(1 / _POLE, _ORDER - 1).ravel()
_IMPLICIT_STEPS = 8  # for each of the caller's steps
_POISSON_SDS = 8.0  # the jumps that are summed lie within this of their mean
_LARGEST_BAND = 30_000_000  # numbers
_MOST_OPERATIONS = 2e10  # for one row, past which its cells count as lost
_SHORT_LOOP = 24  # what starting a loop costs, in operations


class _Chain(NamedTuple):
    """A state space, and room for its generator at one row of rates."""

    runs: np.ndarray
    ranks: np.ndarray
    rates: np.ndarray  # of each transition within the space, in the order of the runs
    outflow: np.ndarray
    leak: np.ndarray  # the part of the outflow that is lost
    band: np.ndarray  # (source, `below` + target − source), by rank. It is empty if too large
    below: int
    work: np.ndarray  # (3, state)
    laguerre: np.ndarray


class Propagator:
    """Solves the master equation on a state space. What leaves the space is lost."""

    def __init__(self, space: StateSpace) -> None:
        self.space, size = space, space.size
        inner = space.runs[space.runs[:, 3] != LOST]
        self.transitions, self.below, above = int(inner[:, 4].sum()), 0, 0
        for _, _, source, target, length in inner.tolist():
            moves = space.ranks[target : target + length] - space.ranks[source : source + length]
            self.below, above = max(self.below, -int(moves.min())), max(above, int(moves.max()))
        self.width = self.below + 1 + above
        self.can_settle = size * self.width <= _LARGEST_BAND
        band = np.empty((size if self.can_settle else 0, self.width))
        self._chain = _Chain(
            space.runs, space.ranks, np.empty(self.transitions), np.empty(size), np.empty(size),
            band, self.below, np.empty((3, size)), _LAGUERRE,
        )  # fmt: skip

    def advance(self, vectors: np.ndarray, values: Values, spans: np.ndarray, steps: int) -> None:
        """Move (row, vector, state) on in place, for each row's span of time.

        An infinite span gives the steady state. No cell is lost on the way there, but the chance
        that its next reaction would take it out of the space is then taken off.
        """
        rates = self.space.weights(values, len(vectors)), self.space.factors(values)
        spans = np.array(spans, float).ravel()
        Bound(_advance, self._chain, *map(np.ascontiguousarray, rates), spans, vectors)(steps)


@compiled
def _advance(
    chain: _Chain, weights: np.ndarray, factors: np.ndarray, spans: np.ndarray, vectors: np.ndarray,
    steps: int,
) -> int:  # fmt: skip
    size, width, count = len(chain.ranks), chain.band.shape[1], vectors.shape[1]
    solves = _ORDER * _IMPLICIT_STEPS * steps * count
    implicit = size * (width + 2.0 * _SHORT_LOOP) * (chain.below + solves)
    explicit = count * (len(chain.rates) + size + _SHORT_LOOP * len(chain.runs))
    if len(chain.band) == 0:
        implicit = math.inf
    for row in range(len(spans)):
        span, own = spans[row], vectors[row]
        if span == 0:
            continue
        fastest = _fill_rates(chain, weights[row], factors[min(row, len(factors) - 1)])
        if fastest == 0:
            continue
        if not (fastest < math.inf and min(implicit, explicit * fastest * span) < _MOST_OPERATIONS):
            _scale(own.reshape(-1), 0.0 * fastest)
        elif explicit * fastest * span < implicit:
            _scale(chain.rates, 1 / fastest)
            for state in range(size):
                chain.outflow[state] = 1 - chain.outflow[state] / fastest
            for vector in range(count):
                _uniformise(chain, own[vector], fastest * span, steps)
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
    for state in range(len(chain.ranks)):
        chain.outflow[state] = chain.leak[state] = 0.0
    done = 0
    for run in chain.runs:
        weight, own, length = weights[run[0]], factors[run[1], run[2] :], run[4]
        outflow, leak, rates = chain.outflow[run[2] :], chain.leak[run[2] :], chain.rates[done:]
        for index in range(length):
            rate = weight * own[index]
            outflow[index] += abs(rate)
            if run[3] == LOST or rate < 0:
                leak[index] += abs(rate)
            if run[3] != LOST:
                rates[index] = max(rate, 0.0)
        if run[3] != LOST:
            done += length
    fastest = total = 0.0
    for rate in chain.outflow:
        fastest, total = max(fastest, rate), total + rate
    return fastest + 0.0 * total


@compiled
def _uniformise(chain: _Chain, vector: np.ndarray, jumps: float, steps: int) -> None:
    """The rates must have become the chances of each move, and the outflow that of staying."""
    now, after, stay = chain.work[0], chain.work[1], chain.outflow
    for state in range(len(vector)):
        now[state], vector[state] = vector[state], 0.0
    reach = _POISSON_SDS * math.sqrt(jumps)
    weight, total = 1.0, 0.0
    for jump in range(int(jumps + reach) + 8 * steps + 2):
        if jump >= jumps - reach - 1:
            _add(vector, weight, now)
            weight, total = weight * jumps / (jump + 1), total + weight
        for state in range(len(vector)):
            after[state] = stay[state] * now[state] + TINY
        done = 0
        for run in range(len(chain.runs)):
            source, target, length = chain.runs[run, 2], chain.runs[run, 3], chain.runs[run, 4]
            if target != LOST:
                sources, targets, chances = now[source:], after[target:], chain.rates[done:]
                for index in range(length):
                    targets[index] += chances[index] * sources[index]
                done += length
        now, after = after, now
    _scale(vector, 1 / total)


@compiled
def _solve_implicitly(chain: _Chain, vectors: np.ndarray, span: float, steps: int) -> None:
    """With R = (1 − pole·step·A)⁻¹, a step's exponential is R·Σ Lₖ(1 / pole)·(1 − R)ᵏ."""
    is_steady = span == math.inf
    shift = _NEVER if is_steady else steps / (_POLE * span)
    _factorise(chain, shift, 0.0 if is_steady else 1.0)
    total, term, solved = chain.work[0], chain.work[1], chain.work[2]
    for vector in vectors:
        for state in range(len(vector)):
            total[chain.ranks[state]] = vector[state]
        for _ in range(1 if is_steady else steps):
            _resolve(chain, shift, total, term)
            for state in range(len(vector)):
                total[state] = term[state]
            for power in range(1, 1 if is_steady else _ORDER):
                _resolve(chain, shift, term, solved)
                _add(term, -1.0, solved)
                _add(total, chain.laguerre[power], term)
        for state in range(len(vector)):
            vector[state] = total[chain.ranks[state]]
            if is_steady and chain.leak[state] > 0:
                vector[state] *= 1 - chain.leak[state] / chain.outflow[state]


@compiled
def _factorise(chain: _Chain, shift: float, leakiness: float) -> None:
    """Eliminate each state in turn from shift − A. The diagonal gets the pivots' inverses."""
    band, below, ranks, excess = chain.band, chain.below, chain.ranks, chain.work[0]
    entries, done = band.reshape(-1), 0
    for index in range(len(entries)):
        entries[index] = 0.0
    for run in chain.runs:
        for index in range(0 if run[3] == LOST else run[4]):
            source = ranks[run[2] + index]
            band[source, below + ranks[run[3] + index] - source] += chain.rates[done]
            done += 1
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
    band, below, size = chain.band, chain.below, len(vector)
    for state in range(size):
        result[state] = shift * (vector[state] + TINY)
    for state in range(size):
        result[state] *= band[state, below]
        _add(result[state + 1 :], result[state], band[state, below + 1 : below + size - state])
    for state in range(size - 1, 0, -1):
        reach = min(below, state)
        _add(result[state - reach :], result[state], band[state, below - reach : below])
