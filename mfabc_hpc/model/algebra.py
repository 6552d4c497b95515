"""A formula's value, its derivatives, and what its tree shows of its form and its sign."""

import math
from collections.abc import Callable, Mapping, Set

import numpy as np
from numpy.typing import ArrayLike

from mfabc_hpc.model.formula import (
    COMPARISONS,
    CONSTANTS,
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
_ON_ARRAYS: dict[str, Callable[..., np.ndarray]] = {
    "+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "^": np.power,
    "neg": np.negative, "sqrt": np.sqrt, "abs": np.abs, "min": np.minimum, "max": np.maximum,
    "floor": np.floor, "ceil": np.ceil, "round": np.rint,
    "exp": np.exp, "log": np.log, "sin": np.sin, "cos": np.cos,
    "<": np.less, "<=": np.less_equal, ">": np.greater, ">=": np.greater_equal,
    "==": np.equal, "!=": np.not_equal,
}  # fmt: skip


def value_of(formula: Formula, values: Mapping[str, float | Input]) -> float:
    """The formula's value, or NaN where it has none."""
    inputs = {name: value for name, value in values.items() if isinstance(value, Input)}
    numbers = {name: Number(float(x)) for name, x in values.items() if not isinstance(x, Input)}
    result = with_inputs_read(substitute(formula, numbers), inputs)
    return result.value if isinstance(result, Number) else math.nan


def values_of(formula: Formula, columns: Mapping[str, ArrayLike]) -> np.ndarray:
    """The formula's value in each row of some columns, which broadcast together.

    Each symbol must be a column or one of `CONSTANTS`. A missing value, NaN, makes all that depends
    on it missing, comparisons included. Division by 0 and the like give an infinity or NaN.
    """
    arrays = {name: np.asarray(constant.value) for name, constant in CONSTANTS.items()}
    arrays |= {name: np.asarray(columns[name], float) for name in formula.symbols & columns.keys()}
    shape = np.broadcast_shapes(*map(np.shape, columns.values()))
    with np.errstate(all="ignore"):
        return np.broadcast_to(_on_arrays(formula, arrays), shape).astype(float)


def _on_arrays(formula: Formula, arrays: Mapping[str, np.ndarray]) -> np.ndarray:
    if not isinstance(formula, Call):
        return arrays[formula.name] if isinstance(formula, Symbol) else np.asarray(formula.value)
    operation, values = formula.operation, [_on_arrays(a, arrays) for a in formula.arguments]
    if operation == "if":
        test, then, otherwise = values
        return np.where(np.isnan(test), math.nan, np.where(test != 0, then, otherwise))
    if operation in _ON_ARRAYS:
        result = _ON_ARRAYS[operation](*values)
    else:  # only SBML has the others
        result = np.vectorize(lambda *row: value_of(call(operation, *row), {}), [float])(*values)
    return np.where(np.isnan(values[0]) | np.isnan(values[-1]), math.nan, result)


def is_whole(formula: Formula, whole_names: Set[str]) -> bool:
    """Whether its form shows it to be a whole number, given the symbols that are."""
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
    """Its degree as a polynomial in the named symbols, or infinity where it is none."""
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
    """The product of the factors, which is plain 0 if any of them is."""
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
    """The derivative by one symbol.

    Rounding is taken as the identity, which it is on average, and a comparison as constant.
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
        case "sin", _:
            return call("cos", a)
        case "cos", _:
            return call("neg", call("sin", a))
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


_NEVER_NEGATIVE = {"exp", "sqrt", "abs", "and", "or", "not", *COMPARISONS}
_OF_MAGNITUDES = {"+", "*", "/", "min", "max", "sqrt", "round"}
_KEEP_THE_SIGN = _OF_MAGNITUDES - _NEVER_NEGATIVE | {"floor", "ceil"}


def may_be_negative(formula: Formula, signed: Set[str] = frozenset()) -> bool:
    """Whether its form allows a negative value, where only the `signed` symbols have one."""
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
    """The symbols that stand as magnitudes: all of a + b·X/(K + X), but not the c of exp(c)."""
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
