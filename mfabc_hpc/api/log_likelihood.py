"""The exact log-likelihood of a problem's cells, at given values of its parameters."""

import os
import warnings
from collections.abc import Mapping
from contextlib import suppress

from mfabc_hpc.common.wording import quoted
from mfabc_hpc.data.problem import Problem
from mfabc_hpc.engines.master_equation.likelihood import CellLikelihood
from mfabc_hpc.engines.master_equation.support import FAR_CELLS, PROJECTION, Unsuitable
from mfabc_hpc.errors import InputError
from mfabc_hpc.findings.master_equation import truncation_error
from mfabc_hpc.readers.run_file.problem import load_problem
from mfabc_hpc.readers.run_file.simulation import values_by_name

_TOLERANCE = 0.002  # which it aims for
_WORTH_A_WARNING = 0.01


def log_likelihood(
    problem: Problem | str | os.PathLike[str], parameters: Mapping[str, float]
) -> float:
    """The exact log-likelihood of every cell, from the master equation, with no batch effects.

    It is the sum over the cells of the natural logarithm of each one's probability, which is a
    density for an intensity, and that of the whole path for a tracked cell. The solution is refined
    until its error is about 0.002. If more than 0.01 may remain, a `RuntimeWarning` says how much.

    Args:
        problem: A problem, or a run file's path. Its table must hold single cells. Its sampler's
            settings, its statistics and its priors have no effect.
        parameters: Values by name, which may lie outside their priors. An inferred parameter that
            is left out takes its `reference`, and a fixed one keeps its value.

    Returns:
        The log-likelihood.

    Raises:
        InputError: If a name is not that of a parameter, a value is missing, the model is not
            defined at these values, or the master equation cannot describe or afford the problem.
    """
    problem, given = load_problem(problem, ()), values_by_name(parameters)
    stated = problem.origin.tables.get("parameters", {}) if problem.origin else {}
    if fixed := {n: given.pop(n) for n in list(given) if n in stated and n not in problem.names}:
        problem = load_problem(problem, {"parameters": fixed})
    row = [_values_of(problem, given)]
    try:
        likelihood = CellLikelihood(problem, {FAR_CELLS: 1})
    except Unsuitable as refusal:
        raise InputError(f"{problem.source}: {refusal}") from None
    if fault := likelihood.fault(row[0]):
        raise InputError(f"{problem.source}: {fault}")
    likelihood = likelihood.refined(row, _TOLERANCE)
    if likelihood.remaining_error > _WORTH_A_WARNING:
        with suppress(Unsuitable):  # It is slower, but keeps the digits of the least probability.
            projected = CellLikelihood(problem, {FAR_CELLS: 1, PROJECTION: 1})
            candidates = likelihood, projected.refined(row, _TOLERANCE)
            likelihood = min(candidates, key=lambda each: each.remaining_error)
    if likelihood.remaining_error > _WORTH_A_WARNING:
        finding = truncation_error("", error=likelihood.remaining_error)
        warnings.warn(finding.message, RuntimeWarning, stacklevel=2)
    return float(likelihood.evaluate(row).log_likelihood[0])


def _values_of(problem: Problem, given: Mapping[str, float]) -> list[float]:
    for name in (name for name in given if name not in problem.names):
        raise InputError(
            f"parameters: {quoted(name)} is not a parameter. The inferred ones are: "
            + ", ".join(problem.names)
        )
    values = []
    for each in problem.parameters:
        if (value := given.get(each.name, each.reference)) is None:
            raise InputError(f"parameters: {quoted(each.name)} needs a value")
        values.append(value)
    return values
