"""What the values in a model must meet."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass

from mfabc_hpc.problem.algebra import product, value_of
from mfabc_hpc.problem.formula import Formula, call
from mfabc_hpc.problem.inputs import Input


@dataclass(frozen=True)
class Requirement:
    """A formula that must lie between two bounds, both included."""

    subject: str
    formula: Formula
    lower: float
    upper: float
    rule: str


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
