"""A problem in words and tables."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence

from mfabc_hpc.problem.formula import Formula
from mfabc_hpc.problem.formula_text import format_formula
from mfabc_hpc.problem.network import Network, Reaction
from mfabc_hpc.problem.statement import Experiment, Parameter, Problem

_MOST_ROWS = 60
_SHAPE_NAMES = {
    "normal": ("mean", "sd"),
    "log-normal": ("mu", "sigma"),
    "gamma": ("shape", "scale"),
    "exponential": ("scale",),
}


def describe(problem: Problem) -> Iterator[str]:
    network = problem.network
    yield f"Model, from time {network.start_time:g}:\n{_shortened(_model_rows(network))}"
    yield f"Priors:\n{_shortened([[p.name, _prior(p)] for p in problem.parameters])}"
    yield _data(problem.experiment)
    if problem.notes:
        yield "Assumed or left out:\n" + "\n".join(f"  {note}" for note in problem.notes)


def table(rows: Sequence[Sequence[str]], numeric: bool = False) -> str:
    """Indented columns. In a `numeric` table, all but the first are flush right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = (
        "  ".join(
            cell.rjust(width) if numeric and index else cell.ljust(width)
            for index, (cell, width) in enumerate(zip(row, widths, strict=True))
        )
        for row in rows
    )
    return "\n".join(f"  {line}".rstrip() for line in lines)


def _shortened(rows: list[list[str]], numeric: bool = False) -> str:
    rest = f"\n  and {len(rows) - _MOST_ROWS:,} more" if len(rows) > _MOST_ROWS else ""
    return table(rows[:_MOST_ROWS], numeric) + rest


def _model_rows(network: Network) -> list[list[str]]:
    rows = [["at the start", _assignments(network.species | network.variables)]]
    rows += [[_equation(reaction), _law(reaction)] for reaction in network.reactions]
    if division := network.division:
        period = format_formula(division.period)
        rows.append(["division", f"every {period}, halving {', '.join(division.species)}"])
    for event in network.timed_events:
        rows.append([f"at time {format_formula(event.time)}", _assignments(event.assignments)])
    for triggered in network.triggered_events:
        rows.append(
            [f"when {format_formula(triggered.trigger)}", _assignments(triggered.assignments)]
        )
    return rows


def _assignments(values: Mapping[str, Formula]) -> str:
    return ", ".join(f"{name} = {format_formula(value)}" for name, value in values.items())


def _equation(reaction: Reaction) -> str:
    sides = (
        " + ".join(name if count == 1 else f"{count} {name}" for name, count in side.items())
        for side in (reaction.reactants, reaction.products)
    )
    return " -> ".join(sides).strip()


def _law(reaction: Reaction) -> str:
    law = f"{'rate' if reaction.mass_action else 'propensity'} {format_formula(reaction.law)}"
    return law + (f", in bursts of mean {format_formula(reaction.burst)}" if reaction.burst else "")


def _prior(parameter: Parameter) -> str:
    named = dict(zip(_SHAPE_NAMES.get(parameter.prior, ()), parameter.shape, strict=True))
    named |= {
        key: v for key in ("start", "reference") if (v := getattr(parameter, key)) is not None
    }
    details = "".join(f", {key} {value:g}" for key, value in named.items())
    return f"{parameter.prior} from {parameter.lower:g} to {parameter.upper:g}{details}"


def _data(experiment: Experiment) -> str:
    def cell(value: float | None) -> str:
        return "-" if value is None else f"{value:.5g}"

    rows = [["observable", "time", "mean", "variance", "n"]] + [
        [point.observable, f"{point.time:g}", cell(point.mean), cell(point.variance), str(point.n)]
        for point in experiment.measurements
    ]
    each = experiment.cells_per_sample
    sample = "one cell" if each == 1 else f"the average of {each} cells"
    formulas = {name: f for name, f in experiment.observables.items() if format_formula(f) != name}
    meaning = f", with {_assignments(formulas)}" if formulas else ""
    return (
        f"Data, {experiment.design}, where a sample is {sample}{meaning}:\n{_shortened(rows, True)}"
    )
