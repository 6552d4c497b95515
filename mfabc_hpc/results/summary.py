"""Posterior summaries of a run, and warnings where they should not be trusted."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mfabc_hpc.common.weights import kish_size
from mfabc_hpc.common.wording import listed
from mfabc_hpc.results.diagnostics import FEWEST_DRAWS_PER_CHAIN, diagnose
from mfabc_hpc.results.groups import check_has_draws, kept_rows
from mfabc_hpc.runtime.storage.loading import Run

MAX_DRAWS = 2_000_000
MAX_VALUES = 8_000_000
HIGHEST_R_HAT = 1.01
LOWEST_ESS = 400


@dataclass(frozen=True)
class ParameterSummary:
    """`ess` and `r_hat` are None where the chains are too short or constant.

    Weighted draws have Kish's effective sample size, and no R-hat.
    """

    mean: float
    sd: float
    q05: float
    q50: float
    q95: float
    ess: float | None
    r_hat: float | None


def draw_limit(run: Run) -> int:
    """How many draws are held in memory at once; fewer where there are many parameters."""
    return min(MAX_DRAWS, MAX_VALUES // len(run.names))


def summarise(run: Run) -> dict[str, ParameterSummary]:
    """Each parameter's posterior after burn-in, in memory that does not grow with the run.

    A chain's mean and sd use every draw. The rest use `draw_limit` evenly spaced draws at most.
    """
    check_has_draws(run)
    weights = run.weights(draw_limit(run))
    summaries = {}
    for name, draws in run.posterior(draw_limit(run)).items():
        summaries[name] = summarise_draws(draws, weights)
        if weights is None and draws.shape[1] < kept_rows(run):
            blocks = run.blocks(f"chains/{name}")
            mean, sd = combine_moments((part.size, *_moments(part)) for part in blocks)
            summaries[name] = replace(summaries[name], mean=mean, sd=sd)
    return as_found(summaries, [getattr(run, "summary", None) or {}])


def as_found(
    summaries: dict[str, ParameterSummary], findings: Iterable[Mapping[str, Any]]
) -> dict[str, ParameterSummary]:
    """Equal weights hide that draws depend on one another, so a sampler may state their worth."""
    most = sum(each.get("effective_draws", math.inf) for each in findings)
    return {
        name: replace(own, ess=own.ess and min(own.ess, most)) for name, own in summaries.items()
    }


def summarise_draws(draws: np.ndarray, weights: np.ndarray | None = None) -> ParameterSummary:
    """The summary of (chain, draw) values, with weights of the same shape if they have any."""
    quantiles = np.quantile(draws, [0.05, 0.5, 0.95], method="inverted_cdf", weights=weights)
    q05, q50, q95 = map(float, quantiles)
    ess, r_hat = diagnose(draws) if weights is None else (kish_size(weights), None)
    mean, sd = _moments(draws, weights)
    return ParameterSummary(mean, sd, q05, q50, q95, ess, r_hat)


def combine_moments(parts: Iterable[tuple[float, float, float]]) -> tuple[float, float]:
    """The mean and sd of a whole, from each part's size, mean and sd."""
    sizes, means, sds = np.array(list(parts)).T
    mean, between = _moments(means, sizes)
    return mean, math.sqrt(between**2 + np.average(sds**2, weights=sizes))


def convergence_warnings(run: Run, summaries: Mapping[str, ParameterSummary]) -> list[str]:
    """A sentence for each reason to doubt the summaries, with what to do about it."""
    has_chains, length = run.problem.method.has_chains, kept_rows(run)
    if has_chains and length < FEWEST_DRAWS_PER_CHAIN:
        return [
            "The chains are too short to judge convergence: the draws after burn-in number "
            f"{length}, and {FEWEST_DRAWS_PER_CHAIN} are needed. Raise sampler.steps"
            + (", or lower sampler.thin." if run.problem.settings.thin > 1 else ".")
        ]

    unmixed, scarce, warnings = [], [], []
    for name, summary in summaries.items():
        if summary.r_hat is not None and summary.r_hat > HIGHEST_R_HAT:
            unmixed.append(f"{name} ({summary.r_hat:.3f})")
        if summary.ess is not None and summary.ess < LOWEST_ESS:
            scarce.append(f"{name} ({min(round(summary.ess), LOWEST_ESS - 1)})")
        if has_chains and summary.r_hat is None:
            warnings.append(_never_moved(run, name, summary))
    if unmixed:
        warnings.append(
            f"The chains have not converged: R-hat is above {HIGHEST_R_HAT} for "
            f"{listed(unmixed)}. Run again in a new folder, with more sampler.steps and a longer "
            "burn-in. If that does not help, the posterior may have separate modes, which abc-smc "
            "can weigh."
        )
    if scarce:
        warnings.append(
            f"The intervals are imprecise: the effective sample size is below {LOWEST_ESS} for "
            f"{listed(scarce)}. Raise sampler.{run.problem.method.length}."
        )
    return warnings


def _never_moved(run: Run, name: str, summary: ParameterSummary) -> str:
    parameter = run.problem.parameters[list(run.names).index(name)]
    if parameter.prior == "integer" and summary.ess is None:
        return (
            f"{name} never moved from {summary.q50:.0f}. Either the data allow no other value, or "
            "the chains cannot reach one: a run from another start tells which."
        )
    remedy = "sampler.epsilon or " * run.problem.method.has_epsilon + "sampler.steps"
    return f"The chains have not converged: {name} never moved after burn-in. Raise {remedy}."


def _moments(values: np.ndarray, weights: np.ndarray | None = None) -> tuple[float, float]:
    # Measuring from one of the values makes a constant's sd exactly zero.
    origin = float(values.flat[0])
    offsets = values - origin
    shift = float(np.average(offsets, weights=weights))
    offsets -= shift
    return origin + shift, math.sqrt(np.average(np.square(offsets, out=offsets), weights=weights))
