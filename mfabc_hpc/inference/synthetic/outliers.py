"""Wrong cells: doublets, debris and miscounts, which lie further out than the model's cells do.

How far out a cell lies is measured in its own sample's quantiles, so a batch that is high as a
whole has no wrong cells. The fence comes from simulated samples, so a rare state stays inside it
once the search has found rates that produce it.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

FEWEST_CELLS = 30  # with fewer, a sample's own quantiles are too noisy to judge a cell by
MOST_WRONG = 0.04  # a larger share of the cells is a misfit, and no accident
_TAIL, _NORMAL_TAIL = 0.1, 1.28  # the share beyond the quantiles that give the unit, and its z
# No cell is called wrong until one lies this many times as far out as any simulated one.
_MARGIN = 1.25
# Then the fence is this quantile of the simulated extremes, as more are likely to be wrong.
_FENCE_LEVEL = 0.9


class Ruler(NamedTuple):
    """How far out a cell lies: from its sample's median, in lengths of the tail on that side."""

    step: float  # is added to that length, so that it is not 0 where most cells are alike
    shortest: float  # a shorter tail counts as this, or every cell of a narrow sample lies far out

    @classmethod
    def for_sample(cls, cells: np.ndarray) -> "Ruler":
        """The one for these sorted cells. Counts have at least the tails of a Poisson law."""
        gaps = np.diff(np.unique(cells))
        step = float(np.median(gaps[:3])) if len(gaps) else 1.0
        are_counts = cells[0] >= 0 and not (cells % 1).any()
        return cls(step, _NORMAL_TAIL * math.sqrt(np.median(cells)) if are_counts else 0.0)

    def distances(self, cells: np.ndarray, values: np.ndarray) -> np.ndarray:
        """How far values lie below and above their row of sorted cells, on a last axis."""
        last = cells.shape[1] - 1
        low, median, high = (cells[:, [round(level * last)]] for level in (_TAIL, 0.5, 1 - _TAIL))
        below, above = np.maximum([median - low, high - median], self.shortest) + self.step
        return np.stack([(median - values) / below, (values - median) / above], axis=-1)

    def extremes(self, cells: np.ndarray) -> np.ndarray:
        """The distances of the lowest and the highest cell of each sorted row, as (row, 2)."""
        return self.distances(cells, cells[:, [0, -1]]).max(axis=1)


def tighter_fences(
    fences: np.ndarray, measured: np.ndarray, simulated: np.ndarray
) -> Iterator[np.ndarray]:
    """Fences to try, as (sample, 2), the strictest first. None if the cells look right already.

    `measured` are the extremes of the cells within the old ones, and `simulated` are those of many
    ensembles.
    """
    beyond_doubt = _MARGIN * simulated.max(axis=0)
    if (measured > beyond_doubt).any():
        yield np.minimum(fences, np.quantile(simulated, _FENCE_LEVEL, axis=0))
        yield np.minimum(fences, beyond_doubt)
