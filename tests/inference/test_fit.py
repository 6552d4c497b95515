"""A fit in memory is the one that a folder would hold."""

import subprocess
import sys

import jobs
import numpy as np
import pytest

import mfabc_hpc as mfabc
from mfabc_hpc.inference.abc.rejection import Rejection
from mfabc_hpc.inference.fit import fit
from mfabc_hpc.results.summary import make_summary

SETTINGS = {"sampler.epsilon": 2, "sampler.steps": 300, "sampler.thin": 3, "sampler.draws": 50}


def problem_for(method):
    return mfabc.load_problem(jobs.PROBLEM, SETTINGS | {"sampler.method": method})


@pytest.mark.parametrize("method", ["abc-mcmc", "abc-rejection"])
def test_it_writes_no_file_and_has_the_draws_and_summary_of_a_run(tmp_path, monkeypatch, method):
    monkeypatch.chdir(tmp_path)
    posterior = fit(problem_for(method))
    summary = make_summary(posterior)
    assert not any(tmp_path.iterdir())

    run = mfabc.run(problem_for(method), "run", quiet=True)
    for column in run.header.columns:
        np.testing.assert_array_equal(posterior.draws.read(column), run.read(column), strict=True)
    for key in ("parameters", "proposals", "screen_miss_rate", "warnings"):
        assert summary[key] == run.summary[key]


def test_nuisance_draws_are_kept_under_any_names(tmp_path, monkeypatch):
    names = ["dish/1", "..", "", "100% λ\0", "steps/weight"]
    columns, result = (
        dict(zip(names, np.arange(250.0).reshape(5, 50), strict=True)),
        Rejection.result,
    )
    monkeypatch.setattr(Rejection, "result", lambda self: result(self)._replace(nuisance=columns))
    problem = problem_for("abc-rejection")
    mfabc.run(problem, tmp_path, quiet=True)
    for draws in mfabc.load_run(tmp_path), fit(problem).draws:
        assert list(draws.nuisance()) == names
        for name, values in draws.nuisance(max_draws=25).items():
            np.testing.assert_array_equal(values, columns[name][None, ::2])


def test_chains_that_memory_cannot_hold_are_refused():
    huge = mfabc.load_problem(jobs.PROBLEM, SETTINGS | {"sampler.steps": 10**8})
    with pytest.raises(mfabc.InputError, match=r"Raise sampler\.thin"):
        fit(huge)


def test_a_method_is_declared_without_a_compiler_or_mpi():
    program = (
        "import sys; from mfabc_hpc.data.methods import METHODS, method_named;"
        "assert all(method_named(name).title for name in METHODS);"
        "assert not {'numba', 'llvmlite', 'mpi4py'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", program], check=True)


@pytest.mark.parametrize("method", ["abc-mcmc", "abc-rejection"])
def test_a_finished_run_takes_new_derived_values_and_keeps_its_draws(tmp_path, method):
    first = mfabc.run(problem_for(method), tmp_path, quiet=True).posterior()
    growth = {"derived.growth": "lambda - nu"}
    run = mfabc.run(problem_for(method), tmp_path, overrides=growth, resume=True, quiet=True)
    assert list(run.problem.derived) == ["growth"]
    for name in run.names:
        np.testing.assert_array_equal(run.posterior()[name], first[name])


def test_a_script_is_warned_of_what_the_fit_found(tmp_path, capsys):
    run = mfabc.run(problem_for("abc-rejection"), tmp_path)
    (scarce,) = (each for each in run.findings if each.code == "low-ess")
    assert capsys.readouterr().err.count(f"Warning: {scarce.message}") == 1
