"""A job's phases, from the choice of ε to the last row of the chain file."""

from collections.abc import Mapping
from dataclasses import replace
from pkgutil import resolve_name
from typing import Any, NamedTuple

import numpy as np

from mfabc_hpc.engines.outcomes import Outcome
from mfabc_hpc.findings import Finding, notes_of, sampling
from mfabc_hpc.findings.release import from_sentences
from mfabc_hpc.inference.abc.pilot import origins_of_start_up, run_pilot
from mfabc_hpc.inference.objective import Objective
from mfabc_hpc.inference.preparation import simulating
from mfabc_hpc.inference.samplers import steps
from mfabc_hpc.inference.samplers.annealing import Annealing, MomentAnnealing, moments_can_guide
from mfabc_hpc.inference.samplers.best_fit import BestFit
from mfabc_hpc.inference.samplers.mcmc import Mcmc
from mfabc_hpc.inference.samplers.prior_search import PriorSearch
from mfabc_hpc.inference.samplers.search import Starts
from mfabc_hpc.inference.target import Target
from mfabc_hpc.inference.team_advice import TeamAdvice
from mfabc_hpc.runtime.job import Job
from mfabc_hpc.runtime.mpi.compiling import compile_once
from mfabc_hpc.runtime.mpi.ranks import share_of
from mfabc_hpc.runtime.mpi.sharing import Sharing
from mfabc_hpc.runtime.phase import WeightedSampler
from mfabc_hpc.runtime.storage.chain_drivers import choose_driver
from mfabc_hpc.runtime.storage.chain_format import RunHeader
from mfabc_hpc.runtime.storage.chain_writer import ChainWriter


class Sampled(NamedTuple):
    """`tally` counts each outcome, in burn-in and after it."""

    objective: Objective
    tally: np.ndarray
    start_up_simulations: int
    findings: list[Finding]
    summary: Mapping[str, Any]


def sample(job: Job, target: Target) -> Sampled:
    job.engine = target.objective.engine
    if target.objective.awaits_epsilon:
        target = target.at(_choose_epsilon(job, target))
    for note in notes_of(target.objective.findings()):
        job.reporter.say(f"Note: {note}")
    return (_sample_chains if target.problem.method.has_chains else _sample_draws)(job, target)


def _choose_epsilon(job: Job, target: Target) -> float:
    if job.carried.epsilon is None:
        fit = BestFit(target)
        job.restore("pilot", fit)
        job.drive("pilot", fit)
        with simulating("choosing ε", target):
            pilot = run_pilot(fit)
        job.carried.epsilon, job.carried.origins = pilot.epsilon(), origins_of_start_up(fit, pilot)
        job.reporter.say(
            f"Chose ε = {pilot.epsilon():g}, the median distance at the best fit. On average, "
            f"sampling noise adds {pilot.noise:.2g} there, and misfit {pilot.misfit:.2g}."
        )
    return job.carried.epsilon


def _sample_chains(job: Job, target: Target) -> Sampled:
    problem, objective, settings = target.problem, target.objective, target.problem.settings
    # A run that is lengthened keeps its burn-in, at whose end the moves froze.
    if job.carried.burn_in_steps is None:
        job.carried.burn_in_steps = settings.burn_in_steps
    if (burn_in := job.carried.burn_in_steps) != settings.burn_in_steps:
        settings = replace(settings, burn_in=burn_in)
    chains: Mcmc = compile_once(
        job.world, lambda: resolve_name(problem.method.sampler)(target, settings)
    )
    if not job.restore("chains", chains):
        chains.begin(_start_up(job, target))

    rows, burn_in_rows = settings.steps // settings.thin, burn_in // settings.thin
    problem = replace(problem, settings=settings)
    header = RunHeader(
        problem, objective.epsilon, objective.leak, settings.chains, rows, burn_in_rows
    )
    own_chains = share_of(settings.chains, job.world.rank, job.world.size)

    advice = TeamAdvice(job, target, settings.chains)
    with _writer(job, header, own_chains) as writer:

        def store(durable: bool) -> int:
            writer.write(chains.last_block.first // settings.thin, _own_rows(chains, own_chains))
            writer.commit(chains.step // settings.thin, durable)
            if chains.step >= burn_in:
                advice.consider(chains.tally.sum(axis=0))
            return chains.step // settings.thin

        job.drive("chains", chains, store)
        writer.commit(rows, durable=True)
        job.save("chains", chains, rows)
    warnings = _acceptance_warnings(chains) + advice.findings
    return Sampled(objective, chains.tally, job.carried.start_up_simulations or 0, warnings, {})


def _start_up(job: Job, target: Target) -> Starts:
    settings = target.problem.settings
    kind = PriorSearch if settings.start_up == "prior" else Annealing
    search = kind(target, settings.chains, target.objective.epsilon)
    is_new = not job.restore("start_up", search)
    if is_new and isinstance(search, Annealing) and (origins := _origins(job, target)) is not None:
        search.try_first(origins)
    job.drive("start_up", search)
    job.carried.start_up_simulations = search.state.simulations
    return search.state.starts


def _origins(job: Job, target: Target) -> np.ndarray | None:
    """Where annealing should begin, if the pilot or the moment equations can say."""
    screen, chains = target.objective.guiding_screen, target.problem.settings.chains
    if job.carried.origins is not None or not (screen and moments_can_guide(target, screen)):
        return job.carried.origins
    guide = compile_once(job.world, lambda: MomentAnnealing(target, screen, chains))
    job.restore("moment_annealing", guide)
    job.drive("moment_annealing", guide)
    return guide.state.starts.position if guide.has_succeeded else None


def _own_rows(chains: Mcmc, own_chains: range) -> dict[str, np.ndarray]:
    """The last block of the chains that this rank writes, thinned to the steps that end a row."""
    _send_to_writers(chains)
    (first, records, outcomes, _), thin = chains.last_block, chains.settings.thin
    own, kept = slice(own_chains.start, own_chains.stop), slice((-first - 1) % thin, None, thin)
    records, outcomes = records[:, own, kept], outcomes[own, kept]
    losses = records[steps.LOSS], records[steps.SCREEN_LOSS]
    return _columns(chains.target, records[steps.VALUES :], *losses) | {
        "steps/outcome": np.where(outcomes == Outcome.RAN_AWAY, Outcome.REJECTED.value, outcomes)
    }


def _send_to_writers(chains: Mcmc) -> None:
    """Each chain's rows are written by one rank, whichever teams took its steps."""
    assert isinstance(chains.target.teams, Sharing)
    teams, block, moves = chains.target.teams.working, chains.last_block, []
    for number, legs in enumerate(block.legs):
        leader = teams.leader_of(number)
        for chain, start, stop in legs:
            writer = chain * teams.world.size // chains.settings.chains
            if writer != leader and teams.world.rank in (writer, leader):
                views = block.records[:, chain, start:stop], block.outcomes[None, chain, start:stop]
                moves += [(view, leader, writer) for view in views]
    teams.world.pass_rows(moves)


def _sample_draws(job: Job, target: Target) -> Sampled:
    problem, objective, advice = (
        target.problem,
        target.objective,
        TeamAdvice(job, target, chains=None),
    )
    sampler: WeightedSampler = resolve_name(problem.method.sampler)(target)
    job.restore("draws", sampler)

    def after_block(_: bool) -> int:
        advice.consider(sampler.tally)
        return 0

    job.drive("draws", sampler, after_block)
    job.save("draws", sampler, rows=0)
    draws = sampler.result()
    values = target.coordinates.values(draws.position).T
    columns = _columns(target, values, draws.loss, draws.screen_loss)
    columns["steps/weight"] = draws.weight
    header = RunHeader(
        problem, objective.epsilon, objective.leak, 1, len(draws.weight), 0, tuple(draws.nuisance)
    )
    columns |= {path: draws.nuisance[name] for name, path in header.nuisance_columns.items()}
    with _writer(job, header, range(int(job.world.rank == 0))) as writer:
        writer.write(0, {name: column[None] for name, column in columns.items()})
        writer.commit(header.rows, durable=True)
    warnings = [
        *(from_sentences([f])[0] if isinstance(f, str) else f for f in draws.findings),
        *advice.findings,
    ]
    return Sampled(objective, np.outer([0, 1], draws.tally), 0, warnings, draws.summary)


def _columns(
    target: Target, values: np.ndarray, loss: np.ndarray, screen_loss: np.ndarray
) -> dict[str, np.ndarray]:
    """The writer takes those that the header names."""
    problem = target.problem
    return dict(zip((f"chains/{name}" for name in problem.names), values, strict=True)) | {
        f"steps/{problem.method.column}": target.objective.stored(loss),
        "steps/screen_distance": screen_loss,
    }


def _writer(job: Job, header: RunHeader, own_chains: range) -> ChainWriter:
    driver = choose_driver(job.options.hdf5, job.world.size)
    return ChainWriter(job.folder, header, job.world, own_chains, driver, job.checkpoint.rows)


def _acceptance_warnings(chains: Mcmc) -> list[Finding]:
    wanted = chains.settings.target_acceptance
    if chains.aim == wanted:
        return []
    return [sampling.acceptance_out_of_reach("", wanted=wanted, reachable=2 * chains.aim)]
