"""The pieces of a kernel, compiled alone, against plain Python."""

import ctypes
import math
import operator

import numpy as np
import pytest
from llvmlite import ir
from scipy import stats

from mfabc_hpc.engines import keys
from mfabc_hpc.engines.codegen import formulas as elementary_code
from mfabc_hpc.engines.codegen import machine
from mfabc_hpc.engines.codegen import random as random_code
from mfabc_hpc.engines.codegen.formulas import evaluate
from mfabc_hpc.engines.codegen.lanes import ARRAY, INTEGER, Code, Variable
from mfabc_hpc.engines.codegen.native import Bound
from mfabc_hpc.model.formula import COMPARISONS, OPERATIONS, Symbol, call

WIDTH = 8
WORD = 2**64
KEYS = np.array([0, 1, 1234567, 2**32, 2**63 - 1, 2**63, WORD - 1, 0x0123456789ABCDEF], np.uint64)


def run_in_lanes(write, *columns):
    """Compile `write`, from a vector for each column to a list of vectors, and apply it."""
    module, length = ir.Module(), len(columns[0])
    code = Code(module, "apply", [ARRAY, ARRAY], WIDTH)
    source, target = code.arguments
    with code.count_to(INTEGER(length), WIDTH) as index:
        vectors = [code.load(source, index, row * length) for row in range(len(columns))]
        if columns[0].dtype == np.uint64:
            vectors = [vector.reinterpret(INTEGER) for vector in vectors]
        results = write(*vectors)
        for row, result in enumerate(results):
            code.store(result, target, index, row * length)
    code.finish()
    address = machine.load(str(module), lambda: str(module))("apply")
    given = np.array(columns)
    output = np.zeros((len(results), length), np.uint64 if results[0].kind == INTEGER else float)
    assert length % WIDTH == 0
    prototype = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_void_p, ctypes.c_void_p)
    prototype(address)(given.ctypes.data, output.ctypes.data)
    return output


def splitmix64(state, count):
    outputs = []
    for _ in range(count):
        z = state = (state + 0x9E3779B97F4A7C15) % WORD
        z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9 % WORD
        z = (z ^ z >> 27) * 0x94D049BB133111EB % WORD
        outputs.append(z ^ z >> 31)
    return outputs


def xoroshiro128_plus(s0, s1, count):
    def rotate(x, places):
        return (x << places | x >> 64 - places) % WORD

    outputs = []
    for _ in range(count):
        outputs.append((s0 + s1) % WORD)
        s1 ^= s0
        s0, s1 = rotate(s0, 24) ^ s1 ^ (s1 << 16) % WORD, rotate(s1, 37)
    return outputs


def test_the_transcriptions_give_the_known_first_outputs():
    assert splitmix64(1234567, 2) == [6457827717110365317, 3203168211198807973]
    assert xoroshiro128_plus(1, 2, 3) == [3, 412333834243, 2360170716294286339]


def test_splitmix_in_lanes_and_in_the_loops_over_proposals():
    expected = [splitmix64(int(key), 5) for key in KEYS]
    in_lanes = run_in_lanes(lambda key: [random_code.splitmix(key, i) for i in range(5)], KEYS)
    assert in_lanes.T.tolist() == expected
    subkeys = [Bound(keys.subkey, key) for key in KEYS.view(np.int64).tolist()]
    assert [[subkey(i) % WORD for i in range(5)] for subkey in subkeys] == expected


def test_xoroshiro_in_lanes():
    def write(first, second):
        state = Variable(first.code, first), Variable(first.code, second)
        return [random_code.next_bits(*state) for _ in range(30)]

    seeds = KEYS, np.roll(KEYS, 3)
    expected = [xoroshiro128_plus(int(a), int(b), 30) for a, b in zip(*seeds, strict=True)]
    assert run_in_lanes(write, *seeds).T.tolist() == expected


@pytest.fixture(scope="module")
def draws():
    """Both ends, every power of two, each switch of the logarithm's range, and a million others."""
    marks = (2 ** (np.arange(65) / 2)).astype(np.int64)
    edges = np.clip(marks[:, None] + np.arange(-4, 4), 0, 2**32 - 1).ravel()
    low = np.append(edges, np.random.default_rng(1).integers(0, 2**32, 2**20)).astype(np.uint64)
    high = low[::-1]
    results = run_in_lanes(
        lambda bits: [
            random_code.one_plus_uniform(bits) - 1,
            operator.truediv(*random_code.exponential(bits)),
        ],
        high << 32 | low,
    )
    return (low + 0.5) / 2**32, (high + 0.5) / 2**32, *results


def test_the_high_half_fixes_the_uniform_to_32_bits(draws):
    _, high, uniform, _ = draws
    assert np.abs(uniform - high).max() < 2.0**-33


def test_the_uniform_is_never_0_or_1():
    extremes = np.resize(np.array([0, WORD - 1], np.uint64), WIDTH)
    (values,) = run_in_lanes(lambda bits: [random_code.one_plus_uniform(bits)], extremes)
    assert set(values) == {math.nextafter(1, 2), math.nextafter(2, 1)}


def test_the_logarithm_errs_by_less_than_the_spacing_of_its_uniform(draws):
    low, _, _, exponential = draws
    assert np.abs(exponential + np.log(low)).max() < 2.0**-32
    assert exponential.min() > 0
    assert stats.kstest(exponential[-(2**20) :], "expon").pvalue > 1e-6


BINARY = {"+", "-", "*", "/", "^", "min", "max", "and", "or", *COMPARISONS}
VALUES = [-2.5, -1.0, 0.0, 0.25, 0.5, 1.0, 1.5, 3.0]


def test_every_operation_means_in_lanes_what_it_means_in_python():
    a, b, c = map(Symbol, "abc")
    formulas = [
        call(name, *[a, b, c][: 3 if name == "if" else 2 if name in BINARY else 1])
        for name in OPERATIONS
        if not name.startswith("input")  # these read a table
    ] + [call("^", a, power) for power in (-3, 0, 2, 7, 64, 65, 0.5)]
    columns = [grid.ravel() for grid in np.meshgrid(VALUES, VALUES, [9.0])]

    def write(*vectors):
        look_up = dict(zip((a, b, c), vectors, strict=True)).get
        return [evaluate(vectors[0].code, formula, look_up) for formula in formulas]

    for formula, results in zip(formulas, run_in_lanes(write, *columns), strict=True):
        for result, *point in zip(results, *(column.tolist() for column in columns), strict=True):
            values = dict(zip((a, b, c), point, strict=True))
            operands = [values[x] if x.symbols else x.value for x in formula.arguments]
            try:
                expected = float(OPERATIONS[formula.operation](*operands))
            except (ArithmeticError, ValueError):
                assert not math.isfinite(result), (formula, point)
            else:
                assert result == pytest.approx(expected, rel=1e-13), (formula, point)


def test_min_and_max_do_not_hide_a_nan():
    def write(x, y):
        look_up = {Symbol("x"): x, Symbol("y"): y}.get
        return [
            evaluate(x.code, call(f, Symbol("x"), Symbol("y")), look_up) for f in ("min", "max")
        ]

    first = np.tile([math.nan, 1.0], WIDTH // 2)
    assert np.isnan(run_in_lanes(write, first, first[::-1])).all()


def test_the_vector_forms_of_exp_log_and_powers():
    random, special = (
        np.random.default_rng(1),
        [0, 1, -1, 2, -2, 3, -3, 0.5, 1e-310, 1e300, 709.7, -720],
    )
    grid = np.meshgrid([*special, math.inf, math.nan], special[:8])
    a = np.append(grid[0], 10 ** random.uniform(-9, 3, 80_000) * random.choice([1, -1], 80_000))
    b = np.append(grid[1], random.uniform(-8, 8, 80_000))

    def write(x, y):
        return [elementary_code.exp(x), elementary_code.log(x), elementary_code.power(x, y)]

    with np.errstate(all="ignore"):
        expected = [np.exp(a), np.log(a), a**b]
    np.testing.assert_allclose(run_in_lanes(write, a, b), expected, rtol=2e-13, atol=1e-320)
