"""The propensities that vary with time, taken apart for thinning.

A signal is a formula of time that no reaction can change, so bounds on it hold for a whole window
of time, whatever the cell does meanwhile. It may name the variables that timed events set, because
a window never spans such an event.
"""

import math
from collections.abc import Iterable, Iterator, Mapping, Set
from dataclasses import dataclass

from mfabc_hpc.model.algebra import product, split_constant, value_of
from mfabc_hpc.model.formula import TIME, Call, Formula, Symbol
from mfabc_hpc.model.inputs import Input
from mfabc_hpc.model.network import Network, Reaction


@dataclass(frozen=True)
class VaryingRate:
    """A propensity that varies with time: `rate` × the product of `counts`, which is not negative.

    `signals` are the largest in `rate`. Where it mixes time with species it is not itself one.
    """

    reaction: str
    rate: Formula
    counts: tuple[Formula, ...]
    signals: tuple[Formula, ...]

    @property
    def is_mixed(self) -> bool:
        return self.signals != (self.rate,)

    @property
    def checked(self) -> Formula:
        """What must be finite and not negative. A mixed rate may be anything with no reactants."""
        return product(self.rate, *self.counts) if self.is_mixed else self.rate


def varying_rate(network: Network, reaction: Reaction, propensity: Formula) -> VaryingRate:
    triggered = (name for event in network.triggered_events for name in event.assignments)
    jumping = {*network.species, *triggered}
    constant, factors = split_constant(propensity, jumping)
    # Mass action's X(X − 1)… is not negative as a whole, although its factors can be.
    own = sum(reaction.reactants.values()) if reaction.mass_action else 0
    stated, counts = factors[: len(factors) - own], factors[len(factors) - own :]
    species = set(map(Symbol, network.species))
    counts += [factor for factor in stated if factor in species]
    rate = product(constant, *(factor for factor in stated if factor not in species))
    signals = tuple(dict.fromkeys(_signals(rate, jumping)))
    return VaryingRate(reaction.name, rate, tuple(counts), signals)


def _signals(formula: Formula, jumping: Set[str]) -> Iterator[Formula]:
    if TIME.name not in formula.symbols:
        return
    if formula.symbols.isdisjoint(jumping):
        yield formula
    elif isinstance(formula, Call):
        for argument in formula.arguments:
            yield from _signals(argument, jumping)


def invalid_rates(rates: Iterable[VaryingRate], cell: Mapping[str, float | Input]) -> Iterator[str]:
    """A message for each rate that is negative or not finite, in a cell's state and time."""
    for each in rates:
        if not 0 <= (value := value_of(each.checked, cell)) < math.inf:
            state = "is not a number" if math.isnan(value) else f"is {value:.6g}"
            yield (
                f"the rate of reaction '{each.reaction}' {state} at time {cell[TIME.name]:.6g}, "
                "but must be finite and not negative"
            )


def unbounded_rate(rates: Iterable[VaryingRate], cell: Mapping[str, float | Input]) -> str:
    """The message for a cell that failed where every rate has a value: the largest is at a pole."""
    name = max(rates, key=lambda each: abs(value_of(each.rate, cell))).reaction
    return (
        f"the rate of reaction '{name}' has no finite bound just after time {cell[TIME.name]:.6g}"
    )
