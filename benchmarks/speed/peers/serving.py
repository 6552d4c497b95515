"""What the simulators' scripts share: they answer lines of JSON with lines of JSON.

The first line states a network, which is prepared once and outside the timing. Each later line
asks for some trajectories, and gets their counts and the CPU seconds that they took.
"""

from __future__ import annotations

import json
import resource
import sys
from collections.abc import Callable
from importlib.metadata import version
from typing import NamedTuple

import numpy as np


class Network(NamedTuple):
    """Reactions are (reactants, products, rate constant), under mass action.

    None takes two of a kind, since tools differ on whether to halve that propensity.
    `times` are multiples of `step`, for the tools that record only on an even grid.
    """

    species: dict[str, int]
    reactions: list[tuple[list[str], list[str], float]]
    observed: list[str]
    times: list[int]
    step: int

    @property
    def grid_rows(self) -> list[int]:
        return [time // self.step for time in self.times]


# From a number of trajectories and a seed to counts of the shape (trajectory, time, observed).
Simulator = Callable[[int, int], np.ndarray]


def cpu_seconds() -> float:
    """Of this process and its finished children, since some solvers are programs of their own."""
    usages = map(resource.getrusage, (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
    return sum(usage.ru_utime + usage.ru_stime for usage in usages)


def serve(package: str, prepare: Callable[[Network], Simulator]) -> None:
    simulate = prepare(Network(**json.loads(sys.stdin.readline())))
    simulate(1, 1)
    print(json.dumps({"version": version(package)}), flush=True)
    for line in sys.stdin:
        request = json.loads(line)
        began = cpu_seconds()
        counts = simulate(request["n"], request["seed"])
        print(json.dumps({"seconds": cpu_seconds() - began, "counts": counts.tolist()}), flush=True)
