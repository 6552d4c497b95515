"""The results as Markdown."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from benchmarks.markdown import print_heading, print_row, spread
from benchmarks.speed.race.ladder import Call
from benchmarks.speed.race.problems import Problem
from benchmarks.speed.race.results import LABELS, Results
from benchmarks.speed.race.runs import Trace


def figure(value: float) -> str:
    return f"{float(f'{value:.3g}'):,.12g}"


def summarised(values: Sequence[float]) -> str:
    return spread(values) if len(values) > 1 else figure(values[0])


def print_table(title: str, header: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
    print_heading(title, *header)
    for row in rows:
        print_row(row)


def arrivals(traces: list[Trace], problem: Problem) -> list[dict]:
    """Of each run that ended accurate, the snapshot from which it stayed so."""
    return [tail[0] for each in traces if (tail := each.accurate_tail(problem))]


def time_to_accuracy(traces: list[Trace], problem: Problem, unit: float = 1) -> str:
    seconds = [each["seconds"] / unit for each in arrivals(traces, problem)]
    if len(seconds) == len(traces):
        return summarised(seconds)
    if seconds:
        return f"{summarised(seconds)}, in {len(seconds)} of {len(traces)} runs"
    if traces[0].budget:
        return f"over {figure(min(each.budget for each in traces) / unit)}"
    return summarised([each.snapshots[-1]["seconds"] / unit for each in traces]) + ", not accurate"


def first_accurate(traces: list[Trace], problem: Problem) -> str:
    """A noisy tool can be accurate by luck well before it stays so."""
    hits = ([s["seconds"] for s in each.snapshots if problem.error(s) <= 1] for each in traces)
    seconds = [each[0] for each in hits if each]
    return summarised(seconds) if seconds and traces[0].budget else ""


def last_errors(traces: list[Trace], problem: Problem) -> list[str]:
    """The error, the worst shift of a mean, and the range of the sds over the exact ones."""
    lasts = [each.snapshots[-1] for each in traces if each.snapshots]
    if not lasts:
        return ["no posterior yet", "", ""]
    shifts, widths = zip(*map(problem.misses, lasts), strict=True)
    errors = summarised([problem.error(each) for each in lasts])
    return [errors, f"{np.max(shifts):.2f}", f"{np.min(widths):.2f} to {np.max(widths):.2f}"]


def print_race(problem: Problem, results: Results) -> None:
    rows = []
    for tool, label in LABELS.items():
        if not (traces := results.traces(tool, problem)):
            continue
        if traces[0].budget and traces[0].snapshots:
            label = label.replace(",", f" {traces[0].snapshots[0]['version']},")
        ours = results.our_seconds(problem)
        ratio = "" if tool == "mfabc" else time_to_accuracy(traces, problem, ours)
        times = time_to_accuracy(traces, problem), ratio, first_accurate(traces, problem)
        rows.append([label, str(len(traces)), *times, *last_errors(traces, problem)])
    header = ["Tool", "Runs", "CPU seconds", "Over ours", "First accurate at"]
    header += ["Last error", "Means off by, in sds", "Sds over exact"]
    print_table(f"{problem.title}, given the means and variances.", header, rows)


def estimate(results: Results, small: Problem, calls: dict[str, Call], name: str) -> float | None:
    """The small problem's time, had each of the calls that it needed cost what these do."""
    if not (arrived := arrivals(results.traces("projection", small), small)):
        return None
    dearer = calls[name].seconds - calls[small.name].seconds
    return float(np.median([each["seconds"] + each["calls"] * dearer for each in arrived]))


def print_ladder(problems: Sequence[Problem], calls: dict[str, Call], results: Results) -> None:
    """The first of `problems` is the one from which estimates are scaled."""
    rows = []
    for problem in problems:
        if not (ours := results.traces("mfabc", problem)):
            continue
        unit, theirs, ratio = results.our_seconds(problem), "", ""
        if traces := results.traces("projection", problem):
            theirs, ratio = (time_to_accuracy(traces, problem, each) for each in (1, unit))
        elif seconds := estimate(results, problems[0], calls, problem.name):
            theirs, ratio = (f"{figure(seconds / each)}, estimated" for each in (1, unit))
        call = calls[problem.name]
        row = [problem.title, f"{call.states:,}", figure(1e3 * call.seconds), theirs]
        row += [time_to_accuracy(ours, problem), ratio]
        rows.append(row + last_errors(ours, problem))
    header = ["Model", "States", "ms a likelihood", "By hand, CPU seconds"]
    header += ["Ours, CPU seconds", "Theirs over ours"]
    header += ["Our error", "Our means off by, in sds", "Our sds over exact"]
    title = (
        "A hand-written master equation with MCMC, and ours, against the posterior given "
        "every cell. An estimate is the time on the first model, "
        "with each likelihood that it needed charged at this model's cost."
    )
    print_table(title, header, rows)
