"""Repeated measurements in a table's cell."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike


def spread(values: ArrayLike) -> str:
    """The median and the range, to three digits."""
    figures = np.quantile(np.asarray(values, float), [0, 0.5, 1])
    low, median, high = (float(f"{figure:.3g}") for figure in figures)
    return f"{median:,.12g} ({low:,.12g} to {high:,.12g})"
