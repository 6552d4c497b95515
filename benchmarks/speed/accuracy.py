"""CPU seconds from launch to an accurate posterior, for mfabc and the tools one would use instead.

    python -m benchmarks.speed.accuracy [TOOL ...] [--problems NAME ...] [--redo TOOL ...]

Each run is kept when it ends, and is not made again without `--redo`. The tables and the figure
show all that is kept. The peers need `make peers`.
"""

from __future__ import annotations

import argparse
import sys
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from benchmarks import ROOT
from benchmarks.master_equation import Likelihood
from benchmarks.speed.race import figure, ladder, tables
from benchmarks.speed.race.problems import (
    GENES,
    MEAN_LIMIT,
    SD_LIMIT,
    Problem,
    birth_death,
    gene,
)
from benchmarks.speed.race.results import LABELS, Results
from benchmarks.speed.race.runs import PEERS, run_ours, run_peer, warm_up
from mfabc_hpc.engines.codegen.machine import target_cpu

PROBLEMS = [*GENES, "birth_death", *(f"{name}_cells" for name in GENES), *ladder.RUNGS]
SAMPLERS = "pyabc", "elfi", "sbi"
# Above these numbers of states, the master equation gets one run, and then only an estimate.
FEW_STATES, MOST_STATES = 1000, 2000
INTRODUCTION = f"""\
A posterior is accurate when its means are within {MEAN_LIMIT} sd of the exact ones, and its sds \
within {SD_LIMIT:.0%}. The error is the worst of these misses over its limit, so 1 is the limit. \
A peer's CPU seconds are those from which it stayed accurate; it may have been accurate earlier, \
and then not. Cells give the median and the range."""


def options_given() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description="Time tools to an accurate posterior.")
    add = parser.add_argument
    add("tools", nargs="*", metavar="TOOL", help=f"of {', '.join(LABELS)}; all by default")
    add(
        "--problems",
        nargs="+",
        choices=PROBLEMS,
        default=PROBLEMS,
        metavar="NAME",
        help="of %(choices)s",
    )
    add("--redo", nargs="+", choices=LABELS, default=[], metavar="TOOL", help="discard its runs")
    add("--jobs", type=int, default=1, help="how many runs are made at a time")
    add("--seeds", type=int, default=5, help="runs of the tools that take seconds")
    add("--peer-seeds", type=int, default=1, help="runs of those that take minutes")
    add("--patience", type=float, default=200, help="a peer's CPU time, over ours")
    add("--folder", type=Path, default=ROOT / "results" / "benchmarks" / "accuracy")
    options = parser.parse_args()
    options.tools = options.tools or list(LABELS)
    if unknown := set(options.tools) - set(LABELS):
        parser.error(f"no tool {', '.join(sorted(unknown))}; choose from {', '.join(LABELS)}")
    if min(options.jobs, options.seeds, options.peer_seeds, options.patience) <= 0:
        parser.error("--jobs, --seeds, --peer-seeds and --patience must be positive")
    for tool in PEERS.keys() & options.tools:
        if not (ROOT / PEERS[tool] / "bin" / "python").exists():
            parser.error(f"{tool} is not installed; run `make peers`")
    return options


def load_problems(names: Sequence[str], folder: Path) -> tuple[list[Problem], list[Problem]]:
    """Those judged given the moments, and those judged given every cell."""
    moments = [*map(gene, GENES), birth_death()]
    cells = [gene(name, "cells") for name in GENES]
    for name in ladder.RUNGS:
        if name in names or (folder / f"{name}.json").exists():
            cells.append(ladder.prepare(name, folder))
    return moments, cells


def runs_wanted(tool: str, problem: Problem, options: argparse.Namespace) -> int:
    if tool not in options.tools or problem.name not in options.problems:
        return 0
    if tool == "mfabc":
        return options.seeds
    if not problem.task.cells:
        return options.peer_seeds if tool in SAMPLERS else 0
    if tool != "projection" or (states := Likelihood(*problem.task.snapshots).size) > MOST_STATES:
        return 0
    return options.seeds if states <= FEW_STATES else options.peer_seeds


def measure(tool: str, problem: Problem, runs: int, results: Results, patience: float) -> None:
    """Make the runs that are not yet kept, after one that fills the tool's caches."""
    seeds = range(len(results.traces(tool, problem)) + 1, runs + 1)
    if not seeds:
        return
    print(f"Running {tool} on {problem.name}.", file=sys.stderr, flush=True)
    if tool in PEERS:
        warm_up(tool, problem)
        budget = patience * results.our_seconds(problem)
        for seed in seeds:
            results.add(tool, problem, run_peer(tool, problem, seed, budget))
        return
    run_ours(problem, 0)
    for seed in seeds:
        results.add(tool, problem, run_ours(problem, seed))


def measure_all(problems: Sequence[Problem], results: Results, options: argparse.Namespace) -> None:
    wanted = [
        (tool, each, runs_wanted(tool, each, options)) for tool in LABELS for each in problems
    ]
    wanted = [job for job in wanted if job[2]]
    for tool, problem, _ in wanted:
        if tool in options.redo:
            results.path(tool, problem).unlink(missing_ok=True)
    # Ours sets the peers' budgets, so it runs first, even where it was not asked for. It shares the
    # machine as they do, since a busy neighbour can add to a CPU time.
    ours = {problem.name: ("mfabc", problem, options.seeds) for _, problem, _ in wanted}
    with ThreadPoolExecutor(options.jobs) as pool:
        for jobs in ours.values(), wanted:
            list(pool.map(lambda job: measure(*job, results, options.patience), jobs))


def main() -> None:
    options = options_given()
    results = Results(options.folder.resolve())
    results.folder.mkdir(parents=True, exist_ok=True)
    moments, cells = load_problems(options.problems, results.folder / "ladder")
    measure_all(moments + cells, results, options)

    cpu = target_cpu()
    print(f"One core of {cpu.name}, {cpu.width} lanes. {INTRODUCTION}")
    if moments := [each for each in moments if results.traces("mfabc", each)]:
        for problem in moments:
            tables.print_race(problem, results)
        figure.draw(moments, results, results.folder / "error_against_time.png")
    if cells := [each for each in cells if results.traces("mfabc", each)]:
        tables.print_ladder(cells, {each.name: ladder.time_a_call(each) for each in cells}, results)


if __name__ == "__main__":
    main()
