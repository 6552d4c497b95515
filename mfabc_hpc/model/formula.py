"""Formulas as immutable trees. Code is emitted from these, never from a user's text.

Every value is a float. Comparisons and logic give 1 or 0, and take any non-zero value as true.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

from mfabc_hpc.errors import InputError

MAX_DEPTH = 200
MAX_SIZE = 100_000

# These have the name and the meaning of the C library's function.
LIBRARY_FUNCTIONS: dict[str, Callable[[float], float]] = {
    "exp": math.exp, "log": math.log, "tgamma": math.gamma,
    "sin": math.sin, "cos": math.cos, "tan": math.tan,
    "asin": math.asin, "acos": math.acos, "atan": math.atan,
    "sinh": math.sinh, "cosh": math.cosh, "tanh": math.tanh,
    "asinh": math.asinh, "acosh": math.acosh, "atanh": math.atanh,
}  # fmt: skip
COMPARISONS: dict[str, Callable[[float, float], bool]] = {
    "<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge,
    "==": operator.eq, "!=": operator.ne,
}  # fmt: skip


def _unread_input(*_: float) -> float:
    raise ValueError("an input's values are in a table, which no formula holds")


OPERATIONS: dict[str, Callable[..., float]] = {
    "+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv,
    "^": math.pow, "neg": operator.neg, "sqrt": math.sqrt, "abs": abs, "min": min, "max": max,
    "floor": math.floor, "ceil": math.ceil, "round": round,
    "and": lambda a, b: bool(a and b), "or": lambda a, b: bool(a or b), "not": operator.not_,
    "if": lambda condition, then, otherwise: then if condition else otherwise,
    "input": _unread_input, "input slope": _unread_input,
    **COMPARISONS, **LIBRARY_FUNCTIONS,
}  # fmt: skip


@dataclass(frozen=True)
class Number:
    value: float
    depth = 1
    size = 1

    @property
    def symbols(self) -> frozenset[str]:
        return frozenset()


@dataclass(frozen=True)
class Symbol:
    name: str
    depth = 1
    size = 1

    @property
    def symbols(self) -> frozenset[str]:
        return frozenset((self.name,))


@dataclass(frozen=True)
class Call:
    """One of `OPERATIONS` applied to its arguments. Build it with `call`."""

    operation: str
    arguments: tuple[Formula, ...]
    depth: int = field(compare=False, repr=False)
    size: int = field(compare=False, repr=False)
    symbols: frozenset[str] = field(compare=False, repr=False)


Formula = Number | Symbol | Call
ZERO, ONE = Number(0.0), Number(1.0)
TIME = Symbol("(time)")  # the clock, under a name that no user can give to anything else
CONSTANTS = {"pi": Number(math.pi)}  # what these names mean, unless a file defines them


def call(operation: str, *operands: Formula | float) -> Formula:
    """Apply an operation, folding constants and dropping terms that change nothing."""
    arguments = tuple(a if isinstance(a, Formula) else Number(float(a)) for a in operands)
    values = [a.value for a in arguments if isinstance(a, Number)]
    if len(values) == len(arguments):
        try:
            return Number(float(OPERATIONS[operation](*values)))
        except (ArithmeticError, ValueError):
            pass  # left for the compiled code, where it is an infinity or NaN
    match operation, arguments:
        case ("+", (Number(0.0), kept)) | ("+" | "-", (kept, Number(0.0))):
            return kept
        case ("*", (Number(1.0), kept)) | ("*" | "/" | "^", (kept, Number(1.0))):
            return kept
        case "if", (Number(condition), then, otherwise):
            return then if condition else otherwise
    return Call(
        operation,
        arguments,
        depth=1 + max(a.depth for a in arguments),
        size=1 + sum(a.size for a in arguments),
        symbols=frozenset().union(*(a.symbols for a in arguments)),
    )


def combine(operation: str, terms: Sequence[Formula], empty: Formula) -> Formula:
    """Join any number of terms by an associative operation, in a shallow tree."""
    if len(terms) <= 1:
        return terms[0] if terms else empty
    middle = (len(terms) + 1) // 2
    halves = terms[:middle], terms[middle:]
    return call(operation, *(combine(operation, half, empty) for half in halves))


def substitute(formula: Formula, replacements: Mapping[str, Formula]) -> Formula:
    """Replace symbols, all at once."""
    if isinstance(formula, Symbol):
        return replacements.get(formula.name, formula)
    if isinstance(formula, Number) or not any(name in replacements for name in formula.symbols):
        return formula
    return call(formula.operation, *[substitute(a, replacements) for a in formula.arguments])


def within_limits(formula: Formula, place: str) -> Formula:
    """Return the formula, or refuse one that is too large to walk or compile."""
    if formula.depth > MAX_DEPTH:
        raise InputError(f"{place}: the formula is nested more than {MAX_DEPTH} deep")
    if formula.size > MAX_SIZE:
        raise InputError(f"{place}: written out, the formula has more than {MAX_SIZE:,} terms")
    return formula
