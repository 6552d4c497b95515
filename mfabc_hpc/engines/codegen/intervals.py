"""Code for bounds on a formula over a window of time, by interval arithmetic on its tree.

Each operation's extremes lie at the ends of its arguments' intervals, or at a known point between.
IEEE rounding keeps order, so bounds on arithmetic hold for the rounded values too. exp, log and the
like keep it only to 13 digits, for which the user of a bound allows by `SAFETY`. A bound covers the
times at which the formula has a value, and is NaN or infinite if nothing better is known.
"""

import math
from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

from mfabc_hpc.engines.codegen.formulas import apply_operation, is_smooth, is_true
from mfabc_hpc.engines.codegen.inputs import InputTable
from mfabc_hpc.engines.codegen.lanes import FLAG, Code, Vector
from mfabc_hpc.model.formula import COMPARISONS, Call, Formula, Number

SAFETY = 2.0**-30

# Functions that only rise or only fall, with the ends of their domains.
_MONOTONE = dict.fromkeys(("exp", "atan", "sinh", "tanh", "asinh"), (-math.inf, math.inf)) | {
    "log": (0, math.inf), "sqrt": (0, math.inf), "acosh": (1, math.inf),
    "asin": (-1, 1), "acos": (-1, 1), "atanh": (-1, 1),
}  # fmt: skip
_PEAKS = {"sin": math.pi / 2, "cos": 0.0}
_GAMMA_TROUGH, _LEAST_GAMMA = 1.4616321449683623, 0.8856031944108886
_GENTLE_RATIO, _GENTLE_CHANGE = 4.0, 2.0


class Interval(NamedTuple):
    """Bounds in every lane. What does not vary has the same vector at both ends."""

    low: Vector
    high: Vector

    @property
    def ends(self) -> tuple[Vector, ...]:
        return (self.low,) if self.low is self.high else (self.low, self.high)

    def holds(self, value: float) -> Vector:
        return (self.low <= value) & (self.high >= value)


class Bounds:
    """Writes the code for bounds on formulas.

    `look_up` gives the interval of every symbol, and of any subtree that is already known.
    `is_rough` gathers the lanes where some part has a corner or a jump, or moves so far that it
    could hide a pulse between a solver's steps.
    """

    def __init__(self, code: Code, look_up: Callable[[Formula], Interval | None]) -> None:
        self._code, self._look_up = code, look_up
        self.is_rough = code.constant(False, FLAG)

    def of(self, formula: Formula, as_rate: bool = True) -> Interval:
        """Bounds on the values that `evaluate` gives."""
        if (known := self._look_up(formula)) is not None:
            return known
        assert isinstance(formula, Call), formula
        as_rate &= is_smooth(formula)
        arguments = [self.of(argument, as_rate) for argument in formula.arguments]
        a, b = arguments[0], arguments[-1]

        def at(*values: Vector) -> Vector:
            return apply_operation(formula, list(values), as_rate)

        match formula.operation:
            case "+":
                return Interval(a.low + b.low, a.high + b.high)
            case "-":
                return Interval(a.low - b.high, a.high - b.low)
            case "neg":
                return Interval(at(a.high), at(a.low))
            case "*":
                return _corners(at, a, b)
            case "/":
                return self._quotient(a, b)
            case "^":
                return self._power(at, a, b, formula.arguments[1])
            case "abs":
                self.is_rough |= (a.low < 0) & (a.high > 0)
                return _magnitude(a)
            case "min" | "max":
                self.is_rough |= (a.low < b.high) & (b.low < a.high)
                return Interval(at(a.low, b.low), at(a.high, b.high))
            case "floor" | "ceil" | "round":
                return self._stepped(at(a.low), at(a.high))
            case "if":
                return self._choice(self._truth(a), arguments[1], b)
            case "and" | "or":
                return _corners(at, self._truth(a), self._truth(b))
            case "not":
                return _corners(at, self._truth(a))
            case relation if relation in COMPARISONS:
                return self._comparison(at, relation, a, b)
            case "input":
                return Interval(*InputTable(a.low).extremes(*b))
        return self._function(at, formula.operation, a)

    def _function(self, at: Callable[..., Vector], name: str, a: Interval) -> Interval:
        if name in ("log", "sqrt"):
            self._note_ratio(a)
        else:
            # Far from 0 these have long tails, unless they repeat.
            reach = 0.0 if name in (*_PEAKS, "tan") else _magnitude(a).low
            change = a.high - a.low
            self.is_rough |= (change > _GENTLE_CHANGE) & (change > reach)
        if name in _MONOTONE:
            least, most = _MONOTONE[name]
            if least > -math.inf:
                a = Interval(a.holds(least).select(least, a.low), a.high)
            if most < math.inf:
                a = Interval(a.low, a.holds(most).select(most, a.high))
            ends = at(a.low), at(a.high)
            return Interval(*(ends[::-1] if name == "acos" else ends))
        if name == "cosh":
            return _corners(at, _magnitude(a))
        low, high = _corners(at, a)
        if name in _PEAKS:
            has_peak, has_trough = (_meets(a, _PEAKS[name] + x, math.tau) for x in (0, math.pi))
            return Interval(has_trough.select(-1.0, low), has_peak.select(1.0, high))
        if name == "tan":
            return _unbounded_where(_meets(a, math.pi / 2, math.pi), low, high)
        assert name == "tgamma", name
        low = a.holds(_GAMMA_TROUGH).select(_LEAST_GAMMA, low)
        return _unbounded_where((a.low <= 0) & (a.low < a.high), low, high)

    def _quotient(self, a: Interval, b: Interval) -> Interval:
        if b.low is b.high:
            return _corners(Vector.__truediv__, a, b)
        self._note_ratio(b)
        # A divisor that only touches 0 leaves the quotient bounded on one side.
        low, high = b.low + 0.0, b.high.compare("==", 0.0).select(-0.0, b.high)
        quotient = _corners(Vector.__truediv__, a, Interval(low, high))
        return _unbounded_where((low < 0) & (high > 0), *quotient)

    def _power(self, at: Callable[..., Vector], a: Interval, b: Interval, of: Formula) -> Interval:
        is_parabola = of == Number(2.0)
        if not is_parabola:
            self._note_ratio(a)
        if b.low is b.high:
            low, high = _corners(at, a, b)
            at_zero = a.holds(0.0).select((b.low > 0).select(0.0, high), math.nan)
            low, high = _hull([low, high, at_zero])
            has_pole = a.holds(0.0) & (b.low < 0)
            result = Interval(
                (has_pole & (a.low < 0)).select(-math.inf, low), has_pole.select(math.inf, high)
            )
        else:
            low, high = _corners(at, _magnitude(a), b)
            result = Interval((a.low < 0).select(-high, low), high)
        if not is_parabola:  # a high power makes a pulse of a gentle base
            self._note_ratio(result, _GENTLE_RATIO**4)
        return result

    def _comparison(
        self, at: Callable[..., Vector], relation: str, a: Interval, b: Interval
    ) -> Interval:
        low, high = _hull([at(a.low, b.high), at(a.high, b.low)])
        if relation in ("==", "!="):
            varies = (a.low < a.high) | (b.low < b.high)
            is_open = varies & (a.low <= b.high) & (b.low <= a.high)
            low, high = is_open.select(0.0, low), is_open.select(1.0, high)
        return self._stepped(low, high)

    def _truth(self, a: Interval) -> Interval:
        may_hold = is_true(a.low) | is_true(a.high)
        return self._stepped(a.holds(0.0).select(0.0, 1.0), may_hold.select(1.0, 0.0))

    def _choice(self, truth: Interval, then: Interval, otherwise: Interval) -> Interval:
        must, may = map(is_true, truth)
        lows, highs = (
            [may.select(a, math.nan), must.select(math.nan, b)]
            for a, b in zip(then, otherwise, strict=True)
        )
        return Interval(_hull(lows).low, _hull(highs).high)

    def _stepped(self, low: Vector, high: Vector) -> Interval:
        self.is_rough |= low < high
        return Interval(low, high)

    def _note_ratio(self, a: Interval, gentle: float = _GENTLE_RATIO) -> None:
        size = _magnitude(a)
        self.is_rough |= size.high > size.low * gentle


def _hull(values: list[Vector]) -> Interval:
    """The least and the greatest of the values that are not NaN."""
    low, high = (
        reduce(lambda a, b, name=name: a.apply(name, b), values)  # type: ignore[misc]
        for name in ("minnum", "maxnum")
    )
    return Interval(low, high)


def _corners(at: Callable[..., Vector], a: Interval, b: Interval | None = None) -> Interval:
    """Bounds on an operation that is monotone in each argument, while the other stays."""
    return _hull([at(x, y) for x in a.ends for y in b.ends] if b else [at(x) for x in a.ends])


def _magnitude(a: Interval) -> Interval:
    low, high = _hull([end.apply("fabs") for end in a.ends])
    return Interval(a.holds(0.0).select(0.0, low), high)


def _meets(a: Interval, phase: float, period: float) -> Vector:
    """Whether it holds the phase plus some number of periods, or comes within rounding of one."""
    first, last = ((end - phase) * (1 / period) for end in a)
    slack = (first.apply("fabs") + last.apply("fabs") + 1) * 2.0**-50
    return (a.low < a.high) & ((first - slack).apply("ceil") <= last + slack)


def _unbounded_where(lanes: Vector, low: Vector, high: Vector) -> Interval:
    return Interval(lanes.select(-math.inf, low), lanes.select(math.inf, high))
