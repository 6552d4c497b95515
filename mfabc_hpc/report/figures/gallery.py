"""Which figures a reduction has, and which groups each one shows."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from mfabc_hpc.common.activity import doing
from mfabc_hpc.data.experiment import Experiment
from mfabc_hpc.data.statistics import STATISTICS
from mfabc_hpc.report.figures.bands import draw_fit
from mfabc_hpc.report.figures.fit import (
    draw_histograms,
    draw_predictive_check,
    draw_trajectories,
    pages_of,
)
from mfabc_hpc.report.figures.posteriors import (
    draw_pairs,
    draw_posterior,
    draw_posteriors,
    draw_traces,
    variables_of,
)
from mfabc_hpc.report.figures.style import Drawing, house_style
from mfabc_hpc.results.conclusion import GroupSummary
from mfabc_hpc.results.goodness_of_fit import FitTest
from mfabc_hpc.results.pooling import PooledDraws
from mfabc_hpc.results.predictive_check import PredictiveCheck

_OPENING_ROWS = 4  # of the figure that opens the report


def save_figures(
    folder: Path,
    leader: PooledDraws,
    assessments: Sequence[GroupSummary],
    prediction: PredictiveCheck | None,
) -> dict[Path, str]:
    """Save each figure as PNG and PDF. Returns the caption of each PNG file."""
    folder.mkdir()
    with house_style(), doing("drawing the figures"):
        return {
            drawing.save(folder): drawing.caption
            for drawing in _drawings(leader, assessments, prediction)
        }


def _drawings(
    leader: PooledDraws,
    assessments: Sequence[GroupSummary],
    prediction: PredictiveCheck | None,
) -> Iterator[Drawing]:
    group, variables = leader.group, variables_of(leader)
    if prediction is not None:
        if prediction.bands is not None:
            yield draw_fit(prediction.bands, most_rows=_OPENING_ROWS)
        yield from fit_figures(group.problem.experiment, prediction, prediction.check, group.label)
    if len(assessments) == 1:
        only = assessments[0]
        yield draw_posterior(variables, only.densities, only.summaries)
    for name, caption, shown in posterior_figures(assessments):
        curves = {assessment.group.label: assessment.densities for assessment in shown}
        yield draw_posteriors(name, caption, variables, curves)
    if len(leader.marginals) > 1:
        yield draw_pairs(leader, next(own.summaries for own in assessments if own.group is group))
    if group.problem.method.has_chains:
        longest = max(group.runs, key=lambda run: run.rows_written)
        yield draw_traces(longest, variables, group.label)


def fit_figures(
    experiment: Experiment, prediction: PredictiveCheck, check: FitTest | None, label: str
) -> Iterator[Drawing]:
    """Kinds of single observables share their figures over time. Any other kind has its own."""
    over_time = [kind for kind in experiment.kinds if STATISTICS[kind].drawn_over == "time"]
    together = [kind for kind in over_time if not STATISTICS[kind].is_of_pairs]
    apart = {f"_{kind}": [kind] for kind in over_time if kind not in together}
    for suffix, kinds in ({"": together} | apart).items():
        for page in pages_of(experiment, kinds):
            yield page.naming(
                draw_trajectories(experiment, kinds, page.rows, prediction, label), suffix
            )
            yield page.naming(
                draw_predictive_check(experiment, kinds, page.rows, prediction, check, label),
                suffix,
            )
    for kind in experiment.kinds:
        for page in pages_of(experiment, [kind]) if kind not in over_time else ():
            yield page.naming(
                draw_histograms(experiment, kind, page.rows, prediction, check, label)
            )


def posterior_figures(
    assessments: Sequence[GroupSummary],
) -> Iterator[tuple[str, str, Sequence[GroupSummary]]]:
    """Each figure's name, caption and groups. `assessments` are in the order of rising ε."""
    by_method = defaultdict(list)
    for assessment in assessments:
        by_method[replace(assessment.group.recipe, epsilon=None)].append(assessment)
    if len(by_method) > 1:
        caption = "Posteriors by method, each at its lowest ε."
        yield "posteriors_by_method", caption, [series[0] for series in by_method.values()]
    for count, series in enumerate((own for own in by_method.values() if len(own) > 1), start=1):
        suffix = f"_{count}" if count > 1 else ""
        yield f"posteriors_by_epsilon{suffix}", "Posteriors by the threshold ε.", series
