"""Error against CPU time, with a panel for each problem."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter, StrMethodFormatter

from benchmarks.speed.race.problems import Problem
from benchmarks.speed.race.results import LABELS, Results
from mfabc_hpc.report.figures.style import COLOURS, PAGE_WIDTH, house_style

LOOKS = {
    "mfabc": {"color": COLOURS[0], "marker": "o", "markersize": 4, "linestyle": ""},
    "pyabc": {"color": COLOURS[1], "marker": "^", "markersize": 2.5},
    "elfi": {"color": COLOURS[2], "marker": "v", "markersize": 2.5},
    "sbi": {"color": COLOURS[3], "marker": "D", "markersize": 2},
}


def draw(problems: Sequence[Problem], results: Results, path: Path) -> None:
    with house_style():
        figure, legend = Figure(figsize=(PAGE_WIDTH, 2.9), layout="constrained"), {}
        (panels,) = figure.subplots(1, len(problems), sharex=True, sharey=True, squeeze=False)
        for axes, problem in zip(panels, problems, strict=True):
            for tool, look in LOOKS.items():
                for trace in results.traces(tool, problem):
                    seconds = [each["seconds"] for each in trace.snapshots]
                    errors = [problem.error(each) for each in trace.snapshots]
                    (legend[LABELS[tool]],) = axes.loglog(seconds, errors, **look)
            axes.set(title=problem.title, xlabel="CPU seconds from launch")
            for axis in axes.xaxis, axes.yaxis:
                axis.set_major_formatter(StrMethodFormatter("{x:g}"))
                axis.set_minor_formatter(NullFormatter())
        lowest = min(panels[0].get_ylim()[0], 0.1)
        for axes in panels:
            axes.axhspan(lowest, 1, color="0.93", zorder=0)
            axes.axhline(1, color="0.4", linewidth=0.6, linestyle="--", zorder=1)
            axes.text(0.97, 0.03, "accurate", color="0.4", ha="right", transform=axes.transAxes)
        panels[0].set_ylim(bottom=lowest)
        panels[0].set_xlim(left=min(panels[0].get_xlim()[0], 0.8))
        panels[0].set_ylabel("Error, over the limit of accuracy")
        figure.legend(legend.values(), legend, loc="outside lower center", ncols=3)
        figure.savefig(path, dpi=200)
