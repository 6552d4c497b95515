"""A job's phases, from the choice of ε to the last row of the chain file."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mfabc_hpc.parallel.ranks import Ranks, share_of
from mfabc_hpc.parallel.teams import Teams
from mfabc_hpc.samplers import steps
from mfabc_hpc.samplers.annealing import Annealing
from mfabc_hpc.samplers.best_fit import BestFit
from mfabc_hpc.samplers.mcmc import Mcmc
from mfabc_hpc.samplers.moment_annealing import Rehearsal, is_worth_rehearsing
from mfabc_hpc.samplers.pilot import run_pilot
from mfabc_hpc.samplers.prior_search import PriorSearch
from mfabc_hpc.samplers.rejection import Rejection
from mfabc_hpc.samplers.search import Starts
from mfabc_hpc.samplers.smc import Smc
from mfabc_hpc.samplers.target import Target
from mfabc_hpc.storage.chain_writer import ChainWriter, choose_driver
from mfabc_hpc.storage.header import RunHeader
from mfabc_hpc.workflows.compiling import compile_once
from mfabc_hpc.workflows.job import Job
from mfabc_hpc.workflows.targets import model_of
from mfabc_hpc.workflows.team_advice import TeamAdvice


class Sampled(NamedTuple):
    """`tally` counts each outcome, in burn-in and after it."""

    tally: np.ndarray
    start_up_simulations: int
    warnings: list[str]


def sample(job: Job, target: Target) -> Sampled:
    job.target = target
    epsilon = _epsilon(job, target) if target.is_abc else None
    if (leak := _leak(target, epsilon)) and target.screen and target.screen.guides_search:
        job.reporter.say(
            f"Note: the screen leaks (screen_leak = {leak:g}), because a mean has no fitted "
            "variance or is noisy beside ε. Without that, it would cut much of the posterior."
        )
    if target.problem.settings.is_mcmc:
        return _sample_chains(job, target, epsilon)
    assert epsilon is not None
    return _sample_population(job, target, epsilon)


def _epsilon(job: Job, target: Target) -> float:
    stated = target.problem.settings.epsilon
    if stated != "auto":
        return float(stated)
    if "epsilon" not in job.kept:
        fit = BestFit(target)
        job.restore("pilot", fit)
        job.drive("pilot", fit)
        pilot = run_pilot(fit)
        job.kept["epsilon"] = np.array(pilot.epsilon())
        job.reporter.say(
            f"Chose ε = {pilot.epsilon():g}, the median distance at the best fit. On average, "
            f"sampling noise adds {pilot.noise:.2g} there, and misfit {pilot.misfit:.2g}."
        )
    return float(job.kept["epsilon"])


def _sample_chains(job: Job, target: Target, epsilon: float | None) -> Sampled:
    settings = target.problem.settings
    # A run that is lengthened keeps its burn-in, at whose end the kernel froze.
    burn_in = int(job.kept.setdefault("burn_in_steps", np.array(settings.burn_in_steps)))
    if burn_in != settings.burn_in_steps:
        settings = replace(settings, burn_in=burn_in)
    chains = compile_once(job.world, lambda: Mcmc(target, settings, epsilon))
    if not job.restore("chains", chains):
        chains.begin(_start_up(job, target, epsilon))

    rows, burn_in_rows = settings.steps // settings.thin, burn_in // settings.thin
    problem, leak = replace(target.problem, settings=settings), _leak(target, epsilon)
    header = RunHeader(problem, epsilon, leak, settings.chains, rows, burn_in_rows)
    assert isinstance(target.crew, Teams)
    team = target.crew.team
    share = share_of(len(chains.own_chains), team.rank, team.size)
    own_chains = chains.own_chains[share.start : share.stop]

    advice = TeamAdvice(job, target, settings.chains)
    with _writer(job, header, own_chains) as writer:

        def store(durable: bool) -> int:
            writer.write(chains.last_block.first // settings.thin, _own_rows(header, chains, team))
            writer.commit(chains.step // settings.thin, durable)
            if chains.step >= burn_in:
                advice.consider(chains.tally.sum(axis=0))
            return chains.step // settings.thin

        job.drive("chains", chains, store)
        writer.commit(rows, durable=True)
        job.save("chains", chains, rows)
    warnings = _acceptance_warnings(chains) + advice.warnings
    return Sampled(chains.tally, int(job.kept["start_up_simulations"]), warnings)


def _start_up(job: Job, target: Target, epsilon: float | None) -> Starts:
    settings = target.problem.settings
    kind = PriorSearch if settings.start_up == "prior" else Annealing
    search = kind(target, settings.chains, epsilon)
    if not job.restore("start_up", search) and isinstance(search, Annealing):
        _rehearse(job, search)
    job.drive("start_up", search)
    job.kept["start_up_simulations"] = search.simulations
    return search.starts


def _rehearse(job: Job, search: Annealing) -> None:
    target, epsilon, chains = search.target, search.epsilon, len(search.score)
    model = model_of(target.problem)
    if epsilon is not None and is_worth_rehearsing(target, model):
        rehearsal = compile_once(job.world, lambda: Rehearsal(target, model, chains, epsilon))
        job.restore("rehearsal", rehearsal)
        job.drive("rehearsal", rehearsal)
        if rehearsal.has_succeeded:
            search.try_first(rehearsal.starts.position)


def _own_rows(header: RunHeader, chains: Mcmc, team: Ranks) -> dict[str, np.ndarray]:
    """This rank's share of the last block, thinned to the steps that end a row."""
    first, records, outcomes = chains.last_block
    team.deal_rows(records)
    team.deal_rows(outcomes[None])
    share = share_of(len(outcomes), team.rank, team.size)
    thin = header.problem.settings.thin
    own, kept = slice(share.start, share.stop), slice((-first - 1) % thin, None, thin)
    records, outcomes = records[:, own, kept], outcomes[own, kept]
    columns = _parameter_columns(header, records[steps.VALUES :]) | {
        "steps/distance": records[steps.DISTANCE],
        "steps/screen_distance": records[steps.SCREEN_DISTANCE],
        "steps/outcome": np.where(outcomes == steps.RAN_AWAY, steps.REJECTED, outcomes),
    }
    if header.epsilon is None:
        columns["steps/log_likelihood"] = -records[steps.DISTANCE]
    return {name: columns[name] for name in header.columns}


def _sample_population(job: Job, target: Target, epsilon: float) -> Sampled:
    settings = target.problem.settings
    population = (Smc if settings.method == "abc-smc" else Rejection)(target, epsilon)
    job.restore("population", population)
    advice = TeamAdvice(job, target, chains=None)

    def after_block(_: bool) -> int:
        if population.threshold == epsilon:
            advice.consider(population.tally)
        return 0

    job.drive("population", population, after_block)
    job.save("population", population, rows=0)

    draws, header = (
        population.draws,
        RunHeader(target.problem, epsilon, _leak(target, epsilon), 1, settings.draws, 0),
    )
    columns = _parameter_columns(header, target.coordinates.values(draws.position).T) | {
        "steps/distance": draws.distance,
        "steps/screen_distance": draws.screen_distance,
    }
    is_first = job.world.rank == 0
    with _writer(job, header, range(int(is_first))) as writer:
        if is_first:
            columns["steps/weight"] = population.weights()
            writer.write(0, {name: column[None] for name, column in columns.items()})
        writer.commit(header.rows, durable=True)
    return Sampled(np.outer([0, 1], draws.tally[-1]), 0, advice.warnings)


def _parameter_columns(header: RunHeader, values: np.ndarray) -> dict[str, np.ndarray]:
    names = (f"chains/{parameter.name}" for parameter in header.problem.parameters)
    return dict(zip(names, values, strict=True))


def _leak(target: Target, epsilon: float | None) -> float | None:
    return target.screen.leak(epsilon) if target.screen and epsilon else None


def _writer(job: Job, header: RunHeader, own_chains: range) -> ChainWriter:
    driver = choose_driver(job.options.hdf5, job.world.size)
    return ChainWriter(job.folder, header, job.world, own_chains, driver, job.checkpoint.rows)


def _acceptance_warnings(chains: Mcmc) -> list[str]:
    wanted = chains.settings.target_acceptance
    if chains.aim == wanted:
        return []
    return [
        f"An acceptance rate of {wanted:.0%} is out of useful reach: even steps too small to "
        f"explore get only {2 * chains.aim:.0%}. The isotropic kernel was tuned to half of that."
    ]
