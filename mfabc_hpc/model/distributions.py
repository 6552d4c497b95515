"""The distributions of extrinsic and observation noise, and what their arguments must meet."""

import sys
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from enum import IntEnum

from mfabc_hpc.model.algebra import product, value_of
from mfabc_hpc.model.formula import Call, Formula, call
from mfabc_hpc.model.formula_text import format_formula
from mfabc_hpc.model.inputs import Input


@dataclass(frozen=True)
class Requirement:
    """A formula that must lie between two bounds, both included."""

    subject: str
    formula: Formula
    lower: float
    upper: float
    rule: str


class WholeNumber(Requirement):
    """A requirement that holds of single cells, but not of an average over cells."""


def all_met(requirements: Iterable[Requirement]) -> Formula:
    """1 where every one is met, and otherwise 0."""
    tests = [
        call("and", call(">=", r.formula, r.lower), call("<=", r.formula, r.upper))
        for r in requirements
    ]
    return product(*tests)


def breaches(
    requirements: Iterable[Requirement],
    parameters: Mapping[str, float | Input],
    cell: Mapping[str, float],
) -> Iterator[str]:
    """A message for each that is not met, with what it takes from the cell."""
    for each in requirements:
        value = value_of(each.formula, {**parameters, **cell})
        if not each.lower <= value <= each.upper:
            own = ", ".join(f"{n} = {x:g}" for n, x in cell.items() if n in each.formula.symbols)
            where = f" in a cell with {own}" if own else ""
            yield f"{each.subject} is {value:.6g}{where}, but must be {each.rule}"


class Family(IntEnum):
    """A distribution's kind, as a number for compiled code."""

    GAMMA, LOG_NORMAL, NORMAL, UNIFORM, POISSON, BINOMIAL, MEASURED = range(7)


ARGUMENTS = {
    "gamma": ("mean", "cv"),
    "log-normal": ("mean", "cv"),
    "normal": ("mean", "sd"),
    "uniform": ("lower", "upper"),
    "poisson": ("mean",),
    "binomial": ("n", "p"),
}
_OF_COLUMN = ("median", "lower", "upper")
_MEASURED = " (measured)"  # with a space, so that no user can give the name to anything else
_STEADY = " (steady)"
_ANY = -sys.float_info.max, sys.float_info.max, "finite"
_NOT_NEGATIVE = 0.0, sys.float_info.max, "finite and not negative"
_COUNT = 0.0, 2.0**53, "from 0 to 9e15"
_RANGES = {
    "mean": _NOT_NEGATIVE, "cv": (0.0, 1e6, "from 0 to 1e6"), "sd": _NOT_NEGATIVE,
    "lower": _ANY, "upper": _ANY, "n": _COUNT, "p": (0.0, 1.0, "from 0 to 1"),
}  # fmt: skip
_RANGES_OF_MEAN = {"normal": _ANY, "poisson": _COUNT}
_NEARLY_WHOLE = 1e-9  # forgives rounding in a product such as 0.07 * 100


@dataclass(frozen=True)
class Distribution:
    """A distribution whose `name` is a key of `ARGUMENTS`, with its arguments in that order.

    One whose name is "measured" stands for the values in a `column` of the table, of which each
    cell has its own. Once the table is read, its arguments are their median and their extremes.
    """

    name: str
    arguments: tuple[Formula, ...]
    column: str = ""

    def __str__(self) -> str:
        if self.column:
            ends = " to ".join(map(format_formula, self.arguments[1:]))
            return f"the column {self.column!r}, from {ends}"
        shown = (f"{key} = {format_formula(value)}" for key, value in self.by_key.items())
        return f"{self.name} with {' and '.join(shown)}"

    @property
    def by_key(self) -> dict[str, Formula]:
        keys = _OF_COLUMN if self.column else ARGUMENTS[self.name]
        return dict(zip(keys, self.arguments, strict=False))

    @property
    def family(self) -> Family:
        return Family[self.name.upper().replace("-", "_")]

    @property
    def symbols(self) -> frozenset[str]:
        return frozenset().union(*(argument.symbols for argument in self.arguments))

    @property
    def is_whole(self) -> bool:
        return self.family in (Family.POISSON, Family.BINOMIAL)

    @property
    def mean(self) -> Formula:
        """Of a column it is the median, which is a value that some cell has."""
        if self.family is Family.UNIFORM:
            return call("/", call("+", *self.arguments), 2)
        return call("*", *self.arguments) if self.family is Family.BINOMIAL else self.arguments[0]

    @property
    def variance(self) -> Formula:
        first, last = self.arguments[0], self.arguments[-1]
        match self.family:
            case Family.NORMAL:
                return _squared(last)
            case Family.UNIFORM:
                return call("/", _squared(call("-", last, first)), 12)
            case Family.POISSON:
                return first
            case Family.BINOMIAL:
                return call("*", self.mean, call("-", 1, last))
        return _squared(call("*", first, last))

    def requirements(self, place: str) -> Iterator[Requirement]:
        """What its arguments must meet. `place` is that of its table in the run file."""
        if self.column:
            return
        first, last = self.arguments[0], self.arguments[-1]
        ranges = _RANGES | {"mean": _RANGES_OF_MEAN.get(self.name, _NOT_NEGATIVE)}
        for key, argument in self.by_key.items():
            yield Requirement(f"{place}.{key}", argument, *ranges[key])
        if self.family is Family.UNIFORM:
            yield Requirement(f"{place}.upper less lower", call("-", last, first), *_NOT_NEGATIVE)
        if self.family is Family.BINOMIAL:
            fraction = call("-", first, call("floor", call("+", first, _NEARLY_WHOLE)))
            yield WholeNumber(f"the fractional part of {place}.n", fraction, -1, _NEARLY_WHOLE, "0")


def measured_name(observable: str) -> str:
    """The name by which formulas know the draw that an observable's measurement is."""
    return observable + _MEASURED


def steady_name(species: str) -> str:
    """The name by which formulas know a species' draw from the stationary law."""
    return species + _STEADY


def place_of(name: str) -> str:
    """Where a run file states the distribution of a drawn value."""
    if name.endswith(_MEASURED):
        return f"data.observe.{name.removesuffix(_MEASURED)}"
    if name.endswith(_STEADY):
        return f"model.steady_state: {name.removesuffix(_STEADY)}"
    return f"cells.{name}"


def _squared(formula: Formula) -> Formula:
    """The square, with a root undone, so that `sd = sqrt(a + b * N)` gives a linear variance."""
    match formula:
        case Call("sqrt", (inner,)):
            return inner
        case Call("*" | "/" as operation, factors):
            return call(operation, *map(_squared, factors))
    return call("^", formula, 2)
