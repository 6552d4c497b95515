"""Histograms of marginal posteriors, for drawing."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from mfabc_hpc.results.divergence import Marginal, common_edges, integer_edges
from mfabc_hpc.results.pooling import PooledDraws
from mfabc_hpc.results.summary import ParameterSummary

FEWEST_BINS = 15


@dataclass(frozen=True)
class Density:
    """Probability per unit, per decade on a log axis, or per integer."""

    edges: np.ndarray
    heights: np.ndarray


def densities(pooled: PooledDraws, summaries: Mapping[str, ParameterSummary]) -> dict[str, Density]:
    found = {}
    for name, marginal in pooled.marginals.items():
        edges = drawing_edges(marginal, summaries[name], most=60)
        shares = np.histogram(marginal.draws, edges, weights=marginal.weights)[0]
        total = marginal.draws.size if marginal.weights is None else marginal.weights.sum()
        widths = np.diff(np.log10(edges) if marginal.logarithmic else edges)
        found[name] = Density(edges, shares / total / widths)
    return found


def drawing_edges(marginal: Marginal, summary: ParameterSummary, most: int) -> np.ndarray:
    """Fewer bins where there are few effective draws, or the curve would be mostly noise."""
    bins = int(np.clip(2.5 * (summary.ess or 0) ** (1 / 3), FEWEST_BINS, most))
    if marginal.is_integer:
        return integer_edges(int(marginal.span[0]), int(marginal.span[1]), bins, 2 * bins)
    return common_edges(marginal, bins=bins)
