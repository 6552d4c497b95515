"""Wrong cells: doublets, debris and miscounts, which lie further out than the model's cells do.

How far out a cell lies is measured in its own sample's quantiles, so a batch that is high as a
whole has no wrong cells. The fence comes from simulated samples, so a rare state that the model
can produce stays inside it.
"""

import numpy as np

FEWEST_CELLS = 30  # with fewer, a sample's own quantiles are too noisy to judge a cell by
_TAIL = 0.1  # the share of the cells beyond each of the quantiles that give the unit
# No cell is called wrong until one lies this many times as far out as any simulated one.
_MARGIN = 1.25
# Then the fence is this quantile of the simulated extremes, as more are likely to be wrong.
_FENCE_LEVEL = 0.9


def distances(cells: np.ndarray, values: np.ndarray, step: float) -> np.ndarray:
    """How far values lie below and above their sample's median, as (sample, value, 2).

    Args:
        cells: A sorted sample in each row. The unit is the length of its tail on that side.
        values: (sample, value).
        step: What is added to the unit, so that it is not 0 where most cells are alike.
    """
    last = cells.shape[1] - 1
    low, median, high = (cells[:, [round(level * last)]] for level in (_TAIL, 0.5, 1 - _TAIL))
    below, above = (
        (median - values) / (median - low + step),
        (values - median) / (high - median + step),
    )
    return np.stack([below, above], axis=-1)


def extremes(cells: np.ndarray, step: float) -> np.ndarray:
    """The `distances` of the lowest and the highest cell of each sorted row, as (sample, 2)."""
    return distances(cells, cells[:, [0, -1]], step).max(axis=1)


def step_of(cells: np.ndarray) -> float:
    """The least by which two of a sorted sample's cells can be expected to differ."""
    gaps = np.diff(np.unique(cells))
    return float(np.median(gaps[:3])) if len(gaps) else 1.0


def tightened(fences: np.ndarray, measured: np.ndarray, simulated: np.ndarray) -> np.ndarray | None:
    """New fences, as (sample, 2), or None if the cells within the old ones look right.

    `measured` are the extremes of those cells, and `simulated` those of many ensembles.
    """
    if not (measured > _MARGIN * simulated.max(axis=0)).any():
        return None
    return np.minimum(fences, np.quantile(simulated, _FENCE_LEVEL, axis=0))
