"""Formulas and equations, from text and back."""

import re

import pytest

from mfabc_hpc.errors import InputError
from mfabc_hpc.model.formula import Number
from mfabc_hpc.model.formula_text import parse_equation, parse_formula


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("1 + 2 * 3", 7),
        ("8 - 3 - 2", 3),
        ("8 / 4 / 2", 1),
        ("-2^2", -4),
        ("2^3**2", 512),
        ("2^-1", 0.5),
        ("1e-1 * 1E+1 + .5 + 1.", 2.5),
        ("min(3, 1, 2) + max(1, 2) + abs(-1) + sqrt(9) + log(exp(0))", 7),
        ("floor(1.5) + ceil(1.5)", 3),
        ("6 × 2 − 1", 11),
        ("100" + " - 1" * 50, 50),
    ],
)
def test_values(text, value):
    assert parse_formula(text, "here") == Number(value)


def test_any_identifier_is_a_name():
    assert parse_formula("lambda * exp + λ_1", "here").symbols == {"lambda", "exp", "λ_1"}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "not the end"),
        ("2 k", "products are written with *"),
        ("0,5", "decimals are written with a point"),
        ("(k", "expected ')'"),
        ("ln(2)", "log is the natural logarithm"),
        ("os.system(1)", "at character 3 of 'os.system(1)': '.' is not allowed"),
        ("min(1)", "two or more arguments"),
        ("1e999", "too large"),
    ],
)
def test_wrong_formulas(text, message):
    with pytest.raises(InputError, match="^here: .*" + re.escape(message)):
        parse_formula(text, "here")


@pytest.mark.parametrize(
    ("text", "sides"),
    [
        ("2 X + Y -> Z", ({"X": 2, "Y": 1}, {"Z": 1})),
        ("X+X-->3*X", ({"X": 2}, {"X": 3})),
        ("0 => 2E", ({}, {"E": 2})),
        ("X ->", ({"X": 1}, {})),
    ],
)
def test_equations(text, sides):
    assert parse_equation(text, "here") == sides


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("A <-> B", "runs one way"),
        ("A -> B -> C", "exactly one arrow"),
        ("->", "both sides are empty"),
        ("0.5 A -> B", "whole number"),
        ("A + -> B", "expected a term"),
    ],
)
def test_wrong_equations(text, message):
    with pytest.raises(InputError, match=message):
        parse_equation(text, "here")
