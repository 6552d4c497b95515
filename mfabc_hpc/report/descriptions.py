"""A fit in words: what it assumed, and a paragraph for a paper's methods section.

Both come from what the stored runs say that they did. Each method supplies its own sentences.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator
from itertools import compress

from mfabc_hpc.common.references import VEHTARI
from mfabc_hpc.common.wording import counted, joined
from mfabc_hpc.data.batch_effects import batches_of, has_discrepancy
from mfabc_hpc.data.distance import distance_of
from mfabc_hpc.data.experiment import Statistic
from mfabc_hpc.data.problem import Problem
from mfabc_hpc.model.priors import SHAPE_KEYS, Parameter
from mfabc_hpc.report.error_model import error_assumption, error_methods
from mfabc_hpc.results.conclusion import Conclusion, GroupSummary
from mfabc_hpc.results.discrepancy import models_batches
from mfabc_hpc.results.goodness_of_fit import SIGNIFICANCE
from mfabc_hpc.results.groups import Group
from mfabc_hpc.results.predictive_check import FitVerdict
from mfabc_hpc.runtime.storage.loading import Run

_SHAPE_WORDS = {"mu": "log-mean", "sigma": "log-sd"}


def assumptions(group: Group) -> dict[str, str]:
    """What the estimates rest on, as a statement for each subject."""
    problem = group.problem
    return {
        "Model": f"The cells follow {model_phrase(problem)}.",
        "Data": f"The fit is to {data_phrase(problem)}. {_sources(group.runs[0])}",
        "Error": error_assumption(group.runs[0]),
        "Method": problem.method.assumption(group.recipe.epsilon),
    }


def methods_paragraph(leader: GroupSummary, conclusion: Conclusion) -> str:
    """The software, the data, the priors, the method, the sampling and the checks."""
    group, problem = leader.group, leader.group.problem
    header = group.runs[0].header
    simulations = [run.summary["proposals"]["total"] for run in group.runs if run.summary]
    sentences = [
        f"We used {_software(group)} to infer {counted(len(problem.parameters), 'parameter')} of "
        f"{model_phrase(problem)}.",
        *_data_sentences(group.runs[0]),
        f"The prior was {priors_phrase(problem)}.",
        *problem.method.describe(problem, header.epsilon, header.screen_leak, simulations),
        *error_methods(group.runs[0]),
        _sampling(group),
        _diagnostics(leader),
    ]
    if conclusion.is_distrusted:
        sentences.append("The posterior did not pass all of the software's checks.")
    sentences.append(_fit(conclusion.fit, has_discrepancy(problem)))
    if derived := [name for name in problem.derived if name in leader.summaries]:
        sentences.append(f"We computed {joined(derived)} from the parameters of each draw.")
    sentences.append("We report posterior medians and central 90% credible intervals.")
    return " ".join(filter(None, sentences))


def _fitted_statistics(problem: Problem) -> list[Statistic]:
    return list(compress(problem.experiment.statistics, distance_of(problem).weights))


def _span(values: Iterable[int]) -> str:
    low, high = min(ordered := list(values)), max(ordered)
    return f"{low:,}" if low == high else f"{low:,} to {high:,}"


def model_phrase(problem: Problem) -> str:
    """The model's size, and those of its features that a reader should know of."""
    network = problem.network
    size = f"{len(network.species)} species and {counted(len(network.reactions), 'reaction')}"
    features = {
        "cell division": network.division,
        "fixed delays": network.delayed,
        "values that differ between cells": network.extrinsic_noise,
        "measurement noise": network.observation_noise,
        "a start in the steady state": network.steady_state,
    }
    present = [name for name, is_there in features.items() if is_there]
    return f"a stochastic model of {size}" + (f", with {joined(present)}" if present else "")


def data_phrase(problem: Problem) -> str:
    """What was fitted, as in "the means and variances of X at 4 times under 2 conditions"."""
    statistics = _fitted_statistics(problem)
    points = [each.point for each in statistics]
    kinds = dict.fromkeys(f"{each.kind}s" for each in statistics)
    names = dict.fromkeys(name for p in points for name in (p.observable, p.partner) if name)
    times, conditions = {p.time for p in points}, {p.condition for p in points}
    when = f"{len(times)} times" if len(times) > 1 else f"time {points[0].time:g}"
    under = f" under {len(conditions)} conditions" if len(conditions) > 1 else ""
    return f"the {joined([*kinds])} of {joined([*names])} at {when}{under}"


def samples_phrase(problem: Problem) -> str:
    """What lies behind each statistic."""
    experiment, points = problem.experiment, [each.point for each in _fitted_statistics(problem)]
    size = experiment.cells_per_sample
    noun = "cells" if size == 1 else "samples"
    phrase = f"{_span(point.n for point in points)} {noun}"
    if size > 1:
        phrase += f" that each average {size:,} cells"
    if not experiment.n_is_known:
        phrase += " (an assumed number, where the true one is unknown)"
    if len({point.time for point in points}) == 1:
        return phrase
    if experiment.design == "tracked":
        return f"{phrase}, with the same {noun} followed through time"
    return f"{phrase}, with different {noun} at each time"


def priors_phrase(problem: Problem) -> str:
    """Each prior in words. Parameters that have the same prior are named together."""
    names = defaultdict(list)
    for parameter in problem.parameters:
        names[_prior_phrase(parameter)].append(parameter.name)
    return "; ".join(f"{prior} for {joined(own)}" for prior, own in names.items())


def _prior_phrase(parameter: Parameter) -> str:
    bounds = f"from {parameter.lower:g} to {parameter.upper:g}"
    if not parameter.shape:
        family = "uniform on the integers" if parameter.prior == "integer" else parameter.prior
        return f"{family} {bounds}"
    shape = zip(SHAPE_KEYS[parameter.prior], parameter.shape, strict=True)
    details = [f"{_SHAPE_WORDS.get(key, key)} {value:g}" for key, value in shape]
    if parameter.lower > (-math.inf if parameter.prior == "normal" else 0):
        details.append(f"truncated below {parameter.lower:g}")
    if parameter.upper < math.inf:
        details.append(f"truncated above {parameter.upper:g}")
    return f"{parameter.prior} ({', '.join(details)})"


def _replicates_fitted(run: Run) -> int:
    """How many the run fitted apart. Pooled replicates count as one."""
    if not models_batches(run):
        return 1
    return len({batch.replicate for batch in batches_of(run.problem)})


def _sources(run: Run) -> str:
    samples = samples_phrase(run.problem)
    if (replicates := _replicates_fitted(run)) > 1:
        return (
            f"Each of the {replicates} replicates is fitted by itself. Together they give each "
            f"point {samples}."
        )
    return f"Each comes from {samples}."


def _data_sentences(run: Run) -> Iterator[str]:
    problem, samples = run.problem, samples_phrase(run.problem)
    as_quantiles = models_batches(run) and "histogram" in problem.experiment.kinds
    if (replicates := _replicates_fitted(run)) > 1:
        yield f"We fitted {data_phrase(problem)}, separately for each of {replicates} replicates."
        yield f"Each point, over all its replicates, had {samples}."
    else:
        count = counted(len(_fitted_statistics(problem)), "statistic")
        yield f"We fitted {data_phrase(problem)}" + ("." if as_quantiles else f" ({count}).")
        yield f"Each statistic came from {samples}."
    if as_quantiles:
        yield "Histograms were fitted as smoothed quantiles."
    for each in run.findings:
        if each.code == "wrong-cells":
            cells = counted(int(each.numbers["count"]), "cell")
            yield f"We left out {cells} that lay further out than the model's simulated cells do."


def _software(group: Group) -> str:
    """The versions that made the runs, which may be older than the one that reports them."""
    used = (run.provenance.get("versions", {}).get("mfabc-hpc") for run in group.runs)
    versions = list(dict.fromkeys(filter(None, used)))
    return f"mfabc-hpc {joined(versions)}" if versions else "mfabc-hpc"


def _sampling(group: Group) -> str:
    runs, seeds = group.runs, joined([str(run.problem.seed) for run in group.runs])
    if group.problem.method.has_chains:
        size = _chains_phrase(group)
    else:
        size = f"{_span(run.rows_written for run in runs)} draws"
    if len(runs) == 1:
        return f"The run (seed {seeds}) had {size}."
    return f"We pooled {len(runs)} runs (seeds {seeds}), each with {size}."


def _chains_phrase(group: Group) -> str:
    runs = group.runs
    chains = _span(run.header.chains for run in runs)
    steps = _span(run.rows_written * run.problem.settings.thin for run in runs)
    burn_in = _span(run.header.burn_in_rows * run.problem.settings.thin for run in runs)
    thin = _span(run.problem.settings.thin for run in runs)
    phrase = f"{chains} {'chain' if chains == '1' else 'chains'} of {steps} steps"
    if burn_in != "0":
        phrase += f", of which the first {burn_in} were discarded"
    if thin != "1":
        phrase += f", thinned by {thin}"
    return phrase


def _diagnostics(leader: GroupSummary) -> str:
    problem = leader.group.problem
    summaries = [leader.summaries[name] for name in problem.names]
    sizes = [each.ess for each in summaries if each.ess is not None]
    if problem.method.is_resampled or not sizes:
        return ""
    sentence = f"The smallest effective sample size was {round(min(sizes)):,}"
    if r_hats := [each.r_hat for each in summaries if each.r_hat is not None]:
        sentence += f", and the largest R-hat was {max(r_hats):.3f} ({VEHTARI})"
    return f"{sentence}."


def _fit(fit: FitVerdict, has_errors: bool) -> str:
    if fit.tail_probability is None:
        return "The fit was not tested."
    outcomes = {"does not fit": "rejected the model", "too good": "found too little scatter"}
    outcome = outcomes.get(fit.outcome, "did not reject the model")
    tail = f"tail probability {fit.tail_probability:.2g}"
    if fit.is_own:  # a pattern can reject a model whose χ² is unremarkable
        return f"Tests of the size and the pattern of the residuals {outcome} (for χ², {tail})."
    errors = ", with those errors added," if has_errors else ""
    level = "" if fit.outcome == "too good" else f" at the {SIGNIFICANCE:.0%} level"
    return (
        f"A test of the data against experiments simulated at the best fit{errors} "
        f"{outcome}{level} ({tail})."
    )
