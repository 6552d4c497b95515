"""The draws of a group's repeats, pooled in bounded memory, with their summaries and densities."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from mfabc_hpc.common.streams import Purpose, generator
from mfabc_hpc.common.weights import kish_size, resample
from mfabc_hpc.data.problem import Problem
from mfabc_hpc.model.formula import Formula, Number, Symbol
from mfabc_hpc.results.divergence import Marginal, common_edges, integer_edges
from mfabc_hpc.results.draws import finite_only, kept_rows, with_derived
from mfabc_hpc.results.groups import Group, Selection, group_runs
from mfabc_hpc.results.prior_check import is_logarithmic
from mfabc_hpc.results.summary import (
    ParameterSummary,
    combine_moments,
    draw_limit,
    own_summaries,
    summarise_draws,
    with_stated_ess,
)
from mfabc_hpc.runtime.storage.loading import Run

FEWEST_BINS = 15


@dataclass(frozen=True)
class PooledDraws:
    """Marginals of shape (chain, draw), in which `places` index each of the group's runs.

    Derived values follow the parameters. The chains of MCMC runs are stacked, and weighted runs
    follow one another in a single chain.
    """

    group: Group
    marginals: dict[str, Marginal]
    weights: np.ndarray | None
    places: list[tuple[slice, slice]]

    def equally_weighted(self) -> dict[str, np.ndarray]:
        """The draws as (chain, draw), resampled where they have weights."""
        if self.weights is None:
            return {name: marginal.draws for name, marginal in self.marginals.items()}
        chosen = resample(self.weights[0], self.weights.size)
        return {name: marginal.draws[:, chosen] for name, marginal in self.marginals.items()}

    def sample(self, count: int) -> np.ndarray:
        """At most `count` equally weighted draws from all the repeats, as (draw, parameter)."""
        draws = self.equally_weighted()
        columns = [draws[name].ravel() for name in self.group.problem.names]
        size = len(columns[0])
        chosen = generator(0, Purpose.POOLING).choice(size, min(count, size), replace=False)
        return np.column_stack([column[chosen] for column in columns]).astype(float)


def pool_group(group: Group) -> PooledDraws:
    """Read the group's draws after burn-in, evenly thinned to `draw_limit` in all."""
    runs = group.runs
    limit = draw_limit(runs[0])
    weights = None
    if runs[0].problem.method.has_chains:
        axis = 0
        room = max(1, limit // sum(run.header.chains for run in runs))
        shortest = min(map(kept_rows, runs))
        step = math.ceil(shortest / room)
        parts = [_thinned(run, math.ceil(shortest / step), step) for run in runs]
    else:
        axis = 1
        share = max(1, limit // len(runs))
        parts = [run.posterior(share) for run in runs]
        weights = np.hstack([_scaled_to_its_worth(run.weights(share)) for run in runs])

    ends = np.cumsum([part[runs[0].names[0]].shape[axis] for part in parts]).tolist()
    spans = [slice(start, end) for start, end in zip([0, *ends], ends, strict=False)]
    places = [(span, slice(None)) if axis == 0 else (slice(None), span) for span in spans]
    problem = group.problem
    joined = {
        name: np.concatenate([part.pop(name) for part in parts], axis=axis)
        for name in problem.names
    }
    logarithmic = _logarithmic_names(problem)
    marginals = {
        name: Marginal(draws, weights, name in logarithmic and draws.min() > 0)
        for name, draws in finite_only(with_derived(problem, joined)).items()
    }
    return PooledDraws(group, marginals, weights, places)


def pool_run(run: Run) -> PooledDraws:
    """The draws of a single run, as those of a group of one."""
    (group,) = group_runs(Selection([run]))
    return pool_group(group)


def summarise_pooled(pooled: PooledDraws) -> dict[str, ParameterSummary]:
    """Each variable's summary, over all of a group's repeats."""
    summaries = {
        name: summarise_draws(marginal.draws, pooled.weights)
        for name, marginal in pooled.marginals.items()
    }
    if pooled.weights is not None:
        return with_stated_ess(summaries, [run.summary or {} for run in pooled.group.runs])
    repeats = [
        (run.header.chains * kept_rows(run), own_summaries(run)) for run in pooled.group.runs
    ]
    for name in pooled.group.problem.names:
        mean, sd = combine_moments((size, own[name].mean, own[name].sd) for size, own in repeats)
        summaries[name] = replace(summaries[name], mean=mean, sd=sd)
    return summaries


def _logarithmic_names(problem: Problem) -> set[str]:
    """The parameters with logarithmic priors, and the derived products of their powers."""
    names = {each.name for each in problem.parameters if is_logarithmic(each)}

    def is_product(formula: Formula) -> bool:
        if isinstance(formula, Symbol):
            return formula.name in names
        if isinstance(formula, Number):
            return True
        return formula.operation in ("*", "/", "^", "sqrt") and all(
            map(is_product, formula.arguments)
        )

    return names | {name for name, formula in problem.derived.items() if is_product(formula)}


def _thinned(run: Run, length: int, least_step: int) -> dict[str, np.ndarray]:
    """`length` draws of each chain, spread over all that follow burn-in."""
    rows = slice(run.header.burn_in_rows, None, max(least_step, kept_rows(run) // length))
    parts = {}
    for name in run.names:
        draws = run.read(f"chains/{name}", rows)
        parts[name] = draws.take(np.arange(length) * draws.shape[1] // length, axis=1)
    return parts


def _scaled_to_its_worth(weights: np.ndarray | None) -> np.ndarray:
    """Each run counts by its effective size, which gives the whole the least variance."""
    assert weights is not None
    return weights / weights.sum() * kish_size(weights)


@dataclass(frozen=True)
class Density:
    """Probability per unit, per decade on a log axis, or per integer."""

    edges: np.ndarray
    heights: np.ndarray


def densities(pooled: PooledDraws, summaries: Mapping[str, ParameterSummary]) -> dict[str, Density]:
    """A histogram of each marginal, for drawing."""
    found = {}
    for name, marginal in pooled.marginals.items():
        edges = drawing_edges(marginal, summaries[name], most=60)
        shares = np.histogram(marginal.draws, edges, weights=marginal.weights)[0]
        total = marginal.draws.size if marginal.weights is None else marginal.weights.sum()
        widths = np.diff(np.log10(edges) if marginal.logarithmic else edges)
        found[name] = Density(edges, shares / total / widths)
    return found


def drawing_edges(marginal: Marginal, summary: ParameterSummary, most: int) -> np.ndarray:
    """The edges of at most `most` bins. Few effective draws get fewer, or it would show noise."""
    bins = int(np.clip(2.5 * (summary.ess or 0) ** (1 / 3), FEWEST_BINS, most))
    if marginal.is_integer:
        return integer_edges(int(marginal.span[0]), int(marginal.span[1]), bins, 2 * bins)
    return common_edges(marginal, bins=bins)
