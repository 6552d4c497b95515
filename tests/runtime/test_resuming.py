"""Whole jobs that are stopped, starved of disk or doubled, and then resumed."""

import json
import os
import resource
import shutil
import signal

import pytest
from jobs import (
    PROBLEM,
    assert_same_chains,
    completed,
    pausing,
    sampler,
    send,
    stop_at,
)

from mfabc_hpc.runtime.storage.checkpoint import load_checkpoint
from mfabc_hpc.runtime.storage.loading import load_run, load_sweep
from mfabc_hpc.runtime.storage.status import load_status

SETTINGS = sampler(epsilon=1, chains=4, steps=2_000, burn_in=200)
RUN = ("run", PROBLEM, "--resume", "--team-size", 1, *SETTINGS)


@pytest.fixture(scope="module")
def undisturbed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("undisturbed")
    completed(*RUN, "--out", folder)
    return folder


@pytest.fixture(scope="module")
def half_run(tmp_path_factory):
    """A finished run of half the length, in two part files."""
    folder = tmp_path_factory.mktemp("half")
    completed(*RUN, "--out", folder, *sampler(steps=1_000), ranks=2)
    return folder


@pytest.fixture
def folder(half_run, tmp_path):
    return shutil.copytree(half_run, tmp_path / "run")


def assert_stopped_in(phase, folder):
    assert (load_status(folder).state, load_status(folder).phase) == ("stopped", phase)


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("[!.]*") if path.is_file()}


def test_signals_stop_start_up_and_burn_in(tmp_path, undisturbed):
    run = (*RUN, "--out", tmp_path)
    assert "on SIGUSR1" in stop_at("checkpoint", *run, number=signal.SIGUSR1)
    assert_stopped_in("start-up", tmp_path)
    output = stop_at("creation", *run, number=signal.SIGTERM, ranks=2, rank=1)
    assert output.count("on SIGTERM") == 1
    assert_stopped_in("burn-in", tmp_path)

    completed(*run)
    assert_same_chains(tmp_path, undisturbed)
    ours, theirs = (json.loads((f / "summary.json").read_text()) for f in (tmp_path, undisturbed))
    for key in ("parameters", "proposals", "start_up_simulations"):
        assert ours[key] == theirs[key]


@pytest.mark.slow
def test_the_pilot_goes_on_from_where_it_stopped(tmp_path):
    run = (*RUN, *sampler(epsilon="auto", steps=300), "--checkpoint-every", 0.001)
    completed(*run, "--out", tmp_path / "undisturbed", "--checkpoint-every", 60)
    rounds = []
    for _ in range(2):
        stop_at("checkpoint", *run, "--out", tmp_path / "run", number=signal.SIGUSR1, count=20)
        assert_stopped_in("pilot", tmp_path / "run")
        rounds.append(load_status(tmp_path / "run").done)
    assert 0 < rounds[0] < rounds[1]
    completed(*run, "--out", tmp_path / "run", "--checkpoint-every", 60)
    assert_same_chains(tmp_path / "run", tmp_path / "undisturbed")


@pytest.mark.slow
def test_annealing_on_moments_goes_on_from_where_it_stopped(tmp_path):
    run = ("run", PROBLEM.with_name("lacz.toml"), "--resume", *sampler(steps=10), "--out")
    completed(*run, tmp_path / "undisturbed")
    stop_at("checkpoint", *run, tmp_path / "run", number=signal.SIGUSR1)
    assert "moment_annealing/reach" in load_checkpoint(tmp_path / "run").state
    completed(*run, tmp_path / "run", ranks=2)
    assert_same_chains(tmp_path / "run", tmp_path / "undisturbed")


def test_the_walltime_stops_start_up(tmp_path):
    output = stop_at("checkpoint", *RUN, "--out", tmp_path, "--walltime", "0:01", after=1)
    assert "wall-time limit" in output
    assert_stopped_in("start-up", tmp_path)


@pytest.mark.slow
def test_the_walltime_stops_burn_in(tmp_path, undisturbed):
    run = (*RUN, "--out", tmp_path)
    stop_at("creation", *run, number=signal.SIGUSR1)
    saved = load_checkpoint(tmp_path).rows
    assert "wall-time limit" in stop_at("checkpoint", *run, "--walltime", "0:01", after=1, ranks=2)
    assert_stopped_in("burn-in", tmp_path)
    assert load_checkpoint(tmp_path).rows > saved
    completed(*run, "--team-size", 3, ranks=3)
    assert_same_chains(tmp_path, undisturbed)


@pytest.mark.slow
def test_a_run_is_lengthened_on_other_ranks_through_a_ctrl_c(folder, undisturbed):
    output = stop_at("creation", *RUN, "--out", folder, number=signal.SIGINT)
    assert output.index("stopping at the next checkpoint") < output.index("on Ctrl-C")
    assert completed("status", folder).count("--resume") == 1
    assert_stopped_in("sampling", folder)
    assert load_checkpoint(folder).rows > 1_000
    completed(*RUN, "--out", folder)
    assert_same_chains(folder, undisturbed)
    assert load_run(folder).summary["proposals"]["total"] == 4 * 2_000


def test_a_changed_problem_is_refused_by_name_and_nothing_is_touched(folder):
    before = contents(folder)
    changes = ("--set", "seed=2", "--set", "parameters.nu.upper=0.4", *sampler(epsilon=2))
    output = completed(*RUN, "--out", folder, *changes, status=2)
    assert "seed: was 1, now 2" in output
    assert "parameters.nu: was upper = 0.5, now upper = 0.4" in output
    assert "sampler.epsilon: was 1, now 2" in output
    assert "there is a run here" in completed("run", PROBLEM, "--out", folder, status=2)
    assert contents(folder) == before


def test_a_live_run_shows_its_status_and_refuses_a_second_job(tmp_path, undisturbed):
    with pausing("rows", *RUN, "--out", tmp_path, count=60) as job:
        rank = job.wait_until(job.paused_rank)
        assert completed("status", tmp_path).startswith(f"{tmp_path}: running\n  Progress")
        refusal = completed(*RUN, "--out", tmp_path, status=2)
        assert f"another job is writing to this folder (process {rank} " in refusal
        send(signal.SIGCONT, [rank])
        job.finish()
    assert_same_chains(tmp_path, undisturbed)
    assert "2,000 of 2,000 steps" in completed("status", tmp_path)


@pytest.mark.slow
def test_a_disk_that_fills_is_reported_and_the_run_resumes(tmp_path, undisturbed):
    with pausing("rows", *RUN, "--out", tmp_path, count=60) as job:
        rank = job.wait_until(job.paused_rank)
        resource.prlimit(rank, resource.RLIMIT_FSIZE, (20_000, 20_000))
        send(signal.SIGCONT, [rank])
        assert "chains.h5: there is no room on the disk" in job.finish(1)
    assert load_status(tmp_path).state == "failed"
    completed(*RUN, "--out", tmp_path)
    assert_same_chains(tmp_path, undisturbed)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (os.unlink, "this file is missing"),
        pytest.param(lambda path: os.truncate(path, 9_000), "cut short", marks=pytest.mark.slow),
    ],
)
def test_a_run_with_a_damaged_part_is_not_resumed(folder, damage, message):
    part = max((folder / "chains.parts").iterdir())
    damage(part)
    output = completed(*RUN, "--out", folder, status=2)
    assert part.name in output
    assert message in output


@pytest.mark.slow
@pytest.mark.parametrize("method", ["likelihood", "abc-rejection", "abc-smc"])
def test_every_method_resumes_on_other_ranks(tmp_path, method):
    run = (*RUN, *sampler(method=method, epsilon=2, draws=200), "--checkpoint-every", 0.001)
    completed(*run, "--out", tmp_path / "undisturbed", "--checkpoint-every", 60)
    stop_at("checkpoint", *run, "--out", tmp_path / "run", number=signal.SIGUSR1, count=9, ranks=2)
    completed(*run, "--out", tmp_path / "run", "--checkpoint-every", 60)
    assert_same_chains(tmp_path / "run", tmp_path / "undisturbed")


@pytest.mark.slow
def test_a_signal_to_one_team_stops_a_sweep_that_then_resumes(tmp_path):
    sweep = ("sweep", *RUN[1:], "--epsilon", 1, 2, "--repeats", 2)
    completed(*sweep, "--out", tmp_path / "undisturbed")
    stop_at("creation", *sweep, "--out", tmp_path / "sweep", number=signal.SIGUSR1, ranks=2)
    assert " stopped" in completed("status", tmp_path / "sweep")
    completed(*sweep, "--out", tmp_path / "sweep", ranks=3)
    names = list(load_sweep(tmp_path / "undisturbed").runs)
    assert len(names) == 4
    for name in names:
        assert_same_chains(tmp_path / "sweep" / name, tmp_path / "undisturbed" / name)
