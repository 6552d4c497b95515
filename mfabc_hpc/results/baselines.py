"""The paper's Table 1: what each group cost, and how far its posterior is from the baselines."""

import statistics
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass

import numpy as np

from mfabc_hpc.results.divergence import Marginal, common_edges, histogram_divergence
from mfabc_hpc.results.groups import Group, leading_group
from mfabc_hpc.results.pooling import PooledDraws
from mfabc_hpc.runtime.storage.loading import Run


@dataclass(frozen=True)
class Cost:
    """What a group's finished runs cost on average. None is unknown, or does not apply."""

    start_up_simulations: float | None = None
    screened_share: float | None = None
    simulations_saved: float | None = None
    simulations_saved_share: float | None = None
    cpu_seconds: float | None = None


@dataclass(frozen=True)
class Divergence:
    """The mean and sd over repeats of a run's KL to a baseline, and the mean noise floor."""

    kl: float
    sd: float | None
    noise_floor: float | None


@dataclass(frozen=True)
class Comparison:
    """A row of the table. `divergences` is keyed by baseline, then by parameter."""

    group: Group
    cost: Cost
    divergences: dict[str, dict[str, Divergence]]


def choose_baselines(groups: Sequence[Group]) -> dict[str, Group]:
    """The likelihood, and bare ABC at its lowest ε, for which the leading group may stand in."""
    likelihoods = [group for group in groups if group.recipe.epsilon is None]
    bare = [group for group in groups if group not in likelihoods and not group.recipe.mean_first]
    baselines = {"likelihood": likelihoods[0]} if likelihoods else {}
    if bare:
        baselines["bare_abc"] = bare[0]
    elif len(likelihoods) < len(groups):
        baselines["lowest_epsilon"] = leading_group(groups)
    return baselines


def compare(pooled: PooledDraws, baselines: Mapping[str, PooledDraws]) -> Comparison:
    """The group's row of the table."""
    divergences = {
        key: {name: _divergence(pooled, baseline, name) for name in pooled.group.problem.names}
        for key, baseline in baselines.items()
    }
    costs = [asdict(_cost(run)) for run in pooled.group.runs]
    cost = Cost(**{key: _mean([cost[key] for cost in costs]) for key in costs[0]})
    return Comparison(pooled.group, cost, divergences)


def _divergence(pooled: PooledDraws, baseline: PooledDraws, name: str) -> Divergence:
    edges = common_edges(pooled.marginals[name], baseline.marginals[name])
    reference = baseline.marginals[name].histogram(edges)
    values, floors = [], []
    for place in pooled.places:
        first, second = _half_histograms(pooled.marginals[name].part(place), edges)
        values.append(histogram_divergence(first + second, reference))
        if first.any() and second.any():
            floors.append(histogram_divergence(first, second))
    if pooled is baseline:
        return Divergence(0.0, None, _mean(floors))
    sd = statistics.stdev(values) if len(values) > 1 else None
    return Divergence(statistics.fmean(values), sd, _mean(floors))


def _half_histograms(run: Marginal, edges: np.ndarray) -> list[np.ndarray]:
    """Histograms of the two halves of a run's chains, or of a lone chain."""
    chains, draws = run.draws.shape
    if chains > 1:
        halves = [np.s_[: chains // 2, :], np.s_[chains // 2 :, :]]
    else:
        halves = [np.s_[:, : draws // 2], np.s_[:, draws // 2 :]]
    return [run.part(half).histogram(edges) for half in halves]


def _cost(run: Run) -> Cost:
    if not run.finished or run.summary is None:
        return Cost()
    cpu_seconds = run.summary["cost"]["cpu_seconds"]
    start_up = run.summary["start_up_simulations"] if run.problem.method.has_epsilon else None
    if run.header.screen_leak is None:
        return Cost(start_up, cpu_seconds=cpu_seconds)
    proposals, sampling = run.summary["proposals"], run.summary["proposals_after_burn_in"]
    return Cost(
        start_up,
        sampling["screened_out"] / max(1, sampling["total"]),
        proposals["screened_out"],
        proposals["screened_out"] / max(1, proposals["total"] - proposals["prior_rejected"]),
        cpu_seconds,
    )


def _mean(values: Sequence[float | None]) -> float | None:
    known = [value for value in values if value is not None]
    return statistics.fmean(known) if known else None
