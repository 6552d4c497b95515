"""Points where every cell of the model is alike, such as the first time, but the data scatter.

Measurement error gives any real table a little scatter there, and the point says next to nothing
about the rates, so it is left out. Where the scatter or the gap is large beside the observable's
other points, the model starts wrongly and every later point would be biased: that is refused.
"""

from dataclasses import replace

from mfabc_hpc.problem.algebra import value_of
from mfabc_hpc.problem.experiment import Point
from mfabc_hpc.problem.formula import Number, substitute
from mfabc_hpc.problem.model import Model
from mfabc_hpc.problem.statement import Problem
from mfabc_hpc.scoring.feasibility import impossible_points

_SMALL = 0.5  # of the largest mean or variance at the observable's other points
_MOST_NAMED = 5


def without_fixed_points(
    problem: Problem, model: Model, needs_spread: bool = False
) -> tuple[Problem, list[str]]:
    """The problem without those that are harmless, and a warning if there were any."""
    faults, experiment = dict(impossible_points(problem, model, needs_spread)), problem.experiment
    if not faults:
        return problem, []
    points, largest = experiment.points, dict[tuple[str, str], float]()
    for each in experiment.statistics:
        if each.point not in faults and each.measured:
            key = each.point.observable, each.kind
            largest[key] = max(largest.get(key, 0.0), abs(each.measured))

    def is_harmless(point: Point) -> bool:
        mean, variance = points[point].get("mean"), points[point].get("variance")
        expected = 0.0 if faults[point].endswith("always 0") else _first_value(model, point)
        gaps = {"mean": abs(mean - expected) if mean else 0.0, "variance": variance or 0.0}
        limits = {kind: _SMALL * largest.get((point.observable, kind), 0.0) for kind in gaps}
        return any(limits.values()) and not any(gaps[kind] > limits[kind] for kind in gaps)

    if not (harmless := {point: fault for point, fault in faults.items() if is_harmless(point)}):
        return problem, []
    statistics = tuple(
        replace(each, measured=None) if each.point in harmless else each
        for each in experiment.statistics
    )
    more = f"; and {len(harmless) - _MOST_NAMED} more" if len(harmless) > _MOST_NAMED else ""
    warning = (
        f"Left out of the fit: {'; '.join([*harmless.values()][:_MOST_NAMED])}{more}. If cells "
        "truly differ there, begin earlier with model.start_time, or give the model that spread. "
        "If it is measurement error, leave the time out with data.time_range."
    )
    return replace(problem, experiment=replace(experiment, statistics=statistics)), [warning]


def _first_value(model: Model, point: Point) -> float:
    """The observable at the start. NaN if it is inferred, or an event may have changed it."""
    model = model.under(next(each for each in model.conditions if each.name == point.condition))
    times = (event.time for event in model.network.timed_events)
    if any(not isinstance(time, Number) or time.value <= point.time for time in times):
        return float("nan")
    return value_of(substitute(model.observables[point.observable], model.initial_state), {})
