"""What `check` says that ABC will cost, from short trials at the pilot's best fit."""

import time
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from pkgutil import resolve_name

import numpy as np

from mfabc_hpc.common.activity import doing
from mfabc_hpc.common.wording import counted
from mfabc_hpc.data.methods import ABC_MCMC, CostTable
from mfabc_hpc.inference.abc.objective import advised_epsilon
from mfabc_hpc.inference.preparation import simulating
from mfabc_hpc.inference.samplers.mcmc import try_chains
from mfabc_hpc.inference.samplers.pilot import Pilot
from mfabc_hpc.inference.samplers.search import FEWEST_CHAINS, OutOfReach
from mfabc_hpc.inference.target import Target
from mfabc_hpc.runtime.mpi.ranks import Ranks
from mfabc_hpc.runtime.phase import WeightedSampler
from mfabc_hpc.runtime.progress import duration

_TRIAL_DRAWS, _TRIAL_SECONDS = 100, 10.0  # whichever comes first, so that a check stays quick
_FEWEST_DRAWS = 5  # from which an acceptance rate is more than a bound


def cost_of_chains(target: Target, pilot: Pilot, world: Ranks) -> Iterator[CostTable]:
    """The acceptance rate and the time of ABC-MCMC, at ε around the advised one."""
    settings, advised = target.problem.settings, advised_epsilon(pilot)
    remarks = dict.fromkeys([advised_epsilon(pilot, share=0.1), 2 * advised, 5 * advised], "")
    remarks[advised] = "advised"
    if settings.epsilon != "auto":
        remarks[settings.epsilon] = "advised, and yours" if settings.epsilon == advised else "yours"
    with simulating("trying values of ε", target):
        rows = [
            [f"{epsilon:.3g}", *_try_epsilon(target.at(epsilon), pilot, epsilon), remark]
            for epsilon, remark in sorted(remarks.items())
        ]
    chains = f"{settings.chains} chains of {settings.steps:,} steps"
    yield CostTable(
        f"Expected of {ABC_MCMC}, for {chains} on {counted(world.size, 'rank')}:",
        ["ε", "accepted", "simulated", "time", ""],
        rows,
        f'epsilon = "auto" would take ε = {advised:g}, the median distance at the best fit.',
    )


def _try_epsilon(target: Target, pilot: Pilot, epsilon: float) -> list[str]:
    """A row of the table, by chains that begin at the pilot's experiments that came within ε."""
    starts, screen = pilot.replicates, target.objective.screen
    within = int((starts.loss <= epsilon).sum())
    is_outside = screen and screen.is_outside(starts.screen_loss[0], epsilon)
    if (is_outside and not target.objective.leak) or not within:
        return ["out of reach", "", ""]
    trial = try_chains(target, starts.rows(np.arange(FEWEST_CHAINS) % within))
    return [f"{trial.acceptance:.1%}", f"{trial.simulated:.0%}", duration(trial.seconds)]


def cost_of_draws(target: Target, pilot: Pilot, world: Ranks) -> Iterator[str | CostTable]:
    """The time of rejection or SMC, after the table that helps to choose an ε."""
    yield from cost_of_chains(target, pilot, world)
    epsilon = target.objective.epsilon or advised_epsilon(pilot)
    with doing("timing a few draws"):
        outlook = _try_draws(target.at(epsilon), world)
    settings = target.problem.settings
    yield f"{settings.draws:,} draws of {settings.method} at ε = {epsilon:g} {outlook}."


def _try_draws(target: Target, world: Ranks) -> str:
    """How long the draws will take, by scaling up each phase of a trial of a few seconds."""
    problem, make = target.problem, resolve_name(target.problem.method.sampler)
    small = replace(problem, settings=replace(problem.settings, draws=_TRIAL_DRAWS))
    trial: WeightedSampler = make(replace(target, problem=small))
    whole: WeightedSampler = make(target)
    spent: dict[str, float] = defaultdict(float)
    scales, began = {}, time.monotonic()
    while not trial.finished and sum(spent.values()) < _TRIAL_SECONDS:
        try:
            trial.advance(target.chunk)
        except OutOfReach:
            return "are out of reach"
        whole.state = trial.state
        phase, done, total, *_ = whole.progress
        scales[phase] = total / max(1, done)
        spent[phase] += world.broadcast(time.monotonic() - began) - sum(spent.values())
    estimate = duration(sum(spent[phase] * scale for phase, scale in scales.items()))
    hedge = "about" if trial.tally.any() and trial.progress.done >= _FEWEST_DRAWS else "more than"
    return f"will take {hedge} {estimate} on {counted(world.size, 'rank')}"
