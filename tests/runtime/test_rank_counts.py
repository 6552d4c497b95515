"""A seed fixes the result, under a real mpirun."""

import json

import jobs
import pytest

slow = pytest.mark.slow
BIRTH_DEATH, INDUCTION, LACZ = (
    jobs.ROOT / "inputs" / f"{name}.toml" for name in ("birth_death", "induction", "lacz")
)
# Ensembles of two cells, and an observable that is not a whole number.
FEW_CELLS = """
[model]
species = { X = 3 }
reactions = [{ equation = "-> X", rate = "k" }, { equation = "2 X ->", rate = 0.02 }]
[parameters]
k = { prior = "gamma", shape = 2, scale = 2 }
[data]
file = "few.csv"
observe = "sqrt(X)"
"""


def run_on(ranks, file, folder, *options):
    jobs.completed("run", file, "--out", folder, *options, ranks=ranks)
    summary = json.loads((folder / "summary.json").read_text())
    return [summary[key] for key in ("parameters", "proposals", "start_up_simulations", "epsilon")]


@pytest.mark.parametrize(
    ("file", "settings", "launches"),
    [
        (BIRTH_DEATH, {}, [(2, 2), (2, 1)]),
        pytest.param(BIRTH_DEATH, {}, [(3, 3), (4, 2)], marks=slow),
        pytest.param(None, {"epsilon": 3}, [(3, 3), (4, 4)], marks=slow),
        pytest.param(INDUCTION, {"epsilon": "auto"}, [(2, 1), (4, 4)], marks=slow),
        pytest.param(LACZ, {"epsilon": 2, "steps": 40}, [(3, 3), (4, 2)], marks=slow),
        pytest.param(BIRTH_DEATH, {"method": "likelihood", "chains": 3}, [(4, 4)], marks=slow),
        pytest.param(BIRTH_DEATH, {"method": "abc-smc"}, [(3, 1), (4, 2)], marks=slow),
        pytest.param(BIRTH_DEATH, {"method": "abc-rejection", "epsilon": 3}, [(4, 2)], marks=slow),
    ],
)
@pytest.mark.long
def test_any_ranks_and_teams_give_the_same_bits(tmp_path, file, settings, launches):
    if file is None:
        file = tmp_path / "few.toml"
        file.write_text(FEW_CELLS)
        (tmp_path / "few.csv").write_text("time,mean,variance,n\n1,2.5,0.2,2\n3,3.2,0.3,2\n")
    options = jobs.sampler(**{"steps": 400, "chains": 5, "draws": 200, "epsilon": 0.5} | settings)
    alone = run_on(1, file, tmp_path / "alone", *options)
    for ranks, team_size in launches:
        folder = tmp_path / f"{ranks}-{team_size}"
        assert run_on(ranks, file, folder, *options, "--team-size", team_size) == alone
        jobs.assert_same_chains(folder, tmp_path / "alone")


CELLS_THAT_DIFFER = """
[model]
species = { X = "seeded" }
reactions = [{ equation = "-> X", rate = "k" }, { equation = "X ->", rate = "decay" }]
[parameters]
k = { prior = "uniform", lower = 1, upper = 20 }
[cells]
seeded = { distribution = "poisson", mean = 12 }
decay = { distribution = "gamma", mean = 1, cv = 0.2 }
[data]
time = [0, 2]
mean = [6, 5]
variance = [6, 5.5]
n = 25
observe.spots = { distribution = "binomial", n = "X", p = 0.5 }
"""


@slow
@pytest.mark.parametrize("method", ["abc-mcmc", pytest.param("likelihood", marks=pytest.mark.long)])
def test_what_cells_draw_does_not_depend_on_the_ranks(tmp_path, method):
    (file := tmp_path / "cells.toml").write_text(CELLS_THAT_DIFFER)
    options = jobs.sampler(method=method, steps=400, chains=3, epsilon=0.5)
    alone = run_on(1, file, tmp_path / "alone", *options)
    assert run_on(3, file, tmp_path / "team", *options, "--team-size", 3) == alone
    jobs.assert_same_chains(tmp_path / "team", tmp_path / "alone")


MEASURED_AND_DELAYED = """
[model]
species = { X = 0 }
reactions = [{ equation = "-> X", rate = "k * size" }, { equation = "X ->", delay = "tau" }]
[parameters]
k = { prior = "uniform", lower = 1, upper = 20 }
tau = { prior = "uniform", lower = 0, upper = 5 }
[cells]
size = { column = "size" }
[data]
file = "tracks.csv"
"""


@slow
def test_measured_values_with_gaps_and_delays_do_not_depend_on_the_ranks(tmp_path):
    (file := tmp_path / "cells.toml").write_text(MEASURED_AND_DELAYED)
    rows = [
        f"{time},{cell},{(5 + cell // 4 + cell % 5) * min(time, 2)},{1 + cell / 30}\n"
        for time in (1, 2, 4)
        for cell in range(30)
        if (cell + time) % 4
    ]
    (tmp_path / "tracks.csv").write_text("time,cell,X,size\n" + "".join(rows))
    options = jobs.sampler(steps=400, chains=3, epsilon=1)
    alone = run_on(1, file, tmp_path / "alone", *options)
    assert run_on(2, file, tmp_path / "team", *options, "--team-size", 2) == alone
    jobs.assert_same_chains(tmp_path / "team", tmp_path / "alone")


BROKEN_RANK = """
import sys
from mfabc_hpc.cli.main import main
from mfabc_hpc.runtime.mpi.launch import join_world
from mfabc_hpc.runtime.mpi.ensembles import SharedEnsembles
lead = SharedEnsembles.lead
SharedEnsembles.lead = lambda *both: 1 / 0 if join_world().rank in {ranks} else lead(*both)
sys.exit(main())
"""


@pytest.mark.parametrize("ranks", [(1,), pytest.param((0, 1, 2), marks=slow)])
def test_an_exception_ends_the_job_with_one_message(tmp_path, ranks):
    script = BROKEN_RANK.format(ranks=ranks)
    with jobs.Job("-c", script, "run", BIRTH_DEATH, "--out", tmp_path, ranks=3) as job:
        assert job.process.wait(jobs.PATIENCE_SECONDS) != 0
        assert job.output.count("ZeroDivisionError") == 1


WRONG_ARGUMENTS = """
import sys
import mfabc_hpc as mfabc
path, caught = sys.argv[1], []
for call in (
    lambda: mfabc.run(path + ".missing", sys.argv[2]),
    lambda: mfabc.run(path, sys.argv[2], overrides=(1 / 0 for _ in "x")),
):
    try:
        call()
    except Exception as error:
        caught.append("refused" if isinstance(error, mfabc.InputError) else "raised")
print("-".join([*caught, str(mfabc.simulate(path, [1], 10).n)]))
"""


def test_an_error_in_what_rank_0_reads_reaches_every_rank_of_a_script(tmp_path):
    with jobs.Job("-c", WRONG_ARGUMENTS, BIRTH_DEATH, tmp_path, ranks=2) as job:
        assert job.finish().count("refused-raised-10") == 2


def test_one_process_runs_with_no_mpi_library(tmp_path):
    options, missing = jobs.sampler(steps=100, epsilon=1), {"MPI4PY_LIBMPI": str(tmp_path / "none")}
    assert "Posterior" in jobs.completed(
        "run", BIRTH_DEATH, "--out", tmp_path, *options, env=missing
    )
