"""Kinetic laws as propensities, with a reaction for each direction."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace

from mfabc_hpc.common.limits import MAX_MASS_ACTION_ORDER
from mfabc_hpc.errors import InputError
from mfabc_hpc.findings import Finding
from mfabc_hpc.findings import sbml as notes
from mfabc_hpc.model.algebra import product
from mfabc_hpc.model.formula import Call, Formula, Number, Symbol, call
from mfabc_hpc.model.network import Reaction
from mfabc_hpc.readers.sbml import net_rates
from mfabc_hpc.readers.sbml.clock import Clock
from mfabc_hpc.readers.sbml.counts import Stoichiometry
from mfabc_hpc.readers.sbml.elements import Element, place, refusal
from mfabc_hpc.readers.sbml.scope import Scope

# The reactions that each kind of note will name.
_Noted = dict[Callable[[str, Sequence[str]], Finding], list[str]]


def read_reactions(scope: Scope, clock: Clock) -> tuple[Reaction, ...]:
    """The file's reactions, each with its propensity in events per unit time."""
    elements = list(scope.model.getListOfReactions())
    if not elements or not scope.counted:
        raise InputError("the model has no reactions, or no species that a reaction may change")
    # Stoichiometries come first: they settle which parameters are left for the laws to name.
    stoichiometry = Stoichiometry(scope)
    scales = [stoichiometry.firings_per_unit(element) for element in elements]
    sides = [
        (
            stoichiometry.of(element.getListOfReactants(), scale),
            stoichiometry.of(element.getListOfProducts(), scale),
        )
        for element, scale in zip(elements, scales, strict=True)
    ]
    stoichiometry.fix_parameters()
    reactions: list[Reaction] = []
    noted: _Noted = defaultdict(list)
    for element, side, scale in zip(elements, sides, scales, strict=True):
        stated = Reaction(element.getId(), *side, _law(element, scope, clock), mass_action=False)
        for reaction in _directions(stated, element, scope, noted):
            law = call("*", _guarded(reaction, scope, noted), scale)
            reactions.append(replace(reaction, law=law))
    scope.findings.extend(note("", names) for note, names in noted.items())
    return tuple(reactions)


def _law(reaction: Element, scope: Scope, clock: Clock) -> Formula:
    law = reaction.getKineticLaw()
    if reaction.isSetFast() and reaction.getFast():
        raise refusal(
            reaction, 'is marked fast, so it has no rate; give it one, and set fast="false"'
        )
    if law.isSetTimeUnits() or law.isSetSubstanceUnits():
        scope.findings.append(notes.law_units(reaction.getId(), place(law)))
    return clock.with_flags(scope.meaning(reaction.getId(), law))


def _directions(stated: Reaction, element: Element, scope: Scope, noted: _Noted) -> list[Reaction]:
    is_signed = net_rates.may_be_negative(scope.with_file_values(stated.law))
    rates = net_rates.split(stated, scope) if is_signed else None
    is_reversible = element.getReversible()
    if rates and (is_reversible or net_rates.is_plainly_reversible(stated, rates, scope)):
        note = notes.net_rate_split if is_reversible else notes.irreversible_split
        noted[note].append(stated.name)
        name = f"{stated.name} (backwards)"
        backwards = Reaction(name, stated.products, stated.reactants, rates[1], mass_action=False)
        return [replace(stated, law=rates[0]), backwards]
    if is_reversible:
        if is_signed and net_rates.may_hide_a_backward_rate(stated, scope):
            raise refusal(
                element,
                "is reversible, and its law may be negative but is not a forward rate less a "
                "backward rate, which hides how often each direction fires; split it into two "
                'irreversible reactions, or, if it only runs forwards, set reversible="false"',
            )
        noted[notes.forwards_only].append(stated.name)
    return [stated]


def _guarded(reaction: Reaction, scope: Scope, noted: _Noted) -> Formula:
    """The law. One such as k·X² is stopped at the counts that it would take below 0."""
    valued = scope.with_file_values(reaction.law)
    powers = [
        n for n, order in reaction.reactants.items() if order > 1 and _power_of(valued, n) > 1
    ]
    if powers:
        noted[notes.deterministic_law].append(reaction.name)
    # Unlike X ≥ 2, X ≠ 1 holds for almost any mean, so the moment equations stay as they are.
    guards = [
        call("!=", Symbol(name), count)
        for name in powers
        for count in range(1, min(-reaction.changes.get(name, 0), MAX_MASS_ACTION_ORDER))
    ]
    return product(reaction.law, *guards)


def _power_of(formula: Formula, name: str) -> float:
    """The n of a factor Xⁿ, which is 1 for X(X − 1)."""
    match formula:
        case Call("*", (left, right)):
            return _power_of(left, name) + _power_of(right, name)
        case Call("/", (top, _)):
            return _power_of(top, name)
        case Call("^", (base, Number(exponent))):
            return exponent * _power_of(base, name)
    return 1 if formula == Symbol(name) else 0
