import jobs
import pytest

import mfabc_hpc as mfabc

SHORT = ["sampler.steps=300", "sampler.chains=4"]
NAMES = ["bare_eps-1_1", *(f"mean-first_eps-{e}_{r}" for e in (1, 2) for r in (1, 2)), "likelihood"]


def sweep(folder, epsilons=(2, 1), overrides=SHORT, **options):
    return mfabc.sweep(jobs.PROBLEM, folder, epsilons, overrides=overrides, quiet=True, **options)


@pytest.mark.slow
def test_runs_are_the_same_however_they_are_dealt(tmp_path):
    whole = sweep(tmp_path / "whole", repeats=2, baselines=True)
    assert list(whole.runs) == NAMES
    assert len({run.problem.seed for run in whole.runs.values()}) == len(NAMES)
    for task in reversed(range(len(NAMES))):
        sweep(tmp_path / "array", repeats=2, baselines=True, task=task)
    plan = "--epsilon", 1, 2, "--repeats", 2, "--baselines", *jobs.sampler(steps=300, chains=4)
    jobs.completed(
        "sweep", jobs.PROBLEM, "--out", tmp_path / "teams", *plan, "--team-size", 2, ranks=4
    )
    for name in NAMES:
        jobs.assert_same_chains(tmp_path / "array" / name, whole.folder / name)
        jobs.assert_same_chains(tmp_path / "teams" / name, whole.folder / name)


def test_a_failed_run_does_not_lose_the_others(tmp_path):
    with pytest.raises(mfabc.MfabcError, match=r"(?s)1 of 2 runs failed.*out of reach"):
        sweep(tmp_path, [1e-6, 2], [*SHORT, "sampler.start_up_budget=400"])
    assert list(mfabc.load_sweep(tmp_path).runs) == ["mean-first_eps-2_1"]


def test_a_sweep_grows_but_is_neither_overwritten_nor_changed(tmp_path):
    sweep(tmp_path, [2])
    summary = tmp_path / "mean-first_eps-2_1" / "summary.json"
    written = summary.stat().st_mtime_ns
    with pytest.raises(mfabc.InputError, match="resume=True"):
        sweep(tmp_path, [2])
    with pytest.raises(mfabc.InputError, match=r"sampler\.thin"):
        sweep(tmp_path, [1], [*SHORT, "sampler.thin=2"], resume=True)
    assert len(sweep(tmp_path, [1], resume=True).runs) == 2
    assert len(sweep(tmp_path, [1, 2], resume=True).runs) == 2
    assert summary.stat().st_mtime_ns == written


@pytest.mark.parametrize(
    ("options", "message"),
    [({"epsilons": [0]}, "^epsilons:"), ({"repeats": 0}, "^repeats:"), ({"task": 2}, "0 to 1")],
)
def test_a_bad_plan_is_refused_before_anything_is_made(tmp_path, options, message):
    with pytest.raises(mfabc.InputError, match=message):
        sweep(tmp_path / "sweep", **options)
    assert not any(tmp_path.iterdir())
