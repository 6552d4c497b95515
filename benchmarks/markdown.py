"""Markdown tables, printed row by row as the measurements come."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike


def print_heading(title: str, *columns: str) -> None:
    """Begin a table."""
    print(f"\n{title}\n")
    print_row(columns)
    print("|---" + "|--:" * (len(columns) - 1) + "|")


def print_row(cells: Iterable[object]) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def spread(values: ArrayLike) -> str:
    """The median and the range of repeated measurements, to three digits."""
    figures = np.quantile(np.asarray(values, float), [0, 0.5, 1])
    low, median, high = (float(f"{figure:.3g}") for figure in figures)
    return f"{median:,.12g} ({low:,.12g} to {high:,.12g})"
