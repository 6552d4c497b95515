"""Weighted draws."""

import numpy as np


def kish_size(weights: np.ndarray) -> float:
    """The number of equally weighted draws that would be as precise: (Σw)² / Σw²."""
    shares = weights / weights.sum()
    return float(1 / np.square(shares).sum())


def resample(weights: np.ndarray, count: int, offset: float = 0.5) -> np.ndarray:
    """Indices in which each draw appears count × its share of the weight times, to within one."""
    cumulative = np.cumsum(weights)
    return np.searchsorted(cumulative, (np.arange(count) + offset) * cumulative[-1] / count)
