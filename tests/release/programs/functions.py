"""Every function, argument and class member of release 1.0.0, but for `reduce`.

Like the programs beside it, it runs in a copy of the folder `problems`.
"""

import math
import signal
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from numpy.testing import assert_allclose, assert_array_equal

import mfabc_hpc as mfabc

FILE = "birth_death.toml"
OPTIONS = {
    "overrides": ["sampler.steps=40"],
    "resume": True,
    "walltime": "01:00:00",
    "team_size": 1,
    "hdf5": "serial",
    "checkpoint_every": 30.0,
    "quiet": True,
}


@contextmanager
def raising(kind, exit_status):
    try:
        yield
    except mfabc.MfabcError as error:
        assert isinstance(error, kind), error
        assert error.exit_status == exit_status
    else:
        raise AssertionError(f"no {kind.__name__}")


def problems():
    problem = mfabc.load_problem(FILE)
    assert isinstance(problem, mfabc.Problem)
    assert (problem.source, problem.seed) == (FILE, 3)
    assert mfabc.load_problem(Path(FILE), ["seed=4"]).seed == 4
    shorter = mfabc.load_problem(path=FILE, overrides=("data.time_range=[0, 30]",))
    assert len(shorter.notes) > len(problem.notes)
    with raising(mfabc.InputError, 2):
        mfabc.load_problem("absent.toml")


def chains():
    run = mfabc.run(problem=FILE, out="chains", **OPTIONS)
    assert isinstance(run, mfabc.Run)
    assert run.folder.samefile("chains")
    assert run.names == ("lambda", "nu", "x0")
    assert (run.finished, run.rows_written, run.problem.seed) == (True, 40, 3)
    assert run.summary["proposals"]["total"] == 4 * 40
    assert {"created", "driver", "ranks", "versions"} <= run.provenance.keys()
    assert run.provenance["versions"]["mfabc-hpc"] == mfabc.__version__
    assert run.read(column="steps/distance").max() <= 1
    assert run.weights() is None
    draws = run.posterior()["nu"]
    assert_array_equal(draws, run.read("chains/nu")[:, 10:])
    assert_array_equal(run.posterior(max_draws=40)["nu"], draws[:, ::3])
    assert_array_equal(mfabc.load_run(folder="chains").posterior(40)["nu"], draws[:, ::3])

    nu = mfabc.summarise(run=run)["nu"]
    assert_allclose([nu.mean, nu.sd], [draws.mean(), draws.std()], rtol=0.01)
    assert draws.min() <= nu.q05 <= nu.q50 <= nu.q95 <= draws.max()
    assert {"ess": nu.ess, "r_hat": nu.r_hat}.items() <= run.summary["parameters"]["nu"].items()
    with raising(mfabc.InputError, 2):
        mfabc.run(FILE, "chains")


def weighted_draws():
    """Arrivals at the rate 3, so that the means and variances are 3, 6 and 12."""
    moments = np.array([3.0, 6.0, 12.0])
    tables = {
        "model": {"species": {"X": 0}, "reactions": [{"equation": "-> X", "rate": "k"}]},
        "parameters": {"k": {"prior": "log-uniform", "lower": 0.1, "upper": 100}},
        "data": {"time": [1, 2, 4], "mean": moments, "variance": moments, "n": 80},
    }
    assert mfabc.make_problem(**tables).seed == 1
    problem = mfabc.make_problem(**tables, sampler={"method": "abc-smc", "draws": 100}, seed=7)
    run = mfabc.run(problem, Path("weighted"))
    assert run.problem.seed == 7
    assert run.weights().shape == run.posterior()["k"].shape == (1, 100)
    assert run.weights(max_draws=10).shape == run.weights(10).shape == (1, 10)
    assert abs(mfabc.summarise(run)["k"].mean - 3) < 0.3


def stopping():
    class Interrupted:
        def __fspath__(self):
            signal.raise_signal(signal.SIGUSR1)
            return FILE

    signal.signal(signal.SIGUSR1, lambda *_: None)
    with raising(mfabc.Stopped, 75):
        mfabc.run(Interrupted(), "stopped")
    assert mfabc.run(FILE, "stopped", resume=True).finished


def sweeps():
    plan = {"repeats": 2, "baselines": True, **OPTIONS}
    begun = mfabc.sweep(problem=FILE, out="sweep", epsilons=[2], task=0, **plan)
    assert isinstance(begun, mfabc.Sweep)
    assert (len(begun.runs), len(begun.unreadable)) == (1, 3)
    assert all(isinstance(reason, str) for reason in begun.unreadable.values())
    sweep = mfabc.sweep(FILE, "sweep", [2], **plan)
    names = {"bare_eps-2_1", "mean-first_eps-2_1", "mean-first_eps-2_2", "likelihood"}
    assert sweep.runs.keys() == mfabc.load_sweep(folder="sweep").runs.keys() == names
    assert sweep.folder.samefile("sweep")
    assert all(run.finished for run in sweep.runs.values())


def simulations():
    times, n = np.array([1.0, 5.0]), 20_000
    simulated = mfabc.simulate(FILE, times, n)
    growth = np.exp(0.02 * times[:, None])
    assert_allclose(simulated.mean, 5 * growth, rtol=0.02)
    assert_allclose(simulated.variance, 5 * 9 * growth * (growth - 1), rtol=0.08)
    assert (list(simulated.times), list(simulated.observables)) == ([1, 5], ["X"])
    assert all(isinstance(note, str) for note in simulated.notes)
    assert simulated.to_csv().startswith("time,observable,mean,variance,n\n1,X,")
    assert_array_equal(mfabc.simulate(FILE, times, n, 3, ()).mean, simulated.mean)
    other = mfabc.simulate(model=Path(FILE), times=times, n=n, seed=4, overrides=[])
    assert not np.array_equal(other.mean, simulated.mean)
    assert_allclose(mfabc.simulate(FILE, [0], 2, overrides=["parameters.x0=9"]).mean, 9)


def divergences():
    expected = math.log(3) / 2  # between the shares 3:1 and 1:3
    assert_allclose(mfabc.kl_divergence([1, 1, 1, 2], [1, 2, 2, 2]), expected)
    both = np.repeat([1.0, 100.0], 1000)
    weights = np.repeat([3.0, 1.0], 1000)
    options = {"p_weights": weights, "q_weights": weights[::-1], "bins": 2, "logarithmic": True}
    assert_allclose(mfabc.kl_divergence(p=both, q=both, **options), expected)


for part in problems, chains, weighted_draws, stopping, sweeps, simulations, divergences:
    part()
print("All is as released.")
