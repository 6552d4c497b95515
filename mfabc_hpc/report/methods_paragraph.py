"""A paragraph for a paper's methods section, from what the stored runs say that they did."""

from collections.abc import Iterator
from typing import NamedTuple

from mfabc_hpc.common.wording import counted, joined
from mfabc_hpc.data.distance import distance_of
from mfabc_hpc.data.problem import Problem
from mfabc_hpc.report.descriptions import (
    data_phrase,
    fitted_statistics,
    model_phrase,
    priors_phrase,
    samples_phrase,
    span,
)
from mfabc_hpc.results.conclusion import Conclusion, GroupSummary
from mfabc_hpc.report.error_model import error_methods
from mfabc_hpc.data.batch_effects import has_discrepancy
from mfabc_hpc.results.goodness_of_fit import SIGNIFICANCE, FitTest
from mfabc_hpc.results.groups import Group

# MERGED: The works that a methods paragraph may cite.


class Reference(NamedTuple):
    cited_as: str
    entry: str

    def __str__(self) -> str:
        return self.cited_as


GILLESPIE = Reference(
    "Gillespie 1977",
    "Gillespie DT (1977). Exact stochastic simulation of coupled chemical reactions. "
    "Journal of Physical Chemistry 81(25):2340–2361.",
)
JOHNSTON = Reference(
    "Johnston 2014",
    "Johnston IG (2014). Efficient parametric inference for stochastic biological systems with "
    "measured variability. arXiv:1403.8057.",
)
MARJORAM = Reference(
    "Marjoram et al. 2003",
    "Marjoram P, Molitor J, Plagnol V, Tavaré S (2003). Markov chain Monte Carlo without "
    "likelihoods. Proceedings of the National Academy of Sciences 100(26):15324–15328.",
)
TONI = Reference(
    "Toni et al. 2009",
    "Toni T, Welch D, Strelkowa N, Ipsen A, Stumpf MPH (2009). Approximate Bayesian computation "
    "scheme for parameter inference and model selection in dynamical systems. "
    "Journal of the Royal Society Interface 6(31):187–202.",
)
VEHTARI = Reference(
    "Vehtari et al. 2021",
    "Vehtari A, Gelman A, Simpson D, Carpenter B, Bürkner P-C (2021). Rank-normalization, folding, "
    "and localization: an improved R-hat for assessing convergence of MCMC. "
    "Bayesian Analysis 16(2):667–718.",
)
WOOD = Reference(
    "Wood 2010",
    "Wood SN (2010). Statistical inference for noisy nonlinear ecological dynamic systems. "
    "Nature 466(7310):1102–1104.",
)


def cited_in(text: str) -> list[Reference]:
    every = GILLESPIE, JOHNSTON, MARJORAM, TONI, VEHTARI, WOOD
    return [each for each in every if f"({each})" in text or f"; {each})" in text]


_SIMULATED = f"Each cell's reactions were simulated exactly ({GILLESPIE})."
_ABC_SAMPLERS = {
    "abc-mcmc": f"Markov chain Monte Carlo ({MARJORAM})",
    "abc-rejection": "rejection sampling from the prior",
    "abc-smc": f"sequential Monte Carlo ({TONI})",
}
_SCALES = {
    "log": "logarithms",
    "signed": "inverse hyperbolic sines for values that may be zero or negative",
    "share": "arcsine square roots for shares of the cells",
}


def methods_paragraph(leader: GroupSummary, answer: Conclusion, check: FitTest | None) -> str:
    group, problem = leader.group, leader.group.problem
    sentences = [
        f"We used {_software(group)} to infer {counted(len(problem.parameters), 'parameter')} of "
        f"{model_phrase(problem)}.",
        f"We fitted {data_phrase(problem)} "
        f"({counted(len(fitted_statistics(problem)), 'statistic')}).",
        f"Each statistic came from {samples_phrase(problem)}.",
        f"The prior was {priors_phrase(problem)}.",
        *_method(group),
        *error_methods(group.runs[0]),
        _sampling(group),
        _diagnostics(leader),
        "The posterior did not pass all of the software's checks." * answer.is_distrusted,
        _fit(check, has_discrepancy(problem)),
        "We report posterior medians and central 90% credible intervals.",
    ]
    return " ".join(filter(None, sentences))


def _software(group: Group) -> str:
    """The versions that made the runs, which may be older than the one that reports them."""
    used = (run.provenance.get("versions", {}).get("mfabc-hpc") for run in group.runs)
    versions = list(dict.fromkeys(filter(None, used)))
    return f"mfabc-hpc {joined(versions)}" if versions else "mfabc-hpc"


def _method(group: Group) -> Iterator[str]:
    name = group.recipe.method
    if name in _ABC_SAMPLERS:
        return _abc(group)
    if name == "synthetic-likelihood":
        return _synthetic_likelihood(group)
    if name == "likelihood":
        return _likelihood(group.problem)
    return iter([f"The method was {group.label}."])


def _abc(group: Group) -> Iterator[str]:
    settings, header = group.problem.settings, group.runs[0].header
    yield (
        f"The method was approximate Bayesian computation (ABC; {JOHNSTON}), with "
        f"{_ABC_SAMPLERS[settings.method]}."
    )
    yield _SIMULATED
    statistics = fitted_statistics(group.problem)
    scales = [
        words for scale, words in _SCALES.items() if any(s.scale == scale for s in statistics)
    ]
    pairs = zip(
        group.problem.experiment.statistics, distance_of(group.problem).weights, strict=True
    )
    by_kind = {each.kind: weight for each, weight in pairs if weight not in (0, 1)}
    weights = [f"{weight:g} for {kind}s" for kind, weight in by_kind.items()]
    weighted = f", weighted by {joined(weights)}" if weights else ""
    chosen = ", the median distance of simulations at the best fit" * (settings.epsilon == "auto")
    yield (
        "The distance was the sum of squared differences between simulated and measured "
        f"statistics, taken as {joined(scales)}{weighted}."
    )
    yield f"The threshold was ε = {header.epsilon:.6g}{chosen}."
    if header.screen_leak is not None:
        limit = "ε" if settings.screen_fraction == 1 else f"{settings.screen_fraction:g}ε"
        leak = f", with a leak of {header.screen_leak:g} that keeps the ABC posterior unchanged"
        yield (
            f"Proposals whose expected means alone gave a distance above {limit} were screened "
            f"out before simulation{leak * bool(header.screen_leak)}."
        )


def _synthetic_likelihood(group: Group) -> Iterator[str]:
    yield f"The likelihood was synthetic, with the statistics taken to be normal ({WOOD})."
    counts = [run.summary["proposals"]["total"] for run in group.runs if run.summary]
    if counts and min(counts):
        each = " in each run" * (len(group.runs) > 1)
        yield (
            "Their means and covariances were emulated by regression on "
            f"{span(counts)} simulated experiments{each}."
        )
        yield _SIMULATED


def _likelihood(problem: Problem) -> Iterator[str]:
    is_corrected = problem.settings.likelihood == "corrected"
    form = "with the Jacobian of the variance's scaling" if is_corrected else "as published"
    yield (
        "We ran Markov chain Monte Carlo on the likelihood of the means and variances of normal "
        f"samples at independent times ({JOHNSTON}), {form}."
    )
    yield (
        "The expected values came from the model's moment equations, which are exact for linear "
        "models and approximate for others."
    )


def _sampling(group: Group) -> str:
    runs, seeds = group.runs, joined([str(run.problem.seed) for run in group.runs])
    if group.problem.method.has_chains:
        steps = span(run.rows_written * run.problem.settings.thin for run in runs)
        burn_in = span(run.header.burn_in_rows * run.problem.settings.thin for run in runs)
        chains, thin = (
            span(run.header.chains for run in runs),
            span(run.problem.settings.thin for run in runs),
        )
        size = f"{chains} chain{'s' * (chains != '1')} of {steps} steps"
        size += f", of which the first {burn_in} were discarded" * (burn_in != "0")
        size += f", thinned by {thin}" * (thin != "1")
    else:
        size = f"{span(run.rows_written for run in runs)} draws"
    if len(runs) == 1:
        return f"The run (seed {seeds}) had {size}."
    return f"We pooled {len(runs)} runs (seeds {seeds}), each with {size}."


def _diagnostics(leader: GroupSummary) -> str:
    if leader.group.recipe.method == "synthetic-likelihood":
        return ""  # its draws are resampled, so their equal weights hide what they are worth
    summaries = leader.summaries.values()
    if not (sizes := [each.ess for each in summaries if each.ess is not None]):
        return ""
    sentence = f"The smallest effective sample size was {round(min(sizes)):,}"
    if r_hats := [each.r_hat for each in summaries if each.r_hat is not None]:
        sentence += f", and the largest R-hat was {max(r_hats):.3f} ({VEHTARI})"
    return f"{sentence}."


def _fit(check: FitTest | None, has_discrepancy: bool) -> str:
    if check is None:
        return "The fit was not tested."
    outcome = "did not reject" if check.fits else "rejected"
    return (
        f"A test of the data against experiments simulated at the best fit"
        f"{', with that error added,' * has_discrepancy} {outcome} the model at the "
        f"{SIGNIFICANCE:.0%} level (tail probability {check.tail_probability:.2g})."
    )
