"""Make the reference posteriors that the tests rest on, with no code of mfabc's.

    python -m benchmarks.validation.references [NAME ...] [--seed 1] [--new FOLDER]

By default it computes them again for the project's own data, and prints how far the stored ones
are from that. With `--new` it draws new data at the same true rates, and writes them to FOLDER
with their run files and references.
"""

import argparse
import json
import shutil
import tomllib
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import PROBLEMS, ROOT
from benchmarks.markdown import print_heading, print_row
from benchmarks.master_equation import Likelihood, MasterEquation
from benchmarks.validation import birth_death
from benchmarks.validation.importance import Reference, importance_sample, summarised

NAMES = "two_state", "repressed", "birth_death"
LARGEST_COUNT = 200  # far past any that the two genes reach
DRAWS = 10_000


def stored_file(name: str) -> Path:
    return (ROOT / "inputs" if name == "birth_death" else PROBLEMS) / f"{name}.toml"


def stored_references(name: str) -> dict[str, Reference]:
    files = [PROBLEMS / f"{name}_reference.json"]
    if name == "birth_death":
        of_abc = ROOT / "tests" / "inference" / "birth_death_reference.json"
        files = [of_abc, PROBLEMS / "birth_death_moments_reference.json"]
    return {key: each for file in files for key, each in json.loads(file.read_text()).items()}


def read_table(run_file: Path) -> np.ndarray:
    return np.loadtxt(run_file.with_suffix(".csv"), delimiter=",", skiprows=1)


def read_bounds(run_file: Path) -> np.ndarray:
    """The priors' lower and upper bounds, as two rows."""
    priors = tomllib.loads(run_file.read_text())["parameters"].values()
    return np.transpose([(prior["lower"], prior["upper"]) for prior in priors])


def draw_cells(name: str, design: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """A table of a gene's cells with the times of `design`, from its master equation."""
    times, sizes = np.unique(design[:, 0], return_counts=True)
    truth = np.log10(list(stored_references(name)["truth"].values()))
    laws = MasterEquation(name, times, (LARGEST_COUNT,)).distributions(truth)
    counts = [
        random.choice(LARGEST_COUNT, size, p=law / law.sum())
        for size, law in zip(sizes, laws, strict=True)
    ]
    return np.column_stack([np.repeat(times, sizes), np.concatenate(counts)])


def moments_log_likelihood(laws: np.ndarray, cells: np.ndarray) -> float:
    """Each time's log mean and log variance are taken as normal, with their exact covariance."""
    n, counts = cells.shape[1], np.arange(laws.shape[1])
    mean = laws @ counts
    second, third, fourth = ((laws * (counts - mean[:, None]) ** k).sum(axis=1) for k in (2, 3, 4))
    both = third / (mean * second)
    entries = [[second / mean**2, both], [both, fourth / second**2 - (n - 3) / (n - 1)]]
    covariances = np.transpose(entries) / n
    misses = np.log([cells.mean(axis=1) / mean, cells.var(axis=1, ddof=1) / second]).T
    # The logarithm of an unbiased estimate is too low by half its variance.
    misses += covariances.diagonal(axis1=1, axis2=2) / 2
    squares = np.einsum("ti,tij,tj", misses, np.linalg.inv(covariances), misses)
    return -(squares + np.linalg.slogdet(covariances)[1].sum()) / 2


def gene_references(run_file: Path, random: np.random.Generator) -> dict[str, Reference]:
    """The posteriors of the log10 rates, given the means and variances, and given every cell."""
    table, truth = read_table(run_file), stored_references(run_file.stem)["truth"]
    times, bounds = np.unique(table[:, 0]), np.log10(read_bounds(run_file))
    cells = np.array([table[table[:, 0] == time, 1] for time in times], int)
    likelihood = Likelihood(run_file.stem, times, cells[..., None])
    # A fourth moment lies further out in the tail than any measured cell.
    wide = MasterEquation(run_file.stem, times, (2 * cells.max(),))
    start = np.log10(list(truth.values()))
    covariance = np.linalg.inv(likelihood.score_and_information(start)[1])
    log_likelihoods = {
        "moments": lambda points: [
            moments_log_likelihood(wide.distributions(point), cells) for point in points
        ],
        "cells": lambda points: [likelihood.log(point) for point in points],
    }
    found = {}
    for given, log_likelihood in log_likelihoods.items():
        points, weights = importance_sample(
            log_likelihood, bounds, start, 4 * covariance, DRAWS, random
        )
        found[given] = summarised(dict(zip(truth, points.T, strict=True)), weights)
    return found | {"truth": truth}


def references(run_file: Path, random: np.random.Generator) -> dict[str, Reference]:
    if run_file.stem == "birth_death":
        return birth_death.references(read_table(run_file), read_bounds(run_file), random)
    return gene_references(run_file, random)


def write_new(name: str, folder: Path, random: np.random.Generator) -> None:
    """New data with the stored ones' design, their run file, and their references."""
    stored = stored_file(name)
    folder.mkdir(parents=True, exist_ok=True)
    run_file, design = Path(shutil.copy(stored, folder)), read_table(stored)
    if name == "birth_death":
        table = birth_death.draw_table(design, random)
    else:
        table = draw_cells(name, design, random)
    header = stored.with_suffix(".csv").read_text().partition("\n")[0]
    np.savetxt(run_file.with_suffix(".csv"), table, "%.7g", ",", header=header, comments="")
    text = json.dumps(references(run_file, random), indent=1)
    (folder / f"{name}_reference.json").write_text(text + "\n")
    print(f"Wrote {run_file}, with its table and its references.")


def print_comparison(name: str, given: str, ours: Reference, stored: dict[str, Any]) -> None:
    """A grid has no Monte Carlo error, and so no z. Nor has a reference that does not state it."""
    their_ess = stored.get("ess") or stored.get("draws")
    for parameter, theirs in stored.items():
        if not isinstance(theirs, dict):
            continue
        shift = (ours[parameter]["mean"] - theirs["mean"]) / theirs["sd"]
        ratio = ours[parameter]["sd"] / theirs["sd"]
        z = f"{shift / np.sqrt(1 / ours['ess'] + 1 / their_ess):.1f}" if their_ess else ""
        print_row([name, given, parameter, f"{shift:.3f}", z, f"{ratio:.3f}", ours.get("ess", "")])
    if "screen_miss_rate" in stored:
        rates = (f"{each['screen_miss_rate']:.4f}" for each in (ours, stored))
        print_row([name, given, "miss rate: {} against {}".format(*rates), "", "", "", ""])


def main() -> None:
    parser = argparse.ArgumentParser(description="Make the reference posteriors.")
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"of {', '.join(NAMES)}")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--new", type=Path, metavar="FOLDER", help="draw new data into it")
    options = parser.parse_args()
    if unknown := set(options.names) - set(NAMES):
        parser.error(f"no problem {', '.join(sorted(unknown))}; choose from {', '.join(NAMES)}")
    if not options.new:
        columns = "Shift of the mean, in sds", "In standard errors", "Ratio of the sds", "ESS"
        print_heading("Against the stored references", "Problem", "Given", "Parameter", *columns)
    for name in options.names or NAMES:
        random = np.random.default_rng([options.seed, NAMES.index(name)])
        if options.new:
            write_new(name, options.new, random)
            continue
        found = references(stored_file(name), random)
        for given, stored in stored_references(name).items():
            print_comparison(name, given, found[given], stored)


if __name__ == "__main__":
    main()
