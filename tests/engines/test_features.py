"""Each engine refuses what it has not listed."""

from dataclasses import field, fields, make_dataclass, replace

import pytest

from mfabc_hpc.data.experiment import Experiment, Point
from mfabc_hpc.engines.batch import keep_all
from mfabc_hpc.engines.gillespie.leaves import find_leaves
from mfabc_hpc.engines.gillespie.pool import make_pool
from mfabc_hpc.engines.moments.burn_in import make_burn_in
from mfabc_hpc.engines.moments.population import moment_engine
from mfabc_hpc.engines.moments.support import (
    moment_approximations,
    moment_obstacle,
    moments_are_exact,
)
from mfabc_hpc.engines.schedule import plan
from mfabc_hpc.errors import InputError
from mfabc_hpc.model.distributions import Distribution
from mfabc_hpc.model.features import Feature, features
from mfabc_hpc.model.formula import ONE, ZERO, Number, Symbol, call
from mfabc_hpc.model.network import Division, Network, Reaction, TimedEvent, TriggeredEvent
from mfabc_hpc.model.stationary_law import with_drawn_start

X = Symbol("X")
MAKING = Reaction("making", {}, {"X": 1}, Number(5.0), True)
DECAY = Reaction("decay", {"X": 1}, {}, ONE, True)
GENE = Network({"X": ZERO}, (MAKING, DECAY), steady_state=True)
DOSE = TimedEvent("dose", ONE, {"X": ZERO})
TRIGGER = TriggeredEvent("full", call(">", X, 9), {"X": ZERO})
DIVISION = Division(ONE, ("X",))
SIZE = Distribution("gamma", (ONE, ONE))


def planned(network):
    return plan(network, (), Experiment({"X": X}, ()).at([Point(2.0, "X", 10)], ["mean"]))


def extended(record, priority):
    """The record as it would be if its class had one more field."""
    kind = type(record)
    wider = make_dataclass(
        kind.__name__, [("priority", float, field(default=0.0))], bases=(kind,), frozen=True
    )
    return wider(
        **{each.name: getattr(record, each.name) for each in fields(record)}, priority=priority
    )


WITH_NEW_FIELD = {
    "Network": lambda priority: extended(GENE, priority),
    "Reaction": lambda priority: replace(GENE, reactions=(MAKING, extended(DECAY, priority))),
    "TimedEvent": lambda priority: replace(GENE, timed_events=(extended(DOSE, priority),)),
    "TriggeredEvent": lambda priority: replace(
        GENE, triggered_events=(extended(TRIGGER, priority),)
    ),
    "Division": lambda priority: replace(GENE, division=extended(DIVISION, priority)),
    "Distribution": lambda priority: replace(
        GENE, extrinsic_noise={"size": extended(SIZE, priority)}
    ),
}


@pytest.mark.parametrize("kind", WITH_NEW_FIELD)
def test_a_new_field_is_refused_wherever_it_is_set(kind):
    unset, _ = planned(WITH_NEW_FIELD[kind](0.0))
    assert features(unset).keys() <= set(Feature)

    model, schedule = planned(WITH_NEW_FIELD[kind](1.5))
    assert f"{kind}.priority" in features(model)
    with pytest.raises(
        InputError, match="Gillespie simulator cannot describe the setting 'priority'"
    ):
        make_pool(model, 1, 10, 0, 1, 100)
    with pytest.raises(InputError, match="moment equations cannot describe the setting 'priority'"):
        moment_engine(model, schedule, keep_all, with_variances=False)
    for with_variances in (False, True):
        assert "priority" in moment_obstacle(model, with_variances)
        assert not moments_are_exact(model, with_variances)
    assert find_leaves(model) == []
    assert with_drawn_start(model, [()]) is None


@pytest.mark.parametrize("kind", ["Network", "Reaction", "Division"])
def test_a_new_field_that_acts_before_the_start_gets_no_burn_in(kind):
    with pytest.raises(InputError, match="priority"):
        make_burn_in(planned(WITH_NEW_FIELD[kind](1.5))[0], 10, 100)


def test_a_plain_gene_is_served_by_all():
    model, _ = planned(GENE)
    assert list(features(model)) == [Feature.STEADY_START]
    assert moments_are_exact(model, with_variances=True)
    assert [leaf.name for leaf in find_leaves(model)] == ["X"]
    assert with_drawn_start(model, [()])


def test_the_moment_equations_tell_what_they_refuse_from_what_they_approximate():
    dividing, _ = planned(replace(GENE, division=DIVISION))
    assert moment_obstacle(dividing, with_variances=False) is None
    assert list(moment_approximations(dividing, with_variances=False)) == [Feature.DIVISION]
    assert moment_obstacle(dividing, with_variances=True) == "cell division (model.division)"

    pairing, _ = planned(replace(GENE, reactions=(MAKING, replace(DECAY, reactants={"X": 2}))))
    assert moment_obstacle(pairing, with_variances=True) is None
    assert list(moment_approximations(pairing, with_variances=True)) == [Feature.NONLINEARITY]

    triggered, _ = planned(replace(GENE, triggered_events=(TRIGGER,)))
    assert "'full'" in moment_obstacle(triggered, with_variances=False)
