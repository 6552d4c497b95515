"""The rule that adds up the distance. It only grows, so a proposal past its threshold can stop."""

from mfabc_hpc.compiler.inlining import compiled
from mfabc_hpc.compiler.native import Bound
from mfabc_hpc.engine.batch import THRESHOLD, Batch, Rule
from mfabc_hpc.problem.outcomes import Outcome
from mfabc_hpc.statistics.distance import Distance, on_scale, term

compiled(term)  # here, so that reading a problem does not import numba
compiled(on_scale)


def distance_rule(distance: Distance, stops_early: bool = False) -> Rule:
    return lambda batch: Bound(_add_terms, batch, distance, int(stops_early))


@compiled
def _add_terms(batch: Batch, distance: Distance, stops_early: int, count: int) -> int:
    first, last = batch.fresh[0], batch.fresh[1]
    can_stop = stops_early and last < len(distance.weights)
    for row in batch.alive[:count]:
        loss = batch.loss[row]
        for index in range(first, last):
            weight = distance.weights[index]
            if weight > 0:
                value = batch.statistics[row, index]
                scaled = on_scale(distance.scales[index], distance.units[index], value)
                loss += term(weight, distance.scaled_measured[index], scaled)
        batch.loss[row] = loss
        if loss > batch.proposals[row, THRESHOLD]:  # which is ε, except in start-up and early SMC
            batch.outcome[row] = Outcome.STOPPED_EARLY if can_stop else Outcome.REJECTED
    return count
