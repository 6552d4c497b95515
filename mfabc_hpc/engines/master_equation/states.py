"""The states that a cell can reach within given limits, and the transitions between them."""

import math
from collections.abc import Callable, Iterator, Mapping
from functools import cache, lru_cache
from operator import add, ge, itemgetter

import numpy as np

from mfabc_hpc.engines.master_equation.channels import Channel
from mfabc_hpc.engines.master_equation.support import Unsuitable
from mfabc_hpc.engines.master_equation.timeline import Jump, Start, Values, evaluate
from mfabc_hpc.model.algebra import product, value_of
from mfabc_hpc.model.formula import Formula

MOST_STATES, _MOST_TRANSITIONS = 200_000, 3_000_000
LOST = -1  # in place of a state that lies beyond the limits
State = tuple[int, ...]


class StateSpace:
    """A finite set of states, whose counts are below `limits`.

    Only states that the reactions and jumps can reach are in it, so it respects every law of
    conservation. The species with the widest range changes fastest in their order, so a reaction
    takes long runs of neighbouring states to neighbouring states.

    Attributes:
        counts: Each species' count in each state.
        first: The initial state.
        truncated: The species whose limits keep states out.
        transitions: Rows of (weight, channel, source, target). A transition's rate is that entry of
            `weights` times its channel's entry of `factors`.
        ranks: Each state's place in an order in which no transition goes far.
    """

    def __init__(
        self, channels: tuple[Channel, ...], start: Start, limits: Mapping[str, int], most: int
    ) -> None:
        self._channels, self._species = channels, tuple(limits)
        self._limits = tuple(limits.values())
        self.truncated: set[str] = set()
        initial = tuple(dict(start.counts)[name] for name in limits)
        states = np.array(self._reachable(initial, start.jumps, most), np.int64)
        self._ranges = states.max(axis=0) + 1
        if math.prod(self._ranges.tolist()) >= 2**62:
            raise Unsuitable("so many species")
        by_range, self._strides, stride = np.argsort(self._ranges), np.ones_like(self._ranges), 1
        for place in by_range[::-1]:
            self._strides[place], stride = stride, stride * self._ranges[place]
        self._states = states[np.argsort(states @ self._strides)]
        self._keys, self.size = self._states @ self._strides, len(states)
        self.counts = dict(zip(limits, self._states.T.astype(float), strict=True))
        self.first = int(self._find(np.array([initial], np.int64))[0])
        self.ranks = np.argsort(np.lexsort((self._keys, *self._states.T[by_range])))
        self._largest_bursts = [0] * len(channels)
        self.transitions = np.vstack([np.empty((0, 4), np.int64), *self._all_transitions()])

    def weights(self, values: Values, rows: int) -> np.ndarray:
        """The channels' constants, as (row, weight).

        A burst has one for each size that fits, and then one for all the sizes from each on.
        """
        columns = [np.empty((rows, 0))]
        for channel, largest in zip(self._channels, self._largest_bursts, strict=True):
            constant = np.broadcast_to(evaluate(channel.constant, values), (rows, 1))
            if channel.burst is None:
                columns.append(constant)
            else:
                mean = evaluate(channel.burst, values)
                tails = constant * (1 - 1 / mean) ** np.arange(largest + 1)
                columns += [tails[:, :-1] / mean, tails]
        return np.hstack(columns)

    def factors(self, values: Values) -> np.ndarray:
        """The rest of the propensities, as (row, channel, state). One row may stand for all."""
        known = {**values, **self.counts}
        found = [evaluate(product(*channel.factors), known) for channel in self._channels]
        rows = max((len(each) for each in found if np.ndim(each) == 2), default=1)
        factors = np.empty((rows, len(found), self.size))
        for channel, each in enumerate(found):
            factors[:, channel] = each
        return factors

    def targets(self, jump: Jump) -> np.ndarray:
        """The state to which the jump takes each state."""
        return self._find(self._jumped(self._states, jump))

    def moves(self, channel: Channel) -> tuple[np.ndarray, np.ndarray]:
        """The states in which it may fire, and those to which it leads with a burst of 1."""
        is_possible = np.ones(self.size, bool)
        for factor in self._known_factors(channel):
            is_possible &= evaluate(factor, self.counts) != 0
        sources = np.flatnonzero(is_possible)
        return sources, self._find(self._states[sources] + self._change(channel))

    def _reachable(self, initial: State, jumps: tuple[Jump, ...], most: int) -> list[State]:
        moves = [(self._change(each), self._gate(each)) for each in self._channels]
        moves += [(self._gain(each), None) for each in self._channels if each.burst is not None]
        states, seen = [initial], {initial}

        def visit(state: State) -> None:
            if any(map(ge, state, self._limits)):
                beyond = zip(self._species, state, self._limits, strict=True)
                self.truncated.update(name for name, count, limit in beyond if count >= limit)
            elif min(state, default=0) >= 0:
                seen.add(state)
                states.append(state)

        done = 0
        for jump in (None, *jumps):
            if jump is not None:
                for state in map(tuple, self._jumped(np.array(states, np.int64), jump).tolist()):
                    if state not in seen:
                        visit(state)
            while done < len(states):
                state, done = states[done], done + 1
                for change, gate in moves:
                    target = tuple(map(add, state, change))
                    if target not in seen and (gate is None or gate(state)):
                        visit(target)
                if len(states) > most:
                    raise too_many_states(most)
        return states

    def _known_factors(self, channel: Channel) -> list[Formula]:
        return [factor for factor in channel.factors if factor.symbols <= {*self._species}]

    def _gate(self, channel: Channel) -> Callable[[State], bool] | None:
        """Whether the channel may fire in a state, as far as that is known without parameters."""
        factor = product(*self._known_factors(channel))
        if not (names := sorted(factor.symbols)):
            return None
        read = itemgetter(*map(self._species.index, names), 0)

        @cache
        def is_open(counts: State) -> bool:
            return value_of(factor, dict(zip(names, counts, strict=False))) != 0

        return lambda state: is_open(read(state))

    def _change(self, channel: Channel) -> State:
        return tuple(dict(channel.changes).get(name, 0) for name in self._species)

    def _gain(self, channel: Channel) -> State:
        return tuple(max(change, 0) for change in self._change(channel))

    def _jumped(self, states: np.ndarray, jump: Jump) -> np.ndarray:
        counts, after = dict(zip(self._species, states.T, strict=True)), states.copy()
        for name, new in jump.assignments:
            if name in counts:
                after[:, self._species.index(name)] = evaluate(new, counts)
        return after

    def _find(self, states: np.ndarray) -> np.ndarray:
        places = self._keys.searchsorted(states @ self._strides).clip(max=self.size - 1)
        return np.where((self._states[places] == states).all(axis=1), places, LOST)

    def _all_transitions(self) -> Iterator[np.ndarray]:
        weight = count = 0
        for number, channel in enumerate(self._channels):
            sources, targets = self.moves(channel)
            if channel.burst is None:
                yield _as_rows(weight, number, sources, targets)
                weight += 1
                continue
            gain = np.array(self._gain(channel))
            largest = self._largest_bursts[number] = int(self._ranges[gain.argmax()])
            if (count := count + largest * len(sources) // 2) > _MOST_TRANSITIONS:
                raise Unsuitable("bursts into so many states")
            for size in range(largest + 1):
                is_lost = targets == LOST
                yield _as_rows(weight + largest + size, number, sources[is_lost], targets[is_lost])
                sources, targets = sources[~is_lost], targets[~is_lost]
                yield _as_rows(weight + size, number, sources, targets)
                targets = self._find(self._states[targets] + gain)
            weight += 2 * largest + 1


def _as_rows(weight: int, channel: int, sources: np.ndarray, targets: np.ndarray) -> np.ndarray:
    return np.column_stack(np.broadcast_arrays(weight, channel, sources, targets))


def too_many_states(most: int) -> Unsuitable:
    return Unsuitable(f"a network that needs more than {most:,} states")


@lru_cache(maxsize=64)
def state_space(
    channels: tuple[Channel, ...], start: Start, limits: tuple[tuple[str, int], ...],
    most: int = MOST_STATES,
) -> StateSpace:  # fmt: skip
    """A `StateSpace`, which is made once. Raises `Unsuitable` beyond `most` states."""
    return StateSpace(channels, start, dict(limits), most)
