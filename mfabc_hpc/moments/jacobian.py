"""Differential equations and their Jacobian, compiled from formula trees."""

from collections.abc import Mapping, Sequence

import numpy as np

from mfabc_hpc.compiler import machine
from mfabc_hpc.compiler.scalar_code import ScalarFunction, write_functions
from mfabc_hpc.moments.rosenbrock import Rosenbrock, make_rosenbrock
from mfabc_hpc.problem.algebra import derivative
from mfabc_hpc.problem.formula import Formula


def stiff_method(parameters: Sequence[str], slopes: Mapping[str, Formula]) -> Rosenbrock:
    """`slopes` has an entry for each name in the state, in its order."""
    index = {name: number for number, name in enumerate(slopes)}
    pairs = [
        (name, by) for name, slope in slopes.items() for by in sorted(slope.symbols) if by in index
    ]

    def write() -> str:
        entries = (derivative(slopes[name], by) for name, by in pairs)
        functions = {
            "slopes": ScalarFunction([enumerate(slopes.values())]),
            "jacobian": ScalarFunction([enumerate(entries)]),
        }
        return write_functions(parameters, slopes, functions)

    address_of = machine.load(f"jacobian {parameters!r} {slopes!r}", write)
    places = np.array([(index[name], index[by]) for name, by in pairs], np.int64).reshape(-1, 2)
    return make_rosenbrock(address_of("slopes"), address_of("jacobian"), places, len(slopes))
