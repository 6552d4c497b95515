"""Results as tables to read, and as records for CSV and JSON."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np

from mfabc_hpc.data.experiment import CONDITION_TITLE, Experiment
from mfabc_hpc.data.problem import Problem
from mfabc_hpc.report.tables import MISSING, Table, formatted, number
from mfabc_hpc.results.bands import BAND_LEVELS
from mfabc_hpc.results.baselines import Comparison, Cost, Divergence
from mfabc_hpc.results.calibration import Coverage
from mfabc_hpc.results.conclusion import GroupSummary
from mfabc_hpc.results.divergence import BINS
from mfabc_hpc.results.goodness_of_fit import percent_off
from mfabc_hpc.results.groups import Group, leading_group
from mfabc_hpc.results.identifiability import LOOSE_FACTOR, LOOSE_WIDTH, Identifiability, Quantity
from mfabc_hpc.results.predictive_check import PredictiveCheck
from mfabc_hpc.results.summary import ParameterSummary
from mfabc_hpc.runtime.storage.loading import Run
from mfabc_hpc.runtime.storage.repeats import Repeat

MOST_FIT_ROWS = 40


def summary_records(by_group: Sequence[GroupSummary]) -> list[dict[str, object]]:
    """The rows of `posterior_summary.csv`: one for each group and parameter or derived value."""
    return [
        summarised.group.record() | {"parameter": name} | asdict(summary)
        for summarised in by_group
        for name, summary in summarised.summaries.items()
    ]


def summary_table(summarised: GroupSummary) -> Table:
    """A group's posterior, under its label."""
    group = summarised.group
    pooled = f" ({len(group.runs)} repeats pooled)" if len(group.runs) > 1 else ""
    return posterior_table(f"{group.label}{pooled}", summarised.summaries)


def posterior_table(title: str, summaries: Mapping[str, ParameterSummary]) -> Table:
    """A row for each parameter or derived value. R-hat has a column only where there is one."""
    header = ["Parameter", "Mean", "SD", "5%", "Median", "95%", "ESS", "R-hat"]
    rows = [[name, *_summary_cells(summary)] for name, summary in summaries.items()]
    if any(summary.r_hat is not None for summary in summaries.values()):
        return Table(title, header, rows)
    return Table(title, header[:-1], [row[:-1] for row in rows])


def fit_records(experiment: Experiment, predictive: PredictiveCheck) -> list[dict[str, Any]]:
    """The rows of `predictive_check.csv`: one for each measured statistic."""
    measured, bands = experiment.measured, predictive.quantiles
    check, unknown = predictive.check, np.full_like(measured, np.nan)
    columns = {
        "measured": measured,
        **{f"q{100 * level:02.0f}": band for level, band in zip(BAND_LEVELS, bands, strict=True)},
        "best_fit": check.typical if check else unknown,
        "z": check.z_scores if check else unknown,
        "share_of_distance": check.distance_shares if check else unknown,
        "percent_off": percent_off(measured, check.typical) if check else unknown,
        "share_of_misfit": check.misfit_shares if check else unknown,
    }
    has_pairs = any(each.point.partner for each in experiment.statistics)
    has_edges = any(each.edge is not None for each in experiment.statistics)
    return [
        ({CONDITION_TITLE: each.point.condition} if experiment.has_conditions else {})
        | {"time": each.point.time, "observable": each.point.observable, "moment": each.kind}
        | ({"partner": each.point.partner} if has_pairs else {})
        | ({"edge": each.edge} if has_edges else {})
        | {key: float(values[index]) for key, values in columns.items()}
        for index, each in enumerate(experiment.statistics)
        if each.measured is not None
    ]


def fit_table(records: Sequence[dict[str, Any]]) -> Table:
    """The records of `fit_records`, or those that add most to the misfit."""
    note = (
        "5% and 95% bound the experiments simulated from the posterior. z is the measurement's "
        "distance from the best fit, in standard errors, and the share is of Σ z²."
    )
    if len(records) > MOST_FIT_ROWS:
        note += f" These are the {MOST_FIT_ROWS} largest shares; predictive_check.csv has all."
        order = np.argsort([-record["share_of_misfit"] for record in records], kind="stable")
        records = [records[place] for place in sorted(order[:MOST_FIT_ROWS])]
    header = ["Observable", "Moment", "Time", "Measured", "5%", "95%"]
    header += ["Best fit", "Off", "z", "Share"]
    if CONDITION_TITLE in records[0]:
        header.insert(0, "Condition")
    rows = [
        [
            *filter(None, [record.get(CONDITION_TITLE)]),
            " and ".join(filter(None, (record["observable"], record.get("partner")))),
            record["moment"] + ("" if record.get("edge") is None else f" ≤ {record['edge']:.5g}"),
            f"{record['time']:g}",
            *(number(record[key]) for key in ("measured", "q05", "q95", "best_fit")),
            formatted(record["percent_off"] / 100, "+z.1%"),
            formatted(record["z"], "z.1f"),
            formatted(record["share_of_misfit"], ".0%"),
        ]
        for record in records
    ]
    return Table(
        "Each measurement, and its share of the misfit", header, rows, note, header.index("Time")
    )


def _summary_cells(summary: ParameterSummary) -> list[str]:
    """Values get enough digits to resolve a tenth of the sd."""
    ratio = abs(summary.mean) / summary.sd if summary.sd else 1
    digits = min(12, max(3, 2 + math.ceil(math.log10(max(ratio, 1)))))
    return [
        number(summary.mean, digits),
        number(summary.sd),
        *(number(value, digits) for value in (summary.q05, summary.q50, summary.q95)),
        formatted(summary.ess, ",.0f"),
        formatted(summary.r_hat, ".3f"),
    ]


def coverage_table(rows: Sequence[Coverage]) -> Table:
    """How often a calibration's intervals held the truth."""

    def share(value: float, error: float) -> str:
        return f"{100 * value:.0f} ± {error:.0%}" if rows[0].fitted else MISSING

    return Table(
        f"How often the intervals held the truth, in {rows[0].fitted:,} simulated data sets:",
        ("Parameter", "50% interval", "90% interval", "Width over the prior's"),
        [
            (
                row.parameter,
                share(row.coverage_50, row.coverage_50_error),
                share(row.coverage_90, row.coverage_90_error),
                formatted(row.relative_width, ".1%"),
            )
            for row in rows
        ],
    )


def repeat_records(names: Sequence[str], repeats: Sequence[Repeat]) -> list[dict[str, object]]:
    """A calibration's rows for each simulated data set and parameter."""
    return [
        {
            "repeat": each.number,
            "parameter": name,
            "truth": each.truth[index],
            "rank": None if each.failure else each.ranks[index],
            "relative_width": None if each.failure else each.relative_widths[index],
            "state": "failed" if each.failure else "distrusted" if each.doubts else "trusted",
            "reason": each.failure or " ".join(each.doubts),
        }
        for each in repeats
        for index, name in enumerate(names)
    ]


def comparison_records(comparisons: Sequence[Comparison]) -> list[dict[str, object]]:
    """The rows of `kl_table.csv`: one for each group and parameter."""
    records = []
    for row in comparisons:
        for name in row.group.runs[0].names:
            record = row.group.record() | asdict(row.cost) | {"parameter": name}
            for key, divergences in row.divergences.items():
                record[f"kl_to_{key}"] = divergences[name].kl
                record[f"kl_to_{key}_sd"] = divergences[name].sd
                record[f"kl_to_{key}_noise_floor"] = divergences[name].noise_floor
            records.append(record)
    return records


def comparison_tables(
    comparisons: Sequence[Comparison], baselines: Mapping[str, Group]
) -> list[Table]:
    """The cost of each group, and its divergence from each baseline: Johnston's Table 1."""
    costs = Table(
        "Cost of a run",
        ["Method", "Repeats", "Start-up simulations", "Screened out", "Simulations saved", "CPU s"],
        [
            [row.group.label, str(len(row.group.runs)), *_cost_cells(row.cost)]
            for row in comparisons
        ],
        "Means over finished repeats. Screened out: of the proposals after burn-in. "
        "Saved: ensembles that the screen spared, of those that the prior let through.",
    )
    names = comparisons[0].group.runs[0].names
    return [costs] + [
        Table(
            f"Symmetrised KL divergence from: {baseline.label}",
            ["Method", *names],
            [
                [row.group.label, *(_divergence_cell(row.divergences[key][name]) for name in names)]
                for row in comparisons
            ],
            f"In nats, on {BINS} common bins or one for each integer: mean ± sd over repeats "
            "(noise floor). The floor is the divergence between the two halves of a run.",
        )
        for key, baseline in baselines.items()
    ]


def _cost_cells(cost: Cost) -> list[str]:
    saved = MISSING
    if cost.simulations_saved is not None:
        saved = f"{cost.simulations_saved:,.0f} ({cost.simulations_saved_share:.1%})"
    return [
        formatted(cost.start_up_simulations, ",.0f"),
        formatted(cost.screened_share, ".1%"),
        saved,
        number(cost.cpu_seconds),
    ]


def _divergence_cell(divergence: Divergence) -> str:
    sd = "" if divergence.sd is None else f" ± {number(divergence.sd, 1)}"
    return f"{number(divergence.kl)}{sd} ({number(divergence.noise_floor, 1)})"


def identifiability_tables(found: Identifiability) -> list[Table]:
    """What the data cannot tell. There is no table where each parameter is well determined."""
    rows = [(each.formula, state, each.interval) for state, each in _states(found)]
    note = (
        "A fixed combination is at least four times narrower than each of its terms, and the free "
        "quantities can change while it stays the same. A parameter is loose where its interval "
        f"is over {LOOSE_WIDTH:.0%} of its prior's, or spans a factor of over {LOOSE_FACTOR:g}."
    )
    header = "Quantity", "State", "90% interval"
    return [Table("Fixed and free quantities", header, rows, note, text_columns=2)] if rows else []


def identifiability_records(found: Identifiability) -> list[dict[str, object]]:
    """The same quantities, for `reduction.json`."""
    return [
        {"quantity": each.formula, "state": state, "q05": each.low, "q95": each.high}
        for state, each in _states(found)
    ]


def _states(found: Identifiability) -> list[tuple[str, Quantity]]:
    states = []
    for ridge in found.ridges:
        states += [("fixed", each) for each in ridge.fixed]
        states += [("free", each) for each in (*ridge.parameters, *ridge.free)]
    states += [("one mode", side) for each in found.modes for side in (each.below, each.above)]
    return states + [("loose", each) for each in found.loose]


def provenance_tables(groups: Sequence[Group]) -> list[Table]:
    """Which runs were used, and with which settings and software."""
    leader = leading_group(groups)
    runs = [run for group in groups for run in group.runs]
    rows = [[leader.runs[0].folder.name, _settings(leader.problem)], ["Software", _versions(runs)]]
    note = "Each run's chains.h5 holds its own model, data, settings and seed in full."
    settings = Table("Settings and software", ["Of", "Values"], rows, note, text_columns=2)
    return [_runs(groups), settings]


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
