"""Ensembles that share the kernel's lanes do not affect each other."""

import math
from dataclasses import replace

import numpy as np
from simulated_models import everything

from mfabc_hpc.engine.schedule import make_schedule
from mfabc_hpc.parallel.ranks import Ranks
from mfabc_hpc.parallel.shared_ensembles import SharedEnsembles
from mfabc_hpc.problem.experiment import Experiment
from mfabc_hpc.problem.formula import Symbol
from mfabc_hpc.problem.model import Model
from mfabc_hpc.simulation import ensembles


def evaluate(fixed, proposals):
    """Each proposal is a key, and a value for the variable k at the start."""
    network, observables = replace(fixed.network, variables={"k": Symbol("k0")}), fixed.observables
    points = [Measurement(t, name, None, None, 101) for t in (1, 2.5, 9) for name in observables]
    schedule = make_schedule(Experiment(observables, tuple(points)), 0.0)
    kernel_model = Model(network, ("k0",), observables)
    shared = SharedEnsembles(Ranks(), kernel_model, schedule, 10_000, capacity=len(proposals))
    rows = shared.batch.proposals
    rows.view(np.int64)[:, ensembles.KEY], rows[:, ensembles.PARAMETERS] = zip(
        *proposals, strict=True
    )
    rows[:, ensembles.THRESHOLD] = math.inf
    shared.evaluate(len(proposals))
    return shared


def test_a_key_fixes_an_ensemble_whatever_its_neighbours_do():
    fixed = everything()
    alone = evaluate(fixed, [(7, 2.0)]).batch.moments[0]
    batch = evaluate(fixed, [(1, 300.0), (7, 2.0), (2, 1e9), (3, -1.0), (8, 2.0), (7, 2.0)]).batch
    fine, ran_away, faulty = ensembles.COMPLETE, ensembles.RAN_AWAY, ensembles.FAULTY
    assert batch.status.tolist() == [fine, fine, ran_away, faulty, fine, fine]
    same = [np.array_equal(moments, alone) for moments in batch.moments]
    assert same == [False, True, False, False, False, True]


def test_a_fault_names_the_reaction_and_the_parameters():
    shared = evaluate(everything(), [(1, 2.0), (2, -0.25)])
    assert str(shared.fault(1)).endswith("reaction '-> A' is -0.25 when k = -0.25, at k0 = -0.25")
