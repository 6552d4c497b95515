"""Draw each cell's extrinsic noise at the start, and its observation noise at each time.

The kernel's `observe` works out a distribution's arguments in every cell, and whether they are
valid. A cell whose arguments are not gets NaN, and fails its ensemble.
"""

import math
from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np

from mfabc_hpc.common.streams import CellStream
from mfabc_hpc.engines.codegen.counts import CountDraw, CountFunctions, load_count_functions
from mfabc_hpc.engines.codegen.native import Bound, call_address, compiled
from mfabc_hpc.engines.gillespie.advance import FAILED
from mfabc_hpc.engines.gillespie.layout import PADDING, PoolLayout
from mfabc_hpc.engines.gillespie.pool import Pool, observe
from mfabc_hpc.engines.gillespie.shares import own_cells
from mfabc_hpc.engines.keys import subkey, uniform
from mfabc_hpc.engines.schedule import Schedule
from mfabc_hpc.model.distributions import Family
from mfabc_hpc.model.model import Model

_LEAST_CV = 1e-20  # a smaller one is lost in rounding
_DRAW = np.dtype([("family", "i8"), ("row", "i8"), ("first_case", "i8")])
_NOTHING = (0, 0)  # in place of a bound function, so that other models compile no sampler


class Ensembles(NamedTuple):
    """The ensembles that are still alive, and their keys for this stage: `size[0]` of each."""

    size: np.ndarray
    alive: np.ndarray
    keys: np.ndarray


class CellDraws(NamedTuple):
    """Bound functions of a stage's number. An address is 0 where there is nothing to draw."""

    extrinsic_noise: Any
    observation_noise: Any


def make_draws(model: Model, schedule: Schedule, pool: Pool, ensembles: Ensembles) -> CellDraws:
    """The functions that fill in the drawn rows of the pool's saved cells."""
    layout = PoolLayout(model)

    def bound(names: Collection[str], stream: CellStream) -> Bound | tuple[int, int]:
        rows = [(model.drawn[n].family, layout.saved[n], layout.first_case[n]) for n in names]
        if not rows:
            return _NOTHING
        cases = np.zeros((3, pool.slots_each + PADDING))
        has_counts = any(model.drawn[name].is_whole for name in names)
        counts = load_count_functions() if has_counts else CountFunctions()
        draws = np.array(rows, _DRAW)
        return Bound(_draw, pool, schedule, ensembles, draws, int(stream), counts, cases)

    return CellDraws(
        bound(model.network.extrinsic_noise, CellStream.EXTRINSIC_NOISE),
        bound(model.observation_noise, CellStream.OBSERVATION_NOISE),
    )


@compiled
def _draw(
    pool: Pool, schedule: Schedule, ensembles: Ensembles, draws: np.ndarray, stream: int,
    counts: CountFunctions, cases: np.ndarray, number: int,
) -> int:  # fmt: skip
    stage = schedule.stages[number]
    first, last, is_valid = cases[0], cases[1], cases[2]
    for position, ensemble in enumerate(ensembles.alive[: ensembles.size[0]]):
        cells = own_cells(pool.shares, ensemble, stage.cells)
        first_slot, first_cell = ensemble * pool.slots_each, pool.shares.first[ensemble]
        for index, draw in enumerate(draws):
            if draw.family == Family.MEASURED:  # these come first, as in the schedule
                for cell in range(cells):
                    donor = stage.first_donor + (first_cell + cell) % stage.donors
                    pool.saved[draw.row, first_slot + cell] = schedule.measured[index, donor]
                continue
            for case in range(len(cases)):
                observe(pool, ensemble, draw.first_case + case, cells, cases[case])
            key = subkey(subkey(ensembles.keys[position], stream), index)
            drawn = pool.saved[draw.row, first_slot:]
            is_count = draw.family == Family.POISSON or draw.family == Family.BINOMIAL
            if is_count and cells:
                is_binomial = draw.family == Family.BINOMIAL
                for cell in range(cells):
                    drawn[cell] = np.rint(first[cell]) if is_binomial else 0.0
                function = counts.thin if is_binomial else counts.add_poisson
                call_address(function, CountDraw(drawn, last, cells, key, first_cell))
            for cell in range(cells):
                if not is_valid[cell]:
                    drawn[cell], pool.failed[ensemble] = math.nan, 1
                    pool.saved[0].view(np.int64)[first_slot + cell] = FAILED
                elif not is_count:
                    own_key = subkey(key, first_cell + cell)
                    drawn[cell] = variate(draw.family, first[cell], last[cell], own_key)
    return 0


@compiled
def variate(family: int, first: float, last: float, key: int) -> float:
    """An exact draw from a continuous distribution, whose arguments are `first` and `last`."""
    if family == Family.GAMMA:
        return first * _unit_gamma(last, key)
    if family == Family.LOG_NORMAL:
        variance = math.log1p(last * last)
        return first * math.exp(math.sqrt(variance) * _normal(key, 0)[0] - variance / 2)
    if family == Family.NORMAL:
        return first + last * _normal(key, 0)[0]
    return first + (last - first) * uniform(key, 0)


@compiled
def _normal(key: int, index: int) -> tuple[float, int]:
    """A normal number by the polar method, from `index` of the stream on, and the next index."""
    while True:
        a, b = 2 * uniform(key, index) - 1, 2 * uniform(key, index + 1) - 1
        index, square = index + 2, a * a + b * b
        if square < 1:
            return a * math.sqrt(-2 * math.log(square) / square), index


@compiled
def _unit_gamma(cv: float, key: int) -> float:
    """A gamma number of mean 1, after Marsaglia and Tsang (ACM TOMS 26:363, 2000).

    The test of acceptance is rearranged so that no large terms cancel.
    """
    if cv < _LEAST_CV:
        return 1.0
    scale = cv * cv
    # A shape below 1 is raised by 1, and a power of a uniform number brings it back.
    centre = 1 / scale + (2 / 3 if cv > 1 else -1 / 3)
    factor = scale * centre * (uniform(key, 0) ** scale if cv > 1 else 1.0)
    step, index = 1 / math.sqrt(9 * centre), 1
    while True:
        z, index = _normal(key, index)
        t, u, index = step * z, uniform(key, index), index + 1
        if t > -1 and (u < 1 - 0.0331 * z**4 or math.log(u) < 3 * centre * _log_past_cubic(t)):
            return factor * (1 + t) ** 3


@compiled
def _log_past_cubic(t: float) -> float:
    """log(1 + t), less the first three terms of its series."""
    if abs(t) < 1e-3:
        return -(t**4) * (1 / 4 - t * (1 / 5 - t * (1 / 6 - t / 7)))
    return math.log1p(t) - t * (1 - t * (1 / 2 - t / 3))
