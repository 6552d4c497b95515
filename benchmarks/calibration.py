"""How often central posterior intervals hold the truth, over data sets simulated from the prior.

python benchmarks/calibration.py [--quick] [--data-sets 200]      about five minutes on two cores

An exact posterior's 50% and 90% intervals would hold it in 50% and 90% of them. The data come from
the birth-death process's transition law, so they share no code with the simulator under test.
"""

from __future__ import annotations

import argparse
import math
import multiprocessing
import re
import signal
import tempfile
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np
from spread import spread

from mfabc_hpc import Run, make_problem, run

TIMES = (2, 9, 21, 34)
CELLS = 100
RATES = (0.04, 0.16)
COUNTS = (3, 10)
LEVELS = (0.5, 0.9)
PATIENCE_SECONDS = 120
MODEL = {
    "species": {"X": "x0"},
    "reactions": [{"equation": "X -> 2 X", "rate": "lambda"}, {"equation": "X ->", "rate": "nu"}],
}
PRIORS = {
    "lambda": {"prior": "uniform", "lower": RATES[0], "upper": RATES[1]},
    "nu": {"prior": "uniform", "lower": RATES[0], "upper": RATES[1]},
    "x0": {"prior": "integer", "lower": COUNTS[0], "upper": COUNTS[1]},
}
LIKELIHOOD = {"method": "likelihood", "chains": 8, "steps": 4_000, "burn_in": 0.25}
MCMC = {"method": "abc-mcmc", "epsilon": "auto", "chains": 4, "steps": 16_000, "burn_in": 0.2}
SMC = {"method": "abc-smc", "epsilon": "auto", "draws": 600}
STUDIES: dict[str, tuple[str, dict[str, Any]]] = {
    "Likelihood, tracked": ("tracked", LIKELIHOOD),
    "Likelihood, snapshot": ("snapshot", LIKELIHOOD),
    "ABC-MCMC, tracked": ("tracked", MCMC),
    "ABC-SMC, tracked": ("tracked", SMC),
}


@dataclass(frozen=True)
class Fit:
    """`ranks` are the shares of the posterior below the truth, and `widths` its 90% intervals'."""

    ranks: dict[str, float]
    widths: dict[str, float]
    epsilon: float | None
    ess: float
    warnings: list[str]
    seconds: float


@dataclass(frozen=True)
class Trial:
    """One draw from the prior, with each study's fit or the reason why it has none."""

    seed: int
    truth: dict[str, float]
    fits: dict[str, Fit]
    failures: dict[str, str]


def advance(
    counts: np.ndarray, truth: dict[str, float], interval: float, random: np.random.Generator
) -> np.ndarray:
    """Each individual's line dies out, or else has a geometric size."""
    birth, death = truth["lambda"], truth["nu"]
    span = math.expm1((birth - death) * interval) / (birth - death)
    lines = random.binomial(counts, 1 - death * span / (1 + birth * span))
    extra = random.negative_binomial(np.maximum(lines, 1), 1 / (1 + birth * span))
    return np.where(lines > 0, lines + extra, 0)


def measure(truth: dict[str, float], design: str, random: np.random.Generator) -> dict[str, Any]:
    counts, since, cells = np.full(CELLS, int(truth["x0"])), 0, []
    for now in TIMES:
        cells.append(advance(counts, truth, now - since, random))
        if design == "tracked":
            counts, since = cells[-1], now
    moments = {"mean": np.mean(cells, axis=1), "variance": np.var(cells, axis=1, ddof=1)}
    return {"time": TIMES, **moments, "n": CELLS, "design": design}


def judge(fitted: Run, truth: dict[str, float], seconds: float, tie_break: float) -> Fit:
    """Ties are broken at random, which makes an integer's rank uniform under an exact posterior."""
    summary, weights = fitted.summary, fitted.weights()
    assert summary is not None
    ranks, parameters = {}, summary["parameters"]
    for name, draws in fitted.posterior().items():
        below = (draws < truth[name]) + tie_break * (draws == truth[name])
        ranks[name] = float(np.average(below, weights=weights))
    widths = {name: each["q95"] - each["q05"] for name, each in parameters.items()}
    ess = min(parameters[name]["ess"] or 0 for name in ("lambda", "nu"))
    return Fit(ranks, widths, summary["epsilon"], ess, summary["warnings"], seconds)


def give_up(*_: object) -> NoReturn:
    raise TimeoutError(f"no result in {PATIENCE_SECONDS} s")


def run_trial(seed: int) -> Trial:
    signal.signal(signal.SIGALRM, give_up)
    random = np.random.default_rng(seed)
    truth = {name: random.uniform(*RATES) for name in ("lambda", "nu")}
    truth["x0"] = int(random.integers(*COUNTS, endpoint=True))
    data = {design: measure(truth, design, random) for design in ("tracked", "snapshot")}
    trial, tie_break = Trial(seed, truth, {}, {}), random.random()
    for study, (design, sampler) in STUDIES.items():
        began = time.process_time()
        signal.alarm(PATIENCE_SECONDS)
        with tempfile.TemporaryDirectory() as folder:
            try:
                problem = make_problem(
                    model=MODEL, parameters=PRIORS, data=data[design], sampler=sampler, seed=seed
                )
                fitted = run(problem, folder, quiet=True)
            except Exception as error:
                trial.failures[study] = f"{type(error).__name__}: {error}"
            else:
                trial.fits[study] = judge(fitted, truth, time.process_time() - began, tie_break)
    signal.alarm(0)
    return trial


def coverage(ranks: list[float], level: float) -> str:
    share = float(np.mean(np.abs(np.subtract(ranks, 0.5)) <= level / 2))
    return f"{100 * share:.1f} ± {100 * math.sqrt(share * (1 - share) / len(ranks)):.1f}"


def report(trials: list[Trial]) -> None:
    print(
        f"{len(trials)} data sets of n = {CELLS} at times {', '.join(map(str, TIMES))}, from "
        f"lambda and nu uniform on {list(RATES)} and x0 uniform on the integers {list(COUNTS)}.\n"
        "Coverage is of the runs that finished, ± its binomial standard error. "
        "Other figures are medians (and ranges).\n"
    )
    fits = {study: [t.fits[study] for t in trials if study in t.fits] for study in STUDIES}
    print("| Study | Parameter | In the 50% interval (%) | In the 90% interval (%) | 90% width |")
    print("|---|---|--:|--:|--:|")
    for study, done in fits.items():
        for name in PRIORS if done else ():
            cells = [coverage([fit.ranks[name] for fit in done], level) for level in LEVELS]
            width = spread([fit.widths[name] for fit in done])
            print(f"| {study} | {name} | {' | '.join(cells)} | {width} |")

    print("\n| Study | Failed | Warned | ε | Least ESS of the rates | CPU seconds |")
    print("|---|--:|--:|--:|--:|--:|")
    for study, done in fits.items():
        epsilons = [fit.epsilon for fit in done if fit.epsilon is not None]
        columns = epsilons, [fit.ess for fit in done], [fit.seconds for fit in done]
        figures = " | ".join(spread(column) if column else "" for column in columns)
        warned = sum(bool(fit.warnings) for fit in done)
        print(f"| {study} | {len(trials) - len(done)} | {warned} | {figures} |")
    print()
    for study, done in fits.items():
        kinds = Counter(re.split(r"[:.] | from ", text)[0] for fit in done for text in fit.warnings)
        for kind, count in kinds.most_common():
            print(f'- {study}: "{kind}" in {count} runs.')
    for trial in trials:
        for study, reason in trial.failures.items():
            print(f"- {study}: FAILED at seed {trial.seed}, truth {trial.truth}. {reason}")


def main() -> None:
    parser = argparse.ArgumentParser(description="Measure the coverage of posterior intervals.")
    parser.add_argument("--data-sets", type=int, default=200)
    parser.add_argument("--processes", type=int, default=2)
    parser.add_argument("--quick", action="store_true", help="a trial of six data sets")
    options = parser.parse_args()
    if min(options.data_sets, options.processes) < 1:
        parser.error("--data-sets and --processes must be at least 1")
    seeds = range(1, 1 + (6 if options.quick else options.data_sets))
    # MPI does not survive a fork.
    with ProcessPoolExecutor(options.processes, multiprocessing.get_context("spawn")) as pool:
        report(list(pool.map(run_trial, seeds)))


if __name__ == "__main__":
    main()
