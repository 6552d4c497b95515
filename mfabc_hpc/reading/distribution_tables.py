"""A distribution's table, in `[cells]` or `[data.observe]`."""

from typing import Any

from mfabc_hpc.errors import InputError
from mfabc_hpc.problem.distributions import ARGUMENTS, Distribution, place_of
from mfabc_hpc.problem.formula import Number
from mfabc_hpc.problem.formula_text import parse_formula
from mfabc_hpc.problem.network import Network
from mfabc_hpc.problem.requirement import breaches
from mfabc_hpc.problem.wording import quoted


def read_distribution(table: dict[str, Any], place: str) -> Distribution:
    name = table["distribution"]
    keys = ARGUMENTS[name]
    takes = f"a {name} distribution takes {' and '.join(keys)}"
    for key in sorted(table.keys() - {"distribution", *keys}):
        raise InputError(f"{place}.{key}: does not apply; {takes}")
    arguments = []
    for key in keys:
        if (value := table.get(key)) is None:
            raise InputError(f"{place}.{key}: is missing; {takes}")
        is_text = isinstance(value, str)
        arguments.append(parse_formula(value, f"{place}.{key}") if is_text else Number(value))
    return Distribution(name, tuple(arguments))


def check_distributions(network: Network) -> None:
    """Refuse impossible constants in a resolved network. Other arguments are judged as they run."""
    undrawn = set(network.cell_values)
    for name, distribution in (network.cell_values | network.readings).items():
        for needed in sorted(distribution.symbols & undrawn):
            raise InputError(
                f"{place_of(name)}: depends on {quoted(needed)}, which is not drawn yet; "
                "a cell draws its values in the order of [cells]"
            )
        undrawn.discard(name)
        requirements = distribution.requirements(place_of(name))
        for breach in breaches((r for r in requirements if not r.formula.symbols), {}, {}):
            raise InputError(breach)
