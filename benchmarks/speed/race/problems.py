"""The problems, their exact posteriors, and the error of an answer."""

from __future__ import annotations

import json
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

import mfabc_hpc as mfabc
from benchmarks import PROBLEMS, ROOT
from benchmarks.speed.peers.fitting import Task

MEAN_LIMIT, SD_LIMIT = 0.25, 0.15
TITLES = {
    "two_state": "Two-state gene",
    "repressed": "Self-repressing gene",
    "birth_death": "Birth-death",
}
GENES = "two_state", "repressed"
EVERY_CELL = ("sampler.method=master-equation",)


@dataclass(frozen=True)
class Problem:
    """Posteriors are stated in the coordinates of `task`, in which the prior is uniform.

    Each row of `quantities` combines those into something whose exact mean and sd are known.
    """

    name: str
    title: str
    run_file: Path
    task: Task
    quantities: np.ndarray
    means: np.ndarray
    sds: np.ndarray
    overrides: tuple[str, ...] = ()

    def misses(self, snapshot: dict) -> tuple[np.ndarray, np.ndarray]:
        """Each mean's distance from the exact one in sds, and each sd over the exact one."""
        means = self.quantities @ snapshot["mean"]
        variances = np.diag(self.quantities @ snapshot["covariance"] @ self.quantities.T)
        return abs(means - self.means) / self.sds, np.sqrt(variances) / self.sds

    def error(self, snapshot: dict) -> float:
        """The worst miss of any mean or sd, over its limit. A posterior is accurate up to 1."""
        shifts, widths = self.misses(snapshot)
        return float(np.max([shifts / MEAN_LIMIT, abs(widths - 1) / SD_LIMIT]))


def birth_death() -> Problem:
    """It is judged by λ and λ − ν."""
    run_file = ROOT / "inputs" / "birth_death.toml"
    exact = json.loads((PROBLEMS / "birth_death_moments_reference.json").read_text())["moments"]
    return Problem(
        "birth_death",
        TITLES["birth_death"],
        run_file,
        read_task("birth_death", run_file),
        quantities=np.array([[1, 0, 0], [1, -1, 0]]),
        means=np.array([exact[name]["mean"] for name in ("lambda", "growth")]),
        sds=np.array([exact[name]["sd"] for name in ("lambda", "growth")]),
    )


def gene(name: str, given: str = "moments") -> Problem:
    """`given` is what the exact posterior knows: the `moments`, or all the `cells`."""
    run_file = PROBLEMS / f"{name}.toml"
    exact = json.loads((PROBLEMS / f"{name}_reference.json").read_text())[given]
    names = mfabc.load_problem(run_file).names
    means, sds = np.transpose([(exact[each]["mean"], exact[each]["sd"]) for each in names])
    task = read_task(name, run_file)
    problem = Problem(name, TITLES[name], run_file, task, np.eye(len(names)), means, sds)
    if given == "moments":
        return problem
    table = np.loadtxt(PROBLEMS / f"{name}.csv", delimiter=",", skiprows=1)
    cells = [table[table[:, 0] == time, 1:].astype(int).tolist() for time in task.times]
    return replace(
        problem,
        name=f"{name}_cells",
        task=task._replace(cells=cells),
        overrides=EVERY_CELL,
    )


def read_task(model: str, run_file: Path) -> Task:
    problem = mfabc.load_problem(run_file)
    bounds = []
    for each in problem.parameters:
        margin = 0.5 if each.prior == "integer" else 0
        ends = each.lower - margin, each.upper + margin
        bounds.append(np.log10(ends) if each.prior == "log-uniform" else ends)
    points = [each for each in problem.experiment.points.items() if "mean" in each[1]]
    points.sort(key=lambda item: item[0].time)
    logs = np.log([(measured["mean"], measured["variance"]) for _, measured in points])
    times = sorted({point.time for point, _ in points})
    (n,) = {point.n for point, _ in points}
    return Task(model, *np.transpose(bounds).tolist(), times, n, logs.ravel().tolist(), [])
