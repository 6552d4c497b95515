"""Do the intervals hold on data that are as untidy as real ones?

    python -m benchmarks.validation.batch_effects PART... [--repeats 100] [--jobs 2]

Data come from `genes.py`, with new true rates for each data set. Each is fitted through the run
file that `init` writes for it: its moments, its histograms too, and every cell. Each fit adds a
line of JSON to `--out`, and one that is there is not made again, so a run can be continued.
The tables show all that the file has of the parts named: `--repeats 0` only prints them.
"""

import argparse
import contextlib
import io
import itertools
import json
import multiprocessing
import os
import tempfile
import time
import tomllib
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor, as_completed
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from tqdm import tqdm

import mfabc_hpc as mfabc
from benchmarks import PROBLEMS
from benchmarks.validation import batch_tables, oracle
from benchmarks.validation.batch_tables import Fit
from benchmarks.validation.genes import GENES
from benchmarks.validation.oracle import Dishes
from mfabc_hpc.cli.main import main as command

BATCH_NOISE = PROBLEMS / "batch_noise.csv"
TIMES = {
    "early": np.array([0.5, 1, 1.5, 2, 3, 4, 6, 8]),
    "late": np.arange(1.0, 7),
    "dense": np.arange(1, 31) / 4,
}
# What is fitted, and by which method.
STATISTICS = {
    "moments": ("synthetic-likelihood", ["mean", "variance"]),
    "histograms": ("synthetic-likelihood", ["mean", "variance", "histogram"]),
    "cells": ("master-equation", ["mean", "variance", "histogram"]),
}
VARIES, SIZES = ("synthesis", "other", "all", "gain"), (0.03, 0.1, 0.2)
PATIENCE = "00:15:00"  # after which a fit counts as having given up
FILE_SEEDS = 5  # for a part that fits one file


class Trial(NamedTuple):
    """One data set, and what is fitted of it. The seed alone picks the truth."""

    part: str
    model: str
    statistics: str
    seed: int
    cells: int
    setting: dict[str, Any]

    def random(self) -> np.random.Generator:
        return np.random.default_rng([self.seed, 1])

    @property
    def truth(self) -> dict[str, float]:
        random, ranges = np.random.default_rng([self.seed, 0]), GENES[self.model].ranges
        return {name: float(np.exp(random.uniform(*np.log(ends)))) for name, ends in ranges.items()}


# Making data


def grow(
    trial: Trial,
    random: np.random.Generator,
    sds: np.ndarray | None = None,
    factors: np.ndarray | float = 1.0,
    times: np.ndarray = TIMES["early"],
) -> Dishes:
    """A dish for each time. Its rates and gain are off by `sds`, and its rates by `factors` too."""
    gene, truth = GENES[trial.model], np.array(list(trial.truth.values()))
    if sds is None:
        sds = np.zeros(len(truth) + 1)
    effects = np.exp(random.normal(0, sds, (len(times), len(sds)))).T
    rates = (truth * factors)[:, None] * effects[:-1]
    each_cell = np.repeat(rates, trial.cells, axis=1), np.repeat(times, trial.cells)[None]
    counts = gene.simulate(*each_cell, random).reshape(len(times), trial.cells)
    return Dishes(gene, times, counts, rates, effects[-1], sds)


def effect_sds(trial: Trial, random: np.random.Generator) -> np.ndarray:
    """The setting's size for each parameter that varies, and last for the gain."""
    gene = GENES[trial.model]
    varying = {
        "synthesis": [gene.synthesis],
        "other": [random.choice([name for name in gene.ranges if name != gene.synthesis])],
        "all": list(gene.ranges),
        "gain": ["gain"],
    }[trial.setting["varies"]]
    return np.where(np.isin([*gene.ranges, "gain"], varying), trial.setting["size"], 0.0)


def cells_table(times: np.ndarray, values: np.ndarray) -> dict[str, np.ndarray]:
    return {"time": np.repeat(times, values.shape[1]), "RNA": values.ravel()}


# Fitting


def described(logs: np.ndarray) -> dict[str, float]:
    """The mean, sd and quantiles of the draws of a parameter's logarithm."""
    quantiles = dict(zip(("q05", "q50", "q95"), np.quantile(logs, [0.05, 0.5, 0.95]), strict=True))
    return {"mean": logs.mean(), "sd": logs.std(), **quantiles}


def fit_file(trial: Trial, file: Path, **overrides: Any) -> Fit:
    """What a run says, or why it gave up."""
    method, statistics = STATISTICS[trial.statistics]
    overrides |= {"seed": trial.seed, "sampler.method": method, "data.statistics": statistics}
    began = time.process_time()
    with tempfile.TemporaryDirectory() as out:
        try:
            run = mfabc.run(file, out, overrides=overrides, walltime=PATIENCE, quiet=True)
        except Exception as error:  # a crash is a result too
            return failure(f"{type(error).__name__}: {error}")
        draws, summary = run.posterior(), run.summary
    return {
        "error": None,
        "log_posterior": {name: described(np.log(draws[name])) for name in run.names},
        "findings": [[each["code"], each["severity"]] for each in summary["findings"]],
        "batch_effects": summary.get("batch_effects"),
        "cpu_seconds": time.process_time() - began,
    }


def failure(reason: str) -> Fit:
    return {"error": reason, "log_posterior": {}, "findings": []}


def draft(model: str, data: Path, file: Path, *flags: str) -> dict[str, list[float]]:
    """Have `init` write a run file, and return the bounds of its priors."""
    file.unlink(missing_ok=True)
    said = io.StringIO()
    with contextlib.redirect_stdout(said), contextlib.redirect_stderr(said):
        if command(["init", str(data), "--model", model, "--out", str(file), *flags]):
            raise mfabc.InputError(said.getvalue())
    parameters = tomllib.loads(file.read_text())["parameters"]
    inferred = {name: each for name, each in parameters.items() if isinstance(each, dict)}
    return {name: [prior["lower"], prior["upper"]] for name, prior in inferred.items()}


def fit_table(trial: Trial, table: dict[str, np.ndarray], **overrides: Any) -> Fit:
    """The same, for the run file that `init` writes for a table.

    Where `init` guesses that the cells did not start empty, it is told that they did, as by a user
    who checks its guesses. Otherwise the parameters would not be those of the truth.
    """
    with tempfile.TemporaryDirectory() as folder:
        data, file = Path(folder, "data.csv"), Path(folder, "run.toml")
        rows = np.column_stack(list(table.values()))
        np.savetxt(data, rows, "%.7g", ",", header=",".join(table), comments="")
        try:
            draft(trial.model, data, file)
            guessed = tomllib.loads(file.read_text())["model"]
            priors = draft(trial.model, data, file, "--start", "zero")
        except mfabc.InputError as error:
            return failure(str(error))
        was_corrected = guessed != tomllib.loads(file.read_text())["model"]
        drafted = {"priors": priors, "start_corrected": was_corrected}
        return drafted | fit_file(trial, file, **overrides)


def beside_oracle(trial: Trial, dishes: Dishes, given: Callable[..., np.ndarray]) -> Fit:
    """A fit of the dishes, with the oracle's posterior under the same priors."""
    fit, names = fit_table(trial, cells_table(dishes.times, dishes.values)), dishes.gene.ranges
    if not fit["error"]:
        draws = given(dishes, np.log([fit["priors"][name] for name in names]).T, trial.random())
        fit["oracle"] = dict(zip(names, map(described, draws.T), strict=True))
    return fit


# The parts. Each gives the fits of one trial, by name.


def dishes(trial: Trial) -> dict[str, Fit]:
    """Each dish is off by 3%, 10% or 20%, in synthesis, another rate, all rates or its gain."""
    random = trial.random()
    given = oracle.given_moments if trial.statistics == "moments" else oracle.given_histograms
    return {"auto": beside_oracle(trial, grow(trial, random, effect_sds(trial, random)), given)}


def replicates(trial: Trial) -> dict[str, Fit]:
    """Three replicates, each with an effect of its day on synthesis or on all rates."""
    random = trial.random()
    sds = effect_sds(trial, random)[:-1]
    days = [grow(trial, random, factors=np.exp(random.normal(0, sds))) for _ in range(3)]
    table = cells_table(np.tile(days[0].times, 3), np.vstack([day.counts for day in days]))
    table["replicate"] = np.repeat([1, 2, 3], days[0].counts.size)
    return {"auto": fit_table(trial, table)}


def wrong_cells(trial: Trial) -> dict[str, Fit]:
    """The same cells clean, with 1% of doublets, and with one a hundred times too high."""
    random = trial.random()
    grown = grow(trial, random)
    clean, partners = grown.counts, grow(trial, random).counts
    doublets = np.where(random.random(clean.shape) < 0.01, clean + partners, clean)
    one_high = clean.copy()
    one_high.flat[random.choice(np.flatnonzero(clean))] *= 100
    tables = {"clean": clean, "doublets": doublets, "one high cell": one_high}
    return {name: fit_table(trial, cells_table(grown.times, each)) for name, each in tables.items()}


def clean(trial: Trial) -> dict[str, Fit]:
    """Data that follow the model, fitted with and without a discrepancy."""
    grown = grow(trial, trial.random())
    table = cells_table(grown.times, grown.counts)
    return {
        "auto": fit_table(trial, table),
        "none": fit_table(trial, table, **{"sampler.discrepancy": 0}),
    }


def lag(trial: Trial) -> dict[str, Fit]:
    """Nothing happens for a while after time 0, which the model does not know."""
    times = TIMES[trial.setting["times"]]
    grown = grow(trial, trial.random(), times=times - trial.setting["lag"])
    return {"auto": fit_table(trial, cells_table(times, grown.counts))}


def tracked(trial: Trial) -> dict[str, Fit]:
    """The moments of the same cells at every time, which `init` takes for snapshots."""
    times = TIMES[trial.setting["times"]]
    rates = np.tile(list(trial.truth.values()), (trial.cells, 1)).T
    counts = GENES[trial.model].simulate(rates, np.tile(times, (trial.cells, 1)).T, trial.random())
    table = {"time": times, "mean": counts.mean(axis=1), "variance": counts.var(axis=1, ddof=1)}
    return {"auto": fit_table(trial, table | {"n": np.full(len(times), trial.cells)})}


def batch_noise(trial: Trial) -> dict[str, Fit]:
    """One stored data set: synthesis is 20, off by 10% in each dish, and decay is 0.5."""
    times = TIMES["early"]
    counts = np.loadtxt(BATCH_NOISE, int, delimiter=",", skiprows=1, usecols=1)
    rates, gains = np.tile([20, 0.5], (len(times), 1)).T, np.ones(len(times))
    sds = np.array([0.1, 0, 0])
    stored = Dishes(GENES[trial.model], times, counts.reshape(len(times), -1), rates, gains, sds)
    # The mean of Poisson counts holds all that their histogram does.
    return {"auto": beside_oracle(trial, stored, oracle.given_moments)}


def flowcal(trial: Trial) -> dict[str, Fit]:
    """A real dose response from FlowCal's examples, with several seeds."""
    file = Path(os.environ["MFABC_EXTERNAL_DATA"], "flowcal", "dose_response.toml")
    return {"auto": fit_file(trial, file)}


class Part(NamedTuple):
    """`settings` are taken in turn by the data sets. A part that fits one file names its model."""

    fits: Callable[[Trial], dict[str, Fit]]
    print_tables: Callable[[list[Fit]], None]
    settings: tuple[dict[str, Any], ...] = ({},)
    statistics: tuple[str, ...] = tuple(STATISTICS)
    file_model: str | None = None


def combinations(**choices: tuple[Any, ...]) -> tuple[dict[str, Any], ...]:
    return tuple(
        dict(zip(choices, each, strict=True)) for each in itertools.product(*choices.values())
    )


PARTS = {
    "dishes": Part(dishes, batch_tables.dishes, combinations(size=SIZES, varies=VARIES)),
    "replicates": Part(
        replicates, batch_tables.replicates, combinations(size=(0.2,), varies=("synthesis", "all"))
    ),
    "wrong-cells": Part(wrong_cells, batch_tables.wrong_cells),
    "clean": Part(clean, batch_tables.clean),
    "lag": Part(
        lag, batch_tables.wrong_model, combinations(lag=(0.2, 0.4), times=("early", "late"))
    ),
    "tracked": Part(
        tracked, batch_tables.wrong_model, combinations(times=("dense", "early")), ("moments",)
    ),
    "batch-noise": Part(batch_noise, batch_tables.batch_noise, file_model="constitutive"),
    "flowcal": Part(flowcal, batch_tables.seeds, file_model="dose response"),
}


# Running


def run_trial(trial: Trial) -> list[Fit]:
    part = PARTS[trial.part]
    about = trial._asdict() | {"truth": None if part.file_model else trial.truth}
    return [about | {"fit": name} | fit for name, fit in part.fits(trial).items()]


def trials(options: argparse.Namespace) -> Iterator[Trial]:
    """Seed by seed, so that a run that is stopped has sampled every case alike."""
    for repeat, name in itertools.product(range(options.repeats), options.parts):
        part, seed = PARTS[name], options.first + repeat
        if part.file_model and repeat >= FILE_SEEDS:
            continue
        setting = part.settings[seed % len(part.settings)]
        if name == "dishes":
            setting = {key: getattr(options, key) or value for key, value in setting.items()}
        models = [part.file_model] if part.file_model else options.models
        for model, statistics in itertools.product(models, options.statistics):
            # Counts times a gain have no law under a model that states no noise of measurement.
            is_refused = statistics == "cells" and setting.get("varies") == "gain"
            if statistics in part.statistics and not is_refused:
                yield Trial(name, model, statistics, seed, options.cells, setting)


def finished(pending: list[Trial], jobs: int) -> Iterator[list[Fit]]:
    if jobs == 1:
        yield from map(run_trial, pending)
        return
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    pool = ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn"))  # MPI survives no fork
    try:
        for future in as_completed([pool.submit(run_trial, trial) for trial in pending]):
            yield future.result()
    finally:
        pool.shutdown(cancel_futures=True)


def read_fits(path: Path) -> list[Fit]:
    return [json.loads(line) for line in path.read_text().splitlines()]


def parse_options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__,
        epilog="\n".join(f"{name}: {part.fits.__doc__}" for name, part in PARTS.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("parts", nargs="+", choices=PARTS, metavar="PART")
    parser.add_argument("--repeats", type=int, default=100, help="data sets for each model")
    parser.add_argument("--first", type=int, default=1, help="the first seed")
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--models", nargs="+", choices=GENES, default=list(GENES))
    parser.add_argument("--statistics", nargs="+", choices=STATISTICS, default=list(STATISTICS))
    parser.add_argument("--cells", type=int, default=300, help="in each dish")
    parser.add_argument("--varies", choices=VARIES, help="for `dishes`, in place of each in turn")
    parser.add_argument("--size", type=float, help="likewise")
    parser.add_argument("--out", type=Path, default=Path("results/batch_effects.jsonl"))
    options = parser.parse_args()
    if "flowcal" in options.parts and options.repeats and "MFABC_EXTERNAL_DATA" not in os.environ:
        parser.error("flowcal needs MFABC_EXTERNAL_DATA")
    return options


def main() -> None:
    options = parse_options()
    options.out.parent.mkdir(parents=True, exist_ok=True)
    with options.out.open("a") as file:
        done = {json.dumps([fit[key] for key in Trial._fields]) for fit in read_fits(options.out)}
        pending = [trial for trial in trials(options) if json.dumps(trial) not in done]
        for fits in tqdm(finished(pending, options.jobs), total=len(pending), disable=None):
            file.write("".join(json.dumps(fit) + "\n" for fit in fits))
            file.flush()
    kept = read_fits(options.out)
    for name in options.parts:
        print(f"\n## {name}\n\n{PARTS[name].fits.__doc__}")
        fits = [fit for fit in kept if fit["part"] == name and fit["cells"] == options.cells]
        PARTS[name].print_tables(fits)
        batch_tables.findings(fits)


if __name__ == "__main__":
    main()
