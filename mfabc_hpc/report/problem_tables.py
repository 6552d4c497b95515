"""A problem as it was understood, for `check` and for the report."""

from collections.abc import Mapping
from dataclasses import replace

from mfabc_hpc.common.wording import shortened
from mfabc_hpc.data.experiment import CONDITION_TITLE, Experiment, Point
from mfabc_hpc.data.problem import Problem
from mfabc_hpc.model.conditions import as_stated
from mfabc_hpc.model.formula import TIME, Call, Formula, Number
from mfabc_hpc.model.formula_text import format_equation, format_formula
from mfabc_hpc.model.network import Network, Reaction, rewrite_formulas
from mfabc_hpc.model.priors import SHAPE_KEYS, Parameter
from mfabc_hpc.report.tables import Table, formatted

_MOST_ROWS, _LONGEST_CELL = 60, 200


def problem_tables(problem: Problem) -> list[Table]:
    """The model, the data, and what was assumed in reading them."""
    return [*model_tables(problem), *data_tables(problem), *note_tables(problem)]


def model_tables(problem: Problem) -> list[Table]:
    """The reactions and the priors, with any conditions, inputs and derived values."""
    (network, _), experiment = _as_stated(problem), problem.experiment
    settings = [[each.name, _assignments(each.settings)] for each in experiment.conditions]
    inputs = [
        [f"{name} under {condition.name}" if condition.name else name, str(given)]
        for condition in experiment.conditions
        for name, given in condition.inputs.items()
    ]
    derived = list(map(list, derived_formulas(problem).items()))
    tables = [
        _table(f"Model, from time {network.start_time:g}:", [], _model_rows(network)),
        _table("Conditions:", [], settings if experiment.has_conditions else []),
        _table("Inputs:", [], inputs),
        _table("Priors:", [], [[each.name, _prior(each)] for each in problem.parameters]),
        _table("Derived values:", [], derived),
    ]
    return [table for table in tables if table.rows]


def derived_formulas(problem: Problem) -> dict[str, str]:
    """Each derived value's formula, in which a constant such as log(2) has only a few digits."""

    def rounded(formula: Formula) -> Formula:
        if isinstance(formula, Call):
            return replace(formula, arguments=tuple(map(rounded, formula.arguments)))
        return Number(float(f"{formula.value:g}")) if isinstance(formula, Number) else formula

    return {name: format_formula(rounded(each)) for name, each in problem.derived.items()}


def data_tables(problem: Problem) -> list[Table]:
    """The statistics at each point, and then the empirical CDFs of any histograms."""
    return [statistics_table(problem), *_cdf_tables(problem.experiment)]


def note_tables(problem: Problem) -> list[Table]:
    """What was assumed or left out in reading the problem, if anything was."""
    rows = [[note] for note in problem.notes]
    return [Table("Assumed or left out:", [], rows)] if rows else []


def _as_stated(problem: Problem) -> tuple[Network, dict[str, Formula]]:
    return rewrite_formulas(
        problem.network, problem.experiment.observables, lambda formula, *_: as_stated(formula)
    )


def _table(title: str, header: list[str], rows: list[list[str]], text_columns: int = 2) -> Table:
    shown = [[shortened(cell, _LONGEST_CELL) for cell in row] for row in rows[:_MOST_ROWS]]
    rest = f"and {len(rows) - len(shown):,} more" if len(rows) > len(shown) else ""
    return Table(title, header, shown, rest, text_columns)


def _model_rows(network: Network) -> list[list[str]]:
    variables = {name: value for name, value in network.variables.items() if name != TIME.name}
    start = "in the steady state reached from" if network.steady_state else "at the start"
    rows = [
        ["each cell has" if each.column else "each cell draws", f"{name}: {each}"]
        for name, each in network.extrinsic_noise.items()
    ]
    rows += [[start, _assignments(network.species | variables)]]
    rows += [[format_equation(r.reactants, r.products), _law(r)] for r in network.reactions]
    if division := network.division:
        period = format_formula(division.period)
        rows.append(["division", f"every {period}, halving {', '.join(division.species)}"])
    for event in network.timed_events:
        rows.append([f"at time {format_formula(event.time)}", _assignments(event.assignments)])
    for triggered in network.triggered_events:
        rows.append(
            [f"when {format_formula(triggered.trigger)}", _assignments(triggered.assignments)]
        )
    return rows + [[name, str(each)] for name, each in network.observation_noise.items()]


def _assignments(values: Mapping[str, Formula]) -> str:
    return ", ".join(f"{name} = {format_formula(value)}" for name, value in values.items())


def _law(reaction: Reaction) -> str:
    if reaction.delay is not None:
        return f"delay {format_formula(reaction.delay)}"
    law = f"{'rate' if reaction.mass_action else 'propensity'} {format_formula(reaction.law)}"
    return law + (f", in bursts of mean {format_formula(reaction.burst)}" if reaction.burst else "")


def _prior(parameter: Parameter) -> str:
    named = dict(zip(SHAPE_KEYS[parameter.prior], parameter.shape, strict=True))
    named |= {
        key: v for key in ("start", "reference") if (v := getattr(parameter, key)) is not None
    }
    details = "".join(f", {key} {value:g}" for key, value in named.items())
    return f"{parameter.prior} from {parameter.lower:g} to {parameter.upper:g}{details}"


def statistics_table(problem: Problem) -> Table:
    """A row for each point that was measured, without its histogram."""
    experiment = replace(problem.experiment, observables=_as_stated(problem)[1])
    kinds = list(dict.fromkeys(each.kind for each in experiment.statistics if each.edge is None))
    rows = [
        [
            *_place(point),
            *(formatted(own[kind], ".5g") if kind in own else "" for kind in kinds),
            str(point.n),
        ]
        for point, own in experiment.points.items()
    ]
    each = experiment.cells_per_sample
    sample = "one cell" if each == 1 else f"the average of {each} cells"
    formulas = {name: f for name, f in experiment.observables.items() if format_formula(f) != name}
    meaning = f", with {_assignments(formulas)}" if formulas else ""
    titles = _place_titles(experiment)
    title = f"Data, {experiment.design}, where a sample is {sample}{meaning}:"
    return _table(title, [*titles, *kinds, "n"], rows, text_columns=len(titles) - 1)


def _cdf_tables(experiment: Experiment) -> list[Table]:
    rows = []
    for point, own in experiment.by_point.items():
        cdf = [f"{s.measured:.0%} ≤ {s.edge:.5g}" for s in own if s.measured and s.edge is not None]
        if cdf:
            rows.append([*_place(point), ", ".join(cdf)])
    title = "Shares of the samples, at edges that were chosen from the data:"
    titles = [*_place_titles(experiment), "shares"]
    return [_table(title, titles, rows, text_columns=len(titles))] if rows else []


def _place_titles(experiment: Experiment) -> list[str]:
    titles = ["observable", "time"]
    return [CONDITION_TITLE, *titles] if experiment.has_conditions else titles


def _place(point: Point) -> list[str]:
    return [*filter(None, [point.condition]), point.subject, f"{point.time:g}"]
