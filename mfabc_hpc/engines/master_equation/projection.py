"""Finite state projection (Munsky and Khammash, J Chem Phys 124:044104, 2006), for any network."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from mfabc_hpc.engines.master_equation.channels import Channel
from mfabc_hpc.engines.master_equation.observation import Observation, Rounding
from mfabc_hpc.engines.master_equation.propagation import TINY, Rates, propagator_for
from mfabc_hpc.engines.master_equation.states import (
    LOST,
    MOST_STATES,
    state_space,
    too_many_states,
)
from mfabc_hpc.engines.master_equation.support import (
    STEPS,
    Resolution,
    Unsuitable,
    count_range,
    refined_number,
)
from mfabc_hpc.engines.master_equation.timeline import Clock, Start, Timeline, evaluate
from mfabc_hpc.model.formula import Number

_UNSEEN_COUNT = 8  # what a count that is not measured is first taken to reach
_ROUNDING = 1e-12  # of a total probability
# For the estimate of the cost: the seconds that an operation takes, the fewest lifetimes of the
# most numerous molecule that an experiment lasts, and the jumps or solves that any span needs.
_SECONDS, _LIFETIMES, _SPARE_JUMPS, _SOLVES = 1.5e-10, 5, 60, 64


class Projection:
    """The distribution of the measured counts, from that of every state within some limits."""

    floor = TINY  # below which a probability cannot be told from 0
    rounding = Rounding(None, 0.0)

    def __init__(
        self, channels: tuple[Channel, ...], clock: Clock, is_steady: bool, start: Start,
        observation: Observation, largest: Mapping[str, float], times: np.ndarray,
        resolution: Resolution,
    ) -> None:  # fmt: skip
        self._clock, self._is_steady, self._jumps = clock, is_steady, start.jumps
        self._times = times
        self._steps = refined_number(1, resolution.get(STEPS, 0))
        limits = _limits(start, observation, largest, resolution)
        if max(limits.values(), default=0) > MOST_STATES:
            raise too_many_states(MOST_STATES)
        space = self._space = state_space(channels, start, tuple(limits.items()))
        self._propagator, self.size = propagator_for(space), space.size
        if is_steady and not self._propagator.can_settle:
            raise Unsuitable(f"a steady state of {space.size:,} states")
        self.counts = {
            name: np.sum([space.counts[each] for each in count.species], axis=0)
            for name, count in observation.counts.items()
        }
        self.sizes = {name: int(each.max()) + 1 for name, each in self.counts.items()}
        if math.prod(self.sizes.values()) > 10 * MOST_STATES:
            raise Unsuitable("so many observables")
        whole = tuple(each.astype(int) for each in self.counts.values())
        self._places = np.ravel_multi_index(whole, tuple(self.sizes.values()))
        self._is_still = is_steady and clock.is_constant and not start.jumps
        self._constant_rates: tuple[Timeline, Rates] | None = None
        self.parts = (*sorted(space.truncated), STEPS)
        self.description = f"finite state projection on {space.size:,} states"

    def footprint(self, tracked_cells: int) -> int:
        """About how many numbers one row needs."""
        size = self._space.size
        if tracked_cells:
            return size * max(size, 3 * tracked_cells) // 2
        return 4 * size + math.prod(self.sizes.values()) * len(self._times)

    def cost(self, tracked_cells: int, typical: Timeline) -> float:
        """About how many seconds one row takes, from the ranges and the `typical` rates."""
        propagator, size = self._propagator, self.size
        settling = propagator.implicit_work(1) if self._is_steady else 0.0
        if self._is_still and not tracked_cells:
            return _SECONDS * settling
        spans = len(self._times) + self._clock.pieces - 1
        if self._clock.gradual:
            spans *= 3 * self._steps
        widest = max(float(each.max()) for each in self._space.counts.values())
        fastest = propagator.fastest(propagator.rates(typical.values, 1))
        jumps = max(_LIFETIMES * widest, fastest * float(self._times[-1] - typical.begin))
        explicit = propagator.operations * (jumps + _SPARE_JUMPS * spans)
        moving = min(explicit, spans * propagator.implicit_work(_SOLVES * self._steps))
        if tracked_cells:
            moving *= min(tracked_cells, size / len(self._times) * (1 + tracked_cells / 100))
        return _SECONDS * (settling + moving)

    def solve(self, timeline: Timeline, wanted: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
        """The counts' distribution as (row, time, *counts), and the mass lost as (row, time)."""
        vectors, now, rows = self.initial(timeline), -math.inf, timeline.rows
        cells = math.prod(self.sizes.values())
        joint = np.empty((rows, len(wanted), cells))
        places = (self._places + cells * np.arange(rows)[:, None]).ravel()
        for number, time in enumerate(self._times[: max(wanted) + 1]):
            if not self._is_still:
                vectors, now = self.advance(vectors, timeline, now, time), time
            if number in wanted:
                found = np.bincount(places, vectors.ravel(), rows * cells)
                joint[:, wanted.index(number)] = found.reshape(rows, cells)
        lost = lost_from(joint)
        return joint.reshape(rows, len(wanted), *self.sizes.values()), lost

    @property
    def is_homogeneous(self) -> bool:
        """Whether what happens between two times depends only on the gap between them."""
        return self._clock.is_constant and not self._jumps

    def initial(self, timeline: Timeline) -> np.ndarray:
        """The distribution at the start, before any jump, as (row, 1, state)."""
        return self._propagator.initial(timeline, self._is_steady)

    def transition_matrix(
        self, sources: np.ndarray, timeline: Timeline, now: float, end: float
    ) -> np.ndarray:
        """The distribution at `end` from each of these states, as (row, source, state)."""
        vectors = np.zeros((timeline.rows, len(sources), self.size))
        vectors[:, np.arange(len(sources)), sources] = 1
        return self.advance(vectors, timeline, now, end)

    def advance(
        self, vectors: np.ndarray, timeline: Timeline, now: float, end: float
    ) -> np.ndarray:
        """Use up (row, vector, state) to give those at `end`, through the jumps after `now`."""
        for jump in [each for each in self._jumps if now < each.time <= end]:
            vectors, now = self._flow(vectors, timeline, now, jump.time), jump.time
            targets, before = self._space.targets(jump), vectors
            vectors, stays = np.zeros_like(before), targets != LOST
            np.add.at(vectors.T, targets[stays], before.T[stays])
        return self._flow(vectors, timeline, now, end)

    def _flow(self, vectors: np.ndarray, timeline: Timeline, now: float, end: float) -> np.ndarray:
        now, rows = max(now, timeline.begin), timeline.rows
        propagator = self._propagator
        if self._clock.is_constant:
            if self._constant_rates is None or self._constant_rates[0] is not timeline:
                self._constant_rates = timeline, propagator.rates(timeline.values, rows)
            propagator.advance(vectors, self._constant_rates[1], end - now, self._steps)
            return vectors
        breaks = np.sort(timeline.breaks(self._clock, self._times[-1]), axis=1).clip(now, end)
        edges = np.hstack([np.full((rows, 1), now), breaks, np.full((rows, 1), end)])
        for piece in np.flatnonzero((np.diff(edges) > 0).any(axis=0)):
            begin, span = edges[:, [piece]], edges[:, [piece + 1]] - edges[:, [piece]]
            if not self._clock.gradual:
                rates = propagator.rates(timeline.at(begin + span / 2), rows)
                propagator.advance(vectors, rates, span, self._steps)
                continue
            # The midpoint rule, whose error of second order Richardson's extrapolation removes.
            coarse, steps = vectors.copy(), self._steps
            for own, count in ((coarse, steps), (vectors, 2 * steps)):
                for step in range(count):
                    rates = propagator.rates(timeline.at(begin + span * (step + 0.5) / count), rows)
                    propagator.advance(own, rates, span / count, 1)
            vectors += (vectors - coarse) / 3
        return vectors


def lost_from(vectors: np.ndarray) -> np.ndarray:
    """What the distributions along the last axis lack."""
    return np.maximum(1 - _ROUNDING - vectors.sum(axis=-1), 0)


def _limits(
    start: Start, observation: Observation, largest: Mapping[str, float], resolution: Resolution
) -> dict[str, int]:
    """A measured species is sized by the data, and another by the largest count that is stated."""
    stated = dict(start.counts)
    for jump in start.jumps:
        for name, new in jump.assignments:
            if isinstance(new, Number) or new.symbols == {name}:
                stated[name] = max(stated[name], evaluate(new, stated))
    limits = {}
    for name, own in stated.items():
        seen = [largest[key] for key, count in observation.counts.items() if name in count.species]
        known = max(own, *seen) if seen else max(_UNSEEN_COUNT, *stated.values())
        limits[name] = count_range(known, resolution.get(name, 0))
    return limits
