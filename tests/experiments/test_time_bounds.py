"""Interval bounds and input tables in generated code, against Python's own arithmetic."""

import ctypes
import math

import numpy as np
import pytest
from llvmlite import ir

from mfabc_hpc.engines.codegen import machine
from mfabc_hpc.engines.codegen.inputs import address_of_input
from mfabc_hpc.engines.codegen.intervals import SAFETY, Bounds, Interval
from mfabc_hpc.engines.codegen.lanes import ARRAY, Code
from mfabc_hpc.model.algebra import value_of
from mfabc_hpc.model.formula import COMPARISONS, OPERATIONS, TIME, Number, Symbol, call
from mfabc_hpc.model.inputs import Input

A, B, C = map(Symbol, "abc")
OF_TWO = {"+", "-", "*", "/", "^", "min", "max", "and", "or", *COMPARISONS}


def bounding(formulas, varying, fixed=()):
    """A function from the ends of `varying` and the values of `fixed` to each formula's bounds."""
    module = ir.Module()
    code = Code(module, "bound", [ARRAY, ARRAY], width=1)
    given, results = code.arguments
    loaded = (code.load(given, index) for index in range(100))
    known = {symbol: Interval(next(loaded), next(loaded)) for symbol in varying}
    known |= {symbol: Interval(*[next(loaded)] * 2) for symbol in fixed}

    def look_up(part):
        is_number = isinstance(part, Number)
        return Interval(*[code.constant(part.value)] * 2) if is_number else known.get(part)

    for index, end in enumerate(end for f in formulas for end in Bounds(code, look_up).of(f)):
        code.store(end, results, index)
    code.finish()
    address = machine.load(str(module), lambda: str(module))("bound")
    function = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_void_p, ctypes.c_void_p)(address)

    def bound(*values):
        values, found = np.array(values, float), np.zeros((len(formulas), 2))
        function(values.ctypes.data, found.ctypes.data)
        return found

    return bound


def test_every_operation_is_enclosed_and_closely_where_nothing_varies():
    of_one = OPERATIONS.keys() - OF_TWO - {"if", "input", "input slope"}
    formulas = [call(name, A) for name in sorted(of_one)]
    formulas += [call(name, *pair) for name in sorted(OF_TWO) for pair in ((A, B), (A, C), (C, A))]
    formulas += [call("if", A, B, C), *(call("^", A, power) for power in (-3, -2, 0, 2, 3))]
    bound, random = bounding(formulas, [A, B], [C]), np.random.default_rng(1)
    for _ in range(25):
        ends = np.where(random.random(5) < 0.4, random.integers(-2, 3, 5), random.normal(0, 3, 5))
        a, b, c = np.sort(ends[:2]), np.sort(ends[2:4]), ends[4]
        bounds = bound(*a, *b, c)
        for _ in range(6):
            x, y = (
                random.choice([*own, random.uniform(*own), np.clip(random.integers(-2, 3), *own)])
                for own in (a, b)
            )
            for formula, wide, close in zip(formulas, bounds, bound(x, x, y, y, c), strict=True):
                value = value_of(formula, {"a": x, "b": y, "c": c})
                if math.isfinite(value):
                    slack, case = SAFETY * abs(value), (formula, a, b, x, y, c)
                    assert wide[0] - slack <= value <= wide[1] + slack, case
                    is_signed_power = formula.operation == "^" and min(x, c) < 0
                    assert is_signed_power or abs(close - value).max() <= slack, case


@pytest.mark.parametrize("interpolation", ["linear", "step"])
@pytest.mark.parametrize("rows", [1, 2, 7, 64, 300])
def test_a_table_gives_its_exact_range_over_any_window(rows, interpolation):
    random = np.random.default_rng(rows)
    times = np.cumsum(10 ** random.uniform(-6, 1, rows)) - 3
    given = Input(tuple(times), tuple(random.normal(size=rows)), interpolation)
    address = address_of_input(given)
    bound = bounding([call("input", A, TIME)], [TIME], [A])
    choices = [*times, *random.uniform(times[0] - 1, times[-1] + 1, rows + 2)]
    for begin, end in np.sort(random.choice(choices, (100, 2))):
        values = [given.at(time) for time in (begin, end, *times[(times > begin) & (times < end)])]
        assert bound(begin, end, address)[0] == pytest.approx([min(values), max(values)])
