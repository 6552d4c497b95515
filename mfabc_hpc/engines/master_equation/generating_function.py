"""The distribution of counts from their generating function, by an inverse Fourier transform.

The cost grows only as the range of the counts, and not with the rates, so counts in the thousands
are cheap. The transform folds any tail beyond that range back onto the low counts. That lowers
their mean below the one that the function's slope gives, and the difference bounds the fold.
"""

import ctypes
import math
from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any

import numpy as np

from mfabc_hpc.engines.codegen import machine
from mfabc_hpc.engines.master_equation.branching import Branching, Structure
from mfabc_hpc.engines.master_equation.generating_code import (
    FIRST_FACTOR,
    HAS_LENGTH,
    NO_OUTPUT,
    OUTPUT,
    lanes_for,
    write_kernel,
)
from mfabc_hpc.engines.master_equation.observation import Observation
from mfabc_hpc.engines.master_equation.projection import propagator_for
from mfabc_hpc.engines.master_equation.states import LOST
from mfabc_hpc.engines.master_equation.support import (
    STEPS,
    Resolution,
    Unsuitable,
    count_range,
    refined_number,
)
from mfabc_hpc.engines.master_equation.timeline import Clock, Start, Timeline, evaluate
from mfabc_hpc.model.formula import ZERO

_MOST_POINTS = 10_000_000
_FIRST_STEPS, _STEADY_STEPS = 6, 12  # in all, before any refinement
_LIFETIMES = 30  # after this many, what a cell held is forgotten
_LONGEST_LIFE, _LARGEST_COEFFICIENT = 1e12, 1e30
_NUDGE = 1e-20  # an imaginary step this small gives a derivative with no rounding
_ROUNDING = 1e-13  # of the folded mass
_Kernel = ctypes.CFUNCTYPE(ctypes.c_int64, *[ctypes.c_void_p] * 4, *[ctypes.c_int64] * 4)


class GeneratingFunction:
    """The distribution of the measured counts, where a small core feeds leaves."""

    floor = noise = 1e-15  # the transform's rounding

    def __init__(
        self, branching: Branching, clock: Clock, is_steady: bool, start: Start,
        observation: Observation, largest: Mapping[str, float], times: np.ndarray,
        resolution: Resolution,
    ) -> None:  # fmt: skip
        self._branching, self._structure = branching, branching.structure
        self._clock, self._is_steady, self._start, self._times = clock, is_steady, start, times
        self._efficiencies = [count.efficiency for count in observation.counts.values()]
        ranges = {n: count_range(largest[n], resolution.get(n, 0)) for n in observation.counts}
        if math.prod(ranges.values()) > _MOST_POINTS:
            raise Unsuitable(f"counts that have more than {_MOST_POINTS:,} combinations")
        # The last axis needs only half of the circle, so it is the longest.
        self.sizes = {
            name: _quick_size(ranges[name]) for name in sorted(ranges, key=ranges.__getitem__)
        }
        self._points = _points(self.sizes, list(ranges), lanes_for(self._structure))
        # With constant rates, a molecule's fate depends on its age alone, and one pass serves all.
        self._is_homogeneous = clock.is_constant and not start.jumps
        pieces = len(times) if self._is_homogeneous and not is_steady else 1 + len(clock.breaks)
        first = math.ceil((_STEADY_STEPS if is_steady else _FIRST_STEPS) / pieces)
        self._steps = refined_number(first, resolution.get(STEPS, 0))
        self._spans = 3 * self._steps * pieces * (1 if self._is_homogeneous else len(times))
        self.parts = (*self.sizes, STEPS)
        shape = " × ".join(f"{size:,}" for size in self.sizes.values())
        self.description = f"a generating function for {shape} counts"
        self.footprint = (
            4 * self._points.shape[2] * len(times) + self._spans * self._structure.columns
        )

    def cost(self, tracked_cells: int) -> float:
        """About how many seconds one row takes."""
        each_span = 2.5 * len(self._structure.states) ** 3 + 3 * len(self._structure.leaves)
        return 1e-9 * self._points.shape[2] * (self._spans * each_span + 25 * len(self._times))

    def solve(self, timeline: Timeline, wanted: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
        """The counts' distribution as (row, time, *counts), and the mass folded as (row, time)."""
        if not self._is_homogeneous:
            values = np.hstack([self._pass(timeline, self._times[[n]], [0]) for n in wanted])
        elif self._is_steady:
            values = self._pass(timeline, np.array([timeline.begin]), [0]).repeat(len(wanted), 1)
        else:
            values = self._pass(timeline, self._times[: max(wanted) + 1], wanted)
        *others, last = sizes = list(self.sizes.values())
        shape = *others, last // 2 + 1
        on_circles = values[:, :, : math.prod(shape)].reshape(*values.shape[:2], *shape)
        joint = np.fft.irfftn(on_circles, sizes, range(2, on_circles.ndim))
        folded = np.zeros(values.shape[:2])
        for axis, size in enumerate(sizes):
            marginal = joint.sum(axis=tuple(2 + n for n in range(len(sizes)) if n != axis))
            mean = values[:, :, math.prod(shape) + axis].imag / _NUDGE
            folded += np.maximum(
                (mean - np.vecdot(marginal, np.arange(size))) / size - _ROUNDING, 0
            )
        return joint, folded

    def _pass(self, timeline: Timeline, times: np.ndarray, wanted: Sequence[int]) -> np.ndarray:
        """The generating function at the points, as (row, wanted time, point).

        The spans leave an error of second order, which Richardson's extrapolation removes.
        """
        structure, rows, count = self._structure, timeline.rows, self._points.shape[2]
        results = np.zeros((rows, len(wanted), count), complex)
        pieces, is_valid = self._pieces(timeline, times, wanted), np.ones(rows, bool)
        efficiencies, initial = timeline.table(self._efficiencies), self._initial(timeline)
        present = np.tile([dict(self._start.counts)[n] for n in self._branching.species], (rows, 1))
        for steps, weight in ((self._steps, -1 / 3), (2 * self._steps, 4 / 3)):
            table = self._table(timeline, times[-1], steps, *pieces)
            heads, own = (
                np.hstack([efficiencies, weight * initial, present]),
                table[:, :, FIRST_FACTOR:],
            )
            is_valid &= ((own >= 0) & (own < _LARGEST_COEFFICIENT)).all(axis=(1, 2))
            is_valid &= ((efficiencies >= 0) & (efficiencies <= 1)).all(axis=1)
            table[~is_valid], heads[~is_valid] = NO_OUTPUT, 0
            addresses = (each.ctypes.data for each in (self._points, heads, table, results))
            _kernel(structure)(*addresses, rows, count, table.shape[1], len(wanted))
        results[~is_valid] = np.nan
        return results

    def _initial(self, timeline: Timeline) -> np.ndarray:
        """The distribution of the core's state at the start."""
        core = self._branching.core
        vectors = np.zeros((timeline.rows, 1, core.size))
        vectors[:, :, core.first] = 1
        if self._is_steady and core.size > 1:
            propagator_for(core).advance(
                vectors, timeline.values, np.full(timeline.rows, np.inf), 1
            )
        return vectors[:, 0]

    def _pieces(
        self, timeline: Timeline, times: np.ndarray, wanted: Sequence[int]
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Divide the ages where anything happens.

        Returns:
            The ages at which the pieces end, as (row, piece). For each, the last age before it at
            which a rate changed. And what happens at its end, as the first columns of the table.
        """
        end, species, rows = times[-1], self._branching.species, timeline.rows
        jumps = [jump for jump in self._start.jumps if jump.time <= end]
        lags = timeline.table(
            {each.lag: 0 for each in self._branching.coefficients if each.lag != ZERO}
        )
        stops = np.tile(times - timeline.begin, (rows, 1))
        breaks = np.hstack(
            [(end - timeline.table(self._clock.breaks)).clip(max=stops[0, -1]), lags]
        )
        cleared = {name for jump in jumps for name, _ in jump.assignments}
        if self._is_steady and not cleared >= {*species}:
            life = sum(1 / np.maximum(rate, 1 / _LONGEST_LIFE) for rate in self._losses(timeline))
            breaks = np.hstack([breaks, stops])
            stops = stops + _LIFETIMES * life + lags.max(axis=1, keepdims=True, initial=0)
        breaks = np.where((breaks > 0) & (breaks < stops[:, -1:]), breaks, 0.0)
        breaks = breaks[:, breaks.any(axis=0)]
        ages = np.hstack([breaks, np.tile([end - jump.time for jump in jumps], (rows, 1)), stops])

        endings = np.ones((ages.shape[1], FIRST_FACTOR + len(species)))
        endings[:, OUTPUT], first_stop = NO_OUTPUT, ages.shape[1] - len(times)
        endings[np.add(first_stop, wanted), OUTPUT] = range(len(wanted))
        for piece, jump in enumerate(jumps, breaks.shape[1]):
            endings[piece, FIRST_FACTOR:] = [name not in dict(jump.assignments) for name in species]
        order = np.argsort(ages, axis=1, kind="stable")
        ages, origins = np.take_along_axis(ages, order, 1), np.zeros(order.shape)
        origins[:, 1:] = np.maximum.accumulate(np.where(order < first_stop, ages, 0), axis=1)[
            :, :-1
        ]
        return ages, origins, endings[order]

    def _losses(self, timeline: Timeline) -> list[np.ndarray]:
        """The rate at which a molecule of each leaf is used up, before the start."""
        formulas = [each.formula or ZERO for each in self._branching.coefficients]
        return [
            timeline.table(formulas[t.rate] for t in leaf.terms if t.target == LOST).sum(
                1, keepdims=True
            )
            for leaf in self._structure.leaves
            if not leaf.is_delayed
        ]

    def _table(
        self, timeline: Timeline, end: float, steps: int, ages: np.ndarray, origins: np.ndarray,
        endings: np.ndarray,
    ) -> np.ndarray:  # fmt: skip
        """The kernel's table. Spans lengthen with age, as the molecules in them grow fewer."""
        rows, begins = timeline.rows, np.hstack([np.zeros_like(ages[:, :1]), ages[:, :-1]])
        life = 1 / np.max([np.full((rows, 1), 1 / _LONGEST_LIFE), *self._losses(timeline)], axis=0)
        if self._clock.is_gradual:
            life = np.where(begins < end - timeline.begin, _LONGEST_LIFE, life)
        scale = (life + begins - origins)[:, :, None]
        widths = np.log1p((ages - begins)[:, :, None] / scale) * (np.arange(steps + 1) / steps)
        edges = begins[:, :, None] + scale * np.expm1(widths)
        spans = np.diff(edges).reshape(rows, -1)
        middles = edges[:, :, :-1].reshape(rows, -1) + spans / 2

        first = endings.shape[2]
        table = np.ones((rows, spans.shape[1], first + self._structure.columns))
        table[:, :, OUTPUT], table[:, steps - 1 :: steps, :first] = NO_OUTPUT, endings
        table[:, :, HAS_LENGTH] = spans
        values = timeline.values if self._clock.is_constant else timeline.at(end - middles)
        for column, each in enumerate(self._branching.coefficients, first):
            found = 1.0 if each.formula is None else evaluate(each.formula, values)
            if each.lag != ZERO:
                found = found * (middles > evaluate(each.lag, values))
            table[:, :, column] = np.where(spans > 0, found * spans, 0) if each.is_rate else found
        return table


@cache
def _kernel(structure: Structure) -> Any:
    address_of = machine.load(f"generating function {structure}", lambda: write_kernel(structure))
    return _Kernel(address_of("solve"))


def _quick_size(least: int) -> int:
    """The next even size that has no prime factor above 5."""
    odd_parts = (3**threes * 5**fives for threes in range(5) for fives in range(3))
    return min(odd << max(1, (math.ceil(least / odd) - 1).bit_length()) for odd in odd_parts)


def _points(sizes: Mapping[str, int], names: Sequence[str], lanes: int) -> np.ndarray:
    """z − 1 for each count in `names`: on the circles, and then a nudge along each in turn."""
    angles = [-2 * np.pi * np.fft.fftfreq(size) for size in sizes.values()]
    angles[-1] = angles[-1][: len(angles[-1]) // 2 + 1]
    circles = np.expm1(1j * np.reshape(np.meshgrid(*angles, indexing="ij"), (len(sizes), -1)))
    spare = np.zeros((len(sizes), -(circles.shape[1] + len(sizes)) % lanes))
    points = np.hstack([circles, 1j * _NUDGE * np.eye(len(sizes)), spare])
    points = points[[list(sizes).index(name) for name in names]]
    return np.ascontiguousarray(np.stack([points.real, points.imag], axis=1))
