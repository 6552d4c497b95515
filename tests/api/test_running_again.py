"""A notebook's cell is run again, with or without a change."""

import jobs
import pytest

import mfabc_hpc as mfabc
from mfabc_hpc.runtime.stopping import StopRequests

SHORT = {"sampler.steps": 100, "sampler.epsilon": 1}


@pytest.fixture(autouse=True)
def elsewhere(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)


def files_of(run):
    paths = (path for path in run.folder.iterdir() if path.name != ".lock")
    return {path: (path.stat().st_mtime_ns, path.read_bytes()) for path in paths}


def test_each_problem_has_its_own_folder_and_is_fitted_once(capsys):
    first = mfabc.run(jobs.PROBLEM, overrides=SHORT)
    assert f"kept in mfabc-runs/{first.folder.name}" in capsys.readouterr().err
    stored = files_of(first)
    other = mfabc.run(jobs.PROBLEM, overrides=SHORT | {"seed": 2})
    again = mfabc.run(mfabc.load_problem(jobs.PROBLEM, SHORT))
    assert again.folder == first.folder != other.folder
    assert files_of(again) == stored


def test_an_interrupted_cell_goes_on(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(StopRequests, "reason", lambda _: "Ctrl-C")
        with pytest.raises(mfabc.Stopped):
            mfabc.run(jobs.PROBLEM, overrides=SHORT)
    resumed = mfabc.run(jobs.PROBLEM, overrides=SHORT)
    assert len(list(resumed.folder.parent.iterdir())) == 1
    jobs.assert_same_chains(resumed.folder, mfabc.run(jobs.PROBLEM, "out", overrides=SHORT).folder)


def test_a_named_folder_is_refused_until_resume_is_given():
    stored = files_of(mfabc.run(jobs.PROBLEM, "out", overrides=SHORT))
    with pytest.raises(mfabc.InputError, match=r"resume=True.*each problem gets its own"):
        mfabc.run(jobs.PROBLEM, "out", overrides=SHORT)
    again = mfabc.run(jobs.PROBLEM, "out", overrides=SHORT, resume=True)
    assert files_of(again) == stored
