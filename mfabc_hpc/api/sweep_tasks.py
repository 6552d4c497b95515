"""The runs that make up a sweep."""

import hashlib
import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import cast

import numpy as np

from mfabc_hpc.common.arguments import real_number, whole_number
from mfabc_hpc.data.methods import ABC_MCMC, LIKELIHOOD
from mfabc_hpc.data.problem import Problem
from mfabc_hpc.errors import InputError, argument
from mfabc_hpc.inference.likelihood.likelihood import likelihood_obstacle
from mfabc_hpc.model.formula_text import format_number
from mfabc_hpc.runtime.progress import Reporter
from mfabc_hpc.runtime.storage.loading import SweepTask

MAX_RUNS = 10_000


def plan_tasks(
    problem: Problem, epsilons: Sequence[float], repeats: int, baselines: bool, reporter: Reporter
) -> list[SweepTask]:
    """The runs of a sweep. The costliest come first, so that no long one is left for the end."""
    values = sorted({real_number("epsilons", value) for value in _listed(epsilons)})
    repeats, settings = whole_number("repeats", repeats), problem.settings
    if not values or not all(0 < value < math.inf for value in values):
        raise InputError(f"{argument('epsilons')}: give one or more finite values above zero.")
    if not 1 <= repeats * len(values) <= MAX_RUNS:
        raise InputError(
            f"{argument('repeats')}: {repeats} would not give from 1 to {MAX_RUNS:,} runs."
        )
    method = settings.method
    if not problem.method.has_epsilon:
        reporter.say(f"Note: the {method} has no ε, so the sweep's runs use {ABC_MCMC}.")
        method = ABC_MCMC

    def abc(mean_first: bool, epsilon: float, repeat: int) -> SweepTask:
        kind, shown = "mean-first" if mean_first else "bare", format_number(epsilon)
        return SweepTask(f"{kind}_eps-{shown}_{repeat + 1}", method, mean_first, epsilon, repeat)

    tasks = [
        abc(settings.mean_first, value, repeat) for value in values for repeat in range(repeats)
    ]
    if baselines:
        tasks.insert(0, abc(False, values[0], 0))
        if obstacle := likelihood_obstacle(problem):
            reporter.say(
                f"Note: there is no likelihood baseline, as it cannot describe {obstacle}."
            )
        else:
            tasks.append(SweepTask(LIKELIHOOD, LIKELIHOOD, False, None, 0))
    return list(dict.fromkeys(tasks))


def _listed(epsilons: object) -> Iterable[object]:
    is_one = isinstance(epsilons, str) or not np.iterable(epsilons)
    return [epsilons] if is_one else cast(Iterable[object], epsilons)


def problem_of(task: SweepTask, problem: Problem) -> Problem:
    """One run's problem. Its seed depends on its name, and not on what else is in the sweep."""
    digest = hashlib.sha256(f"{problem.seed} {task.name}".encode()).digest()
    settings = replace(
        problem.settings,
        method=task.method,
        mean_first=task.mean_first,
        epsilon=task.epsilon or "auto",
    )
    return replace(problem, settings=settings, seed=int.from_bytes(digest[:6]))
