"""Tracked cells as a hidden Markov chain, by the forward algorithm.

Rabiner (Proc IEEE 77:257, 1989) describes it. Where a measurement leaves only a few states open, as
an exact count of RNA does those of its gene, it needs only the transitions between those.
"""

import math
from collections import Counter, defaultdict
from functools import reduce
from itertools import pairwise

import numpy as np

from mfabc_hpc.engines.master_equation.observation import Observation
from mfabc_hpc.engines.master_equation.outcomes import Outcomes, Probabilities
from mfabc_hpc.engines.master_equation.projection import Projection, lost_from
from mfabc_hpc.engines.master_equation.propagation import TINY
from mfabc_hpc.engines.master_equation.timeline import Timeline, Values

_FEW_STATES = 8  # where no measurement leaves more than these open, only they are followed


class Tracks:
    """One batch's paths, on the states of one projection."""

    def __init__(self, solver: Projection, observation: Observation, outcomes: Outcomes) -> None:
        self._solver, self._observation, self._outcomes = solver, observation, outcomes
        self._times = [*outcomes.times.tolist(), -math.inf]  # so that −1 stands for the start
        self._cells, self._is_sparse = np.arange(len(outcomes.weights)), observation.is_fixed
        if self._is_sparse:
            self._list_open_states()

    def probabilities(self, timeline: Timeline, gains: np.ndarray) -> Probabilities:
        """Of the paths. `lost` is the most that any cell lost between two times."""
        return self._of_open_states(timeline) if self._is_sparse else self._of_all(timeline, gains)

    def _emission(
        self, time: int, values: Values, gains: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        outcomes, counts = self._outcomes, self._solver.counts
        observables = range(outcomes.values.shape[2])
        return self._observation.emission(
            outcomes, self._cells, time, observables, counts, values, gains
        )

    def _interval(self, earlier: int, later: int) -> tuple[float, float]:
        """Its ends. Where only the gap matters, equal gaps give the same, in spite of rounding."""
        now, end = self._times[earlier], self._times[later]
        if earlier < 0 or not self._solver.is_homogeneous:
            return now, end
        return self._times[0], self._times[0] + float(f"{end - now:.10g}")

    def _of_all(self, timeline: Timeline, gains: np.ndarray) -> Probabilities:
        solver, rows, cells = self._solver, timeline.rows, len(self._cells)
        logs, slack, most = np.zeros((rows, cells)), np.zeros((rows, cells)), np.zeros(rows)
        intervals = [self._interval(*pair) for pair in pairwise(range(-1, len(self._times) - 1))]
        uses, vectors, matrices = Counter(intervals), solver.initial(timeline), {}
        for time, interval in enumerate(intervals):
            if time and solver.size < cells * uses[interval]:
                if interval not in matrices:
                    matrices[interval] = solver.transition_matrix(
                        np.arange(solver.size), timeline, *interval
                    )
                vectors = vectors @ (
                    matrices[interval] if uses[interval] > 1 else matrices.pop(interval)
                )
            else:
                vectors = solver.advance(vectors, timeline, *interval)
            values = timeline.at(np.full((rows, 1), self._times[time]))
            (chances, highest), lost = self._emission(time, values, gains), lost_from(vectors)
            weighted = vectors * chances
            total = weighted.sum(axis=2, keepdims=True)
            # A value that no state can give says nothing of the state.
            vectors = np.where(total > TINY, weighted / total, vectors)
            total = np.maximum(total[:, :, 0], TINY)
            logs += np.log(total)
            slack += np.where(total > TINY, lost * highest / total, 1.0)
            most = np.maximum(most, lost.max(axis=1))
        return Probabilities(logs, slack, most)

    def _list_open_states(self) -> None:
        """For each cell and time, the states that could give its values, and their chances to."""
        is_measured = ~np.isnan(self._outcomes.values).all(axis=2)
        states, chances = [], []
        for time in range(is_measured.shape[1]):
            own = self._emission(time, {}, np.zeros(0))[0][0] * is_measured[:, [time]]
            if np.count_nonzero(own, axis=1).max() > _FEW_STATES:
                self._is_sparse = False
                return
            states.append(np.argsort(-own, axis=1, kind="stable")[:, :_FEW_STATES])
            chances.append(np.take_along_axis(own, states[-1], 1))
        width = max(1, np.count_nonzero(chances, axis=2).max())
        self._chances = np.array(chances)[:, :, :width]  # (time, cell, open state)
        self._states = np.where(
            self._chances > 0, np.array(states)[:, :, :width], np.array(states)[:, :, :1]
        )
        self._is_seen = self._chances[:, :, 0] > 0
        self._impossible = (is_measured.T & ~self._is_seen).sum(axis=0)
        steps = defaultdict(list)  # from one sight of a cell to the next, across any gap
        for cell in self._cells:
            for earlier, later in pairwise([-1, *np.flatnonzero(self._is_seen[:, cell]).tolist()]):
                steps[self._interval(earlier, later)].append((cell, earlier, later))
        self._steps = {interval: np.array(own).T for interval, own in steps.items()}

    def _of_open_states(self, timeline: Timeline) -> Probabilities:
        solver, rows, (times, cells, width) = self._solver, timeline.rows, self._chances.shape
        blocks = np.tile(np.eye(width), (rows, times, cells, 1, 1))
        leaks = np.zeros((rows, times, cells, width))
        for (now, end), (cell, earlier, later) in self._steps.items():
            if now == -math.inf:
                matrix = solver.advance(solver.initial(timeline), timeline, now, end)
                sources = np.zeros((len(cell), width), int)
            else:
                distinct, sources = np.unique(self._states[earlier, cell], return_inverse=True)
                matrix = solver.transition_matrix(distinct, timeline, now, end)
                sources = sources.reshape(-1, width)
            found = matrix[:, sources[:, :, None], self._states[later, cell, None]]
            blocks[:, later, cell] = (found.clip(0) + TINY) * self._chances[later, cell, None]
            leaks[:, later, cell] = lost_from(matrix)[:, sources]
        vectors = np.full((rows, cells, width), 1 / width)
        logs = np.tile(self._impossible * math.log(TINY), (rows, 1))
        slack, most = np.tile(self._impossible * 1.0, (rows, 1)), np.zeros(rows)
        for time in range(times):
            lost = (vectors * leaks[:, time]).sum(axis=2)
            vectors = reduce(
                np.add, (vectors[:, :, n, None] * blocks[:, time, :, n] for n in range(width))
            )
            total = vectors.sum(axis=2)
            vectors /= total[:, :, None]
            logs += np.log(total)
            slack += lost / total
            most = np.maximum(most, lost.max(axis=1))
        return Probabilities(logs, slack, most)
