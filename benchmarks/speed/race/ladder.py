"""Models of growing size, on which our master equation is timed beside a hand-written one.

Their data are simulated here. Their exact posteriors are taken as normal about the peak of the
master equation's likelihood, which thousands of cells make a close approximation.
"""

from __future__ import annotations

import json
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np

import mfabc_hpc as mfabc
from benchmarks.master_equation import Likelihood
from benchmarks.speed.race.problems import EVERY_CELL, Problem, read_task

TIMES, CELLS = [5, 10, 20, 40, 60, 100], 500
MODELS = {
    "two_state": (
        "{ Off = 1, On = 0, mRNA = 0 }",
        {
            "k_on": "Off -> On",
            "k_off": "On -> Off",
            "transcription": "On -> On + mRNA",
            "decay": "mRNA ->",
        },
        ["mRNA"],
    ),
    "two_stage": (
        "{ mRNA = 0, protein = 0 }",
        {
            "transcription": "-> mRNA",
            "rna_decay": "mRNA ->",
            "translation": "mRNA -> mRNA + protein",
            "protein_decay": "protein ->",
        },
        ["mRNA", "protein"],
    ),
}
SLOW = 1e-3, 1.0
NEAR_PEAK, MOST_SCORING_STEPS = 0.5, 6  # a step of under half an sd leaves far less than that


class Rung(NamedTuple):
    """Each rate has its true value, and the bounds of its log-uniform prior."""

    title: str
    model: str
    rates: list[tuple[float, float, float]]


class Call(NamedTuple):
    """One solution of a master equation, at the posterior's mean."""

    states: int
    seconds: float


def scaled_gene(scale: int) -> Rung:
    rates = [(0.05, *SLOW), (0.08, *SLOW), (2 * scale, 0.1 * scale, 30 * scale), (0.04, *SLOW)]
    return Rung(f"Two-state gene, {scale} times the mRNA", "two_state", rates)


def with_protein(translation: float) -> Rung:
    rates = [(0.5, 0.03, 10), (0.1, *SLOW), (translation, translation / 30, 10 * translation)]
    return Rung(
        f"mRNA and protein, translation {translation}", "two_stage", [*rates, (0.05, *SLOW)]
    )


RUNGS = {f"gene_{scale}": scaled_gene(scale) for scale in (3, 10, 30)}
RUNGS |= {f"protein_{rate}": with_protein(rate) for rate in (1, 5)}


def run_file_text(rung: Rung) -> str:
    species, reactions, observed = MODELS[rung.model]
    lines = [f"model.species = {species}", "model.reactions = ["]
    lines += [f'  {{ equation = "{text}", rate = "{name}" }},' for name, text in reactions.items()]
    lines.append("]")
    for name, (true, lower, upper) in zip(reactions, rung.rates, strict=True):
        bounds = f"lower = {lower}, upper = {upper}"
        lines.append(
            f'parameters.{name} = {{ prior = "log-uniform", {bounds}, reference = {true} }}'
        )
    lines += [f'data.observe.{name} = "{name}"' for name in observed]
    return "\n".join([*lines, ""])


def write_experiment(rung: Rung, run_file: Path) -> list[list[list[int]]]:
    """Write a run file and its table, and return the cells at each time."""
    observed = MODELS[rung.model][2]
    run_file.write_text(run_file_text(rung))
    simulated = mfabc.simulate(run_file, TIMES, CELLS * len(TIMES), seed=1, cells=True).cells
    cells = [each[k * CELLS : (k + 1) * CELLS].astype(int) for k, each in enumerate(simulated)]
    table, header = run_file.with_suffix(".csv"), ",".join(["time", *observed])
    rows = np.column_stack([np.repeat(TIMES, CELLS), np.vstack(cells)])
    np.savetxt(table, rows, fmt="%d", delimiter=",", header=header, comments="")
    data = {"file": table.name, "design": "snapshot"}
    with run_file.open("a") as file:
        file.writelines(f"data.{key} = {json.dumps(value)}\n" for key, value in data.items())
    return [each.tolist() for each in cells]


def laplace(likelihood: Likelihood, start: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The peak, by Fisher's scoring, and the sds there."""
    point = start
    for _ in range(MOST_SCORING_STEPS):
        score, information = likelihood.score_and_information(point)
        step = np.linalg.solve(information, score)
        point = point + step
        if step @ score < NEAR_PEAK**2:
            return point, np.sqrt(np.diag(np.linalg.inv(information)))
    raise SystemExit("Fisher's scoring did not reach the peak of the likelihood.")


def time_a_call(problem: Problem) -> Call:
    """The fastest of at least two calls, since the first may load compiled code."""
    likelihood, seconds = Likelihood(*problem.task.snapshots), []
    while len(seconds) < 2 or sum(seconds[1:]) < 0.2:
        began = time.process_time()
        likelihood.log(problem.means)
        seconds.append(time.process_time() - began)
    return Call(likelihood.size, min(seconds))


def prepare(name: str, folder: Path) -> Problem:
    """A rung as a problem. Its data and its reference are made once, and kept in `folder`."""
    rung, run_file, kept = RUNGS[name], folder / f"{name}.toml", folder / f"{name}.json"
    if not kept.exists():
        folder.mkdir(parents=True, exist_ok=True)
        cells = write_experiment(rung, run_file)
        likelihood = Likelihood(rung.model, TIMES, cells)
        means, sds = laplace(likelihood, np.log10([true for true, *_ in rung.rates]))
        kept.write_text(json.dumps([cells, means.tolist(), sds.tolist()]))
    cells, means, sds = json.loads(kept.read_text())
    task = read_task(rung.model, run_file)._replace(cells=cells)
    exact = np.eye(len(sds)), np.array(means), np.array(sds)
    return Problem(name, rung.title, run_file, task, *exact, overrides=EVERY_CELL)
