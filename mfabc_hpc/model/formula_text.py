"""Formulas, and reaction equations such as `2 X + Y -> Z`, to and from text.

formula = sum [("<" | "<=" | ">" | ">=" | "==" | "!=") sum]
sum     = product {("+" | "-") product}
product = factor {("*" | "/") factor}
factor  = ("+" | "-") factor | atom ["^" factor]
atom    = number | name | name "(" formula {"," formula} ")" | "(" formula ")"

A name is a function only where a bracket follows it, so a parameter may be called `sin`.
"""

import math
import re
from collections.abc import Mapping
from typing import NamedTuple

from mfabc_hpc.common.limits import MAX_FORMULA_CHARACTERS, MAX_STOICHIOMETRY
from mfabc_hpc.common.wording import quoted, suggestion
from mfabc_hpc.errors import InputError
from mfabc_hpc.model.formula import (
    COMPARISONS,
    MAX_DEPTH,
    MAX_SIZE,
    ONE,
    TIME,
    ZERO,
    Formula,
    Number,
    Symbol,
    call,
    combine,
    within_limits,
)

_OF_ONE_ARGUMENT = ("exp", "log", "sqrt", "abs", "floor", "ceil", "sin", "cos")
_OF_MANY_ARGUMENTS = ("min", "max")
_TYPESET_OPERATORS = str.maketrans("−–×·⋅÷", "--***/")
_TYPESET_RELATIONS = {"≤": "<=", "≥": ">=", "≠": "!="}
_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)"
    r"|(?P<sign>\*\*|[<>=!]=|[-+*/^(),<>=!≤≥≠])"
    r"|(?P<name>[^-+*/^(),<>=!≤≥≠\s]+)"
)
# Longer sums and products are regrouped into a shallow tree; shorter ones keep their order.
_LONGEST_CHAIN = 16


def is_name(text: str) -> bool:
    """Whether a formula can refer to something by this name."""
    return text.isidentifier() and "·" not in text


def parse_formula(text: str, place: str) -> Formula:
    """Read a formula. `place` begins the message of any error."""
    if len(text) > MAX_FORMULA_CHARACTERS:
        raise InputError(f"{place}: the formula has over {MAX_FORMULA_CHARACTERS:,} characters")
    return _Parser(text, place).parse()


class _Token(NamedTuple):
    kind: str | None
    text: str
    position: int


class _Parser:
    def __init__(self, text: str, place: str) -> None:
        self.text = text
        self.place = place
        self.matches = _TOKEN.finditer(text.translate(_TYPESET_OPERATORS))
        self.next = self._read_token()
        self.nesting = 0
        self.factors = 0

    def parse(self) -> Formula:
        formula = self._compared(self._sum())
        if self.next.kind != "end":
            raise self._unexpected("an operator")
        return within_limits(formula, self.place)

    def _read_token(self) -> _Token:
        match = next(self.matches, None)
        if match is None:
            return _Token("end", "", len(self.text))
        text = _TYPESET_RELATIONS.get(match.group(), match.group())
        return _Token(match.lastgroup, text, match.start())

    def _take(self, *signs: str) -> str | None:
        sign = self.next.text
        if sign not in signs:
            return None
        self.next = self._read_token()
        return sign

    def _compared(self, left: Formula) -> Formula:
        """The comparison that begins with this sum, or the sum itself if no relation follows."""
        if not (relation := self._take(*COMPARISONS)):
            return left
        self.nesting += 1
        right = self._sum()
        self.nesting -= 1
        if self.next.text in COMPARISONS:
            cause = "comparisons cannot be chained; write (a < b) * (b < c) for a < b < c"
            raise self._error(self.next.position, cause)
        return call(relation, left, right)

    def _sum(self) -> Formula:
        first, rest = self._product(), []
        while sign := self._take("+", "-"):
            rest.append((sign, self._product()))
        return _chain(first, rest, "+", ZERO)

    def _product(self) -> Formula:
        first, rest = self._factor(), []
        while sign := self._take("*", "/"):
            rest.append((sign, self._factor()))
        return _chain(first, rest, "*", ONE)

    def _factor(self) -> Formula:
        self._enter()
        if sign := self._take("+", "-"):
            factor = call("neg", self._factor()) if sign == "-" else self._factor()
        else:
            # Calls are read here too, so that a level of nesting costs only three stack frames.
            word = self._word()
            if self.next.text == "(" and (word is None or word.kind == "name"):
                self._take("(")
                arguments = [self._compared(self._sum())]
                while word and self._take(","):
                    arguments.append(self._compared(self._sum()))
                if not self._take(")"):
                    raise self._unexpected("')'")
                factor = self._apply(word, arguments) if word else arguments[0]
            else:
                factor = self._leaf(word)
            if self._take("^", "**"):
                factor = call("^", factor, self._factor())
        self.nesting -= 1
        return factor

    def _enter(self) -> None:
        self.nesting += 1
        self.factors += 1
        if self.nesting > MAX_DEPTH:
            raise InputError(f"{self.place}: the formula is nested more than {MAX_DEPTH} deep")
        if self.factors > MAX_SIZE:
            raise InputError(f"{self.place}: the formula has more than {MAX_SIZE:,} terms")

    def _word(self) -> _Token | None:
        word = self.next
        if word.kind not in ("number", "name"):
            return None
        self.next = self._read_token()
        return word

    def _leaf(self, word: _Token | None) -> Formula:
        if word is None:
            raise self._unexpected("a number, a name or '('")
        if word.kind == "name":
            return Symbol(self._name(word))
        if math.isinf(value := float(word.text)):
            raise self._error(word.position, f"{quoted(word.text)} is too large a number")
        return Number(value)

    def _name(self, word: _Token) -> str:
        for offset, character in enumerate(word.text):
            if not is_name("_" + character if offset else character):
                raise self._error(word.position + offset, f"{quoted(character)} is not allowed")
        return word.text

    def _apply(self, word: _Token, arguments: list[Formula]) -> Formula:
        name = self._name(word)
        if name in _OF_MANY_ARGUMENTS:
            if len(arguments) < 2:
                raise self._error(word.position, f"{name} takes two or more arguments")
            return combine(name, arguments, ZERO)
        if name == "ifelse":
            if len(arguments) != 3:
                cause = "ifelse takes three arguments, as in ifelse(time < 2, before, after)"
                raise self._error(word.position, cause)
            return call("if", *arguments)
        if name not in _OF_ONE_ARGUMENT:
            advice = suggestion(name, (*_OF_ONE_ARGUMENT, *_OF_MANY_ARGUMENTS, "ifelse"))
            if name in ("if", "piecewise", "where"):
                advice = "; a choice is written ifelse(test, a, b)"
            if name in ("ln", "log2", "log10"):
                advice = "; log is the natural logarithm, and log(x) / log(10) that to base 10"
            raise self._error(word.position, f"{quoted(name)} is not a function{advice}")
        if len(arguments) != 1:
            raise self._error(word.position, f"{name} takes one argument")
        return call(name, arguments[0])

    def _unexpected(self, expected: str) -> InputError:
        found = self.next
        cause = f"expected {expected}, not {quoted(found.text) if found.text else 'the end'}"
        if found.text == ",":
            cause += "; decimals are written with a point"
        elif found.text in ("=", "!"):
            cause += f"; the comparisons are {', '.join(COMPARISONS)}"
        elif found.kind == "number" or found.text == "(" or is_name(found.text):
            cause += "; products are written with *"
        return self._error(found.position, cause)

    def _error(self, position: int, cause: str) -> InputError:
        where = f"at character {position + 1} of {quoted(self.text)}"
        return InputError(f"{self.place}: {where}: {cause}")


def _chain(first: Formula, rest: list[tuple[str, Formula]], join: str, unit: Formula) -> Formula:
    if len(rest) > _LONGEST_CHAIN:
        return combine(join, [first, *(call(sign, unit, term) for sign, term in rest)], unit)
    for sign, term in rest:
        first = call(sign, first, term)
    return first


_COMPARISON, _SIGNED, _POWER, _ATOM = 3, 6, 7, 8
_BINDING = {"or": 1, "and": 2, "+": 4, "-": 4, "*": 5, "/": 5, "^": _POWER}
_BINDING |= dict.fromkeys(COMPARISONS, _COMPARISON)


def format_number(value: float) -> str:
    """The shortest text that reads back as this number."""
    return repr(float(value)).removesuffix(".0")


def format_formula(formula: Formula) -> str:
    """Write a formula for display, with the brackets that its tree needs."""
    return _format(formula, 0)


def _format(formula: Formula, least_binding: int) -> str:
    if isinstance(formula, Symbol):
        return "time" if formula == TIME else formula.name
    if isinstance(formula, Number):
        text = format_number(formula.value)
        binding = _SIGNED if text.startswith("-") else _ATOM
    elif formula.operation == "neg":
        text, binding = "-" + _format(formula.arguments[0], _POWER), _SIGNED
    elif formula.operation == "input":
        name, time = map(format_formula, formula.arguments)
        text, binding = name if time == "time" else f"{name}({time})", _ATOM
    elif formula.operation == "^":
        base, exponent = formula.arguments
        text, binding = f"{_format(base, _ATOM)}^{_format(exponent, _POWER)}", _POWER
    elif formula.operation in _BINDING:
        binding = _BINDING[formula.operation]
        # Comparisons do not chain, so one on the left needs brackets too.
        left = _format(formula.arguments[0], binding + 1 if binding == _COMPARISON else binding)
        text = f"{left} {formula.operation} {_format(formula.arguments[1], binding + 1)}"
    else:
        arguments = ", ".join([_format(argument, 0) for argument in formula.arguments])
        function = "ifelse" if formula.operation == "if" else formula.operation
        text, binding = f"{function}({arguments})", _ATOM
    return f"({text})" if binding < least_binding else text


_ARROW = re.compile(r"--?>|=>|[→⟶]")
_TWO_WAY_ARROW = re.compile(r"<[-=]{1,2}>|[↔⇌⇄⇋⟷]")
_TERM = re.compile(r"([0-9.]*)\s*\*?\s*(.*)", re.DOTALL)
_NOTHING = ("", "0", "∅")


def parse_equation(text: str, place: str) -> tuple[dict[str, int], dict[str, int]]:
    """Return the reactants and the products. `place` begins the message of any error."""
    place = f"{place}: in {quoted(text)}"
    if _TWO_WAY_ARROW.search(text):
        raise InputError(
            f"{place}: a reaction runs one way; write two, one for each direction, "
            "each with its own rate"
        )
    sides = _ARROW.split(text)
    if len(sides) != 2:
        raise InputError(f"{place}: an equation has exactly one arrow, as in 'A + B -> 2 C'")
    reactants, products = (_parse_side(side.strip(), place) for side in sides)
    if not reactants and not products:
        raise InputError(f"{place}: both sides are empty")
    return reactants, products


def _parse_side(side: str, place: str) -> dict[str, int]:
    counts: dict[str, int] = {}
    if side in _NOTHING:
        return counts
    for term in side.split("+"):
        digits, name = _TERM.findall(term.strip())[0]
        if not is_name(name):
            raise InputError(f"{place}: expected a term like 'X' or '2 X', not {quoted(term)}")
        count = float(digits or 1) if "." not in digits else 0
        total = counts.get(name, 0) + count
        if count < 1 or total > MAX_STOICHIOMETRY:
            raise InputError(
                f"{place}: the number of {quoted(name)} must be a whole number "
                f"from 1 to {MAX_STOICHIOMETRY:,}"
            )
        counts[name] = int(total)
    return counts


def format_equation(reactants: Mapping[str, int], products: Mapping[str, int]) -> str:
    sides = (
        " + ".join(name if count == 1 else f"{count} {name}" for name, count in side.items())
        for side in (reactants, products)
    )
    return " -> ".join(sides).strip()
