"""An experiment as arrays: the stages of its simulation, their sums, and the statistics of those.

A stage takes the cells of one condition up to a measured time. Each entry of `samples` stands for
the n samples of one observable there, and gives their mean, their variance, and their empirical CDF
at each of its edges.
"""

from collections.abc import Iterable, Mapping
from itertools import groupby
from typing import NamedTuple

import numpy as np

from mfabc_hpc.data.experiment import Experiment, Point
from mfabc_hpc.data.measured_values import MeasuredValues
from mfabc_hpc.data.measurement import EMPIRICAL_CDF, SAMPLE_VARIANCE, X, Y
from mfabc_hpc.data.statistics import STATISTICS, SummaryStatistic
from mfabc_hpc.engines.codegen import machine
from mfabc_hpc.engines.codegen.inputs import address_of_input
from mfabc_hpc.engines.codegen.native import call_address, compiled
from mfabc_hpc.engines.codegen.scalar import ScalarFunction, write_functions
from mfabc_hpc.model.formula import Formula, Symbol, substitute
from mfabc_hpc.model.formula_text import format_formula
from mfabc_hpc.model.inputs import observed_without_rounding
from mfabc_hpc.model.model import Model
from mfabc_hpc.model.network import Network, with_rounding_removed
from mfabc_hpc.model.steady_state import with_past

STAGE = np.dtype(
    [("begin", "f8"), ("end", "f8"), ("cells", "i8"), ("is_new", "i8"), ("condition", "i8"),
     ("opens_condition", "i8"), ("first_sample", "i8"), ("last_sample", "i8"),
     ("first_statistic", "i8"), ("last_statistic", "i8"), ("first_donor", "i8"), ("donors", "i8")]
)  # fmt: skip
SAMPLE = np.dtype(
    [("observable", "i8"), ("n", "i8"), ("first_edge", "i8"), ("last_edge", "i8"),
     ("first_flag", "i8")]
)  # fmt: skip
_FIRST_CELLS = -1  # in place of a sample's first flag
_PLAIN = -1  # in place of a formula's number, where a statistic is one of the sums


class Schedule(NamedTuple):
    """An experiment, in the form that compiled code follows.

    In an engine's array of sums, sample `s` has its mean at 2s and its variance at 2s + 1. The
    empirical CDF at each of the `edges` follows those of all the samples.

    A stage's cells take the `measured` values of its donors in turn. A sample is the first cells of
    its stage, unless it has flags in `is_member`: one for each donor.
    """

    stages: np.ndarray
    samples: np.ndarray
    conditions: np.ndarray  # (condition, value), ending with where each input's table is in memory
    cells_per_sample: int
    sources: np.ndarray  # (statistic, argument): the sums that its formula takes
    formulas: np.ndarray  # (statistic,): its case of the function `derive`
    derive: int
    arguments: np.ndarray
    edges: np.ndarray
    measured: np.ndarray  # (value, donor)
    is_member: np.ndarray


def plan(
    network: Network, parameters: Iterable[str], experiment: Experiment, has_gaps: bool = True
) -> tuple[Model, Schedule]:
    """The model that an engine must compile for an experiment, and the schedule to follow.

    If it `has_gaps`, a sample leaves out the cells with measured values that the table's does.
    """
    model = model_for(network, parameters, experiment)
    observables = {name: number for number, name in enumerate(model.observables)}
    conditions = {condition.name: number for number, condition in enumerate(experiment.conditions)}
    kinds = {name: STATISTICS[name] for name in experiment.kinds}
    sums = {name: kind.sums for name, kind in kinds.items()}
    sources = np.zeros((len(experiment.statistics), max(map(len, sums.values()))), np.int64)
    stages, done = [], 0
    samples: list[tuple[int, int]] = []
    cdf_entries = []
    points: dict[int, Point] = {}  # by sample
    by_stage = groupby(experiment.statistics, lambda each: (each.point.condition, each.point.time))
    for (condition, time), statistics in by_stage:
        own: dict[tuple[int, int], int] = {}
        first = done
        for statistic in statistics:
            for argument, total in enumerate(sums[statistic.kind]):
                observable = observables[_name_of(total.arguments[0], statistic.point)]
                sample = own.setdefault((observable, statistic.point.n), len(samples) + len(own))
                points.setdefault(sample, statistic.point)
                is_variance = total.operation == SAMPLE_VARIANCE
                sources[done, argument] = 2 * sample + 1 if is_variance else 2 * sample
                if total.operation == EMPIRICAL_CDF:
                    cdf_entries.append((sample, statistic.edge, done, argument))
            done += 1
        cells = max(n for _, n in own) * experiment.cells_per_sample
        spans = len(samples), len(samples) + len(own), first, done, 0, 0
        stages.append((network.start_time, time, cells, True, conditions[condition], False, *spans))
        samples += own

    cdf_entries.sort()
    for number, (_, _, index, argument) in enumerate(cdf_entries):
        sources[index, argument] = 2 * len(samples) + number
    ends = np.searchsorted([sample for sample, *_ in cdf_entries], np.arange(len(samples) + 1))
    numbers = {
        name: _PLAIN if kind.formula in kind.sums else i
        for i, (name, kind) in enumerate(kinds.items())
    }
    values = [
        [*each.values.values(), *(address_of_input(each.inputs[name]) for name in network.inputs)]
        for each in experiment.conditions
    ]
    schedule = Schedule(
        np.array(stages, STAGE),
        np.array([(*own, *ends[s : s + 2], _FIRST_CELLS) for s, own in enumerate(samples)], SAMPLE),
        np.array(values, float),
        experiment.cells_per_sample,
        sources,
        formulas=np.array([numbers[statistic.kind] for statistic in experiment.statistics]),
        derive=_compile_formulas(list(kinds.values())) if max(numbers.values()) > _PLAIN else 0,
        arguments=np.zeros(sources.shape[1]),
        edges=np.array([edge for _, edge, *_ in cdf_entries], float),
        measured=np.zeros((0, 0)),
        is_member=np.zeros(0, bool),
    )
    if titles := network.measured_values.values():
        schedule = _with_donors(schedule, MeasuredValues(experiment, titles), points, has_gaps)
    _link(schedule.stages, experiment.design == "tracked")
    return model, schedule


def _with_donors(
    schedule: Schedule, measured: MeasuredValues, points: Mapping[int, Point], has_gaps: bool
) -> Schedule:
    """The schedule with its cells' measured values. Its stages and samples change in place."""
    values: list[np.ndarray] = []
    flags = [schedule.is_member]
    firsts: dict[int, int] = {}
    for stage in schedule.stages:
        donors = measured.donors(points[stage["first_sample"]].condition, stage["end"])
        if id(donors) not in firsts:
            firsts[id(donors)] = sum(each.shape[1] for each in values)
            values.append(donors.values)
        stage["first_donor"], stage["donors"] = firsts[id(donors)], donors.values.shape[1]
        samples = range(stage["first_sample"], stage["last_sample"])
        members = donors.members([points[sample] for sample in samples]) if has_gaps else []
        for sample, is_member in zip(samples, members, strict=False):
            if not is_member.all():
                schedule.samples["first_flag"][sample] = sum(map(len, flags))
                stage["cells"] = max(stage["cells"], len(is_member))
                flags.append(is_member)
    joined = np.ascontiguousarray(np.hstack(values))
    return schedule._replace(measured=joined, is_member=np.concatenate(flags))


def make_sums(schedule: Schedule) -> np.ndarray:
    """An engine's array of sums. The empirical CDF is NaN unless the engine fills it in."""
    return np.append(np.zeros(2 * len(schedule.samples)), np.full(len(schedule.edges), np.nan))


def model_for(network: Network, parameters: Iterable[str], experiment: Experiment) -> Model:
    """The model that an engine compiles for an experiment.

    Its observables are the experiment's, and the functions of them that some statistic sums.
    """
    inputs = experiment.conditions[0].inputs
    observables = {
        name: observed_without_rounding(formula, inputs)
        for name, formula in experiment.observables.items()
    }
    series = {(s.kind, s.point.observable, s.point.partner): s.point for s in experiment.statistics}
    for (kind, *names), point in series.items():
        meanings = {s.name: observables[n] for s, n in zip((X, Y), names, strict=True) if n}
        for function in (total.arguments[0] for total in STATISTICS[kind].sums):
            observables[_name_of(function, point)] = substitute(function, meanings)
    given = *parameters, *experiment.conditions[0].values, *network.inputs
    network = with_past(with_rounding_removed(network), experiment.conditions)
    return Model(network, given, observables, conditions=experiment.conditions)


def of_sums(schedule: Schedule) -> Schedule:
    """The same schedule, with the means and variances themselves as its statistics."""
    sums = np.arange(2 * len(schedule.samples))
    return schedule._replace(sources=sums.reshape(-1, 1), formulas=np.full(len(sums), _PLAIN))


def _name_of(function: Formula, point: Point) -> str:
    if function in (X, Y):
        return point.observable if function == X else point.partner
    return f"{format_formula(function)} of {point.observable!r} and {point.partner!r}"


def _link(stages: np.ndarray, is_tracked: bool) -> None:
    """Tracked cells go on from stage to stage, for as long as a later one needs them."""
    stages["opens_condition"] = np.diff(stages["condition"], prepend=-1) != 0
    if is_tracked:
        for own in np.split(stages, np.flatnonzero(stages["opens_condition"])[1:]):
            own["begin"][1:], own["is_new"][1:] = own["end"][:-1], False
            own["cells"] = np.maximum.accumulate(own["cells"][::-1])[::-1]


def _compile_formulas(kinds: list[SummaryStatistic]) -> int:
    names = [str(number) for number in range(max(len(kind.sums) for kind in kinds))]
    cases = [
        [(0, kind.given(dict(zip(kind.sums, map(Symbol, names), strict=False))))] for kind in kinds
    ]
    functions = {"derive": ScalarFunction(cases)}
    return machine.load(repr(functions), lambda: write_functions(names, (), functions))("derive")


@compiled
def derive_statistics(
    schedule: Schedule, sums: np.ndarray, statistics: np.ndarray, first: int, last: int
) -> None:
    """Fill in the statistics from `first` up to `last`, from an engine's sums."""
    arguments = schedule.arguments
    for index in range(first, last):
        if schedule.formulas[index] == _PLAIN:
            statistics[index] = sums[schedule.sources[index, 0]]
            continue
        for argument in range(len(arguments)):
            arguments[argument] = sums[schedule.sources[index, argument]]
        case = schedule.formulas[index]
        call_address(schedule.derive, (arguments, arguments, statistics[index:], case))


@compiled
def join_condition(schedule: Schedule, condition: int, own: np.ndarray, joined: np.ndarray) -> None:
    """Fill in a model's parameters: a proposal's own values, and then the condition's."""
    for index in range(len(own)):
        joined[index] = own[index]
    for index in range(schedule.conditions.shape[1]):
        joined[len(own) + index] = schedule.conditions[condition, index]
