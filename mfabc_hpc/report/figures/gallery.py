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
from mfabc_hpc.results.pooling import PooledDraws
from mfabc_hpc.results.predictive_check import PredictiveCheck

_OPENING_ROWS = 4  # of the figure that opens the report


def save_figures(
    folder: Path,
    leader: PooledDraws,
    by_group: Sequence[GroupSummary],
    predictive: PredictiveCheck | None,
) -> dict[Path, str]:
    """Save each figure as PNG and PDF. Returns the caption of each PNG file."""
    folder.mkdir()
    with house_style(), doing("drawing the figures"):
        return {
            drawing.save(folder): drawing.caption
            for drawing in _drawings(leader, by_group, predictive)
        }


def _drawings(
    leader: PooledDraws,
    by_group: Sequence[GroupSummary],
    predictive: PredictiveCheck | None,
) -> Iterator[Drawing]:
    group, variables = leader.group, variables_of(leader)
    if predictive is not None:
        if predictive.bands is not None:
            yield draw_fit(predictive.bands, most_rows=_OPENING_ROWS)
        yield from fit_figures(group.problem.experiment, predictive, group.label)
    if len(by_group) == 1:
        only = by_group[0]
        yield draw_posterior(variables, only.densities, only.summaries)
    for name, caption, shown in posterior_figures(by_group):
        curves = {summarised.group.label: summarised.densities for summarised in shown}
        yield draw_posteriors(name, caption, variables, curves)
    if len(leader.marginals) > 1:
        yield draw_pairs(leader, next(own.summaries for own in by_group if own.group is group))
    if group.problem.method.has_chains:
        longest = max(group.runs, key=lambda run: run.rows_written)
        yield draw_traces(longest, variables, group.label)


def fit_figures(
    experiment: Experiment, predictive: PredictiveCheck, label: str
) -> Iterator[Drawing]:
    """The figures of the predictive check.

    Statistics of single observables share their figures over time. Any other kind has its own.
    """
    over_time = [kind for kind in experiment.kinds if STATISTICS[kind].drawn_over == "time"]
    together = [kind for kind in over_time if not STATISTICS[kind].is_of_pairs]
    apart = {f"_{kind}": [kind] for kind in over_time if kind not in together}
    for suffix, kinds in ({"": together} | apart).items():
        for page in pages_of(experiment, kinds):
            for draw in (draw_trajectories, draw_predictive_check):
                yield page.naming(draw(experiment, kinds, page.rows, predictive, label), suffix)
    for kind in (kind for kind in experiment.kinds if kind not in over_time):
        for page in pages_of(experiment, [kind]):
            yield page.naming(draw_histograms(experiment, kind, page.rows, predictive, label))


def posterior_figures(
    by_group: Sequence[GroupSummary],
) -> Iterator[tuple[str, str, Sequence[GroupSummary]]]:
    """Each figure's name, caption and groups. `by_group` are in the order of rising ε."""
    by_method = defaultdict(list)
    for summarised in by_group:
        by_method[replace(summarised.group.recipe, epsilon=None)].append(summarised)
    if len(by_method) > 1:
        caption = "Posteriors by method, each at its lowest ε."
        yield "posteriors_by_method", caption, [series[0] for series in by_method.values()]
    for count, series in enumerate((own for own in by_method.values() if len(own) > 1), start=1):
        suffix = f"_{count}" if count > 1 else ""
        yield f"posteriors_by_epsilon{suffix}", "Posteriors by the threshold ε.", series
