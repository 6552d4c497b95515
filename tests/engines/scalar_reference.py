"""A plain simulator of one cell at a time, which shares no code with the package.

It also goes another way: Gillespie's first-reaction method, bursts by repeated trials, and
partitioning by a coin for each molecule.
"""

import math
import random
from collections.abc import Callable
from dataclasses import dataclass, field


@dataclass
class Reaction:
    propensity: Callable[[dict], float]
    changes: dict[str, int]
    mean_burst: float = 1.0


@dataclass
class System:
    """`timed` pairs a time, and `triggered` a condition, with a function that gives new values."""

    start: dict[str, float]
    reactions: list[Reaction]
    period: float = math.inf
    split: tuple[str, ...] = ()
    timed: list[tuple[float, Callable]] = field(default_factory=list)
    triggered: list[tuple[Callable, Callable]] = field(default_factory=list)


class Cell:
    def __init__(self, system, chance):
        self.system, self.chance = system, chance
        self.time, self.state = 0.0, dict(system.start)
        self.next_division = system.period * (1 - chance.random())
        self.timed = sorted(system.timed, key=lambda event: event[0])
        self.was_true = [False] * len(system.triggered)

    def advance(self, end):
        while True:
            self.test_triggers()
            reaction_time, reaction = self.first_reaction()
            event_time = self.timed[0][0] if self.timed else math.inf
            self.time = min(reaction_time, event_time, self.next_division)
            if self.time > end:
                self.time = end
                return dict(self.state)
            if self.time == self.next_division:
                self.divide()
            elif self.time == event_time:
                self.state |= self.timed.pop(0)[1](self.state)
            else:
                self.fire(reaction)

    def first_reaction(self):
        shortest, first = math.inf, None
        for reaction in self.system.reactions:
            rate = reaction.propensity(self.state)
            if rate > 0 and (wait := self.chance.expovariate(rate)) < shortest:
                shortest, first = wait, reaction
        return self.time + shortest, first

    def fire(self, reaction):
        size = 1
        while self.chance.random() > 1 / reaction.mean_burst:
            size += 1
        for name, change in reaction.changes.items():
            self.state[name] += change * size if change > 0 else change

    def divide(self):
        for name in self.system.split:
            self.state[name] = sum(self.chance.random() < 0.5 for _ in range(self.state[name]))
        self.next_division += self.system.period

    def test_triggers(self):
        for index, (condition, new_values) in enumerate(self.system.triggered):
            if condition(self.state) and not self.was_true[index]:
                self.state |= new_values(self.state)
            self.was_true[index] = condition(self.state)


def trajectories(system, times, cells, seed):
    """For each cell, its state at each time."""
    chance = random.Random(seed)
    return [list(map(Cell(system, chance).advance, times)) for _ in range(cells)]
