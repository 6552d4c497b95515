"""Reaction equations, such as `2 X + Y -> Z`, to and from text."""

import re
from collections.abc import Mapping

from mfabc_hpc.errors import InputError
from mfabc_hpc.problem.formula_text import is_name
from mfabc_hpc.problem.limits import MAX_STOICHIOMETRY
from mfabc_hpc.problem.wording import quoted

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
