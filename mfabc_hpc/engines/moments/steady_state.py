"""Take the moment engine's state from the initial counts to the steady state."""

import math
from collections.abc import Mapping

import numpy as np

from mfabc_hpc.engines.codegen.native import Bound, call_bound, compiled
from mfabc_hpc.engines.moments.burn_in import BurnIn, Settled, make_burn_in
from mfabc_hpc.engines.moments.settling import RESTLESS, Settler, make_settler, settle
from mfabc_hpc.model.formula import TIME, ZERO, Formula, Number, substitute
from mfabc_hpc.model.model import Model
from mfabc_hpc.model.steady_state import of_one_cell

_CELLS = 100  # as many as are looked at for several states of rest, where cells differ


def make_steady_moments(
    model: Model,
    slopes: Mapping[str, Formula],
    parameters: np.ndarray,
    state: np.ndarray,
    with_variances: bool,
) -> Bound:
    """A function that settles `state`, whose entries have these `slopes`, and says if it could."""
    clock = {TIME.name: Number(float(model.network.start_time))}
    slopes = {n: ZERO if n in clock else substitute(f, clock) for n, f in slopes.items()}
    settler = make_settler(model.parameters, slopes, settling_tolerance(model), ratio=6.0)
    if not must_prove_unique(model, with_variances):
        return Bound(_settle, settler, parameters, state)
    burn_in = make_burn_in(model, _CELLS, max_events=math.inf)
    return Bound(_settle_if_unique, burn_in, settler, parameters, state)


def settling_tolerance(model: Model) -> float:
    """A loose tolerance, since the way matters only in that it chooses the state of rest."""
    return 1e-2 if of_one_cell(model).is_linear else 1e-3


def must_prove_unique(model: Model, with_variances: bool) -> bool:
    """Whether to look for other states of rest. The screen leaves any doubt to the simulation."""
    return model.network.steady_state and with_variances and not of_one_cell(model).is_linear


@compiled
def _settle(settler: Settler, parameters: np.ndarray, state: np.ndarray, _: int) -> int:
    return settle(settler, parameters, state) != RESTLESS


@compiled
def _settle_if_unique(
    burn_in: BurnIn, settler: Settler, parameters: np.ndarray, state: np.ndarray, _: int
) -> int:
    for index in range(len(parameters)):
        burn_in.parameters[index] = parameters[index]
    return call_bound(burn_in.find, 0) == Settled.YES and _settle(settler, parameters, state, 0)
