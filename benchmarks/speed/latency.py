"""The cost model against measurement, over shared memory and over TCP, and its projections.

    python -m benchmarks.speed.latency [--long] [EXAMPLE ...]

TCP is forced on the `mpich` package, and kept to the loopback interface. The script fails unless
the ranks' own sockets show that the messages went that way, and only that way.
"""

from __future__ import annotations

import argparse
import ipaddress
import math
import os
import pickle
import socket
import stat
import struct
import time
import timeit
from collections.abc import Iterator
from contextlib import suppress
from copy import deepcopy
from dataclasses import replace
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np

from benchmarks.markdown import print_heading, print_row, spread
from benchmarks.speed.scaling import SYNTHETIC, Case, on_two_ranks, parse_options, sampling_seconds
from mfabc_hpc.engines.outcomes import Outcome
from mfabc_hpc.inference.preparation import open_target
from mfabc_hpc.inference.samplers.mcmc import Mcmc
from mfabc_hpc.inference.samplers.search import Annealing
from mfabc_hpc.runtime.mpi.cost_model import Usage, Workload
from mfabc_hpc.runtime.mpi.launch import join_world
from mfabc_hpc.runtime.mpi.ranks import Ranks
from mfabc_hpc.runtime.mpi.sharing import Sharing
from mfabc_hpc.runtime.phase import finish

TRANSPORTS = {"shared memory": False, "TCP on loopback": True}  # whether ranks act as if far apart
ON_LOOPBACK = {"MPIR_CVAR_CH4_NETMOD": "ofi", "FI_PROVIDER": "tcp", "FI_TCP_IFACE": "lo"}
STEPS = {"birth_death": 100_000, "induction": 50_000, "lacz": 2_500}  # of one chain, in all
SYNTHETIC_EXAMPLES, LONG_SYNTHETIC_EXAMPLES = ["birth_death", "induction", "lacz"], ["receptor"]
RANKS, PAYLOAD, BYTES_RECEIVED = 1_000, 2**20, 128  # the last is an offset in Linux's tcp_info


def tcp_sockets() -> Iterator[tuple[str, int]]:
    """The address of each of this process's own TCP sockets, and the bytes that it has received."""
    for descriptor in map(int, os.listdir("/proc/self/fd")):  # noqa: PTH208
        with suppress(OSError):
            if stat.S_ISSOCK(os.fstat(descriptor).st_mode):
                with socket.socket(fileno=os.dup(descriptor)) as own:
                    record = own.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, 256)
                    yield own.getsockname()[0], struct.unpack_from("Q", record, BYTES_RECEIVED)[0]


def check_transport(world: Ranks, is_tcp: bool) -> None:
    before = sum(received for _, received in tcp_sockets())
    world.gather(bytes(PAYLOAD))
    sockets = list(tcp_sockets())
    if strangers := [host for host, _ in sockets if not ipaddress.ip_address(host).is_loopback]:
        raise SystemExit(f"A rank has a socket at {strangers[0]}, which is not loopback.")
    received = sum(count for _, count in sockets) - before
    if (received >= PAYLOAD / 2) != is_tcp:
        raise SystemExit(f"{received:,} bytes of a message of {PAYLOAD:,} came by TCP.")


class Report(NamedTuple):
    """Prints on one rank."""

    world: Ranks

    def heading(self, title: str, *columns: str) -> None:
        if self.world.rank == 0:
            print_heading(title, *columns)

    def row(self, *cells: object) -> None:
        if self.world.rank == 0:
            print_row(cells)


def chains_in_turn(
    world: Ranks, example: str, count: int, message: float, options: argparse.Namespace
) -> tuple[Workload, list[float]]:
    """What one rank measures of some chains, and the speed-ups of a team of two on those steps."""
    steps = round(STEPS[example] * options.scale * (10 if options.long else 1))
    problem = Case(example, "abc-mcmc").problem(world)
    settings = replace(
        problem.settings, chains=count, steps=max(4, 2 * steps // count), burn_in=0.5
    )
    with open_target(Ranks(), problem) as alone, open_target(world, problem, 2) as shared:
        search = Annealing(shared, count, shared.objective.epsilon)
        finish(search)
        own, team = Mcmc(alone, settings), Mcmc(shared, settings)
        own.begin(search.state.starts)
        while own.step < settings.burn_in_steps:
            own.advance(settings.steps)
        burnt_in = deepcopy(own.state)

        def seconds(chains: Mcmc) -> float:
            chains.state = deepcopy(burnt_in)
            chains.advance(max(1, settings.steps // 20))  # to choose its look-ahead
            world.rest()
            began = time.perf_counter()
            finish(chains, settings.steps)
            taken = time.perf_counter() - began
            world.rest()
            return float(np.mean(world.gather(taken)))

        speed_ups = [seconds(own) / seconds(team) for _ in range(options.repeats)]
        tally = own.tally[1]
        acceptance = (tally[Outcome.ACCEPTED] + 1) / (tally[Outcome.STOPPED_EARLY :].sum() + 2)
        workload = alone.teams.workload(alone.objective.engine, acceptance)
    return replace(workload, costs=replace(workload.costs, message=message)), speed_ups


def time_chains(report: Report, message: float, options: argparse.Namespace) -> None:
    report.heading(
        f"A team of two against one rank. The last columns are a projection to {RANKS:,} ranks.",
        *("Example", "Chains", "Predicted speed-up", "Measured"),
        *(f"Team size and speed-up, {count} chains" for count in (16, 250)),
    )
    for example in (name for name in STEPS if name in (options.examples or STEPS)):
        for count in (1, 16):
            work, measured = chains_in_turn(report.world, example, count, message, options)
            predicted = work.seconds(count, 1, 1) / work.seconds(count, 2, 2)
            projected = [projected_chains(work, many) if count > 1 else "" for many in (16, 250)]
            report.row(example, count, f"{predicted:.2f}", spread(measured), *projected)


def projected_chains(work: Workload, count: int) -> str:
    size = work.best_team_size(count, RANKS)
    return f"{size}, {work.seconds(count, 1, 1) / work.seconds(count, RANKS, size):.0f}x"


class Call(NamedTuple):
    """Some work that a run would share out, as one rank did it. Algebra has no `workload`."""

    items: int
    seconds: float
    workload: Workload | None

    def seconds_on(self, ranks: int, message: float, reading: float) -> float:
        """`reading` is for one rank's results, which every rank unpacks."""
        share = math.ceil(self.items / ranks) / max(1, self.items)
        if self.workload and 0 < self.items < ranks:
            work = replace(self.workload, costs=replace(self.workload.costs, message=message))
            best = work.seconds(self.items, ranks, work.best_team_size(self.items, ranks))
            share = min(share, best / (self.items * work.seconds(1, 1, 1)))
        # For each doubling: a request and its refusal, the barrier, and a gather's two steps.
        return share * self.seconds + 5 * message * math.log2(ranks) + reading * ranks


def traced_run(world: Ranks, problem: Any) -> tuple[float, list[Call]]:
    """Every rank runs the problem alone. Returns the seconds, and the work that could be shared."""
    calls, original = [], Sharing.spread

    def traced(sharing: Sharing, engine: Any, work: Any, items: int, acceptance: float) -> Any:
        began = time.perf_counter()
        results = original(sharing, engine, work, items, acceptance)
        seconds = time.perf_counter() - began
        calls.append(Call(items, seconds, engine and sharing.workload(engine, acceptance)))
        return results

    # In blocks as long as a large job's, whose rounds each fit in one.
    with patch.object(Sharing, "spread", traced), patch.object(Sharing, "count", RANKS):
        seconds = sampling_seconds(Ranks(), problem)
    world.rest()
    return seconds, calls


def time_synthetic(report: Report, message: float, options: argparse.Namespace) -> None:
    report.heading(
        f"The synthetic likelihood, by the run's own clock. {RANKS:,} ranks are a projection.",
        *("Example", "One rank, s", "Not shared, s", "Predicted speed-up, two ranks", "Measured"),
        *(f"Speed-up on {ranks:,} ranks" for ranks in (16, 128, RANKS)),
    )
    world, results = report.world, pickle.dumps(({0: np.zeros((1, 8))}, Usage()))
    reading = min(timeit.repeat(lambda: pickle.loads(results), number=100)) / 100
    for example in options.examples or SYNTHETIC_EXAMPLES + LONG_SYNTHETIC_EXAMPLES * options.long:
        problem, rows = Case(example, SYNTHETIC).problem(world), []
        for _ in range(options.repeats if example in SYNTHETIC_EXAMPLES else 1):
            alone, calls = traced_run(world, problem)
            serial = alone - sum(call.seconds for call in calls)
            predicted = [
                alone / (serial + sum(call.seconds_on(ranks, message, reading) for call in calls))
                for ranks in (2, 16, 128, RANKS)
            ]
            measured = np.mean(world.gather(alone)) / sampling_seconds(world, problem)
            rows.append([measured, alone, serial, *predicted])
        _, *medians = (f"{value:.3g}" for value in np.median(rows, axis=0))
        report.row(example, *medians[:3], spread([row[0] for row in rows]), *medians[3:])


def main() -> None:
    options, world = parse_options(__doc__), join_world()
    if world.size == 1:
        for name, is_tcp in TRANSPORTS.items():
            settings = ON_LOOPBACK | {"MPIR_CVAR_NOLOCAL": str(int(is_tcp)), "TRANSPORT": name}
            on_two_ranks(__spec__.name, settings)
        return
    name, report = os.environ["TRANSPORT"], Report(world)
    check_transport(world, TRANSPORTS[name])
    message = min(world.time_messages() for _ in range(20))
    if world.rank == 0:
        print(f"\n### Over {name}, where a message takes {1e6 * message:.1f} microseconds")
    time_chains(report, message, options)
    time_synthetic(report, message, options)


if __name__ == "__main__":
    main()
