"""The cells, among those that differ, for which a burn-in must be long enough."""

import math
from collections.abc import Mapping
from itertools import product
from statistics import NormalDist

import numpy as np

from mfabc_hpc.problem.distributions import Distribution, Family
from mfabc_hpc.problem.formula import Formula, Symbol, call, substitute
from mfabc_hpc.problem.network import Network
from mfabc_hpc.problem.steady_state import formulas_of

_MOST_IN_CORNERS = 4


def unusual_scores(network: Network, cells: int) -> np.ndarray:
    """Normal scores, as (cell, value): a typical cell, and some as rare as one in `cells`."""
    needed = set().union(*(formula.symbols for formula in formulas_of(network)))
    for name, distribution in reversed(network.cell_values.items()):
        needed |= distribution.symbols if name in needed else set()
    axes = np.eye(len(network.cell_values))[[name in needed for name in network.cell_values]]
    directions = [np.zeros(len(network.cell_values)), *axes, *-axes]
    if 1 < len(axes) <= _MOST_IN_CORNERS:
        corners = np.array(list(product((-1, 1), repeat=len(axes))))
        directions += list(corners @ axes / math.sqrt(len(axes)))
    return np.array(directions) * -NormalDist().inv_cdf(1 / max(cells, 10))


def values_at_scores(cell_values: Mapping[str, Distribution]) -> dict[str, Formula]:
    """Each value as a formula of parameters and scores, keyed by the name of its normal score."""
    values: dict[str, Formula] = {}
    scores = {}
    for name, distribution in cell_values.items():
        scores[name] = score = Symbol(f"{name} (score)")
        values[name] = substitute(_quantile(distribution, score), values)
    return {score.name: values[name] for name, score in scores.items()}


def _quantile(distribution: Distribution, score: Formula) -> Formula:
    """Roughly: a burn-in has a margin, and needs only to know how far the tails reach."""
    first, last = distribution.arguments[0], distribution.arguments[-1]
    normal = call("+", distribution.mean, call("*", score, call("sqrt", distribution.variance)))
    match distribution.family:
        case Family.NORMAL:
            return normal
        case Family.UNIFORM:
            share = call("/", 1, call("+", 1, call("exp", call("*", -2, score))))
            return call("+", first, call("*", share, call("-", last, first)))
        case Family.LOG_NORMAL:
            variance = call("log", call("+", 1, call("^", last, 2)))
            exponent = call("-", call("*", score, call("sqrt", variance)), call("/", variance, 2))
            return call("*", first, call("exp", exponent))
        case Family.GAMMA:
            return call("*", first, _gamma_quantile(last, score))
    skewed = call("+", normal, call("/", call("*", score, call("abs", score)), 6))
    count = call("max", call("round", skewed), 0)
    return call("min", count, first) if distribution.family is Family.BINOMIAL else count


def _gamma_quantile(cv: Formula, score: Formula) -> Formula:
    """Wilson and Hilferty's cube. Where that fails, a share p lies above p^(cv²)/e of the mean."""
    third = call("/", cv, 3)
    cube = call("^", call("+", 1, call("*", third, call("-", score, third))), 3)
    log_share = call("-", -2.5, call("/", call("^", score, 2), 2))
    return call("max", cube, call("exp", call("-", call("*", call("^", cv, 2), log_share), 1)))
