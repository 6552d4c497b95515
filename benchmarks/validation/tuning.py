"""What each tuning constant of the synthetic likelihood does, on problems it was not tuned on.

    python -m benchmarks.validation.tuning [CONSTANT...]

Each constant is halved and doubled. A row gives the worst change over the problems, from the
average of five seeds at the usual values. The first row shows what another seed alone does.
"""

import sys
import time
from collections.abc import Iterator
from dataclasses import fields
from typing import Any, NamedTuple

import numpy as np

import mfabc_hpc as mfabc
from mfabc_hpc.inference.fit import fit
from mfabc_hpc.inference.tuning import TUNING

SEEDS = 5


class Result(NamedTuple):
    means: np.ndarray  # of the parameters' logarithms
    sds: np.ndarray
    log_evidence: float
    seconds: float
    is_distrusted: bool


def problem(
    species: dict[str, int],
    reactions: dict[str, Any],
    truth: dict[str, float],
    data: dict[str, Any],
    prior: str = "log-uniform",
    dish_noise: float = 0.0,
) -> dict[str, Any]:
    """The arguments of `make_problem`, for 100 cells at each of five times."""
    laws = [
        {"equation": equation} | (law if isinstance(law, dict) else {"rate": law})
        for equation, law in reactions.items()
    ]
    model = {"species": species, "reactions": laws}
    bounds = (0, 30) if prior == "uniform" else (1 / 70, 50)
    parameters = {
        name: {"prior": prior, "lower": bounds[0] * value, "upper": bounds[1] * value}
        for name, value in truth.items()
    }
    times, random = np.array([0.5, 1, 2, 4, 7]), np.random.default_rng(1)
    data = data | {"observe": {name: name for name in data["observe"]}, "design": "snapshot"}
    blank = {"time": np.ones(40)} | {name: np.arange(40) for name in data["observe"]}
    source = mfabc.make_problem(model=model, parameters=parameters, data=data | {"table": blank})
    cells = []
    for number, when in enumerate(times):
        own = {name: value * random.lognormal(0, dish_noise) for name, value in truth.items()}
        simulated = mfabc.simulate(source, [when], 100, number, parameters=own, cells=True)
        cells.append(simulated.cells[0])
    columns = dict(zip(simulated.observables, np.concatenate(cells).T, strict=True))
    table = {"time": np.repeat(times, 100), **columns}
    sampler = {"method": "synthetic-likelihood", "discrepancy": "auto" if dish_noise else 0}
    data = data | {"table": table}
    return {"model": model, "parameters": parameters, "data": data, "sampler": sampler}


def problems() -> Iterator[dict[str, Any]]:
    """Two modes; a ridge under flat priors; a nonlinear model; and dishes that differ."""
    with_histogram = ["mean", "variance", "histogram"]
    yield problem(
        {"A": 0, "B": 0},
        {"-> A": "k", "A -> B": "a", "B ->": "b"},
        {"k": 20, "a": 2, "b": 0.4},
        {"observe": ["B"]},
    )
    yield problem(
        {"A": 30, "B": 0},
        {"A -> B": "a", "B -> A": "b", "B ->": "g"},
        {"a": 1, "b": 0.5, "g": 0.1},
        {"observe": ["A", "B"], "statistics": ["mean", "variance", "covariance"]},
        prior="uniform",
    )
    yield problem(
        {"X": 0},
        {"-> X": {"propensity": "k + v * X / (8 + X)"}, "X ->": "g"},
        {"k": 2, "v": 8, "g": 0.5},
        {"observe": ["X"], "statistics": with_histogram},
    )
    yield problem(
        {"X": 0},
        {"-> X": {"rate": "f", "burst": "1 + b"}, "X ->": "g"},
        {"f": 3, "b": 4, "g": 0.5},
        {"observe": ["X"], "statistics": with_histogram},
        dish_noise=0.1,
    )


def result_of(arguments: dict[str, Any], seed: int) -> Result:
    stated, began = mfabc.make_problem(**arguments, seed=seed), time.process_time()
    posterior = fit(stated)
    logs = np.log([own.ravel() for own in posterior.draws.posterior().values()])
    return Result(
        logs.mean(axis=1),
        logs.std(axis=1),
        posterior.summary["log_evidence"],
        time.process_time() - began,
        any(each.severity == "distrust" for each in posterior.findings),
    )


def row(label: str, results: list[Result], usual: list[Result]) -> str:
    pairs = list(zip(results, usual, strict=True))
    shift = max(abs((new.means - old.means) / old.sds).max() for new, old in pairs)
    width = max(abs(new.sds / old.sds - 1).max() for new, old in pairs)
    evidence = max(abs(new.log_evidence - old.log_evidence) for new, old in pairs)
    seconds = sum(new.seconds for new in results) / sum(old.seconds for old in usual)
    distrusted = sum(new.is_distrusted for new in results)
    return (
        f"| {label} | {shift:.2f} | {width:.0%} | {evidence:.2f} | {seconds:.2f} | {distrusted} |"
    )


def main(names: list[str]) -> None:
    every = list(problems())
    for arguments in every:  # which compiles them
        result_of(arguments, 0)
    by_seed = [[result_of(each, seed) for each in every] for seed in range(1, SEEDS + 1)]
    usual = [
        Result(*(np.mean(column, axis=0) for column in zip(*own, strict=True)))
        for own in zip(*by_seed, strict=True)
    ]
    print("| Change | Means, in sds | Sds | Log evidence | CPU time, as a ratio | Distrusted |")
    print("|---|--:|--:|--:|--:|--:|")
    for seed in range(SEEDS + 1, SEEDS + 4):
        print(row(f"Seed {seed}", [result_of(each, seed) for each in every], usual), flush=True)
    for name in names or [field.name for field in fields(TUNING)]:
        value = getattr(TUNING, name)
        for changed in (type(value)(value / 2), 2 * value):
            object.__setattr__(TUNING, name, changed)  # the record is frozen for all other code
            results = [result_of(each, SEEDS + 1) for each in every]
            print(row(f"`{name}` = {changed:g}", results, usual), flush=True)
        object.__setattr__(TUNING, name, value)


if __name__ == "__main__":
    main(sys.argv[1:])
