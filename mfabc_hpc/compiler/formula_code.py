"""Code for a formula's tree."""

from collections.abc import Callable
from typing import Any

from mfabc_hpc.compiler import elementary_code
from mfabc_hpc.compiler.input_code import InputTable
from mfabc_hpc.compiler.lanes import INDEX, REAL, Code, Vector
from mfabc_hpc.problem.formula import COMPARISONS, TIME, Call, Formula, Number

_INTRINSICS = {"sqrt": "sqrt", "abs": "fabs", "floor": "floor", "ceil": "ceil", "round": "rint"}
_SMOOTH = {"+", "*", "/", "^", "neg", "exp", "log", "sqrt", "min", "max"}
_LARGEST_UNROLLED_POWER = 64

LookUp = Callable[[Formula], Vector | None]


def evaluate(code: Code, formula: Formula, look_up: LookUp, as_rate: bool = False) -> Vector:
    """`look_up` gives the value of every symbol, and of any subtree that is already known.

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
    """A difference that varies with time is no whole number, which might need every digit."""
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
        case "^", Number(power) if power.is_integer() and abs(power) <= _LARGEST_UNROLLED_POWER:
            product = _whole_power(a, abs(int(power)))
            return product if power >= 0 else code.constant(1.0) / product
        case "^", _:
            return elementary_code.power(a, b) if as_rate else _lane_by_lane("pow", values)
        case "exp", _ if as_rate:
            return elementary_code.exp(a)
        case "log", _ if as_rate:
            return elementary_code.log(a)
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
