"""The distribution of counts from their generating function, by an inverse Fourier transform.

The cost grows only as the range of the counts, and not with the rates, so counts in the thousands
are cheap. The transform folds any tail beyond that range back onto the low counts. On a circle
inside the unit circle, what is folded is damped (Abate and Whitt, Oper Res Lett 12:245, 1992), and
what the probabilities then lack of 1 bounds it. The price is more rounding in the high counts.
"""

import ctypes
import math
from collections.abc import Mapping, Sequence
from functools import cache, reduce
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
from mfabc_hpc.engines.master_equation.observation import Observation, Rounding
from mfabc_hpc.engines.master_equation.projection import lost_from
from mfabc_hpc.engines.master_equation.propagation import propagator_for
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
_ODD_FACTORS = 1, 3, 5, 9, 15, 25, 27, 45, 75, 81, 125, 135, 225  # of the transform's size
_FIRST_STEPS, _STEADY_STEPS = 6, 12  # in all, before any refinement
_AGES = np.array([0.25, 0.6, 1, 1.6, 2.5, 4, 7])  # in lifetimes, at which spans should end
_LIFETIMES = 30  # after this many, what a cell held is forgotten
_ENDLESS_LIFE = 1e6  # stands for that of a molecule which is never used up
_LARGEST_COEFFICIENT = 1e30  # so that no product in the kernel overflows
_NOISE = 2e-16  # the transform's rounding, before the damping is undone
_DIGITS_DAMPED = 5  # with one count. Several share it, since their rounding errors multiply
_Kernel = ctypes.CFUNCTYPE(ctypes.c_int64, *[ctypes.c_void_p] * 5, *[ctypes.c_int64] * 5)


class GeneratingFunction:
    """The distribution of the measured counts, where a small core feeds leaves."""

    floor = 1e-14  # below which a probability cannot be told from 0

    def __init__(
        self, branching: Branching, clock: Clock, is_steady: bool, start: Start,
        observation: Observation, largest: Mapping[str, float], times: np.ndarray,
        resolution: Resolution,
    ) -> None:  # fmt: skip
        self._branching, self._structure = branching, branching.structure
        self._clock, self._is_steady, self._start, self._times = clock, is_steady, start, times
        self._core = propagator_for(branching.core)
        self._efficiencies = [count.efficiency for count in observation.counts.values()]
        sizes = {name: _size(largest[name], resolution.get(name, 0)) for name in observation.counts}
        if math.prod(sizes.values()) > _MOST_POINTS:
            raise Unsuitable(f"counts that have more than {_MOST_POINTS:,} combinations")
        # The last axis needs only half of the circle, so it is the longest.
        self.sizes = {name: sizes[name] for name in sorted(sizes, key=sizes.__getitem__)}
        self._last = [*sizes].index([*self.sizes][-1])
        damping = 10 ** (-_DIGITS_DAMPED / math.sqrt(len(sizes)))
        self._points = _points(self.sizes, [*sizes], damping, lanes_for(self._structure))
        undamped = (damping ** (-np.arange(size) / size) for size in self.sizes.values())
        self._undamping = reduce(np.multiply.outer, undamped)
        self.rounding = Rounding(_NOISE * self._undamping, damping / (1 - damping))
        self._grid = self._points.shape[2:]
        # With constant rates, a molecule's fate depends on its age alone, and one pass serves all.
        self._is_homogeneous = clock.is_constant and not start.jumps
        pieces = len(times) if self._is_homogeneous and not is_steady else clock.pieces
        first = math.ceil((_STEADY_STEPS if is_steady else _FIRST_STEPS) / pieces)
        self._steps = refined_number(first, resolution.get(STEPS, 0))
        self._spans = 3 * self._steps * pieces * (1 if self._is_homogeneous else len(times))
        self.parts = (*self.sizes, STEPS)
        shape = " × ".join(f"{size:,}" for size in self.sizes.values())
        self.description = f"a generating function for {shape} counts"

    def footprint(self, tracked_cells: int) -> int:
        """About how many numbers one row needs."""
        return 4 * math.prod(self._grid) * len(self._times) + self._spans * self._structure.columns

    def cost(self, tracked_cells: int, typical: Timeline) -> float:
        """About how many seconds one row takes, which is the same at any rates."""
        each_span = 1.5 * len(self._structure.states) ** 3 + 2 * len(self._structure.leaves)
        return 1e-9 * math.prod(self._grid) * (self._spans * each_span + 30 * len(self._times))

    def solve(self, timeline: Timeline, wanted: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
        """The counts' distribution as (row, time, *counts), and the mass beyond as (row, time)."""
        if not self._is_homogeneous:
            values = np.hstack([self._pass(timeline, self._times[[n]], [0]) for n in wanted])
        elif self._is_steady:
            values = self._pass(timeline, np.array([timeline.begin]), [0]).repeat(len(wanted), 1)
        else:
            values = self._pass(timeline, self._times[: max(wanted) + 1], wanted)
        sizes = list(self.sizes.values())
        joint = np.fft.irfftn(values[..., : sizes[-1] // 2 + 1], sizes, range(2, values.ndim))
        joint *= self._undamping
        return joint, lost_from(joint.reshape(*joint.shape[:2], -1))

    def _pass(self, timeline: Timeline, times: np.ndarray, wanted: Sequence[int]) -> np.ndarray:
        """The generating function at the points, as (row, wanted time, *grid).

        The spans leave an error of second order, which Richardson's extrapolation removes.
        """
        structure, rows, count = self._structure, timeline.rows, math.prod(self._grid)
        results = np.zeros((rows, len(wanted), *self._grid), complex)
        pieces = self._pieces(timeline, times, wanted)
        efficiencies = timeline.table(self._efficiencies)
        is_valid = ((efficiencies >= 0) & (efficiencies <= 1)).all(axis=1)
        initial = self._core.initial(timeline, self._is_steady)[:, 0]
        present = np.tile([dict(self._start.counts)[n] for n in self._branching.species], (rows, 1))
        for steps, weight in ((self._steps, -1 / 3), (2 * self._steps, 4 / 3)):
            table = self._table(timeline, times[-1], steps, *pieces)
            heads = np.ascontiguousarray(np.hstack([efficiencies, weight * initial, present]))
            entries = table[:, :, FIRST_FACTOR:]
            is_valid &= ((entries >= 0) & (entries < _LARGEST_COEFFICIENT)).all(axis=(1, 2))
            table[~is_valid], heads[~is_valid] = NO_OUTPUT, 0
            scratch = np.empty((table.shape[1], len(structure.leaves), 4, lanes_for(structure)))
            arrays = self._points, heads, table, results, scratch
            sizes = rows, count, self._grid[-1], table.shape[1], len(wanted)
            _kernel(structure, self._last)(*(each.ctypes.data for each in arrays), *sizes)
        results[~is_valid] = np.nan
        return results

    def _pieces(
        self, timeline: Timeline, times: np.ndarray, wanted: Sequence[int]
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Divide the ages where anything happens.

        Returns:
            The ages at which the pieces end, as (row, piece); the last age before each at which a
            rate changed; and what happens at its end, as the first columns of the table.
        """
        end, species, rows = times[-1], self._branching.species, timeline.rows
        jumps = [jump for jump in self._start.jumps if jump.time <= end]
        lagging = (each.lag for each in self._branching.coefficients if each.lag != ZERO)
        lags = timeline.table(dict.fromkeys(lagging))
        stops = np.tile(times - timeline.begin, (rows, 1))
        changes = end - timeline.breaks(self._clock, self._times[-1])
        breaks = np.hstack([changes.clip(max=stops[0, -1]), lags])
        life = sum(np.where(rate > 0, 1 / rate, _ENDLESS_LIFE) for rate in self._losses(timeline))
        if self._clock.pieces > _FIRST_STEPS:  # then each has few steps, which suit no long piece
            breaks = np.hstack([breaks, np.broadcast_to(life * _AGES, (rows, len(_AGES)))])
        cleared = {name for jump in jumps for name, _ in jump.assignments}
        if self._is_steady and not cleared >= {*species}:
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
        restarts = np.where(order < first_stop, ages, 0)
        origins[:, 1:] = np.maximum.accumulate(restarts[:, :-1], axis=1)
        return ages, origins, endings[order]

    def _losses(self, timeline: Timeline) -> list[np.ndarray]:
        """The rate at which a molecule of each leaf is used up, before the start."""
        formulas = [each.formula or ZERO for each in self._branching.coefficients]
        leaves = (leaf for leaf in self._structure.leaves if not leaf.is_delayed)
        rates = ([formulas[t.rate] for t in leaf.terms if t.target == LOST] for leaf in leaves)
        return [timeline.table(own).sum(axis=1, keepdims=True) for own in rates]

    def _table(
        self, timeline: Timeline, end: float, steps: int, ages: np.ndarray, origins: np.ndarray,
        endings: np.ndarray,
    ) -> np.ndarray:  # fmt: skip
        """The kernel's table. Spans lengthen with age, as the molecules in them grow fewer."""
        rows, begins = timeline.rows, np.hstack([np.zeros_like(ages[:, :1]), ages[:, :-1]])
        life = 1 / np.max([np.full((rows, 1), 1 / _ENDLESS_LIFE), *self._losses(timeline)], axis=0)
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
def _kernel(structure: Structure, last: int) -> Any:
    description = f"generating function {structure} {last}"
    return _Kernel(machine.load(description, lambda: write_kernel(structure, last))("solve"))


def _size(largest: float, level: int) -> int:
    """A range of counts that is quick to transform, and that grows with every level."""
    size = 0
    for own in range(level + 1):
        least = max(size + 1, count_range(largest, own))
        size = min(odd << max(1, (math.ceil(least / odd) - 1).bit_length()) for odd in _ODD_FACTORS)
    return size


def _points(
    sizes: Mapping[str, int], names: Sequence[str], damping: float, lanes: int
) -> np.ndarray:
    """z − 1 for each count in `names`. The grid's last axis is half a circle, in whole lanes."""
    axes = [
        np.expm1(math.log(damping) / n - 2j * np.pi * np.fft.fftfreq(n)) for n in sizes.values()
    ]
    half = len(axes[-1]) // 2 + 1
    axes[-1] = np.append(axes[-1][:half], np.zeros(-half % lanes))
    by_name = dict(zip(sizes, np.meshgrid(*axes, indexing="ij"), strict=True))
    return np.array([(by_name[name].real, by_name[name].imag) for name in names])
