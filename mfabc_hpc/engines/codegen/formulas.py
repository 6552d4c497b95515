"""Code for a formula's tree, with vector forms of exp, log and powers to about 13 digits."""

import math
from collections.abc import Callable
from typing import Any

from mfabc_hpc.engines.codegen.inputs import InputTable
from mfabc_hpc.engines.codegen.lanes import (
    INDEX,
    INTEGER,
    REAL,
    Code,
    Vector,
    bits_of,
    polynomial,
    small_real,
)
from mfabc_hpc.model.formula import COMPARISONS, TIME, Call, Formula, Number

_INTRINSICS = {"sqrt": "sqrt", "abs": "fabs", "floor": "floor", "ceil": "ceil", "round": "rint"}
_SMOOTH = {"+", "*", "/", "^", "neg", "exp", "log", "sqrt", "min", "max"}
_LARGEST_UNROLLED_POWER = 64
_EXP_SERIES = tuple(1 / math.factorial(power) for power in reversed(range(13)))
_EXPM1_SERIES = _EXP_SERIES[-10:-1]  # of (eʳ − 1)/r, to 2·10⁻¹¹
_LOG_SERIES = tuple(2 / power for power in reversed(range(1, 21, 2)))
_LOG_2_REST = 2.3190468138462996e-17  # what a double leaves out of log 2

LookUp = Callable[[Formula], Vector | None]


def evaluate(code: Code, formula: Formula, look_up: LookUp, as_rate: bool = False) -> Vector:
    """Write the code for a formula's value in every lane.

    `look_up` gives the value of every symbol, and of any subtree that is already known.
    A rate's last digits do not matter, so it takes the vector forms of exp, log and powers. Under a
    comparison, rounding or subtraction they do, for 2³ must then be exactly 8.
    """
    if isinstance(formula, Number):
        return code.constant(formula.value)
    if (known := look_up(formula)) is not None:
        return known
    assert isinstance(formula, Call), formula
    as_rate &= is_smooth(formula)
    values = [evaluate(code, argument, look_up, as_rate) for argument in formula.arguments]
    return apply_operation(formula, values, as_rate)


def is_smooth(formula: Call) -> bool:
    """Whether the last operation forgives an error in its arguments' last digits.

    A difference that varies with time is no whole number, which might need every digit.
    """
    is_varying_difference = formula.operation == "-" and TIME.name in formula.symbols
    return formula.operation in _SMOOTH or is_varying_difference


def apply_operation(formula: Call, values: list[Vector], as_rate: bool) -> Vector:
    """The formula's last operation, on these values of its arguments."""
    code, a, b = values[0].code, values[0], values[-1]
    match formula.operation, formula.arguments[-1]:
        case "+", _:
            return a + b
        case "-", _:
            return a - b
        case "*", _:
            return a * b
        case "/", _:
            return a / b
        case "neg", _:
            return code.constant(0.0) - a
        case "^", Number(exponent) if (
            exponent.is_integer() and abs(exponent) <= _LARGEST_UNROLLED_POWER
        ):
            product = _whole_power(a, abs(int(exponent)))
            return product if exponent >= 0 else code.constant(1.0) / product
        case "^", _:
            return power(a, b) if as_rate else _lane_by_lane("pow", values)
        case "exp", _ if as_rate:
            return exp(a)
        case "log", _ if as_rate:
            return log(a)
        case "min", _:
            return ((a < b) | a.compare("!=", a)).select(a, b)  # a NaN on either side survives
        case "max", _:
            return ((a > b) | a.compare("!=", a)).select(a, b)
        case "if", _:
            return is_true(a).select(values[1], values[2])
        case "and", _:
            return (is_true(a) & is_true(b)).select(1.0, 0.0)
        case "or", _:
            return (is_true(a) | is_true(b)).select(1.0, 0.0)
        case "not", _:
            return is_true(a).select(0.0, 1.0)
        case "input", _:
            return InputTable(a).value(b)
        case "input slope", _:
            return InputTable(a).slope(b)
        case relation, _ if relation in COMPARISONS:
            return a.compare(relation, b).select(1.0, 0.0)
        case function, _ if function in _INTRINSICS:
            return a.apply(_INTRINSICS[function])
    return _lane_by_lane(formula.operation, values)


def is_true(value: Vector) -> Vector:
    return value.compare("!=", 0.0)


def _whole_power(base: Vector, power: int) -> Vector:
    if power <= 1:
        return base if power else base.code.constant(1.0)
    root = _whole_power(base, power // 2)
    return root * root * base if power % 2 else root * root


def _lane_by_lane(function: str, arguments: list[Vector]) -> Vector:
    """A function of the C library."""
    code = arguments[0].code

    def apply(*registers: Any) -> Any:
        result = registers[0]
        for lane in map(INDEX, range(code.register_width)):
            scalars = [code.builder.extract_element(register, lane) for register in registers]
            result = code.builder.insert_element(result, code.call(function, REAL, scalars), lane)
        return result

    return arguments[0].each(apply, *arguments[1:])


def exp(x: Vector) -> Vector:
    """2ᵏ·eʳ, with |r| ≤ (log 2)/2. The power comes in two halves, so that it can overflow."""
    x = (x < -750).select(-750.0, (x > 750).select(750.0, x))
    k = (x * (1 / math.log(2))).apply("rint")
    value = polynomial(k.apply("fma", -_LOG_2_REST, k.apply("fma", -math.log(2), x)), _EXP_SERIES)
    half = (k * 0.5).apply("floor")
    return value * _two_to_the(half) * _two_to_the(k - half)


def decayed(x: Vector) -> tuple[Vector, Vector]:
    """e⁻ˣ and 1 − e⁻ˣ for x ≥ 0, each to 10 digits however small it is, in fewer steps."""
    x, no_fraction = (x < 600).select(x, 600.0), 2.0**52 + 1023
    shifted = x.apply("fma", -1 / math.log(2), no_fraction)
    r = (shifted - no_fraction).apply("fma", -math.log(2), -x)
    scale = (shifted.reinterpret(INTEGER) << 52).reinterpret(REAL)
    part, series = scale * r, polynomial(r, _EXPM1_SERIES)
    return part.apply("fma", series, scale), (-part).apply("fma", series, -scale + 1)


def _two_to_the(k: Vector) -> Vector:
    return ((k + (2.0**52 + 1023)).reinterpret(INTEGER) << 52).reinterpret(REAL)


def log(x: Vector) -> Vector:
    """k·log 2 + 2·atanh((m − 1)/(m + 1)), for x = 2ᵏ·m with m in [√½, √2)."""
    is_tiny, root_half = x < 2.0**-1000, bits_of(math.sqrt(0.5))
    pattern = is_tiny.select(x * 2.0**100, x).reinterpret(INTEGER) + (bits_of(1.0) - root_half)
    k = small_real(pattern >> 52, less=1023) - is_tiny.select(100.0, 0.0)
    m = ((pattern & 2**52 - 1) + root_half).reinterpret(REAL)
    s = (m - 1) / (m + 1)
    value = s.apply("fma", polynomial(s * s, _LOG_SERIES), k * math.log(2))
    at_most_zero = x.compare("==", 0.0).select(-math.inf, math.nan)
    return (x > 0).select((x < math.inf).select(value, x), at_most_zero)


def log1p_of_ratio(top: Vector, bottom: Vector) -> Vector:
    """log(1 + top/bottom) for a positive sum, with one division. A bottom of 0 counts as 2⁻¹⁰²³.

    The difference of two reals' bits tells which power of 2 lies near their ratio.
    """
    pattern = bottom.reinterpret(INTEGER)
    shift = ((top + bottom).reinterpret(INTEGER) - pattern + 2**51) & (2**64 - 2**52)
    scaled, k = (pattern + shift).reinterpret(REAL), small_real((shift ^ 2**63) >> 52, less=2048)
    s = (bottom - scaled + top) / (bottom + scaled + top)
    return s.apply("fma", polynomial(s * s, _LOG_SERIES), k * math.log(2))


def power(base: Vector, exponent: Vector) -> Vector:
    size = exp(exponent * log(base.apply("fabs")))
    is_whole, is_even = (e.compare("==", e.apply("floor")) for e in (exponent, exponent * 0.5))
    signed = (base < 0).select(is_even.select(size, is_whole.select(size * -1, math.nan)), size)
    return exponent.compare("==", 0.0).select(1.0, signed)
