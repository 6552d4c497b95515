"""Ensembles that share the kernel's lanes do not affect each other."""

from dataclasses import replace

import numpy as np
from simulated_models import everything

from mfabc_hpc.data.experiment import Point
from mfabc_hpc.engines.batch import KEY, PARAMETERS
from mfabc_hpc.engines.outcomes import Outcome
from mfabc_hpc.engines.schedule import plan
from mfabc_hpc.model.formula import Symbol
from mfabc_hpc.runtime.mpi.ensembles import SharedEnsembles
from mfabc_hpc.runtime.mpi.ranks import Ranks


def evaluate(fixed, proposals):
    """Each proposal is a key, and a value for the variable k at the start."""
    network, experiment = replace(fixed.network, variables={"k": Symbol("k0")}), fixed.experiment
    points = [Point(time, name, 101) for time in (1, 2.5, 9) for name in experiment.observables]
    planned = plan(network, ["k0"], experiment.at(points, ["mean", "variance"]))
    shared = SharedEnsembles(Ranks(), *planned, 10_000, capacity=len(proposals))
    rows = shared.batch.proposals
    rows.view(np.int64)[:, KEY], rows[:, PARAMETERS] = zip(*proposals, strict=True)
    shared.evaluate(len(proposals))
    return shared


def test_a_key_fixes_an_ensemble_whatever_its_neighbours_do():
    fixed = everything()
    alone = evaluate(fixed, [(7, 2.0)]).batch.statistics[0]
    batch = evaluate(fixed, [(1, 300.0), (7, 2.0), (2, 1e9), (3, -1.0), (8, 2.0), (7, 2.0)]).batch
    fine, ran_away, invalid = Outcome.ACCEPTED, Outcome.RAN_AWAY, Outcome.PRIOR_REJECTED
    assert batch.outcome.tolist() == [fine, fine, ran_away, invalid, fine, fine]
    same = [np.array_equal(statistics, alone) for statistics in batch.statistics]
    assert same == [False, True, False, False, False, True]


def test_a_fault_names_the_reaction_and_the_parameters():
    shared = evaluate(everything(), [(1, 2.0), (2, -0.25)])
    assert shared.explain_fault(1).endswith(
        "reaction '-> A' is -0.25 when k = -0.25, at k0 = -0.25"
    )
