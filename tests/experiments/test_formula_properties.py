"""Random formulas mean the same in text, on columns, in generated code and in their bounds."""

import math

import numpy as np
import pytest
from test_time_bounds import bounding

from mfabc_hpc.engines.codegen.intervals import SAFETY
from mfabc_hpc.engines.codegen.scalar import load_test
from mfabc_hpc.errors import InputError
from mfabc_hpc.model.algebra import derivative, value_of, values_of
from mfabc_hpc.model.formula import COMPARISONS, Symbol, call
from mfabc_hpc.model.formula_text import format_formula, parse_formula

PYTHON = {
    "sin": math.sin, "cos": math.cos, "abs": abs, "min": min, "max": max,
    "ifelse": lambda test, a, b: a if test else b,
}  # fmt: skip


def random_text(random, depth):
    """Python reads it as the parser should."""
    if depth == 0:
        return random.choice(["a", "b", "a", "b", "2", "0.5"])
    x, y, z = (random_text(random, depth - 1) for _ in range(3))
    relation, sign = random.choice(list(COMPARISONS)), random.choice(list("+-*"))
    return random.choice(
        [f"sin({x})", f"cos({x})", f"{x} {sign} {y}", f"({x} {sign} {y})", f"(-{x})", f"abs({x})",
         f"({x} {relation} {y})", f"ifelse({x} {relation} {y}, {z}, {x})", f"max({x}, {y})"]
    )  # fmt: skip


def parsed(text):
    return parse_formula(text, "rate")


TEXTS = [str(random_text(np.random.default_rng(seed), 3)) for seed in range(150)]
ROWS = np.vstack([np.random.default_rng(0).normal(0, 3, (6, 2)), [[2, 2], [0.5, 2]]])


def test_text_and_columns_agree_with_python():
    for text in TEXTS:
        formula = parsed(text)
        assert parsed(format_formula(formula)) == formula, text
        expected = [float(eval(text, PYTHON | {"a": a, "b": b})) for a, b in ROWS.tolist()]
        assert [value_of(formula, {"a": a, "b": b}) for a, b in ROWS] == pytest.approx(expected)
        assert values_of(formula, {"a": ROWS[:, 0], "b": ROWS[:, 1]}) == pytest.approx(expected)


def test_generated_code_agrees_with_columns():
    formulas = [parsed(text) for text in TEXTS[:40]]
    names = [f"expected {index}" for index in range(len(formulas))]
    agrees = call("*", 1, 1)
    for formula, name in zip(formulas, names, strict=True):
        agrees = call("and", agrees, call("<", call("abs", call("-", formula, Symbol(name))), 1e-9))
    expected = [values_of(each, {"a": ROWS[:, 0], "b": ROWS[:, 1]}) for each in formulas]
    test, rows = load_test(["a", "b", *names], agrees), np.column_stack([ROWS, *expected])
    assert test(rows).all()
    rows[:, -1] += 1
    assert not test(rows).any()


def test_derivatives_agree_with_differences():
    step = 1e-6
    for text in TEXTS:
        formula, columns = parsed(text), {"a": ROWS[:6, 0], "b": ROWS[:6, 1]}
        ahead, behind = (
            values_of(formula, columns | {"a": ROWS[:6, 0] + s}) for s in (step, -step)
        )
        slope = values_of(derivative(formula, "a"), columns)
        assert slope == pytest.approx((ahead - behind) / (2 * step), rel=1e-5, abs=1e-6), text


def test_bounds_enclose_every_value():
    formulas, random = [parsed(text) for text in TEXTS[:40]], np.random.default_rng(2)
    bound = bounding(formulas, [Symbol("a")], [Symbol("b")])
    for _ in range(12):
        begin, b = random.normal(0, 3, 2)
        a = begin + np.linspace(0, 10 ** random.uniform(-2, 1), 50)
        for formula, (low, high) in zip(formulas, bound(a[0], a[-1], b), strict=True):
            values = values_of(formula, {"a": a, "b": b})
            slack = SAFETY * (1 + abs(values).max())
            assert low - slack <= values.min() <= values.max() <= high + slack, formula


def test_a_missing_value_stays_missing_and_a_column_beats_a_constant():
    columns = {"N": [6, 1, math.nan], "C": [2, 0, 1]}
    for text, expected in {
        "N / C": [3, math.inf, math.nan],
        "N > 5": [1, 0, math.nan],
        "ifelse(N ≥ 6, C, -1)": [2, -1, math.nan],
        "ifelse(C == 1, 7, N)": [6, 1, 7],
        "2 * pi": [math.tau] * 3,
    }.items():
        np.testing.assert_array_equal(values_of(parsed(text), columns), expected)
    assert values_of(parsed("pi + sin"), {"pi": [1], "sin": [2]}) == [3]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1 < a < 2", "character 7 .* cannot be chained"),
        ("a = 2", "the comparisons are <, <="),
        ("a <", "expected a number"),
        ("ifelse(a, b)", "ifelse takes three arguments"),
        ("if(a, b, 1)", r"written ifelse\(test, a, b\)"),
        ("(a < " * 300 + "b" + ")" * 300, "nested more than 200 deep"),
    ],
    ids=range(6),
)
def test_a_mistake_is_named(text, message):
    with pytest.raises(InputError, match=message):
        parsed(text)
