"""Work moves to the ranks that are free, teams suit the work, and neither changes a bit."""

import json

import jobs
import pytest

from mfabc_hpc.engines.schedule import plan
from mfabc_hpc.readers.run_file.problem import load_problem
from mfabc_hpc.runtime.mpi.cost_model import Costs, Meter, Usage, Workload, ranks_for_each_run

# Rank 1 does nothing until the others have had time to ask it for work.
STEALING = """
import json, time
from mfabc_hpc.runtime.mpi.stealing import Pieces
from mfabc_hpc.errors import InputError
from mfabc_hpc.runtime.mpi.launch import join_world
from mfabc_hpc.runtime.mpi.ranks import share_of
from mfabc_hpc.runtime.mpi.stealing import Stealing
world = join_world()

def items_done(count, faulty=None):
    def work(own):
        time.sleep(0.2 * (world.rank == 1))
        if faulty in range(count)[own]:
            raise InputError(f"item {faulty}")
        return list(range(count)[own])
    pieces = Pieces(share_of(count, world.rank, world.size), work, parts=8)
    Stealing(world, pieces).run()
    return [item for piece in pieces.results.values() for item in piece]

try:
    world.each(lambda: items_done(90, faulty=31))
except InputError as error:
    found = world.gather(str(error)), *(world.each(lambda: items_done(n)) for n in (90, 1))
if world.rank == 0:
    print(json.dumps(found))
"""


def test_free_ranks_take_over_from_a_slow_one_and_a_fault_reaches_all():
    with jobs.Job("-c", STEALING, ranks=3) as job:
        errors, many, one = json.loads(job.finish())
    assert errors == ["item 31"] * 3
    assert sorted(item for own in many for item in own) == list(range(90))
    assert len(many[1]) < 15
    assert one == [[0], [], []]


# Teams change whenever they may, and rank 0 is slow, so that its chains move within a block.
RESTLESS = """
import itertools, sys, time
from mfabc_hpc.cli.main import main
from mfabc_hpc.runtime.mpi.cost_model import Workload
from mfabc_hpc.runtime.mpi.launch import is_first_process
from mfabc_hpc.inference.samplers.mcmc import ChainShare
sizes, advance, take = itertools.cycle([2, 1, {ranks}, 1]), ChainShare.advance, ChainShare.take
Workload.next_team_size = lambda *_: print("regrouped") or next(sizes)
ChainShare.take = lambda *arguments: print("moved") or take(*arguments)
if is_first_process():
    ChainShare.advance = lambda share, effort: time.sleep(0.002) or advance(share, 8)
sys.exit(main())
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("ranks", "chains", "events"), [(2, 6, ["moved"]), (5, 4, ["moved", "regrouped"])]
)
def test_chains_that_move_between_teams_keep_their_bits(tmp_path, ranks, chains, events):
    run = "run", jobs.PROBLEM, *jobs.sampler(steps=400, chains=chains, epsilon=0.5, thin=3)
    jobs.completed(*run, "--out", tmp_path / "alone")
    script = RESTLESS.format(ranks=ranks)
    with jobs.Job("-c", script, *run, "--out", tmp_path / "moved", ranks=ranks) as job:
        output = job.finish()
    assert all(event in output for event in events)
    jobs.assert_same_chains(tmp_path / "moved", tmp_path / "alone")
    alone, moved = (
        json.loads((tmp_path / name / "summary.json").read_text()) for name in ("alone", "moved")
    )
    assert moved["proposals"] == alone["proposals"]


@pytest.fixture(scope="module")
def schedule():
    problem = load_problem(jobs.PROBLEM)
    return plan(problem.network, problem.names, problem.experiment)[1]


def test_teams_grow_only_where_ranks_outnumber_chains_and_messages_are_cheap(schedule):
    small, large = (Workload(schedule, events, acceptance=0.1) for events in (2e3, 1e8))
    assert small.best_team_size(chains=64, ranks=2) == large.best_team_size(64, 50) == 1
    assert large.best_team_size(chains=4, ranks=40) == 10
    assert large.best_team_size(chains=16, ranks=24) == 2
    assert Workload(schedule, 2e3, 0.1, Costs(message=1e-3)).best_team_size(4, 40) == 1
    assert small.gain(chains=64, ranks=256, team_size=256) > 4
    assert large.next_team_size(chains=4, ranks=40, team_size=9) == 9


def test_the_meter_times_ensembles_only_in_teams_of_one(schedule):
    meter, usage = Meter(), Usage(events=1e6, ensembles=10, round_seconds=0.02, seconds=0.021)
    meter.note(usage, schedule, is_alone=True)
    meter.note(usage._replace(round_seconds=1.0, seconds=1.001), schedule, is_alone=False)
    assert meter.costs.parallel(schedule, meter.events) == pytest.approx(2e-3, rel=1e-3)
    assert meter.costs.leading == pytest.approx(1e-4)


@pytest.mark.parametrize(
    ("runs", "ranks", "each"), [(1, 8, 8), (3, 2, 2), (100, 8, 1), (18, 128, 7), (2, 128, 64)]
)
def test_a_sweep_leaves_no_ranks_without_a_run(runs, ranks, each):
    assert ranks_for_each_run(runs, ranks) == each
