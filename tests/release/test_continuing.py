"""What a release began goes on to the same result. Only the public interface is used.

Release 1.0.0 simulated every event. Where some are now skipped, the draws differ and their law does
not. So the tests of its very numbers turn the skipping off, and one more compares posteriors.
"""

import signal
from contextlib import nullcontext
from unittest.mock import patch

import jobs
import numpy as np
import pytest
from release_runs import (
    FINISHED,
    INDEXES,
    INTERRUPTED,
    RUNS,
    Stored,
    assert_reaches,
    assert_same_draws,
    assert_same_posterior,
    has_chains,
    has_discrepancy,
    progress,
    release_of,
    statement,
    stored_json,
    undisturbed,
    unpack,
)
from scipy import stats

import mfabc_hpc as mfabc

STOPPED = [run for run in INTERRUPTED if stored_json(run, "progress.json")["state"] == "stopped"]
STOPPED_MIDWAY = [run for run in STOPPED if not run.endswith("-done")]
BEGUN_AFRESH = [
    run for run in STOPPED_MIDWAY if has_discrepancy(stored_json(undisturbed(run), "summary.json"))
]
# Their particles collapse into copies, to which the release fitted proposals and we no longer do.
COLLAPSING = ["1.1.0/finished/misfit", "1.1.0/finished/zeros"]
EXTENSIBLE = [run for run in FINISHED if RUNS[run]["longer"]]


@pytest.fixture(autouse=True)
def beside_the_run_files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    unpack("problems")


def simulating_as(release):
    """No public setting turns the skipping off, so this is the one use of an internal name."""
    if release != "1.0.0":
        return nullcontext()
    return patch("mfabc_hpc.engines.gillespie.layout.find_leaves", return_value=[])


class SignallingPath:
    """A run file's path, which asks for a stop when it is read, and so before any sampling."""

    def __init__(self, path):
        self.path = path

    def __fspath__(self):
        signal.raise_signal(signal.SIGUSR1)
        return self.path


@pytest.fixture
def harmless_signal():
    earlier = signal.signal(signal.SIGUSR1, lambda *_: None)
    yield
    signal.signal(signal.SIGUSR1, earlier)


def resume(folder, is_longer=False):
    file, overrides = statement(folder, is_longer)
    with simulating_as(release_of(folder)):
        return mfabc.run(file, folder, overrides=overrides, resume=True, quiet=True)


def assert_begins_with(run, earlier):
    """Bit for bit, and on any machine. Weights are scaled anew when there are more of them."""
    for name in earlier.columns.keys() - {"steps/weight"}:
        np.testing.assert_array_equal(
            run.read(name)[:, : earlier.rows], earlier.columns[name], name
        )


@pytest.mark.usefixtures("harmless_signal")
@pytest.mark.parametrize("folder", [run for run in STOPPED_MIDWAY if run not in BEGUN_AFRESH])
def test_a_stopped_run_goes_on_from_its_checkpoint_to_the_same_result(folder):
    """Beginning anew would give the same chains, so a second stop shows where the run went on."""
    before = Stored(folder) if has_chains(folder) else None
    done = progress(unpack(folder))
    file, overrides = statement(folder)
    with simulating_as(release_of(folder)), pytest.raises(mfabc.Stopped):
        mfabc.run(SignallingPath(file), folder, overrides=overrides, resume=True, quiet=True)
    assert progress(folder) >= done > 1
    run = resume(folder)
    if before:
        assert_begins_with(run, before)
    assert_reaches(folder, Stored(undisturbed(folder)))


@pytest.mark.parametrize("folder", BEGUN_AFRESH)
def test_a_run_stopped_under_the_earlier_error_model_gives_what_a_new_run_would(folder):
    unpack(folder)
    file, overrides = statement(folder)
    resumed, new = resume(folder), mfabc.run(file, "new", overrides=overrides, quiet=True)
    np.testing.assert_equal(resumed.posterior(), new.posterior())
    assert_reaches(folder, Stored(undisturbed(folder)))


@pytest.mark.parametrize("folder", [run for run in INTERRUPTED if run not in STOPPED_MIDWAY])
def test_a_run_killed_or_stopped_between_phases_resumes_to_the_same_result(folder):
    unpack(folder)
    resume(folder)
    assert_reaches(folder, Stored(undisturbed(folder)))


@pytest.mark.parametrize("folder", FINISHED)
def test_resuming_a_finished_run_changes_nothing(folder):
    """This also shows that the stored problem still equals that of its run file."""
    stored = Stored(folder)
    assert resume(folder).summary["cost"] == stored.summary["cost"]
    assert_same_draws(folder, stored)


@pytest.mark.parametrize("folder", EXTENSIBLE)
def test_a_finished_run_can_be_lengthened(folder):
    before = Stored(folder)
    run = resume(folder, is_longer=True)
    assert run.rows_written > before.rows
    assert_begins_with(run, before)
    assert_reaches(folder, Stored(undisturbed(folder, is_longer=True)))


@pytest.mark.slow
@pytest.mark.parametrize("folder", ["1.0.0/interrupted/switch-start-up", "1.0.0/finished/switch"])
def test_a_run_whose_events_are_now_skipped_goes_on_to_the_same_posterior(folder):
    file, overrides = statement(folder)
    overrides, terms = [*overrides, "sampler.steps=3010"], []
    for release in "1.0.0", mfabc.__version__:
        before = Stored(folder) if has_chains(folder) else None
        with simulating_as(release):
            run = mfabc.run(file, unpack(folder), overrides=overrides, resume=True, quiet=True)
        if before:
            assert_begins_with(run, before)
        logs = np.log([run.read(f"chains/{name}")[:, -3000:] for name in ("k_on", "transcription")])
        terms.append(np.array([logs, (logs - logs.mean(axis=(1, 2), keepdims=True)) ** 2]))
    first, second = (each.reshape(4, 20, -1).mean(axis=-1) for each in terms)  # of 20 batches
    assert not np.array_equal(first, second)
    assert stats.ttest_ind(first, second, axis=1).pvalue.min() > 1e-4


@pytest.mark.slow
@pytest.mark.parametrize(
    "folder", [run for run in FINISHED if RUNS[run]["ranks"] == 1 and run not in COLLAPSING]
)
def test_a_stored_problem_is_enough_to_repeat_its_run(folder):
    stored = Stored(folder)
    with simulating_as(stored.release):
        mfabc.run(mfabc.load_run(folder).problem, "again", quiet=True)
    assert_reaches("again", stored)


@pytest.mark.slow
@pytest.mark.parametrize("folder", COLLAPSING)
def test_a_distrusted_run_is_repeated_with_the_same_doubts(folder):
    """Monte Carlo error does not describe such a posterior, so its median need only be near."""
    stored, distrust = Stored(folder), "This posterior is not to be trusted"
    run = mfabc.run(mfabc.load_run(folder).problem, "again", quiet=True)
    doubts = [
        sum(each.startswith(distrust) for each in summary["warnings"])
        for summary in (run.summary, stored.summary)
    ]
    assert doubts[0] == doubts[1] > 0
    for name, then in stored.summary["parameters"].items():
        assert then["q05"] < run.summary["parameters"][name]["q50"] < then["q95"], name


@pytest.mark.parametrize("name", ["gene", "stated", "doses", "cells"])
def test_another_seed_gives_the_same_posterior(name):
    stored = Stored(folder := f"1.1.0/finished/{name}")
    run = mfabc.run(mfabc.load_run(folder).problem, "again", overrides=["seed=99"], quiet=True)
    assert not np.array_equal(run.read("chains/k"), stored.columns["chains/k"])
    assert_same_posterior("again", stored)


def test_another_posterior_is_not_taken_for_the_same():
    stored = Stored("1.1.0/finished/gene")
    file, _ = statement("1.1.0/finished/gene")
    mfabc.run(file, "shifted", overrides=["data.mean=[1.61, 3.44]"], quiet=True)
    with pytest.raises(AssertionError):
        assert_same_posterior("shifted", stored)


@pytest.mark.parametrize("release", INDEXES)
@pytest.mark.parametrize("name", ["interrupted/mcmc-start-up", "finished/mcmc"])
def test_a_changed_problem_is_refused(release, name):
    file, _ = statement(folder := f"{release}/{name}")
    with pytest.raises(mfabc.InputError, match="epsilon"):
        mfabc.run(file, unpack(folder), overrides=["sampler.epsilon=2"], resume=True, quiet=True)


def test_an_interrupted_sweep_resumes_to_the_same_result():
    folder = unpack("1.0.0/sweeps/interrupted")
    file, _ = statement("1.0.0/finished/mcmc")
    with simulating_as("1.0.0"):
        sweep = mfabc.sweep(file, folder, **INDEXES["1.0.0"]["sweep"], resume=True, quiet=True)
    names = [task["name"] for task in stored_json("1.0.0/sweeps/finished", "sweep.json")["tasks"]]
    assert sweep.runs.keys() == set(names)
    for name in names:
        assert_reaches(folder / name, Stored(f"1.0.0/sweeps/finished/{name}"))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("folder", "team_size"),
    [
        ("1.0.0/interrupted/mcmc-sampling-2-ranks", 2),
        ("1.0.0/interrupted/isotropic-burn-in", 1),
        ("1.0.0/interrupted/auto-pilot-cloud", 2),
        ("1.0.0/interrupted/smc-later-generation-2-ranks", 1),
        ("1.1.0/interrupted/gene-later-round", 1),
    ],
)
def test_the_command_resumes_a_run_on_two_ranks(folder, team_size):
    file, overrides = statement(folder)
    options = [f"--set={override}" for override in overrides] + [f"--team-size={team_size}"]
    jobs.completed("run", file, "--out", unpack(folder), "--resume", *options, ranks=2)
    assert_reaches(folder, Stored(undisturbed(folder)))
