"""What can be told about a formula from its tree, and its derivatives."""

import math
from collections.abc import Mapping, Set

from mfabc_hpc.model.formula import (
    COMPARISONS,
    ONE,
    TIME,
    ZERO,
    Call,
    Formula,
    Number,
    Symbol,
    call,
    combine,
    substitute,
)
from mfabc_hpc.model.inputs import Input, with_inputs_read

_LOGICAL = {*COMPARISONS, "and", "or", "not"}
_ROUNDING = {"round", "floor", "ceil"}


def value_of(formula: Formula, values: Mapping[str, float | Input]) -> float:
    """The formula's value, or NaN where it has none."""
    inputs = {name: value for name, value in values.items() if isinstance(value, Input)}
    numbers = {name: Number(float(x)) for name, x in values.items() if not isinstance(x, Input)}
    result = with_inputs_read(substitute(formula, numbers), inputs)
    return result.value if isinstance(result, Number) else math.nan


def is_whole(formula: Formula, whole_names: Set[str]) -> bool:
    match formula:
        case Number(value):
            return value.is_integer()
        case Symbol(name):
            return name in whole_names
        case Call("+" | "-" | "*" | "neg" | "abs" | "min" | "max" | "if", arguments):
            return all(is_whole(argument, whole_names) for argument in arguments)
    return formula.operation in _LOGICAL | _ROUNDING


def is_affine(formula: Formula, names: Set[str]) -> bool:
    """Whether it is a + b·x + c·y + … in the named symbols."""
    if not isinstance(formula, Call) or formula.symbols.isdisjoint(names):
        return True
    varies = [not argument.symbols.isdisjoint(names) for argument in formula.arguments]
    keeps_affine = {
        "+": True, "-": True, "neg": True,
        "*": not all(varies), "/": not varies[-1], "if": not varies[0],
    }  # fmt: skip
    return keeps_affine.get(formula.operation, False) and all(
        is_affine(argument, names) for argument in formula.arguments
    )


def degree(formula: Formula, names: Set[str]) -> float:
    """As a polynomial in the named symbols, or infinity where it is none."""
    if formula.symbols.isdisjoint(names):
        return 0
    if not isinstance(formula, Call):
        return 1
    degrees = [degree(argument, names) for argument in formula.arguments]
    match formula.operation, formula.arguments[-1]:
        case "+" | "-" | "neg", _:
            return max(degrees)
        case "*", _:
            return sum(degrees)
        case "/", _ if not degrees[1]:
            return degrees[0]
        case "if", _ if not degrees[0]:
            return max(degrees)
        case "^", Number(power) if power.is_integer() and power > 0:
            return degrees[0] * power
    return math.inf


def split_constant(formula: Formula, names: Set[str]) -> tuple[Formula, list[Formula]]:
    """Write a product as one factor that is free of the named symbols, and the other factors."""
    if formula.symbols.isdisjoint(names):
        return formula, []
    match formula:
        case Call("*", (left, right)):
            (a, first), (b, second) = split_constant(left, names), split_constant(right, names)
            return call("*", a, b), first + second
        case Call("/", (top, bottom)) if bottom.symbols.isdisjoint(names):
            constant, factors = split_constant(top, names)
            return call("/", constant, bottom), factors
    return ONE, [formula]


def product(*factors: Formula) -> Formula:
    return ZERO if ZERO in factors else combine("*", factors, ONE)


def with_zeros(formula: Formula, zero: Set[str]) -> Formula:
    """The formula where these names are 0, without the products that this makes 0."""
    if not isinstance(formula, Call):
        return ZERO if isinstance(formula, Symbol) and formula.name in zero else formula
    arguments = [with_zeros(argument, zero) for argument in formula.arguments]
    if formula.operation == "*":
        return product(*arguments)
    if formula.operation == "/" and arguments[0] == ZERO:
        return ZERO
    return call(formula.operation, *arguments)


def derivative(formula: Formula, name: str) -> Formula:
    """Rounding is taken as the identity, which it is on average, and a comparison as constant.

    The clock is no average, so a rounded time is constant too.
    """
    if name not in formula.symbols:
        return ZERO
    if not isinstance(formula, Call):
        return ONE
    if name == TIME.name and formula.operation in _ROUNDING:
        return ZERO
    slopes = [derivative(argument, name) for argument in formula.arguments]
    if formula.operation == "if":
        return call("if", formula.arguments[0], *slopes[1:])
    terms = [
        product(_partial(formula, position), slope)
        for position, slope in enumerate(slopes)
        if slope != ZERO
    ]
    return combine("+", terms, ZERO)


def _partial(formula: Call, position: int) -> Formula:
    """The derivative of an operation by its argument at `position`."""
    a, b = formula.arguments[0], formula.arguments[-1]
    match formula.operation, position:
        case ("+", _) | ("-", 0) | ("round" | "floor" | "ceil", _):
            return ONE
        case "-" | "neg", _:
            return Number(-1.0)
        case "*", _:
            return formula.arguments[1 - position]
        case "/", _:
            return call("/", call("neg", formula) if position else ONE, b)
        case "^", 0:
            return call("*", b, call("^", a, call("-", b, 1)))
        case "^", 1:
            return call("*", formula, call("log", a))
        case "input", _:
            return call("input slope", a, b)
        case "exp", _:
            return formula
        case "log", _:
            return call("/", 1, a)
        case "sqrt", _:
            return call("/", 0.5, formula)
        case "abs", _:
            return call("if", call("<", a, 0), -1, 1)
        case "min" | "max", _:
            first_is_taken = call("==", formula, a)
            return call("not", first_is_taken) if position else first_is_taken
        case operation, _ if operation in _LOGICAL:
            return ZERO
    # The rarer library functions are smooth, and a central difference is accurate enough.
    step = 1e-5
    ahead, behind = (call(formula.operation, call("+", a, shift)) for shift in (step, -step))
    return call("/", call("-", ahead, behind), 2 * step)


# MERGED: What a formula's tree tells of its sign.


_NEVER_NEGATIVE = {"exp", "sqrt", "abs", "and", "or", "not", *COMPARISONS}
_OF_MAGNITUDES = {"+", "*", "/", "min", "max", "sqrt", "round"}
_KEEP_THE_SIGN = _OF_MAGNITUDES - _NEVER_NEGATIVE | {"floor", "ceil"}


def may_be_negative(formula: Formula, signed: Set[str] = frozenset()) -> bool:
    """True unless its form shows otherwise. Only the `signed` symbols can be negative."""
    match formula:
        case Number(value):
            return value < 0
        case Symbol(name):
            return name in signed
        case Call("^", (base, _)):
            return may_be_negative(base, signed)
        case Call("if", (_, *branches)):
            return any(may_be_negative(branch, signed) for branch in branches)
        case Call(operation, arguments) if operation in _KEEP_THE_SIGN:
            each = (may_be_negative(argument, signed) for argument in arguments)
            return all(each) if operation == "max" else any(each)
    return formula.operation not in _NEVER_NEGATIVE


def unsigned_symbols(formula: Formula) -> set[str]:
    """Those that stand as magnitudes, such as all of a + b·X/(K + X), but not the c of exp(c)."""
    match formula:
        case Symbol(name):
            return {name}
        case Call("^" | "-", (first, _)):
            return unsigned_symbols(first)
        case Call("if", (_, *branches)):
            return set().union(*map(unsigned_symbols, branches))
        case Call(operation, arguments) if operation in _OF_MAGNITUDES:
            return set().union(*map(unsigned_symbols, arguments))
    return set()
