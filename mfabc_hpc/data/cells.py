"""The data as the table gave them: cells where it has them, and otherwise their moments."""

from dataclasses import dataclass, field

import numpy as np


@dataclass(frozen=True)
class StatedMoments:
    """A table's own summary of `n` samples of one observable. NaN marks what it leaves out."""

    mean: float
    variance: float
    n: int


@dataclass(frozen=True, eq=False)
class Cells:
    """Measured cells. Each array has an entry for each row of the table that they came from."""

    values: dict[str, np.ndarray]  # by observable, with NaN where one is missing
    weights: np.ndarray  # how many cells a row stands for, which is 1 except in a histogram
    rows: np.ndarray  # each row's number in its file, by which a message can name a cell
    identities: np.ndarray | None = None  # equal for the same cell at different times
    columns: dict[str, np.ndarray] = field(default_factory=dict)  # other numbers, by title


@dataclass(frozen=True, eq=False)
class Snapshot:
    """All that was measured in one replicate, at one time and under one condition.

    It has `cells` or `moments`, by the form of the table. `replicate` is empty where the table
    names none.
    """

    condition: str
    replicate: str
    time: float
    cells: Cells | None = None
    moments: dict[str, StatedMoments] = field(default_factory=dict)
