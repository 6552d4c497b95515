"""The data as the table gave them: cells where it has them, and otherwise their moments."""

import math
from dataclasses import dataclass, field

import numpy as np


@dataclass(frozen=True)
class StatedMoments:
    """A summary of `n` samples of one observable. NaN marks what it leaves out."""

    mean: float
    variance: float
    n: int


@dataclass(frozen=True, eq=False)
class Cells:
    """Measured cells. Each array has an entry for each cell, or for each bin of a histogram."""

    values: dict[str, np.ndarray]  # by observable, with NaN where one is missing
    weights: np.ndarray  # how many cells an entry stands for, which is 1 except in a histogram
    rows: np.ndarray  # each one's row in its file, by which a message can name a cell
    identities: np.ndarray | None = None  # equal for one cell of a replicate at different times
    columns: dict[str, np.ndarray] = field(default_factory=dict)  # other numbers, by title

    def sample(self, *observables: str) -> tuple[list[np.ndarray], np.ndarray]:
        """The values of these observables in the cells that have them all, and their weights."""
        values = [self.values[name] for name in observables]
        is_complete = ~np.isnan(values).any(axis=0)
        return [each[is_complete] for each in values], self.weights[is_complete]

    def moments(self, observable: str) -> StatedMoments:
        """Its sample mean and variance. The sums are exact, so the cells' order does not matter."""
        (values,), weights = self.sample(observable)
        n = round(float(weights.sum()))
        if n == 0:
            return StatedMoments(math.nan, math.nan, 0)
        is_constant = values.min() == values.max()
        mean = float(values[0]) if is_constant else math.fsum((weights * values).tolist()) / n
        squares = math.fsum((weights * (values - mean) ** 2).tolist())
        return StatedMoments(mean, squares / (n - 1) if n > 1 else math.nan, n)


@dataclass(frozen=True, eq=False)
class Snapshot:
    """All that was measured in one replicate, at one time and under one condition.

    Each observable is in `cells` or in `moments`, by the form of the table, or in neither if it
    was not measured here. `replicate` is empty where the table names none.
    """

    condition: str
    replicate: str
    time: float
    cells: Cells | None = None
    moments: dict[str, StatedMoments] = field(default_factory=dict)
