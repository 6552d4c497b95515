"""Tables that say what was fitted, by which runs, and with which software."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import asdict

from mfabc_hpc.analysis.grouping import Group, leading_group
from mfabc_hpc.problem.equation import format_equation
from mfabc_hpc.problem.formula_text import format_formula
from mfabc_hpc.problem.network import Network, Reaction
from mfabc_hpc.problem.statement import Experiment, Problem
from mfabc_hpc.problem.wording import listed, shortened
from mfabc_hpc.report.tables import MISSING, Table, formatted
from mfabc_hpc.storage.loading import Run

MOST_REACTIONS = 100
LONGEST_FORMULA = 200


def provenance_tables(groups: Sequence[Group]) -> list[Table]:
    leader = leading_group(groups)
    runs = [run for group in groups for run in group.runs]
    return [
        _model(leader.problem.network),
        _priors(leader.problem),
        _data(leader.problem.experiment, leader.problem.notes),
        _runs(groups),
        Table(
            "Settings and software",
            ["Of", "Values"],
            [
                [leader.runs[0].folder.name, _settings(leader.problem)],
                ["Software", _versions(runs)],
            ],
            "Each run's chains.h5 holds its own model, data, settings and seed in full.",
            text_columns=2,
        ),
    ]


def _model(network: Network) -> Table:
    rows = [
        [format_equation(reaction.reactants, reaction.products), _law(reaction)]
        for reaction in network.reactions[:MOST_REACTIONS]
    ]
    counts = [f"{name} = {format_formula(count)}" for name, count in network.species.items()]
    note = f"At first, {listed([shortened(count) for count in counts], 20)}."
    if network.division is not None:
        period = shortened(format_formula(network.division.period), LONGEST_FORMULA)
        note += f" Cells divide with the period {period}."
    if events := len(network.timed_events) + len(network.triggered_events):
        note += f" Events: {events}."
    if len(rows) < len(network.reactions):
        note += f" Only the first {len(rows)} of {len(network.reactions):,} reactions are shown."
    return Table("Model", ["Reaction", "Law"], rows, note, text_columns=2)


def _law(reaction: Reaction) -> str:
    law = f"{'rate' if reaction.mass_action else 'propensity'} {format_formula(reaction.law)}"
    if reaction.burst is not None:
        law += f", in bursts of mean {format_formula(reaction.burst)}"
    return shortened(law, LONGEST_FORMULA)


def _priors(problem: Problem) -> Table:
    rows = []
    for parameter in problem.parameters:
        shape = ", ".join(f"{value:g}" for value in parameter.shape)
        values = (parameter.lower, parameter.upper, parameter.reference)
        prior = f"{parameter.prior}({shape})" if shape else parameter.prior
        rows.append([parameter.name, prior, *(formatted(value, "g") for value in values)])
    header = ["Parameter", "Prior", "Lower", "Upper", "Reference"]
    return Table("Priors", header, rows, text_columns=2)


def _data(experiment: Experiment, notes: Sequence[str]) -> Table:
    times = defaultdict(list)
    for point in experiment.measurements:
        times[point.observable].append(f"{point.time:g}")
    rows = [
        [
            name,
            shortened(format_formula(experiment.observables[name]), LONGEST_FORMULA),
            listed(own),
        ]
        for name, own in times.items()
    ]
    design = f"Design: {experiment.design}. Cells in a sample: {experiment.cells_per_sample:,}."
    header = ["Observable", "Formula", "Times"]
    return Table("Data", header, rows, " ".join([design, *notes]), text_columns=3)


def _runs(groups: Sequence[Group]) -> Table:
    rows = [
        [
            run.folder.name,
            group.label,
            run.provenance.get("created", MISSING),
            str(run.problem.seed),
            str(run.header.chains),
            f"{run.rows_written:,}" + ("" if run.finished else f" of {run.header.rows:,}"),
            str(run.provenance.get("ranks", MISSING)),
        ]
        for group in groups
        for run in group.runs
    ]
    header = ["Folder", "Method", "Created", "Seed", "Chains", "Rows", "Ranks"]
    return Table("Runs", header, rows, text_columns=3)


def _settings(problem: Problem) -> str:
    settings = asdict(problem.settings).items()
    return ", ".join(f"{key} = {value}".lower() for key, value in settings if value is not None)


def _versions(runs: Sequence[Run]) -> str:
    """Every version that any of the runs used."""
    used = (pair for run in runs for pair in run.provenance.get("versions", {}).items())
    return ", ".join(f"{name} {version}" for name, version in dict.fromkeys(used) if version)
