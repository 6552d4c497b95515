"""How one network serves every condition, so that it is compiled once.

A parameter that conditions set to numbers is a symbol, to which each gives its value. Where they
set it by different formulas, it is a choice among those, by a second symbol that numbers them.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

from mfabc_hpc.model.formula import Call, Formula, Number, Symbol, call
from mfabc_hpc.model.inputs import Input
from mfabc_hpc.model.network import Network, rewrite_formulas


@dataclass(frozen=True)
class Condition:
    """One variant of the experiment. Every condition gives `values` to the same symbols.

    `settings` say what those make of each parameter that conditions set. `labels` are its numbers
    in the columns of `data.conditions`, by their titles.
    """

    name: str = ""
    values: dict[str, float] = field(default_factory=dict)
    inputs: dict[str, Input] = field(default_factory=dict)
    settings: dict[str, Formula] = field(default_factory=dict)
    labels: dict[str, float] = field(default_factory=dict)


# No name of a user's has a space.
_VALUE, _CHOICE, _SHARED = " (set)", " (choice)", " (shared)"


def value_symbol(parameter: str) -> Symbol:
    return Symbol(parameter + _VALUE)


def choice_symbol(parameter: str) -> Symbol:
    return Symbol(parameter + _CHOICE)


def shared_symbol(parameter: str) -> Symbol:
    """The value that `[parameters]` gives it."""
    return Symbol(parameter + _SHARED)


def stated_name(name: str) -> str:
    """The parameter that one of these symbols belongs to."""
    return name.removesuffix(_VALUE).removesuffix(_SHARED)


def choice(parameter: str, formulas: Sequence[Formula], first: int = 0) -> Formula:
    """The formula whose number, from `first`, the choice symbol has. The tree is shallow."""
    if len(formulas) == 1:
        return formulas[0]
    middle = len(formulas) // 2
    lower = choice(parameter, formulas[:middle], first)
    upper = choice(parameter, formulas[middle:], first + middle)
    return call("if", call("<", choice_symbol(parameter), first + middle), lower, upper)


def as_stated(formula: Formula) -> Formula:
    """The formula for display, with each parameter's name in place of its symbol or choice."""
    match formula:
        case Symbol(name):
            return Symbol(stated_name(name))
        case Call("if", (Call("<", (Symbol(name), _)), _, _)) if name.endswith(_CHOICE):
            return Symbol(name.removesuffix(_CHOICE))
        case Call(operation, arguments):
            return call(operation, *map(as_stated, arguments))
    return formula


def formula_under(condition: Condition, formula: Formula) -> Formula:
    """The formula with the condition's numbers filled in, and so its choices made."""
    match formula:
        case Symbol(name) if name in condition.values:
            return Number(float(condition.values[name]))
        case Call("if", (test, then, otherwise)):
            # Only the branch that is taken is walked, since there may be one for each condition.
            if isinstance(made := formula_under(condition, test), Number):
                return formula_under(condition, then if made.value else otherwise)
    if not isinstance(formula, Call) or formula.symbols.isdisjoint(condition.values):
        return formula
    return call(formula.operation, *(formula_under(condition, a) for a in formula.arguments))


def network_under(
    condition: Condition, network: Network, observables: dict[str, Formula]
) -> tuple[Network, dict[str, Formula]]:
    """The network and the observables of this condition alone."""
    return rewrite_formulas(network, observables, lambda f, *_: formula_under(condition, f))
