"""Stored runs whose draws come from known distributions."""

from dataclasses import asdict, replace

import numpy as np

from mfabc_hpc.data.experiment import Experiment, Point, Statistic
from mfabc_hpc.data.problem import Problem, Settings
from mfabc_hpc.findings import warnings_of
from mfabc_hpc.model.formula import Symbol
from mfabc_hpc.model.network import Network, Reaction
from mfabc_hpc.model.priors import Parameter
from mfabc_hpc.results.goodness_of_fit import check_fit
from mfabc_hpc.results.groups import group_runs, select_runs
from mfabc_hpc.results.pooling import pool_group
from mfabc_hpc.results.predictive_check import PredictiveCheck
from mfabc_hpc.results.summary import convergence_findings, summarise
from mfabc_hpc.runtime.mpi.ranks import Ranks
from mfabc_hpc.runtime.storage.chain_format import RunHeader
from mfabc_hpc.runtime.storage.chain_writer import ChainWriter
from mfabc_hpc.runtime.storage.files import SUMMARY, write_json
from mfabc_hpc.runtime.storage.loading import load_run

DISTRUST = "This posterior is not to be trusted"  # as release 1.1.0 began such a warning
DATA = {1.0: (25.2, 5.3), 2.0: (29.9, 9.1), 4.0: (40.3, 21.0)}
PROPOSALS = {"total": 1000, "prior_rejected": 200, "screened_out": 400}
PROPOSALS_AFTER_BURN_IN = {"total": 900, "prior_rejected": 100, "screened_out": 270}


def known_problem(names=("k", "x0"), observable="X", upper=10.0, seed=1, **sampler):
    """A rate and an integer."""
    rate, count = names
    network = Network({"X": Symbol(count)}, (Reaction("birth", {}, {"X": 1}, Symbol(rate), True),))
    priors = (
        Parameter(rate, "uniform", 0.0, upper, reference=5.0),
        Parameter(count, "integer", 0.0, 100.0, reference=20.0),
    )
    statistics = tuple(
        Statistic(Point(time, observable, 100), kind, measured)
        for time, moments in DATA.items()
        for kind, measured in zip(("mean", "variance"), moments, strict=True)
    )
    experiment = Experiment({observable: Symbol("X")}, statistics, "snapshot")
    return Problem(network, priors, experiment, Settings(**{"epsilon": 0.5} | sampler), seed)


def store_run(folder, *, mean=5.0, sd=0.5, rows=1100, stop=None, warnings=(), **given):
    """The rate is normal, and the integer is binomial(40, ½). Burn-in lies far from both.

    Weighted runs draw the rate from its prior, so that only their weights make it normal.
    """
    problem = known_problem(**given)
    settings, random = problem.settings, np.random.default_rng(problem.seed)
    is_abc, has_chains = problem.method.has_epsilon, problem.method.has_chains
    chains, burn_in = (4, 100) if has_chains else (1, 0)
    epsilon, leak = settings.epsilon if is_abc else None, 0.0 if settings.mean_first else None
    header = RunHeader(problem, epsilon, leak if is_abc else None, chains, rows, burn_in)

    shape = (chains, rows)
    rates = random.normal(mean, sd, shape) if has_chains else random.uniform(0, 10, shape)
    rates[:, :burn_in] = 9.9
    block = dict.fromkeys(header.columns, np.ones(shape))
    block["steps/weight"] = np.exp(-(((rates - mean) / sd) ** 2) / 2)
    rate, count = (f"chains/{parameter.name}" for parameter in problem.parameters)
    block |= {rate: rates, count: random.binomial(40, 0.5, shape)}
    return _store(folder, header, block, stop, warnings)


def store_draws(folder, problem, draws, warnings=()):
    """A finished run of a method without chains, with equal weights for the draws by name."""
    header = RunHeader(problem, None, None, 1, len(draws[problem.names[0]]), 0)
    block = dict.fromkeys(header.columns, np.ones((1, header.rows)))
    block |= {f"chains/{name}": values[None] for name, values in draws.items()}
    return _store(folder, header, block, None, warnings)


def _store(folder, header, block, stop, warnings):
    chains = range(header.chains)
    with ChainWriter(folder, header, Ranks(), chains, "serial", keep_rows=0) as writer:
        writer.write(0, block)
        writer.commit(header.rows if stop is None else stop, durable=False)
    if stop is None:
        _write_summary(load_run(folder), warnings)
    return folder


def _write_summary(run, warnings):
    summaries = summarise(run)
    summary = {
        "format_version": 1,
        "parameters": {name: asdict(summary) for name, summary in summaries.items()},
        "proposals": PROPOSALS,
        "proposals_after_burn_in": PROPOSALS_AFTER_BURN_IN,
        "start_up_simulations": 100 * run.problem.seed,
        "cost": {"cpu_seconds": 2.0 * run.problem.seed},
        "warnings": [*warnings_of(convergence_findings(run, summaries)), *warnings],
    }
    write_json(run.folder / SUMMARY, summary)


def pools_of(*folders):
    return [pool_group(group) for group in group_runs(select_runs(folders))]


def predict_near_the_data(problem, epsilon, draws, searches=True):
    """In place of simulation: experiments that scatter by 10% about the data."""
    random = np.random.default_rng(0)
    measured = problem.experiment.measured
    replicates = measured * random.lognormal(0, 0.1, (300, *measured.shape))
    check = replace(check_fit(problem, replicates), tail_probability=0.5)
    return PredictiveCheck(
        problem.experiment, replicates[:5], True, replicates, draws.values[0], check
    )
