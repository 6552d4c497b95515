"""A function for each command. Imports wait until one is chosen, since every rank pays for them."""

import shlex
import sys
from argparse import Namespace
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

from mfabc_hpc.runtime.mpi.launch import is_first_process, join_world

if TYPE_CHECKING:
    from mfabc_hpc.runtime.progress import Reporter


def example(options: Namespace) -> None:
    from mfabc_hpc.cli.example import copy_example

    _show(*(f"Wrote {path}" for path in copy_example(options.name, options.folder)))


def init(options: Namespace) -> None:
    if not is_first_process():
        return
    from mfabc_hpc.cli.init import init, init_text

    names = "overrides", "observe", "design", "start", "conditions", "vary"
    with _reporter():
        written = init(options.tables, options.model, options.out, **_given(options, names))
    _show(init_text(options.out, *written))


def check(options: Namespace) -> None:
    from mfabc_hpc.api.check import paragraphs

    if options.figure:
        join_world().first(lambda: _draw_prior(options))
    with _reporter() as reporter:
        for paragraph in paragraphs(options.file, options.overrides):
            reporter.close()
            _show(paragraph, "")


def _draw_prior(options: Namespace) -> None:
    """It comes first, since it shows why a check finds that nothing can fit."""
    from mfabc_hpc.api.plots import check_figure_path, plot_prior_predictive, save_figure

    check_figure_path(options.figure)
    save_figure(plot_prior_predictive(options.file, options.overrides), options.figure)
    _show(f"Wrote {options.figure}", "")


def run(options: Namespace) -> None:
    from mfabc_hpc.api.run import run
    from mfabc_hpc.report.summaries import closing_text

    finished = run(options.file, options.out, **_job(options))
    if is_first_process():
        _show(closing_text(finished), _next_step(options))


def sweep(options: Namespace) -> None:
    from mfabc_hpc.api.sweep import plan_tasks, sweep
    from mfabc_hpc.inference.preparation import read_problem
    from mfabc_hpc.runtime.progress import Reporter

    plan = {"repeats": options.repeats, "baselines": options.baselines}
    if options.count_tasks:
        problem = read_problem(join_world(), options.file, options.overrides)
        _show(str(len(plan_tasks(problem, options.epsilon, **plan, reporter=Reporter(False)))))
        return
    sweep(options.file, options.out, options.epsilon, **plan, task=options.task, **_job(options))
    if options.task is None:
        _show(_next_step(options))


def status(options: Namespace) -> None:
    from mfabc_hpc.cli.status import status

    _show(status(options.folder))


def reduce(options: Namespace) -> None:
    if not is_first_process():
        return
    from mfabc_hpc.api.reduce import reduce

    reduction = reduce(options.folders, options.out)
    ending = f"Wrote {len(reduction.files)} files. Begin with {reduction.out / 'report.html'}"
    _show(*reduction.verdict, "", reduction.table, "", ending)


def predict(options: Namespace) -> None:
    if not is_first_process():
        return
    from mfabc_hpc.api.plots import check_figure_path, plot_prediction, save_figure
    from mfabc_hpc.api.predict import predict
    from mfabc_hpc.cli.arguments import parse_condition, parse_times
    from mfabc_hpc.runtime.storage.loading import load_run

    if options.figure:
        check_figure_path(options.figure)
    times = None if options.times is None else parse_times(options.times)
    run = load_run(options.folder)
    fitted = [each.name for each in run.problem.experiment.conditions]
    conditions = [parse_condition(text, fitted) for text in options.conditions or ()]
    given = _given(options, ("n", "draws", "seed", "discrepancy", "problem"))
    predicted = predict(run, times, conditions or None, **given)
    sys.stderr.writelines(f"Note: {note}\n" for note in predicted.notes)
    if options.out:
        predicted.to_csv(options.out)
    if options.figure:
        save_figure(plot_prediction(predicted), options.figure)
    if not options.out:
        _show(predicted.to_csv().rstrip("\n"))


def compare(options: Namespace) -> None:
    if not is_first_process():
        return
    from mfabc_hpc.api.compare import compare

    ranking = compare(options.folders, options.out)
    _show(ranking.table, "", *ranking.verdict, "", f"Wrote {ranking.out / 'comparison.csv'}")


def calibrate(options: Namespace) -> None:
    from mfabc_hpc.api.calibrate import calibrate

    given = _given(options, ("ranks", "overrides", "resume", "walltime"))
    found = calibrate(options.file, options.out, options.repeats, **given)
    _show(found.table, "", *found.verdict, "", f"Wrote {found.out / 'calibration.csv'}")


def simulate(options: Namespace) -> None:
    from mfabc_hpc.api.simulate import simulate
    from mfabc_hpc.cli.arguments import parse_times

    times = parse_times(options.times)
    simulated = simulate(
        options.file, times, options.n, options.seed, options.overrides, cells=options.cells
    )
    if is_first_process():
        sys.stderr.writelines(f"Note: {note}\n" for note in simulated.notes)
    if options.out is None:
        _show(simulated.to_csv().rstrip("\n"))
    else:
        join_world().first(lambda: simulated.to_csv(options.out))


def _reporter() -> "Reporter":
    from mfabc_hpc.runtime.progress import Reporter

    return Reporter(is_first_process())


def _job(options: Namespace) -> dict[str, Any]:
    names = "ranks", "overrides", "resume", "walltime", "team_size", "hdf5", "checkpoint_every"
    return _given(options, names)


def _given(options: Namespace, names: Iterable[str]) -> dict[str, Any]:
    return {name: getattr(options, name) for name in names}


def _next_step(options: Namespace) -> str:
    return f"For figures and a report: mfabc reduce {shlex.quote(str(options.out))}"


def _show(*lines: str) -> None:
    if is_first_process():
        print(*lines, sep="\n", flush=True)
