"""Kinetic laws as propensities, with a reaction for each direction."""

from collections import defaultdict
from dataclasses import replace

from mfabc_hpc.common.limits import MAX_MASS_ACTION_ORDER
from mfabc_hpc.errors import InputError
from mfabc_hpc.model.algebra import product
from mfabc_hpc.model.formula import Formula, Symbol, call
from mfabc_hpc.model.network import Reaction
from mfabc_hpc.readers.sbml import net_rates
from mfabc_hpc.readers.sbml.clock import Clock
from mfabc_hpc.readers.sbml.places import Element, place, refusal, some
from mfabc_hpc.readers.sbml.scope import Scope
from mfabc_hpc.readers.sbml.signs import may_be_negative, power_of
from mfabc_hpc.readers.sbml.stoichiometry import Stoichiometry

# The notes, each of which goes on to name its reactions.
FORWARDS_ONLY = (
    "These reactions are marked reversible, but their laws have no backward term, so they run "
    "forwards only"
)
SPLIT = (
    "These laws are net rates. Each is split into a forward and a backward reaction, which sets "
    "the noise, so check that its two terms are the rates of the two directions"
)
SPLIT_THOUGH_IRREVERSIBLE = (
    "These reactions are marked irreversible, but their laws are net rates, so each is split "
    "into a forward and a backward reaction"
)
DETERMINISTIC = (
    "A law such as k * X^2 for two molecules of X is deterministic. The stochastic law is "
    "k * X * (X - 1), or c * X * (X - 1) / 2 with c = 2k, which is slower at low counts. These "
    "laws are used as written, wherever there are molecules enough to react"
)


def read_reactions(scope: Scope, clock: Clock) -> tuple[Reaction, ...]:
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
    noted: dict[str, list[str]] = defaultdict(list)
    for element, side, scale in zip(elements, sides, scales, strict=True):
        stated = Reaction(element.getId(), *side, _law(element, scope, clock), mass_action=False)
        for reaction in _directions(stated, element, scope, noted):
            law = call("*", _guarded(reaction, scope, noted), scale)
            reactions.append(replace(reaction, law=law))
    scope.notes.extend(f"{note}: {some(names)}." for note, names in noted.items())
    return tuple(reactions)


def _law(reaction: Element, scope: Scope, clock: Clock) -> Formula:
    law = reaction.getKineticLaw()
    if reaction.isSetFast() and reaction.getFast():
        raise refusal(
            reaction, 'is marked fast, so it has no rate; give it one, and set fast="false"'
        )
    if law.isSetTimeUnits() or law.isSetSubstanceUnits():
        scope.notes.append(f"SBML {place(law)} states units of its own, which are not converted.")
    return clock.with_flags(scope.meaning(reaction.getId(), law))


def _directions(
    stated: Reaction, element: Element, scope: Scope, noted: dict[str, list[str]]
) -> list[Reaction]:
    is_signed = may_be_negative(scope.with_file_values(stated.law))
    rates = net_rates.split(stated, scope) if is_signed else None
    is_reversible = element.getReversible()
    if rates and (is_reversible or net_rates.is_plainly_reversible(stated, rates, scope)):
        noted[SPLIT if is_reversible else SPLIT_THOUGH_IRREVERSIBLE].append(stated.name)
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
        noted[FORWARDS_ONLY].append(stated.name)
    return [stated]


def _guarded(reaction: Reaction, scope: Scope, noted: dict[str, list[str]]) -> Formula:
    """The law. One such as k·X² is stopped at the counts that it would take below 0."""
    valued = scope.with_file_values(reaction.law)
    powers = [n for n, order in reaction.reactants.items() if order > 1 and power_of(valued, n) > 1]
    if powers:
        noted[DETERMINISTIC].append(reaction.name)
    # Unlike X ≥ 2, X ≠ 1 holds for almost any mean, so the moment equations stay as they are.
    guards = [
        call("!=", Symbol(name), count)
        for name in powers
        for count in range(1, min(-reaction.changes.get(name, 0), MAX_MASS_ACTION_ORDER))
    ]
    return product(reaction.law, *guards)
