"""How long cells must run before the start, so that they are in their steady state by then.

The means and covariances are followed from the initial counts until they rest. The burn-in is the
time after which none is further from its limit than a tenth of its Monte Carlo error.

The equations of a nonlinear network may have other states of rest, between which cells switch by
chance, perhaps very rarely. So each reaction in turn is sped up until the means rest again, and
is then released. They must come back.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from enum import IntEnum
from itertools import combinations_with_replacement, product
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from mfabc_hpc.engines.codegen import machine
from mfabc_hpc.engines.codegen.native import Bound, call_address, compiled
from mfabc_hpc.engines.codegen.scalar import ScalarFunction, write_functions
from mfabc_hpc.engines.moments.equations import moment_equations, total_rate
from mfabc_hpc.engines.moments.settling import RESTLESS, Settler, make_settler, settle
from mfabc_hpc.engines.moments.support import MEANS
from mfabc_hpc.model.delays import passing_at_once
from mfabc_hpc.model.distributions import Distribution, Family
from mfabc_hpc.model.formula import ZERO, Formula, Symbol, call, substitute
from mfabc_hpc.model.model import Model
from mfabc_hpc.model.network import Network
from mfabc_hpc.model.steady_state import formulas_of, held, of_one_cell, push_names, pushed

_FRACTION_OF_ERROR = 0.1  # of the Monte Carlo error, that the burn-in may leave
_MOST_IN_CORNERS = 4  # drawn values, for which every combination of extremes is tried
_NONLINEAR_MARGIN, _DIVISION_MARGIN = 2.0, 1.25  # for equations that only approximate
_PUSH = 1000.0  # enough to throw any switch
_EXTINCT = 1e-9  # a mean that no cell would come back from
_ELSEWHERE = 0.01  # of a mean, or of one molecule


class Settled(IntEnum):
    """Whether cells come to one steady state, within the budget of events."""

    YES, NEVER, IN_SEVERAL_STATES, TOO_SLOWLY = range(4)


class BurnIn(NamedTuple):
    """Finds the length of a burn-in.

    Fill in the first `parameters` with a model's. If `find` gives YES, `time[0]` is the length.
    """

    find: Bound
    parameters: np.ndarray
    time: np.ndarray


class _Relaxation(NamedTuple):
    """What `_find` works with. The first three are the addresses of generated functions."""

    extrinsic_noise: int
    start: int
    rate_and_period: int
    moments: Settler
    means: Settler  # under pushes
    parameters: np.ndarray  # the model's, a cell's values, the pushes, and the values' scores
    first_push: int
    first_score: int
    scores: np.ndarray
    pairs: np.ndarray  # the species of each covariance
    state: np.ndarray
    pushed_state: np.ndarray
    deviations: np.ndarray
    pace: np.ndarray  # the events in a unit of time, and the period of division
    margin: float
    error: float  # of a mean over all the cells, in standard deviations
    max_events: float
    time: np.ndarray


def make_burn_in(model: Model, cells: int, max_events: float) -> BurnIn:
    model = replace(model, network=passing_at_once(model.network))
    cell = of_one_cell(model)
    MEANS.require(cell)
    network, species = cell.network, len(cell.network.species)
    pushes = () if cell.is_linear else push_names(network)
    names = (*cell.parameters, *pushes)
    equations = moment_equations(cell, with_variances=True)
    under_pushes = Model(pushed(network, pushes), names, {}) if pushes else cell
    values = values_at_scores(model.network.extrinsic_noise)
    period = network.division.period if network.division else ZERO
    functions = {
        "extrinsic_noise": ScalarFunction(
            [list(enumerate(values.values(), len(model.parameters)))]
        ),
        "start": ScalarFunction([list(enumerate(equations.initial.values()))], cell.is_valid),
        "rate_and_period": ScalarFunction([[(0, total_rate(network)), (1, period)]]),
    }
    given = (*names, *values), list(network.species), functions
    address_of = machine.load(f"burn-in {given!r}", lambda: write_functions(*given))
    parameters, time = np.ones(len(names) + len(values)), np.zeros(1)
    relaxation = _Relaxation(
        extrinsic_noise=address_of("extrinsic_noise"),
        start=address_of("start"),
        rate_and_period=address_of("rate_and_period"),
        moments=make_settler(names, equations.slopes, 1e-4, 1.2),
        means=make_settler(names, moment_equations(under_pushes, False).slopes, 1e-3, 4.0),
        parameters=parameters,
        first_push=len(cell.parameters),
        first_score=len(names),
        scores=unusual_scores(held(model.network), cells),
        pairs=np.array(list(combinations_with_replacement(range(species), 2))),
        state=np.zeros(len(equations.slopes)),
        pushed_state=np.zeros(species),
        deviations=np.zeros(species),
        pace=np.zeros(2),
        margin=_NONLINEAR_MARGIN if pushes else _DIVISION_MARGIN if network.division else 1.0,
        error=cells**-0.5,
        max_events=float(max_events),
        time=time,
    )
    return BurnIn(Bound(_find, relaxation), parameters, time)


@compiled
def _find(relaxation: _Relaxation, _: int) -> int:
    parameters, state, pace = relaxation.parameters, relaxation.state, relaxation.pace
    relaxation.time[0] = rate = 0.0
    for cell in range(len(relaxation.scores)):
        for index in range(relaxation.scores.shape[1]):
            parameters[relaxation.first_score + index] = relaxation.scores[cell, index]
        call_address(relaxation.extrinsic_noise, (parameters, state, parameters, 0))
        if not call_address(relaxation.start, (parameters, state, state, 0)) and cell == 0:
            break  # the engine names the fault of a typical cell
        last = settle(relaxation.moments, parameters, state)
        if last == RESTLESS:
            return Settled.NEVER.value
        for push in range(relaxation.first_push, relaxation.first_score):
            if not _comes_back(relaxation, push):
                return Settled.IN_SEVERAL_STATES.value
        call_address(relaxation.rate_and_period, (parameters, state, pace, 0))
        # A cell may wait a whole period for its first division.
        time = relaxation.margin * _time_to_come_close(relaxation, last) + pace[1]
        relaxation.time[0], rate = max(relaxation.time[0], time), max(rate, pace[0])
    is_in_reach = rate * relaxation.time[0] <= relaxation.max_events
    return Settled.YES.value if is_in_reach else Settled.TOO_SLOWLY.value


@compiled
def _time_to_come_close(relaxation: _Relaxation, last: int) -> float:
    path, limit, deviations = relaxation.moments.path, relaxation.state, relaxation.deviations
    species, pairs = len(deviations), relaxation.pairs
    for pair in range(len(pairs)):
        if pairs[pair, 0] == pairs[pair, 1]:
            # Where the limit is certain, not one of the cells should still differ from it.
            deviation = math.sqrt(abs(limit[species + pair]))
            deviations[pairs[pair, 0]] = max(deviation, relaxation.error)
    for row in range(last - 1, -1, -1):
        for i in range(len(limit)):
            if i < species:
                scale = deviations[i]
            else:
                scale = deviations[pairs[i - species, 0]] * deviations[pairs[i - species, 1]]
            if abs(path[row, i] - limit[i]) > _FRACTION_OF_ERROR * relaxation.error * scale:
                return relaxation.moments.times[row + 1]
    return 0.0


@compiled
def _comes_back(relaxation: _Relaxation, push: int) -> bool:
    """Whether the means return after a push. One under which they do not rest shows nothing."""
    parameters, limit, means = relaxation.parameters, relaxation.state, relaxation.pushed_state
    for i in range(len(means)):
        means[i] = limit[i]
    for factor in (_PUSH, 1.0):
        parameters[push] = factor
        is_restless = settle(relaxation.means, parameters, means) == RESTLESS
        parameters[push] = 1.0
        if is_restless:
            return factor == _PUSH
        for i in range(len(means)):
            if means[i] <= _EXTINCT:
                means[i] = 0.0
    is_back = True
    for i in range(len(means)):
        is_back &= abs(means[i] - limit[i]) <= _ELSEWHERE * (1 + abs(limit[i]))
    return is_back


def unusual_scores(network: Network, cells: int) -> np.ndarray:
    """The cells for which a burn-in must be long enough, as normal scores by (cell, value).

    They are a typical cell, and some as rare as one in `cells`.
    """
    needed = set().union(*(formula.symbols for formula in formulas_of(network)))
    for name, distribution in reversed(network.extrinsic_noise.items()):
        needed |= distribution.symbols if name in needed else set()
    axes = np.eye(len(network.extrinsic_noise))[
        [name in needed for name in network.extrinsic_noise]
    ]
    directions = [np.zeros(len(network.extrinsic_noise)), *axes, *-axes]
    if 1 < len(axes) <= _MOST_IN_CORNERS:
        corners = np.array(list(product((-1, 1), repeat=len(axes))))
        directions += list(corners @ axes / math.sqrt(len(axes)))
    return np.array(directions) * -NormalDist().inv_cdf(1 / max(cells, 10))


def values_at_scores(extrinsic_noise: Mapping[str, Distribution]) -> dict[str, Formula]:
    """Each value as a formula of parameters and scores, keyed by the name of its normal score."""
    values: dict[str, Formula] = {}
    scores = {}
    for name, distribution in extrinsic_noise.items():
        scores[name] = score = Symbol(f"{name} (score)")
        values[name] = substitute(_quantile(distribution, score), values)
    return {score.name: values[name] for name, score in scores.items()}


def _quantile(distribution: Distribution, score: Formula) -> Formula:
    """Roughly the value at a normal score. A burn-in needs only to know how far the tails reach."""
    if distribution.column:
        median, least, greatest = distribution.arguments
        above = call("if", call(">", score, 0), greatest, median)
        return call("if", call("<", score, 0), least, above)
    first, last = distribution.arguments[0], distribution.arguments[-1]
    normal = call("+", distribution.mean, call("*", score, call("sqrt", distribution.variance)))
    match distribution.family:
        case Family.NORMAL:
            return normal
        case Family.UNIFORM:
            fraction = call("/", 1, call("+", 1, call("exp", call("*", -2, score))))
            return call("+", first, call("*", fraction, call("-", last, first)))
        case Family.LOG_NORMAL:
            variance = call("log", call("+", 1, call("^", last, 2)))
            exponent = call("-", call("*", score, call("sqrt", variance)), call("/", variance, 2))
            return call("*", first, call("exp", exponent))
        case Family.GAMMA:
            return call("*", first, _gamma_quantile(last, score))
    skewed = call("+", normal, call("/", call("*", score, call("abs", score)), 6))
    count = call("max", call("round", skewed), 0)
    return call("min", count, first) if distribution.family is Family.BINOMIAL else count


def _gamma_quantile(cv: Formula, score: Formula) -> Formula:
    """Wilson and Hilferty's cube. Where that fails, the p-quantile is p^(cv²)/e or more."""
    third = call("/", cv, 3)
    cube = call("^", call("+", 1, call("*", third, call("-", score, third))), 3)
    log_fraction = call("-", -2.5, call("/", call("^", score, 2), 2))
    return call("max", cube, call("exp", call("-", call("*", call("^", cv, 2), log_fraction), 1)))
