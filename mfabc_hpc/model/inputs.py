"""Inputs: functions of time that tables give.

A formula reads one as `input(name, time)`. The table belongs to a condition and not to the network,
so one compiled model serves every table.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

import numpy as np

from mfabc_hpc.model.formula import Call, Formula, Number, Symbol, call

Interpolation = Literal["linear", "step"]


@dataclass(frozen=True)
class Input:
    """The times rise. A step takes its value at its own time, and the end values hold outside."""

    times: tuple[float, ...]
    values: tuple[float, ...]
    interpolation: Interpolation = "linear"

    def at(self, time: float) -> float:
        if self.interpolation == "linear":
            return float(np.interp(time, self.times, self.values))
        return self.values[max(0, int(np.searchsorted(self.times, time, "right")) - 1)]

    def __str__(self) -> str:
        span = f"from time {self.times[0]:g} to {self.times[-1]:g}"
        return f"{self.interpolation}, through {len(self.times):,} values {span}"


def with_inputs_read(formula: Formula, inputs: Mapping[str, Input]) -> Formula:
    """The formula with the value of each input that it reads at a known time."""
    match formula:
        case Call("input", (Symbol(name), Number(time))):
            return Number(inputs[name].at(time))
        case Call(operation, arguments) if not formula.symbols.isdisjoint(inputs):
            return call(operation, *(with_inputs_read(each, inputs) for each in arguments))
    return formula


def uncovered(name: str, given: Input, start: float, end: float) -> str | None:
    """Says where an end value holds between these times."""
    first, last, held = given.times[0], given.times[-1], []
    if start < first:
        held.append(f"its first value, {given.values[0]:g}, holds from time {start:g} to {first:g}")
    if last < end:
        held.append(f"its last value, {given.values[-1]:g}, holds from time {last:g} to {end:g}")
    return f"inputs.{name} does not cover the times: {', and '.join(held)}." if held else None
