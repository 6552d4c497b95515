"""Inputs: functions of time that tables give.

A formula reads one as `input(name, time)`. The table belongs to a condition and not to the network,
so one compiled model serves every table.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

import numpy as np

from mfabc_hpc.common.tolerance import RELATIVE_TOLERANCE, are_equal
from mfabc_hpc.findings import Finding
from mfabc_hpc.findings.model import input_not_covered
from mfabc_hpc.model.formula import COMPARISONS, TIME, Call, Formula, Number, Symbol, call

Interpolation = Literal["linear", "step"]


@dataclass(frozen=True)
class Input:
    """A function of time, through `values` at rising `times`.

    A step takes its value at its own time, and the end values hold outside the table.
    """

    times: tuple[float, ...]
    values: tuple[float, ...]
    interpolation: Interpolation = "linear"

    def at(self, time: float) -> float:
        if self.interpolation == "linear":
            return float(np.interp(time, self.times, self.values))
        return self.values[max(0, int(np.searchsorted(self.times, time, "right")) - 1)]

    def is_constant(self, begin: float, end: float) -> bool:
        """Whether it has one value from one time to another."""
        within = (x for time, x in zip(self.times, self.values, strict=True) if begin < time < end)
        return len({self.at(begin), *within, self.at(end)}) == 1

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


def observed_without_rounding(formula: Formula, inputs: Mapping[str, Input]) -> Formula:
    """An observable that sees a jump at a measured time, even if rounding parts the two.

    A rate needs no such care, since nothing happens in so short a time.
    """
    if not isinstance(formula, Call) or TIME.name not in formula.symbols:
        return formula
    operation = formula.operation
    arguments = [observed_without_rounding(each, inputs) for each in formula.arguments]
    margin = call("*", RELATIVE_TOLERANCE, call("abs", arguments[-1]))
    match operation, arguments:
        case "input", [Symbol(name), time] if inputs[name].interpolation == "step":
            return call("input", Symbol(name), call("+", time, margin))
        case _, [left, right] if operation in COMPARISONS:
            is_tie = call("<", call("abs", call("-", left, right)), margin)
            return call("if", is_tie, call(operation, 0, 0), call(operation, left, right))
    return call(operation, *arguments)


def uncovered(name: str, given: Input, start: float, end: float) -> Finding | None:
    """A finding, if the table leaves out some of the time between these two."""
    first, last = given.times[0], given.times[-1]
    start = first if are_equal(start, first) else min(start, first)
    end = last if are_equal(end, last) else max(end, last)
    if (start, end) == (first, last):
        return None
    return input_not_covered(name, given.times, given.values, start=start, end=end)
