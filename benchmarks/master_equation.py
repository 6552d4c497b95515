"""The likelihood of every cell, by finite state projection (Munsky and Khammash, 2006).

States lie on a lattice, so each reaction is one diagonal of the generator, and multiplying by it
is a loop that the compiler turns into vector code. The solution is by uniformisation, in one pass
through all the times. What leaves the lattice is lost, so the likelihood is a lower bound.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from numba import njit
from numpy.typing import ArrayLike

# The lattice reaches this far beyond the largest count that was measured: a factor, and then more.
REACH, SPARE = 1.25, 8
TINY = 1e-100  # is added to each probability, since subnormal numbers are many times slower
Reactions = list[tuple[tuple[int, ...], np.ndarray]]  # each one's change of state, and propensity


def two_state(rates: np.ndarray, on: np.ndarray, rna: np.ndarray) -> Reactions:
    k_on, k_off, transcription, decay = rates
    return [
        ((1, 0), k_on * (1 - on)),
        ((-1, 0), k_off * on),
        ((0, 1), transcription * on),
        ((0, -1), decay * rna),
    ]


def repressed(rates: np.ndarray, protein: np.ndarray) -> Reactions:
    rate, threshold, decay = rates
    return [((3,), rate / (1 + (protein / threshold) ** 2)), ((-1,), decay * protein)]


def two_stage(rates: np.ndarray, rna: np.ndarray, protein: np.ndarray) -> Reactions:
    transcription, rna_decay, translation, protein_decay = rates
    return [
        ((1, 0), np.full(rna.shape, transcription)),
        ((-1, 0), rna_decay * rna),
        ((0, 1), translation * rna),
        ((0, -1), protein_decay * protein),
    ]


# With how many rates each has, and the sizes of the lattice's first axes, which are not measured.
# All start at the origin.
MODELS = {
    "two_state": (two_state, 4, (2,)),
    "repressed": (repressed, 3, ()),
    "two_stage": (two_stage, 4, ()),
}


@njit(cache=True, fastmath=True)
def solve(
    flows: np.ndarray, offsets: np.ndarray, outflow: np.ndarray, times: np.ndarray
) -> np.ndarray:
    """The distribution at each time. `flows[r, i]` is the rate from i to i + `offsets[r]`."""
    size, fastest = len(outflow), outflow.max()
    stay, moves = 1 - outflow / fastest, flows / fastest
    now, after, solution = np.zeros(size), np.empty(size), np.zeros((len(times), size))
    now[0] = 1
    jumps = fastest * times
    reach = 7 * np.sqrt(jumps) + 10
    for step in range(int(jumps[-1] + reach[-1])):
        for k in range(len(times)):
            if abs(step - jumps[k]) < reach[k]:
                weight = math.exp(step * math.log(jumps[k]) - jumps[k] - math.lgamma(step + 1))
                for i in range(size):
                    solution[k, i] += weight * now[i]
        for i in range(size):
            after[i] = stay[i] * now[i] + TINY
        for r, offset in enumerate(offsets):
            first, last = max(0, -offset), size - max(0, offset)
            source, move, target = now[first:last], moves[r, first:last], after[first + offset :]
            for i in range(last - first):
                target[i] += move[i] * source[i]
        now, after = after, now
    return solution


class MasterEquation:
    """One of MODELS, with each measured count below its entry in `limits`."""

    def __init__(self, model: str, times: Sequence[float], limits: tuple[int, ...]) -> None:
        self._reactions, rates, hidden = MODELS[model]
        shape = hidden + limits
        self._times, self._hidden = np.array(times, float), math.prod(hidden)
        self._states = np.indices(shape).reshape(len(shape), -1)
        changes = np.array([change for change, _ in self._reactions(np.ones(rates), *self._states)])
        self._offsets = changes @ [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
        self._stays_inside = (self._states.T + changes[:, None] < shape).all(axis=2)
        self.size, self.calls = int(math.prod(shape)), 0

    def distributions(self, point: np.ndarray) -> np.ndarray:
        """Of what is measured, as (time, state), at these log10 rates."""
        self.calls += 1
        flows = np.array([flow for _, flow in self._reactions(10**point, *self._states)])
        solution = solve(flows * self._stays_inside, self._offsets, flows.sum(axis=0), self._times)
        return solution.reshape(len(self._times), self._hidden, -1).sum(axis=1)


class Likelihood(MasterEquation):
    """Of log10 rates, given each time's counts as (cell, observable)."""

    def __init__(self, model: str, times: Sequence[float], cells: Sequence[ArrayLike]) -> None:
        limits = tuple((REACH * np.vstack(cells).max(axis=0) + SPARE).astype(int))
        super().__init__(model, times, limits)
        indices = [np.ravel_multi_index(np.transpose(each), limits) for each in cells]
        self._counts = np.array([np.bincount(i, minlength=math.prod(limits)) for i in indices])
        self._seen = np.nonzero(self._counts)

    def log(self, point: np.ndarray) -> float:
        return self._counts[self._seen] @ np.log(self.distributions(point)[self._seen])

    def score_and_information(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The log likelihood's gradient, and Fisher's information, by finite differences."""
        step, centre = 1e-5, self.distributions(point)
        moved = [self.distributions(point + step * axis) for axis in np.eye(len(point))]
        slopes = np.log(moved / centre).reshape(len(point), -1) / step
        expected = centre * self._counts.sum(axis=1, keepdims=True)
        return slopes @ self._counts.ravel(), slopes * expected.ravel() @ slopes.T
