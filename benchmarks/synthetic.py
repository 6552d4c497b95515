"""How right the synthetic likelihood is, at its default settings and from the priors alone.

    python benchmarks/synthetic.py PART [REPEATS]

The parts are `references`, `quadrature`, `evidence`, `discrepancy`, and the names of the models in
COVERAGE. `references` needs MFABC_EXTERNAL_DATA.
"""

import json
import os
import sys
import tempfile
import time
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np
import poisson_reference as poisson
from poisson_reference import log_uniform

import mfabc_hpc as mfabc
from mfabc_hpc.inference.preparation import open_target
from mfabc_hpc.runtime.mpi.ranks import Ranks

METHOD = "sampler.method=synthetic-likelihood"


def reaction(equation, rate, **more):
    return {"equation": equation, "rate": rate, **more}


def design(reactions, priors, times, n, kind="snapshot", species=("X",)):
    """A problem whose data are only there to say what is measured."""
    rows = {"time": np.repeat(times, len(species)), "observable": list(species) * len(times)}
    ones = np.ones(len(rows["time"]))
    return mfabc.make_problem(
        model={"species": dict.fromkeys(species, 0), "reactions": reactions},
        parameters=priors,
        data=rows | {"mean": ones, "variance": ones, "n": n, "design": kind},
        sampler={"method": "synthetic-likelihood"},
    )


def twelve():
    reactions, priors, species = [], {}, [f"X{i}" for i in range(6)]
    for i, name in enumerate(species):
        reactions += [reaction(f"-> {name}", f"k{i}"), reaction(f"{name} ->", f"g{i}")]
        priors |= {f"k{i}": log_uniform(0.1, 10), f"g{i}": log_uniform(0.03, 3)}
    return design(reactions, priors, [0.5, 3], 100, species=species)


TIMES, BIRTH, DECAY = [0.5, 1, 2, 4], log_uniform(0.03, 30), log_uniform(0.003, 3)
COVERAGE = {
    "tracked-30": lambda: design(
        [reaction("-> X", "k"), reaction("X ->", "g")],
        {"k": BIRTH, "g": DECAY},
        TIMES,
        30,
        "tracked",
    ),
    "bursts": lambda: design(
        [reaction("-> X", "k", burst="b"), reaction("X ->", "g")],
        {"k": log_uniform(0.03, 10), "b": log_uniform(1, 30), "g": DECAY},
        TIMES,
        100,
    ),
    "annihilation": lambda: design(
        [reaction("-> X", "k"), reaction("2 X ->", "c")],
        {"k": BIRTH, "c": log_uniform(0.001, 1)},
        TIMES,
        100,
    ),
    "twelve": twelve,
}


@contextmanager
def fitted(problem):
    with tempfile.TemporaryDirectory() as folder:
        yield mfabc.run(problem, folder, quiet=True)


def with_data(problem, values, seed):
    """A measured zero goes on the signed scale, as it does when a table is read."""
    statistics = tuple(
        replace(
            each,
            measured=float(value),
            scale="log" if value > 0 else "signed",
            unit=1.0 if value > 0 else each.point.n**-0.5,
        )
        for each, value in zip(problem.experiment.statistics, values, strict=True)
    )
    return replace(
        problem, seed=seed, experiment=replace(problem.experiment, statistics=statistics)
    )


def coverage(problem, repeats, spoil=lambda values, random: values):
    random = np.random.default_rng(2026)
    with open_target(Ranks(), problem) as target:
        truths = target.coordinates.draw(random, repeats)
        experiments = target.statistics(truths, random.integers(2**62, size=repeats))
    inside, doubted, began = [], 0, time.process_time()
    for seed, (truth, values) in enumerate(zip(truths, experiments, strict=True)):
        with fitted(with_data(problem, spoil(values, random), seed)) as run:
            ranks = [
                (np.log(draws) < value).mean()
                for draws, value in zip(run.posterior().values(), truth, strict=True)
            ]
            doubted += any("not to be trusted" in warning for warning in run.summary["warnings"])
            print(seed, np.round(ranks, 3), *run.summary["warnings"], file=sys.stderr, flush=True)
        inside.append(abs(np.array(ranks) - 0.5) < 0.45)
    shares = (
        f"{name} {share:.1%}"
        for name, share in zip(problem.names, np.mean(inside, axis=0), strict=True)
    )
    seconds = (time.process_time() - began) / repeats
    print(f"Coverage of 90% intervals in {repeats} data sets:", ", ".join(shares))
    print(f"{doubted} were not to be trusted. Each took {seconds:.1f} CPU seconds.")


def discrepancy(repeats):
    def spoil(values, random):
        factors = np.exp(0.2 * random.standard_normal(len(values) // 2))
        return values * np.column_stack([factors, factors**2]).ravel()

    priors = {"k": log_uniform(1, 30), "g": log_uniform(0.1, 3)}
    problem = design(
        [reaction("-> X", "k"), reaction("X ->", "g")], priors, [0.25, 0.5, 1, 2, 3, 4], 300
    )
    for setting, count in (("auto", repeats), (0.0, repeats // 4)):
        print("discrepancy =", setting)
        coverage(
            replace(problem, settings=replace(problem.settings, discrepancy=setting)), count, spoil
        )


def references(repeats):
    folder = Path(os.environ["MFABC_EXTERNAL_DATA"], "sharpness")
    histogram = 'data.statistics=["mean", "variance", "histogram"]'
    for name in ("two_state", "repressed"):
        exact = json.loads((folder / f"{name}_reference.json").read_text())
        for key, more in (("moments", []), ("cells", [histogram])):
            truth = {
                name: (each["mean"], each["sd"])
                for name, each in exact[key].items()
                if name != "ess"
            }
            against(
                f"{name}, {key}",
                folder / f"{name}.toml",
                more,
                repeats,
                truth,
                lambda draws: {k: np.log10(v) for k, v in draws.items()},
            )
    against(
        "birth_death",
        Path(__file__).parents[1] / "inputs/birth_death.toml",
        [],
        repeats,
        {"λ": (0.1040, 0.0104), "λ − ν": (0.0178, 0.0029)},
        lambda draws: {"λ": draws["lambda"], "λ − ν": draws["lambda"] - draws["nu"]},
    )


def against(title, path, overrides, repeats, truth, quantities):
    shifts, widths, costs = [], [], []
    for seed in range(1, repeats + 1):
        with fitted(mfabc.load_problem(path, [METHOD, f"seed={seed}", *overrides])) as run:
            for name, draws in quantities(run.posterior()).items():
                shifts.append(abs(draws.mean() - truth[name][0]) / truth[name][1])
                widths.append(draws.std() / truth[name][1])
            costs.append((run.summary["cost"]["cpu_seconds"], run.summary["proposals"]["total"]))
            print(*run.summary["warnings"], end="")
    seconds, ensembles = np.median(costs, axis=0)
    print(
        f"{title}: means within {max(shifts):.2f} sd, sds {min(widths):.2f} to {max(widths):.2f}; "
        f"{ensembles:,.0f} ensembles, {seconds:.1f} CPU seconds",
        flush=True,
    )


def quadrature(repeats):
    for name, (birth, decay, rates, priors, nodes) in poisson.CASES.items():
        found, evidences, modes = [], [], []
        for seed in range(repeats):
            data = poisson.draw_data(6.0, 0.7, np.random.default_rng(seed))
            evidence, grid, weights = poisson.quadrature(data, rates, priors, nodes)
            with fitted(poisson.problem(data, birth, decay, priors, seed)) as run:
                found += poisson.errors(run, grid, weights).values()
                evidences.append(run.summary["log_evidence"] - evidence)
                if name == "two modes":
                    lower = weights @ (grid["a"] < np.log(3))
                    modes.append(f"{(run.posterior()['a'] < 3).mean():.3f} for {lower:.3f}")
        shifts, widths = np.transpose(found)
        print(
            f"{name}: means within {abs(shifts).max():.2f} sd, sds {widths.min():.2f} to "
            f"{widths.max():.2f}, log evidences within {np.abs(evidences).max():.2f}",
            *modes,
            sep="\n  ",
        )


def evidence(repeats):
    """Half the data come from a model with a slow decay, and half from one with next to none."""
    birth = {"k": log_uniform(1, 10)}
    models = [(1e-6, birth), ("g", birth | {"g": log_uniform(0.003, 0.1)})]
    random, chances, wins = np.random.default_rng(2026), [], []
    for seed in range(repeats):
        rates = (
            10 ** random.uniform(),
            np.exp(random.uniform(*np.log([0.003, 0.1]))) if seed % 2 else 1e-6,
        )
        data, evidences = poisson.draw_data(*rates, random), []
        for decay, priors in models:
            with fitted(poisson.problem(data, "k", decay, priors, seed)) as run:
                evidences.append(run.summary["log_evidence"])
        chances.append(1 / (1 + np.exp(-abs(evidences[0] - evidences[1]))))
        wins.append(np.argmax(evidences) == seed % 2)
    error = np.sqrt(np.sum(np.multiply(chances, np.subtract(1, chances))))
    print(
        f"The true model won {sum(wins)} of {repeats}; expected {sum(chances):.1f} ± {error:.1f}."
    )


if __name__ == "__main__":
    part, *count = sys.argv[1:]
    if part in COVERAGE:
        coverage(COVERAGE[part](), int(*count or [200]))
    else:
        run_part, default = {
            "references": (references, 3),
            "quadrature": (quadrature, 3),
            "evidence": (evidence, 50),
            "discrepancy": (discrepancy, 100),
        }[part]
        run_part(int(*count or [default]))
