"""Phrases that say what a problem's model, data and priors are."""

import math
from collections import defaultdict
from collections.abc import Iterable
from itertools import compress

from mfabc_hpc.common.wording import counted, joined
from mfabc_hpc.data.distance import distance_of
from mfabc_hpc.data.experiment import Statistic
from mfabc_hpc.data.problem import Problem
from mfabc_hpc.model.priors import SHAPE_KEYS, Parameter
from mfabc_hpc.report.error_model import error_assumption
from mfabc_hpc.results.groups import Group

_SHAPE_WORDS = {"mu": "log-mean", "sigma": "log-sd"}


def fitted_statistics(problem: Problem) -> list[Statistic]:
    return list(compress(problem.experiment.statistics, distance_of(problem).weights))


def span(values: Iterable[int]) -> str:
    low, high = min(ordered := list(values)), max(ordered)
    return f"{low:,}" if low == high else f"{low:,} to {high:,}"


def model_phrase(problem: Problem) -> str:
    network = problem.network
    size = f"{len(network.species)} species and {counted(len(network.reactions), 'reaction')}"
    features = {
        "cell division": network.division,
        "values that differ between cells": network.extrinsic_noise,
        "measurement noise": network.observation_noise,
        "a start in the steady state": network.steady_state,
    }
    present = [name for name, is_there in features.items() if is_there]
    return f"a stochastic model of {size}" + (f", with {joined(present)}" if present else "")


def data_phrase(problem: Problem) -> str:
    """As in "the means and variances of X at 4 times under 2 conditions"."""
    statistics = fitted_statistics(problem)
    points = [each.point for each in statistics]
    kinds = dict.fromkeys(f"{each.kind}s" for each in statistics)
    names = dict.fromkeys(name for p in points for name in (p.observable, p.partner) if name)
    times, conditions = {p.time for p in points}, {p.condition for p in points}
    when = f"{len(times)} times" if len(times) > 1 else f"time {points[0].time:g}"
    under = f" under {len(conditions)} conditions" * (len(conditions) > 1)
    return f"the {joined([*kinds])} of {joined([*names])} at {when}{under}"


def samples_phrase(problem: Problem) -> str:
    """What lies behind each statistic."""
    experiment, points = problem.experiment, [each.point for each in fitted_statistics(problem)]
    size = experiment.cells_per_sample
    noun = "cells" if size == 1 else "samples"
    phrase = f"{span(point.n for point in points)} {noun}"
    phrase += f" that each average {size:,} cells" * (size > 1)
    phrase += " (an assumed number, where the true one is unknown)" * (not experiment.n_is_known)
    if len({point.time for point in points}) == 1:
        return phrase
    if experiment.design == "tracked":
        return f"{phrase}, with the same {noun} followed through time"
    return f"{phrase}, with different {noun} at each time"


def priors_phrase(problem: Problem) -> str:
    """Parameters that have the same prior are named together."""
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


_LIMITS = {
    "synthetic-likelihood": (
        "The synthetic likelihood takes each statistic to be normal, which holds for many cells "
        "whatever their own distribution. The intervals are as narrow as these statistics allow."
    ),
    "likelihood": (
        "The likelihood takes the cells to be normal and the times to be independent. Where they "
        "are not, its intervals can be too narrow, or shifted."
    ),
}


def assumptions(group: Group) -> dict[str, str]:
    """A statement for each subject."""
    problem = group.problem
    return {
        "Model": f"The cells follow {model_phrase(problem)}.",
        "Data": (
            f"The fit is to {data_phrase(problem)}. Each comes from {samples_phrase(problem)}."
        ),
        "Error": error_assumption(group.runs[0]),
        "Method": _method(group),
    }


def _method(group: Group) -> str:
    if group.recipe.epsilon is None:
        return _LIMITS.get(group.recipe.method, f"{group.label}.")
    return (
        "Approximate Bayesian computation (ABC) keeps the parameters whose simulated experiment "
        f"lies within ε = {group.recipe.epsilon:.3g} of the data. Its intervals grow with ε, and "
        "are often wider than the data require."
    )
