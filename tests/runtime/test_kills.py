import signal

import pytest
from jobs import PROBLEM, assert_same_chains, completed, pausing, sampler, send
from kills import kill_and_resume

RUN = ("run", PROBLEM, "--resume", "--team-size", 1, *sampler(epsilon=1, chains=4, steps=2_000))


@pytest.mark.slow
def test_kills_in_a_checkpoint_in_creation_and_among_the_rows_change_nothing(tmp_path):
    completed(*RUN, "--out", tmp_path / "undisturbed")
    run = (*RUN, "--out", tmp_path / "killed", "--checkpoint-every", 0.02)
    for moment, count, ranks in [("checkpoint", 3, 1), ("rows", 151, 2), ("creation", 30, 1)]:
        with pausing(moment, *run, count=count, ranks=ranks, rank=ranks - 1) as job:
            send(signal.SIGKILL, [job.wait_until(job.paused_rank)])
            assert job.process.wait(60) != 75
        assert not (tmp_path / "killed" / "summary.json").exists()
    completed(*run)
    assert_same_chains(tmp_path / "killed", tmp_path / "undisturbed")


@pytest.mark.slow
@pytest.mark.long
def test_random_kills_change_nothing(tmp_path):
    assert len(list(kill_and_resume(tmp_path, 6, ["serial"], seed=1, steps=20_000))) == 6
