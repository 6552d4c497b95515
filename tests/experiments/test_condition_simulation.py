"""`simulate` with conditions, and with a row for each cell."""

import jobs
import numpy as np
import pytest
from dose_series import BY_COLUMN, FILE, MODEL, NAMED, poisson_mean, write

from mfabc_hpc import load_problem, simulate
from mfabc_hpc.data.experiment import Point
from mfabc_hpc.engines.batch import keep_all
from mfabc_hpc.engines.moments.population import moment_engine
from mfabc_hpc.engines.schedule import plan
from mfabc_hpc.errors import InputError
from mfabc_hpc.readers.run_file.simulation import load_model

TIMES = [0.5, 1, 2, 4, 8]
MIXED = "[conditions]\nplain = {}\n'+dose' = { dose = 5 }\nown = { k = '2 * k', decay = 1 }\n"
NOISY = "glow = { distribution = 'normal', mean = '3 * X', sd = 2 }"


def agrees(simulated, mean):
    """The DSMTS's Z and Y for Poisson counts. One point may miss by a little."""
    z = np.abs(simulated.mean[..., 0] - mean) / np.sqrt(mean / simulated.n)
    y = np.abs(simulated.variance[..., 0] - mean) / np.sqrt((mean + 2 * mean**2) / simulated.n)
    return (z >= 3).sum() <= 1 and z.max() < 4 and y.max() < 5


def test_each_condition_follows_its_own_closed_form(tmp_path):
    simulated = simulate(write(tmp_path, MIXED), TIMES, 10_000)
    assert simulated.conditions == ("plain", "+dose", "own")
    shared = [poisson_mean(4, 0.5, TIMES), poisson_mean(20, 0.5, TIMES)]
    assert agrees(simulated, np.array([*shared, poisson_mean(8, 1, TIMES)]))
    assert not agrees(simulated, np.array([*shared, poisson_mean(8, 0.95, TIMES)]))
    lines = simulated.to_csv().splitlines()
    assert lines[0] == "condition,time,observable,mean,variance,n"
    assert lines[6].startswith("'+dose,0.5,X,")


def test_a_file_without_conditions_keeps_its_shapes_and_columns(tmp_path):
    simulated = simulate(write(tmp_path, ""), TIMES, 10)
    assert (simulated.mean.shape, simulated.conditions, simulated.cells) == ((5, 1), (), None)
    assert simulated.to_csv().startswith("time,observable,mean,variance,n\n0.5,X,")


@pytest.mark.parametrize("cells", [False, True])
@pytest.mark.parametrize(
    ("rest", "header"),
    [
        (FILE, "time,cell,X"),
        (NAMED + FILE + "design = 'snapshot'", "condition,time,X"),
        (NAMED + FILE + "cells_per_sample = 3", "condition,time,cell,X"),
        (BY_COLUMN, "condition,dex_nM,time,cell,X"),
        (MIXED + FILE + f"observe = {{ N = 'X', {NOISY} }}", "condition,time,cell,N,glow"),
        (NAMED + FILE + "observe = { '=X' = 'X' }", "condition,time,cell,observable,value"),
    ],
    ids=range(6),
)
def test_the_table_is_read_back_with_the_moments_of_the_seed(tmp_path, rest, header, cells):
    path = write(tmp_path, rest, "dex_nM,time,X\n10,1,7\n0.5,1,1\n")
    plain, simulated = simulate(path, [1, 3], 37), simulate(path, [1, 3], 37, cells=cells)
    assert np.array_equal([simulated.mean, simulated.variance], [plain.mean, plain.variance])
    assert not cells or simulated.to_csv().startswith(header + "\n")
    problem = load_problem(write(tmp_path, rest, simulated.to_csv()))
    expected = np.stack([plain.mean, plain.variance], axis=-1).ravel()
    assert problem.experiment.measured == pytest.approx(expected, rel=1e-12)
    assert {point.n for point in problem.experiment.points} == {37}
    assert not problem.warnings


def test_tracked_cells_keep_their_place_through_time(tmp_path):
    """With no death, a cell's count never falls."""
    for design, is_tracked in ("tracked", True), ("snapshot", False):
        path = write(tmp_path, f"{NAMED}[data]\ndesign = '{design}'")
        cells = simulate(path, [1, 1.1], 200, overrides=["parameters.decay=0"], cells=True).cells
        assert cells.shape == (2, 2, 200, 1)
        assert (cells[:, 1] >= cells[:, 0]).all() == is_tracked


def test_a_fault_names_its_condition(tmp_path):
    model = MODEL.replace('rate = "k * dose"', 'propensity = "k * dose * (2.5 - X)"')
    rest = "[conditions]\nlow = { dose = 0 }\nhigh = { dose = 5 }\nlast = { dose = 0 }"
    with pytest.raises(InputError, match=r"'birth' is -10 when X = 3, under the condition 'high'$"):
        simulate(write(tmp_path, rest, model=model), TIMES, 100)


def test_too_many_cells_are_refused(tmp_path):
    with pytest.raises(InputError, match="cells: the table would have 10,000,000 rows"):
        simulate(write(tmp_path, NAMED), TIMES, 1_000_000, cells=True)


@pytest.mark.slow
def test_cells_have_the_same_bits_on_any_ranks(tmp_path):
    path = write(tmp_path, f"{MIXED}[data]\nobserve = {{ N = 'X', {NOISY} }}")
    out = tmp_path / "cells.csv"
    jobs.completed("simulate", path, "--times", "1,3", "-n", 101, "--cells", "--out", out, ranks=3)
    assert out.read_text() == simulate(path, [1, 3], 101, cells=True).to_csv()


@pytest.mark.slow
def test_one_condition_may_vary_with_time_from_its_own_steady_state(tmp_path):
    """Birth that fades at twice the rate of death gives a difference of two exponentials."""
    model = MODEL.replace("[model]", "[model]\nsteady_state = true")
    rest = "[conditions]\nsteady = {}\nfading = { dose = 3, k = 'k * exp(-time)' }"
    path, times = write(tmp_path, rest, model=model), np.array(TIMES[:4])
    mean = np.array([8 + 0 * times, 48 * np.exp(-times / 2) - 24 * np.exp(-times)])
    simulated = simulate(path, times, 10_000)
    assert agrees(simulated, mean)
    assert not agrees(simulated, mean * [[1], [1.02]])
    problem = load_model(path)
    points = [Point(time, "X", 2, name) for name in simulated.conditions for time in times]
    planned = plan(problem.network, (), problem.experiment.at(points, ["mean", "variance"]))
    engine = moment_engine(*planned, keep_all, with_variances=True)
    engine.evaluate(1)
    assert engine.batch.statistics[0] == pytest.approx(mean.repeat(2), rel=1e-3)
