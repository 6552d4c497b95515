"""`fit`: from a problem to its posterior, by whichever method the problem names."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from pkgutil import resolve_name
from typing import Any, NamedTuple

import numpy as np

from mfabc_hpc.common.activity import doing
from mfabc_hpc.data.problem import Problem
from mfabc_hpc.engines.outcomes import Outcome
from mfabc_hpc.findings import Finding, notes_of, sampling
from mfabc_hpc.inference.choice import with_method_chosen
from mfabc_hpc.inference.objective import Objective
from mfabc_hpc.inference.preparation import open_target
from mfabc_hpc.inference.samplers import steps
from mfabc_hpc.inference.samplers.mcmc import Mcmc
from mfabc_hpc.inference.samplers.search import (
    Annealing,
    MomentAnnealing,
    PriorSearch,
    Starts,
    moments_can_guide,
)
from mfabc_hpc.inference.steadiness import posterior_steadiness
from mfabc_hpc.inference.target import Target
from mfabc_hpc.inference.team_advice import TeamAdvice
from mfabc_hpc.runtime.job import Job, StopReason
from mfabc_hpc.runtime.mpi.compiling import compile_once
from mfabc_hpc.runtime.mpi.ranks import Ranks, share_of
from mfabc_hpc.runtime.phase import WeightedSampler
from mfabc_hpc.runtime.sinks import MemorySink, Sink
from mfabc_hpc.runtime.storage.chain_format import RunHeader
from mfabc_hpc.runtime.storage.draws import Draws

LARGE_MISS_RATE = 0.2  # of the posterior outside the screen, beyond which the screen hardly pays


@dataclass(frozen=True)
class Posterior:
    """All that a fit found.

    Attributes:
        draws: The parameters' draws, with their weights and any nuisance draws.
        tally: The count of each `Outcome`, in burn-in and after it.
        start_up_simulations: How many it took to find the chains' first states.
        screen_miss_rate: The share that a screen with no leak would have cut, if this one leaks.
        summary: The method's own entries for `summary.json`, such as the evidence.
        findings: What came to light in sampling. The problem has findings of its own.
        cost: The wall seconds, CPU seconds and simulated events.
        ranks: How many ranks did the last part of the work.
    """

    draws: Draws
    tally: np.ndarray
    start_up_simulations: int
    screen_miss_rate: float | None
    summary: Mapping[str, Any]
    findings: tuple[Finding, ...]
    cost: np.ndarray
    ranks: int

    @property
    def problem(self) -> Problem:
        return self.draws.problem

    @property
    def log_evidence(self) -> float | None:
        """The log evidence, or None where the method gives none."""
        return self.summary.get("log_evidence")


def fit(
    problem: Problem,
    world: Ranks | None = None,
    sink: Sink | None = None,
    stop_reason: StopReason = lambda: None,
    team_size: int | None = None,
) -> Posterior:
    """Sample a problem's posterior. The draws depend on the problem alone.

    Args:
        problem: What to fit, with its method and its seed.
        world: The ranks that do it together, and all get the result. By default, this one alone.
        sink: Where the draws, checkpoints and progress go, and what the fit goes on from. By
            default the draws stay in memory, and nothing is written or shown.
        stop_reason: Asked between blocks of work whether this rank wants to stop.
        team_size: How many ranks share each ensemble. By default, as many as suit the work.

    Raises:
        InputError: The method cannot describe the problem, or the model broke one of its rules.
        OutOfReach: No parameters were found that fit the data well enough to begin from.
        Stopped: A rank wanted to stop, and the sink has been given a checkpoint.
    """
    world, sink = world or Ranks(), sink or MemorySink()
    job, problem = Job(world, sink, stop_reason), with_method_chosen(problem)
    with open_target(world, problem, team_size) as target:
        job.count_events = lambda: target.objective.events
        if problem.method.prepare:
            target = resolve_name(problem.method.prepare)(job, target)
        for note in notes_of(target.objective.findings()):
            sink.reporter.say(f"Note: {note}")
        sample = _sample_chains if problem.method.has_chains else _sample_draws
        tally, summary, findings = sample(job, target)
        cost, draws, objective = job.cost(), sink.draws(world), target.objective
        with doing("summarising the draws"):
            miss_rate = world.first(lambda: _screen_miss_rate(draws, objective))
            doubts = world.first(lambda: list(_doubts(draws, objective, tally, miss_rate)))
    return Posterior(
        draws,
        tally,
        start_up_simulations=job.extras.start_up_simulations or 0,
        screen_miss_rate=miss_rate,
        summary=dict(summary),
        findings=(*doubts, *findings, *objective.findings()),
        cost=cost,
        ranks=world.size,
    )


class _Sampled(NamedTuple):
    """What sampling gives, beside the draws that went to the sink."""

    tally: np.ndarray
    summary: Mapping[str, Any]
    findings: list[Finding]


def _sample_draws(job: Job, target: Target) -> _Sampled:
    """Run a sampler of weighted draws, which are written at the end."""
    problem, objective = target.problem, target.objective
    sampler: WeightedSampler = resolve_name(problem.method.sampler)(target)
    advice = TeamAdvice(target, job.sink.reporter, chains=None)
    job.restore("draws", sampler)

    def after_block(_: bool) -> int:
        advice.consider(sampler.tally)
        return 0

    job.drive("draws", sampler, after_block)
    job.save("draws", sampler, rows=0)
    draws = sampler.result()
    rows, nuisance = len(draws.weight), tuple(draws.nuisance)
    header = RunHeader(problem, objective.epsilon, objective.leak, 1, rows, 0, nuisance)
    values = target.coordinates.values(draws.position).T
    columns = _columns(target, values, draws.loss, draws.screen_loss)
    columns["steps/weight"] = draws.weight
    columns |= {path: draws.nuisance[name] for name, path in header.nuisance_columns.items()}
    with job.sink.writer(job.world, header, share_of(1, job.world.rank, job.world.size)) as writer:
        writer.write(0, {name: column[None] for name, column in columns.items()})
        writer.commit(rows, durable=True)
    tally = np.stack([np.zeros_like(draws.tally), draws.tally])  # it has no burn-in
    return _Sampled(tally, draws.summary, [*draws.findings, *advice.findings])


def _sample_chains(job: Job, target: Target) -> _Sampled:
    """Run Markov chains, whose rows are written after each block."""
    problem, objective, settings = target.problem, target.objective, target.problem.settings
    # A run that is lengthened keeps its burn-in, at whose end the moves froze.
    if job.extras.burn_in_steps is None:
        job.extras.burn_in_steps = settings.burn_in_steps
    if (burn_in := job.extras.burn_in_steps) != settings.burn_in_steps:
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
    advice = TeamAdvice(target, job.sink.reporter, settings.chains)
    with job.sink.writer(job.world, header, own_chains) as writer:

        def store(durable: bool) -> int:
            writer.write(chains.last_block.first // settings.thin, _own_rows(chains, own_chains))
            writer.commit(chains.step // settings.thin, durable)
            if chains.step >= burn_in:
                advice.consider(chains.tally.sum(axis=0))
            return chains.step // settings.thin

        job.drive("chains", chains, store)
        writer.commit(rows, durable=True)
        job.save("chains", chains, rows)
    return _Sampled(chains.tally, {}, [*chains.findings(), *advice.findings])


def _start_up(job: Job, target: Target) -> Starts:
    settings = target.problem.settings
    kind = PriorSearch if settings.start_up == "prior" else Annealing
    search = kind(target, settings.chains, target.objective.epsilon)
    is_new = not job.restore("start_up", search)
    if is_new and isinstance(search, Annealing) and (origins := _origins(job, target)) is not None:
        search.try_first(origins)
    job.drive("start_up", search)
    job.extras.start_up_simulations = search.state.simulations
    return search.state.starts


def _origins(job: Job, target: Target) -> np.ndarray | None:
    """Where annealing should begin, if the pilot or the moment equations can say."""
    screen, chains = target.objective.guiding_screen, target.problem.settings.chains
    if job.extras.origins is not None or not (screen and moments_can_guide(target, screen)):
        return job.extras.origins
    search = compile_once(job.world, lambda: MomentAnnealing(target, screen, chains))
    job.restore("moment_annealing", search)
    job.drive("moment_annealing", search)
    return search.state.starts.position if search.has_succeeded else None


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
    teams, block, moves = chains.target.teams.working, chains.last_block, []
    for number, segments in enumerate(block.segments):
        leader = teams.leader_of(number)
        for chain, start, stop in segments:
            writer = chain * teams.world.size // chains.settings.chains
            if writer != leader and teams.world.rank in (writer, leader):
                views = block.records[:, chain, start:stop], block.outcomes[None, chain, start:stop]
                moves += [(view, leader, writer) for view in views]
    teams.world.pass_rows(moves)


def _columns(
    target: Target, values: np.ndarray, loss: np.ndarray, screen_loss: np.ndarray
) -> dict[str, np.ndarray]:
    """The columns that every method has. The writer takes those that the header names."""
    problem = target.problem
    return dict(zip((f"chains/{name}" for name in problem.names), values, strict=True)) | {
        f"steps/{problem.method.column}": target.objective.stored(loss),
        "steps/screen_distance": screen_loss,
    }


def _screen_miss_rate(draws: Draws, objective: Objective) -> float | None:
    if not (objective.leak and objective.screen):
        return None
    is_outside = partial(objective.screen.is_outside, epsilon=objective.epsilon)
    column = "steps/screen_distance"
    if (weights := draws.weights()) is not None:
        return float(np.average(is_outside(draws.read(column)), weights=weights))
    counts = [(is_outside(part).sum(), part.size) for part in draws.blocks(column)]
    outside, total = np.sum(counts, axis=0)
    return float(outside / total)


def _doubts(
    draws: Draws, objective: Objective, tally: np.ndarray, miss_rate: float | None
) -> Iterator[Finding]:
    """What may have shaped the posterior, other than the prior and the data."""
    problem, runaways = draws.problem, int(tally[1, Outcome.RAN_AWAY])
    if problem.network.steady_state and not objective.solves_steady_state:
        yield from posterior_steadiness(
            problem, draws.posterior(1000), runaways, objective.simulates
        )
    elif runaways:
        yield objective.runaways(runaways)
    if miss_rate is not None and miss_rate > LARGE_MISS_RATE:
        yield sampling.screen_misses("", share=miss_rate)
