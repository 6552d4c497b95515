"""A net rate as the difference of a forward and a backward rate.

A difference that is left inside one of the two, such as the free sites in k·A·(N − B), is taken to
stay above 0. The simulator checks that as it runs.
"""

import math
from collections import Counter
from collections.abc import Iterator
from itertools import islice

from mfabc_hpc.model import algebra
from mfabc_hpc.model.formula import ONE, ZERO, Call, Formula, Number, Symbol, call, combine
from mfabc_hpc.model.network import Reaction
from mfabc_hpc.readers.sbml.scope import Scope

_MAGNITUDE = Symbol("(magnitude)")  # stands for any part that cannot be negative


Rates = tuple[Formula, Formula]  # forward and backward
MOST_READINGS = 20


def split(reaction: Reaction, scope: Scope) -> Rates | None:
    """A reading of the law in which the backward rate is driven by a product.

    The first is taken whose forward rate stops with the reactants, or else the first of all.
    """
    if _ignores_reactants(reaction):
        return None
    lost, gained = _changed(reaction, -1), _changed(reaction, 1)
    fallback = None
    for rates in islice(_Readings(scope).of(reaction.law), MOST_READINGS):
        forward, backward = map(_cancelled, rates)
        own_factors = Counter(_fraction(backward)[0]) - Counter(_fraction(forward)[0])
        if not gained or any(factor.symbols & gained for factor in own_factors):
            if all(_vanishes_without(forward, name) for name in lost):
                return forward, backward
            fallback = fallback or (forward, backward)
    return fallback


def is_plainly_reversible(reaction: Reaction, rates: Rates, scope: Scope) -> bool:
    """True of kf·A − kr·B, which is no propensity. k·(N − B) and k·(A − B) can stop at 0."""
    lost = _changed(reaction, -1)
    forward, backward = map(scope.with_file_values, rates)
    ones = dict.fromkeys(forward.symbols | backward.symbols, 1.0)
    return (
        bool(lost and _changed(reaction, 1))
        and all(_vanishes_without(forward, name) for name in lost)
        and not any(_vanishes_without(backward, name) for name in lost)
        and (algebra.value_of(backward, ones) != 0 or scope.follows_run_file(rates[1]))
        and not math.isclose(algebra.value_of(forward, ones), algebra.value_of(backward, ones))
    )


def may_hide_a_backward_rate(reaction: Reaction, scope: Scope) -> bool:
    """A backward rate must read a product or, where there is none, change sign with a reactant."""
    watched = _changed(reaction, 1) or _changed(reaction, -1)
    above, below = _fraction(scope.with_file_values(reaction.law))
    if _ignores_reactants(reaction) or any(map(_Readings(scope).counts_what_is_left, below)):
        return False
    return any(may_be_negative(factor) and factor.symbols & watched for factor in above)


def _changed(reaction: Reaction, sign: int) -> set[str]:
    return {name for name, change in reaction.changes.items() if change * sign > 0}


def _ignores_reactants(reaction: Reaction) -> bool:
    """In k·(N − B) for A → B, the difference is the count of A."""
    lost = _changed(reaction, -1)
    return bool(lost) and lost.isdisjoint(reaction.law.symbols)


class _Readings:
    """The ways in which a law can be read as a forward rate less a backward one."""

    def __init__(self, scope: Scope) -> None:
        self._scope = scope
        self._species = frozenset(scope.species)

    def of(self, formula: Formula) -> Iterator[Rates]:
        """The ways to write it as a difference, the outermost first."""
        if not isinstance(formula, Call) or not self._may_be_negative(formula):
            return
        match formula.operation, formula.arguments:
            case "+" | "-" | "neg", _:
                yield from self._of_sum(formula)
            case "*", (left, right):
                for factor, other in (left, right), (right, left):
                    if factor.symbols & self._species:  # in k·(1 − dose)·A, nothing runs backwards
                        yield from self._scaled(self.of(factor), "*", other)
            case "/", (top, bottom) if not self.counts_what_is_left(bottom):
                yield from self._scaled(self.of(top), "/", bottom)
            case "if", (condition, *branches):
                then, otherwise = (next(self.of(branch), (branch, ZERO)) for branch in branches)
                if (then[1], otherwise[1]) != (ZERO, ZERO):
                    forward, backward = zip(then, otherwise, strict=True)
                    yield call("if", condition, *forward), call("if", condition, *backward)

    def counts_what_is_left(self, divisor: Formula) -> bool:
        """In (N − X) / (K + N − X), the difference is a pool of molecules, not a net rate."""
        terms = self._terms(divisor, is_added=True)
        return any(not is_added and term.symbols & self._species for term, is_added in terms)

    def _of_sum(self, formula: Formula) -> Iterator[Rates]:
        terms = list(self._terms(formula, is_added=True))
        whole = [((term, ZERO), is_added) for term, is_added in terms]
        opened = [(next(self.of(term), (term, ZERO)), is_added) for term, is_added in terms]
        for parts in whole, opened:
            sides = zip(*(rates if added else rates[::-1] for rates, added in parts), strict=True)
            forward, backward = (combine("+", side, ZERO) for side in sides)
            if ZERO not in (forward, backward):
                yield forward, backward

    def _terms(self, formula: Formula, is_added: bool) -> Iterator[tuple[Formula, bool]]:
        match formula:
            case Call("+" | "-" as operation, (left, right)):
                yield from self._terms(left, is_added)
                yield from self._terms(right, is_added == (operation == "+"))
            case Call("neg", (inner,)):
                yield from self._terms(inner, not is_added)
            case _ if self._is_negative(formula):
                yield _negated(formula), not is_added
            case _:
                yield formula, is_added

    def _scaled(self, readings: Iterator[Rates], operation: str, by: Formula) -> Iterator[Rates]:
        is_negative = self._is_negative(by)
        size = _negated(by) if is_negative else by
        for rates in readings:
            forward, backward = (call(operation, rate, size) for rate in rates)
            yield (backward, forward) if is_negative else (forward, backward)

    def _is_negative(self, formula: Formula) -> bool:
        """Whether it carries a minus sign, as −k·B and (−1)·k·B do."""
        match self._scope.with_file_values(formula), formula:
            case Number(value), _ if value < 0:
                return True
            case _, Call("neg", (inner,)):
                return not self._is_negative(inner)
            case _, Call("*" | "/", (left, right)):
                return self._is_negative(left) != self._is_negative(right)
        return False

    def _may_be_negative(self, formula: Formula) -> bool:
        return may_be_negative(self._scope.with_file_values(formula))


def _negated(formula: Formula) -> Formula:
    match formula:
        case Call("neg", (inner,)):
            return inner
        case Call("*" | "/" as operation, (left, right)):
            return call(operation, _negated(left), right)
    return call("neg", formula)


def _cancelled(rate: Formula) -> Formula:
    """Without factors that also divide it: k·A·(1 − B / (A·K)) has a backward rate at A = 0."""
    above, below = _fraction(rate)
    kept = [
        call("+", *map(_cancelled, factor.arguments))
        if isinstance(factor, Call) and factor.operation == "+"
        else factor
        for factor in above
    ]
    for factor in list(below):
        if factor in kept:
            kept.remove(factor)
            below.remove(factor)
    return rate if kept == above else call("/", algebra.product(*kept), combine("*", below, ONE))


def _fraction(formula: Formula) -> tuple[list[Formula], list[Formula]]:
    match formula:
        case Call("*" | "/" as operation, (left, right)):
            (above, below), (up, down) = _fraction(left), _fraction(right)
            return (above + up, below + down) if operation == "*" else (above + down, below + up)
    return [formula], []


def may_be_negative(law: Formula) -> bool:
    """False where the law's shape rules that out, given that counts and sizes are not negative."""
    return algebra.may_be_negative(_masked(law))


def _masked(formula: Formula) -> Formula:
    """A formula of the same sign, without the idioms of kinetic laws that only look signed."""
    match formula:
        case Call("^", (_, Number(exponent))) if exponent % 2 == 0:
            return _MAGNITUDE
        case Call("-", (Number(1.0), Call("/", (top, Call("+", terms))))):  # 1 − a / (a + b)
            if top in terms and not any(map(may_be_negative, terms)):
                return _MAGNITUDE
        case Call("tanh" | "tgamma", (inner,)):
            return _masked(inner)
        case Call("*", _):
            above, below = _fraction(formula)
            falling = _falling_factors({*above, *below})
            kept = [_masked(factor) for factor in (*above, *below) if factor not in falling]
            return combine("*", kept, ONE)
        case Call("+" | "/" | "^" | "min" | "max" | "floor" | "ceil" | "if" as operation, parts):
            return call(operation, *map(_masked, parts))
    return formula


def _falling_factors(factors: set[Formula]) -> set[Formula]:
    """The X − 1, X − 2, … of a product X(X − 1)(X − 2)…, which no count makes negative."""
    found = set()
    for symbol in (factor for factor in factors if isinstance(factor, Symbol)):
        step = 1
        while (factor := call("-", symbol, step)) in factors:
            found.add(factor)
            step += 1
    return found


def _vanishes_without(formula: Formula, name: str) -> bool:
    """Whether the formula is sure to be 0 where the named symbol is."""
    if not isinstance(formula, Call) or name not in formula.symbols:
        return formula in (ZERO, Symbol(name))
    vanishing = (_vanishes_without(argument, name) for argument in formula.arguments)
    match formula.operation:
        case "*" | "min":
            return any(vanishing)
        case "+" | "-" | "max":
            return all(vanishing)
        case "/" | "^" | "neg" | "abs" | "sqrt" | "tanh":
            return next(vanishing)
        case "if":
            return all(list(vanishing)[1:])
    return False
