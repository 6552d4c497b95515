"""Two ranks against one, and a projection to many from the parts of a round.

python benchmarks/scaling.py        about half an hour, on two idle cores
"""

from __future__ import annotations

import ctypes
import json
import tempfile
import time
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path

import jobs
import numpy as np
from examples import file_of, print_heading, print_row, problem_of
from spread import spread

from mfabc_hpc.parallel.cost_model import LEAST_EFFICIENCY, Costs, Workload
from mfabc_hpc.parallel.ranks import Ranks
from mfabc_hpc.parallel.shared_ensembles import SharedEnsembles
from mfabc_hpc.problem.outcomes import Outcome
from mfabc_hpc.samplers.annealing import Annealing
from mfabc_hpc.samplers.mcmc import Mcmc
from mfabc_hpc.scoring.distance_rule import distance_rule
from mfabc_hpc.statistics.distance import distance_of
from mfabc_hpc.workflows.targets import open_target

STEPS = {"birth_death": jobs.PAPER_STEPS, "induction": 120_000, "lacz": 2_000}
REPEATS, RANKS, CHAINS = 7, 1_000, (16, 250)
MESSAGES = """
import time, numpy as np
from mfabc_hpc.parallel import launch, rounds
from mfabc_hpc.compiler.native import Bound
world = launch.join_world()
add_across = Bound(rounds.add_across, rounds.make_mpi_calls(world), *np.zeros((2, 256), np.int64))
world.gather(None)
began = time.perf_counter()
for _ in range(100_000):
    add_across(256)
if world.rank == 0:
    print((time.perf_counter() - began) / 100_000)
"""


def seconds(
    example: str, length: int, ranks: int = 1, team_size: int = 1, copies: int = 1
) -> float:
    """The slowest copy's own clock: from its set-up to its last checkpoint."""
    options = "--team-size", team_size, *jobs.sampler(steps=length, chains=16)
    with ExitStack() as stack:
        folders = [stack.enter_context(tempfile.TemporaryDirectory()) for _ in range(copies)]
        commands = [("run", file_of(example), "--out", folder, *options) for folder in folders]
        for job in [stack.enter_context(jobs.mfabc(*each, ranks=ranks)) for each in commands]:
            job.finish()
        summaries = (json.loads(Path(folder, "summary.json").read_text()) for folder in folders)
        return max(summary["cost"]["wall_seconds"] for summary in summaries)


def two_ranks() -> None:
    print_heading(
        "Runs of 16 chains, start-up and writing included. The last column is the machine's limit.",
        *("Example", "One rank, s", "Speed-up: one team of two", "Speed-up: two teams of one"),
        "Throughput of two separate jobs",
    )
    for example, length in STEPS.items():
        seconds(example, 20)  # fills the compile cache
        launches = [(1, 1, 1), (2, 2, 1), (2, 1, 1), (1, 1, 2)]
        times = [[seconds(example, length, *each) for each in launches] for _ in range(REPEATS)]
        one, shared, apart, both = np.transpose(times)
        print_row([example, *map(spread, (one, one / shared, one / apart, 2 * one / both))])


class Bystander(Ranks):
    """A rank of so large a team that it seldom gets a cell: its work is what every rank repeats."""

    def __init__(self) -> None:
        super().__init__()
        self.rank, self.size = 1, 2**20


def timed(work: Callable[[], object]) -> float:
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def measured_workload(example: str, message: float) -> Workload:
    problem = problem_of(example, chains=16, steps=STEPS[example] // 4, burn_in=0.5)
    epsilon, calls = float(problem.settings.epsilon), []
    with open_target(Ranks(), problem) as target:
        search, engine = Annealing(target, 16, epsilon), target.score.engine
        search.advance(10_000)

        @ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_int64, ctypes.c_int64)
        def stopwatch(_: int, count: int) -> int:
            calls.append((count, timed(lambda: evaluate(count))))
            return count

        # The compiled steps take the stopwatch in place of the evaluation.
        evaluate, engine.evaluate = (
            engine.evaluate,
            (ctypes.cast(stopwatch, ctypes.c_void_p).value, 0),
        )
        chains, engine.evaluate = Mcmc(target, problem.settings), evaluate
        chains.begin(search.state.starts)
        while chains.step < problem.settings.burn_in_steps:
            chains.advance(10_000)
        calls.clear()
        total, events = 0.0, engine.events
        while not chains.finished:
            total += timed(lambda: chains.advance(10_000))
        (ensembles, simulating), events = np.sum(calls, axis=0), engine.events - events

    schedule, tally = engine.schedule, chains.tally[1]
    rule = distance_rule(distance_of(problem))
    idle = SharedEnsembles(Bystander(), engine.model, schedule, 1, rule, capacity=256)
    idle.batch.proposals[:] = engine.batch.proposals[0]
    one, many = (min(timed(lambda n=n: idle.evaluate(n)) for _ in range(200)) for n in (1, 256))  # type: ignore[misc]
    repeated = (many - one) / 255
    costs = Costs(
        event=(simulating - repeated * ensembles) / events,
        cell=0,
        stage=one / (len(schedule.stages) + 1),
        serial=(total - simulating) / ensembles + repeated,
        message=message,
    )
    acceptance = tally[Outcome.ACCEPTED] / tally[Outcome.STOPPED_EARLY :].sum()
    return Workload(schedule, events / ensembles, acceptance, costs)


def projection() -> None:
    with jobs.Job("-c", MESSAGES, ranks=2) as job:
        message = float(job.finish())
    print_heading(
        f"A projection. A message between two ranks took {1e6 * message:.1f} µs here, and is taken "
        "to cost that for each doubling of a team.",
        *("Example", "Parallel, µs an ensemble", "Serial, µs an ensemble", "Messages a round"),
        f"Largest team at {LEAST_EFFICIENCY:.0%} efficiency, 16 chains",
        *(f"Best team for {RANKS:,} ranks, {count} chains (speed-up)" for count in CHAINS),
    )
    for example in STEPS:
        work = measured_workload(example, message)
        alone, sizes = work.seconds(16, 1, 1), range(1, RANKS + 1)
        largest = max(k for k in sizes if alone / work.seconds(16, k, k) >= LEAST_EFFICIENCY * k)
        best = []
        for count in CHAINS:
            time_taken, size = min(
                (work.seconds(count, RANKS, k), k) for k in sizes if not RANKS % k
            )
            best.append(f"{size} ({work.seconds(count, 1, 1) / time_taken:.0f}x)")
        parts = work.events * work.costs.event, work.costs.serial
        messages = len(work.schedule.stages) + 2
        print_row([example, *(f"{1e6 * part:,.1f}" for part in parts), messages, largest, *best])


if __name__ == "__main__":
    two_ranks()
    projection()
