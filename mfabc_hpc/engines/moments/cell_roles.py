"""How each value that cells draw enters the moment equations, and so is averaged over."""

from collections.abc import Iterator, Mapping, Set
from dataclasses import dataclass, replace
from functools import cached_property

from mfabc_hpc.common.wording import listed
from mfabc_hpc.engines.moments.equations import noise_of
from mfabc_hpc.model.algebra import degree, is_affine, is_whole, product
from mfabc_hpc.model.distributions import Distribution, Family, Requirement, WholeNumber, place_of
from mfabc_hpc.model.formula import Call, Formula, Number
from mfabc_hpc.model.model import Model

MOST_DIMENSIONS = 3
_SMOOTH = {"+", "-", "*", "/", "^", "neg", "exp", "log", "sqrt", "sin", "cos"}


@dataclass(frozen=True)
class GivenCell(Model):
    """A model with a cell's values among its parameters. A quadrature's nodes are not whole."""

    given: tuple[str, ...]

    def rounded(self, assignments: Mapping[str, Formula]) -> dict[str, Formula]:
        exact = {n: f for n, f in assignments.items() if not f.symbols.isdisjoint(self.given)}
        return super().rounded(assignments) | exact

    def _draw_requirements(self) -> Iterator[Requirement]:
        return (r for r in super()._draw_requirements() if not isinstance(r, WholeNumber))


@dataclass(frozen=True)
class CellRoles:
    """The roles of a model's drawn values, in the means alone or `with_variances`."""

    model: Model
    with_variances: bool

    @cached_property
    def given_cell(self) -> GivenCell:
        """The model of one cell, whose drawn values are known."""
        model, names = self.model, tuple(self._values)
        network = replace(model.network, extrinsic_noise={})
        given = *model.parameters, *names
        known = (*model.given, *names) if isinstance(model, GivenCell) else names
        return GivenCell(network, given, model.observables, known, conditions=model.conditions)

    @cached_property
    def linear(self) -> set[str]:
        """The values in which a cell's mean is linear, and its variance at most quadratic.

        In a network that is not linear they would only be nearly so, which is a last resort.
        """
        if not self.given_cell.is_linear and len(self._values) <= MOST_DIMENSIONS:
            return set()
        barred = _symbols_of(list(self._settings()))
        in_dynamics, species = _symbols_of(self._dynamics), self.model.network.species.keys()
        joint: set[str] = set()
        gains: set[str] = set()  # independent of the counts, so a product's mean is the means'
        for name in (name for name in self._values if name not in barred):
            own = [f for f in (*self._dynamics, *self._expected) if name in f.symbols]
            names = {*species, *joint, name}
            if not self.with_variances and name not in in_dynamics:
                if all(is_affine(f, {name}) for f in own):
                    gains.add(name)
            elif all(is_affine(f, names) for f in own) and self._noise_is_quadratic(names):
                joint.add(name)
        return joint | gains

    @cached_property
    def dimensions(self) -> list[str]:
        """The values that need quadrature."""
        return [name for name in self._values if name not in self.linear]

    @cached_property
    def abrupt(self) -> list[str]:
        """Values at which the moments have a step or a corner, which two rules could both miss."""
        names = set(_symbols_of(self._times))
        for formula in (*self._dynamics, *self._expected, *self._noises, *self._settings()):
            names |= _under_corners(formula)
        while more := _symbols_of([f for n, f in self._assignments() if n in names]) - names:
            names |= more
        return [n for n in self.dimensions if n in names and not _has_few_values(self._values[n])]

    @property
    def obstacle(self) -> str | None:
        """What keeps the moments from being worked out at all."""
        for name, distribution in self._values.items():
            trials = distribution.by_key.get("n")
            if trials and not trials.symbols.isdisjoint(self._values):
                return f"{place_of(name)}, whose n differs between cells"
        if len(self.model.network.measured_values) > MOST_DIMENSIONS:
            return f"more than {MOST_DIMENSIONS} values that are measured for each cell"
        if len(self.dimensions) > MOST_DIMENSIONS:
            places = listed([place_of(name) for name in self.dimensions])
            return f"more than {MOST_DIMENSIONS} cell values that enter nonlinearly ({places})"
        return None

    @property
    def approximation(self) -> str | None:
        """Why the moments are approximate even if the network is linear."""
        species = self.model.network.species.keys()
        if self.abrupt:
            return f"the model depends abruptly on {place_of(self.abrupt[0])}"
        for name, formula in self._assignments():
            is_drawn = name in species and not formula.symbols.isdisjoint(self._values)
            if is_drawn and not is_whole(formula, self.model.whole_names):
                return f"each cell rounds the count that it draws for {name}"
        if not self._noise_is_quadratic(species):
            return "a measurement's variance is no polynomial of degree 2 or less in the counts"
        return None

    @property
    def _values(self) -> dict[str, Distribution]:
        return self.model.network.extrinsic_noise

    @cached_property
    def _dynamics(self) -> list[Formula]:
        rates = [product(p.constant, *p.factors) for p in self.model.propensities]
        return rates + [formula for _, formula in self._assignments()]

    @cached_property
    def _expected(self) -> list[Formula]:
        return list(map(self.model.without_noise, self.model.observables.values()))

    @cached_property
    def _noises(self) -> list[Formula]:
        observables = self.model.observables.values() if self.with_variances else ()
        return [noise_of(self.model, observable) for observable in observables]

    @cached_property
    def _times(self) -> list[Formula]:
        network = self.model.network
        delays = [each.delay for each in network.reactions if each.delay is not None]
        return [event.time for event in network.timed_events] + delays

    def _noise_is_quadratic(self, names: Set[str]) -> bool:
        return all(degree(noise, names) <= 2 for noise in self._noises)

    def _assignments(self) -> Iterator[tuple[str, Formula]]:
        network = self.model.network
        yield from (network.species | network.variables).items()
        for event in network.timed_events:
            yield from event.assignments.items()

    def _settings(self) -> Iterator[Formula]:
        """The formulas in which no value counts as linear."""
        network = self.model.network
        yield from (f for name, f in self._assignments() if name in network.variables)
        yield from (reaction.burst for reaction in network.reactions if reaction.burst)
        yield from self._times
        yield from [network.division.period] if network.division else []
        for distribution in self._values.values():
            yield from distribution.arguments


def _symbols_of(formulas: list[Formula]) -> frozenset[str]:
    return frozenset().union(*(formula.symbols for formula in formulas))


def _under_corners(formula: Formula) -> frozenset[str]:
    if not isinstance(formula, Call):
        return frozenset()
    parts = frozenset().union(*map(_under_corners, formula.arguments))
    if formula.operation == "if":
        return parts | formula.arguments[0].symbols
    return parts if formula.operation in _SMOOTH else formula.symbols


def _has_few_values(distribution: Distribution) -> bool:
    """Whether every rule of three nodes or more visits all of its values."""
    trials = distribution.arguments[0]
    return distribution.family is Family.BINOMIAL and trials in (Number(1.0), Number(2.0))
