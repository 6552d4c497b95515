"""The task runner on real ranks. This file is also the program that they run."""

import json
import os
import sys
import time
from collections import Counter
from pathlib import Path

import pytest

from mfabc_hpc.errors import InputError, Stopped
from mfabc_hpc.runtime.mpi.launch import join_world
from mfabc_hpc.runtime.tasks import _Queue, run_tasks


def on_ranks(folder):
    """Each scenario's results, as the rank that led each task."""
    world, found = join_world(), {}

    def record(name, tasks, work, stop_reason=lambda: None, team_size=1):
        def led(team, task, poll):
            work(task, poll)
            return task, team.broadcast(world.rank)

        results, error = run_tasks(world, team_size, range(tasks), led, stop_reason)
        found[name] = {"results": results, "error": error and type(error).__name__}

    def until_stopped(task, poll):
        while not (reason := poll()):
            time.sleep(0.001)
        raise Stopped(reason)

    def one_waits_for_the_others(task, poll):
        (folder / str(task)).touch()
        while task == 0 and len(os.listdir(folder)) < 12:  # noqa: PTH208
            poll()
            time.sleep(0.001)

    def one_fails(task, poll):
        if task == 1:
            raise InputError("a test")
        until_stopped(task, poll)

    send, messages = _Queue._send, []
    _Queue._send = lambda *arguments: (messages.append(1), send(*arguments))
    record("many", 2000, lambda *_: time.sleep(2e-4))
    found["messages"] = sum(world.gather(len(messages)))
    record("none", 0, None)
    record("one", 1, lambda *_: None)
    record("teams", 10, lambda *_: None, team_size=2)
    record("long", 12, one_waits_for_the_others)
    record("failure", 20, one_fails)
    for rank in 0, world.size - 1:
        signal = "a test" if world.rank == rank else None
        record(f"stop {rank}", 20, until_stopped, lambda signal=signal: signal)
    assert all(each == found for each in world.gather(found))
    if world.rank == 0:
        print(json.dumps(found))


@pytest.fixture(scope="module")
def found(tmp_path_factory):
    import jobs

    with jobs.Job(__file__, tmp_path_factory.mktemp("tasks"), ranks=4) as job:
        return json.loads(job.finish())


@pytest.mark.parametrize(
    ("name", "count"), [("many", 2000), ("none", 0), ("one", 1), ("teams", 10)]
)
def test_each_task_is_done_once(found, name, count):
    assert [task for task, _ in found[name]["results"]] == list(range(count))
    assert found[name]["error"] is None


def test_every_rank_works_and_short_tasks_come_in_batches(found):
    assert {rank for _, rank in found["many"]["results"]} == {0, 1, 2, 3}
    assert {rank for _, rank in found["teams"]["results"]} == {0, 2}
    assert found["messages"] < 1000  # two for each task that a worker took would be 3,000


def test_a_long_task_of_the_dealers_holds_up_no_other(found):
    assert Counter(rank for _, rank in found["long"]["results"])[0] == 1


def test_a_stop_or_a_failure_on_one_rank_reaches_every_team(found):
    assert found["stop 0"] == found["stop 3"] == {"results": [], "error": "Stopped"}
    assert found["failure"] == {"results": [], "error": "InputError"}


if __name__ == "__main__":
    on_ranks(Path(sys.argv[1]))
