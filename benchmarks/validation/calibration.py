"""How often the intervals hold the truth, over data sets that `calibrate` draws from the prior.

    python -m benchmarks.validation.calibration [NAME ...] [--repeats 200] [--ranks 2]

An exact posterior's 50% and 90% intervals would hold it in 50% and 90% of them. These data follow
the model. `batch_effects.py` has data that do not.
"""

import argparse
import tempfile
from typing import Any

import numpy as np
from poisson_reference import log_uniform

import mfabc_hpc as mfabc
from benchmarks.markdown import print_heading, print_row

LIKELIHOOD = {"method": "likelihood", "chains": 8, "steps": 4_000, "burn_in": 0.25}
MCMC = {"method": "abc-mcmc", "epsilon": "auto", "chains": 4, "steps": 16_000, "burn_in": 0.2}
SMC = {"method": "abc-smc", "epsilon": "auto", "draws": 600}
COLUMNS = {
    "coverage_50": "50% interval",
    "coverage_90": "90% interval",
    "relative_width": "Width over the prior's",
}


def placeholders(times: list[float], n: int, design: str, species: list[str]) -> dict[str, Any]:
    """A table that only says what is measured. `calibrate` does not fit its values."""
    rows = {"time": np.repeat(times, len(species)), "observable": species * len(times)}
    ones = np.ones(len(rows["time"]))
    return rows | {"mean": ones, "variance": ones, "n": n, "design": design}


def birth_death(design: str, sampler: dict[str, Any]) -> dict[str, Any]:
    rate = {"prior": "uniform", "lower": 0.04, "upper": 0.16}
    count = {"prior": "integer", "lower": 3, "upper": 10}
    reactions = [reaction("X -> 2 X", "lambda"), reaction("X ->", "nu")]
    return {
        "model": {"species": {"X": "x0"}, "reactions": reactions},
        "parameters": {"lambda": rate, "nu": rate, "x0": count},
        "data": placeholders([2, 9, 21, 34], 100, design, ["X"]),
        "sampler": sampler,
    }


def immigration(
    reactions: list[dict[str, str]],
    priors: dict[str, Any],
    n: int = 100,
    design: str = "snapshot",
    times: tuple[float, ...] = (0.5, 1, 2, 4),
    species: tuple[str, ...] = ("X",),
) -> dict[str, Any]:
    """Species that start at zero, fitted by the synthetic likelihood."""
    return {
        "model": {"species": dict.fromkeys(species, 0), "reactions": reactions},
        "parameters": priors,
        "data": placeholders(list(times), n, design, list(species)),
        "sampler": {"method": "synthetic-likelihood"},
    }


def reaction(equation: str, rate: str, **more: str) -> dict[str, str]:
    return {"equation": equation, "rate": rate, **more}


def twelve() -> dict[str, Any]:
    reactions, priors, species = [], {}, tuple(f"X{i}" for i in range(6))
    for i, name in enumerate(species):
        reactions += [reaction(f"-> {name}", f"k{i}"), reaction(f"{name} ->", f"g{i}")]
        priors |= {f"k{i}": log_uniform(0.1, 10), f"g{i}": log_uniform(0.03, 3)}
    return immigration(reactions, priors, times=(0.5, 3), species=species)


def every_cell(design: dict[str, Any], **start: int) -> dict[str, Any]:
    """The same design as a table of cells, for the master equation. `start` adds hidden species."""
    data, model = design["data"], design["model"]
    cells = np.tile(np.arange(data["n"]), len(data["time"]))
    table = {"time": np.repeat(data["time"], data["n"]), "X": cells % 3}
    table |= {"cell": cells} if data["design"] == "tracked" else {}
    return design | {
        "model": model | {"species": start | model["species"]},
        "data": {"table": table, "observe": "X", "design": data["design"]},
        "sampler": {"method": "master-equation"},
    }


def two_state(n: int, design: str) -> dict[str, Any]:
    """A gene with a few molecules at most, whose data often leave its switching rates loose."""
    steps = {"on": "Off -> On", "off": "On -> Off", "k": "On -> On + X", "g": "X ->"}
    priors = {"on": log_uniform(0.1, 10), "off": log_uniform(0.01, 100), "g": DECAY}
    reactions = [reaction(equation, rate) for rate, equation in steps.items()]
    stated = immigration(reactions, priors | {"k": log_uniform(0.1, 10)}, n, design)
    return every_cell(stated, Off=1, On=0)


BIRTH, DECAY = log_uniform(0.03, 30), log_uniform(0.003, 3)
DESIGNS = {
    "likelihood-tracked": birth_death("tracked", LIKELIHOOD),
    "likelihood-snapshot": birth_death("snapshot", LIKELIHOOD),
    "abc-mcmc": birth_death("tracked", MCMC),
    "abc-smc": birth_death("tracked", SMC),
    "tracked-30": immigration(
        [reaction("-> X", "k"), reaction("X ->", "g")], {"k": BIRTH, "g": DECAY}, 30, "tracked"
    ),
    "bursts": immigration(
        [reaction("-> X", "k", burst="b"), reaction("X ->", "g")],
        {"k": log_uniform(0.03, 10), "b": log_uniform(1, 30), "g": DECAY},
    ),
    "annihilation": immigration(
        [reaction("-> X", "k"), reaction("2 X ->", "c")], {"k": BIRTH, "c": log_uniform(0.001, 1)}
    ),
    "twelve": twelve(),
    "cells-low-counts": two_state(100, "snapshot"),
    "cells-tracked": two_state(20, "tracked"),
}
DESIGNS["cells-annihilation"] = every_cell(DESIGNS["annihilation"])


def main() -> None:
    parser = argparse.ArgumentParser(description="Measure the coverage of posterior intervals.")
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"of {', '.join(DESIGNS)}")
    parser.add_argument("--repeats", type=int, default=200)
    parser.add_argument("--ranks", type=int, default=2)
    options = parser.parse_args()
    if unknown := set(options.names) - set(DESIGNS):
        parser.error(f"no design {', '.join(sorted(unknown))}; choose from {', '.join(DESIGNS)}")
    title = f"Coverage over {options.repeats} data sets from the prior."
    print_heading(title, "Design", "Parameter", *COLUMNS.values(), "Distrusted", "Failed")
    for name in options.names or DESIGNS:
        with tempfile.TemporaryDirectory() as out:
            problem = mfabc.make_problem(**DESIGNS[name])
            found = mfabc.calibrate(problem, out, options.repeats, ranks=options.ranks, quiet=True)
        for row in found.rows:
            shares = (f"{getattr(row, column):.1%}" if row.fitted else "" for column in COLUMNS)
            print_row([name, row.parameter, *shares, row.distrusted, row.failed])


if __name__ == "__main__":
    main()
