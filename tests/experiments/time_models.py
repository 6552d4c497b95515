"""Models whose rates vary with time, and their master equations, which share no code with them."""

from itertools import pairwise

import numpy as np
from scipy.integrate import solve_ivp

from mfabc_hpc.data.experiment import Point
from mfabc_hpc.engines.batch import keep_all
from mfabc_hpc.engines.moments.population import moment_engine
from mfabc_hpc.engines.schedule import plan
from mfabc_hpc.readers.run_file.simulation import load_model

CELLS = 10_000


def run_file(folder, birth, death="0.5", rest="", start=0, model=""):
    """X is born at one propensity, and each molecule dies at a rate."""
    path = folder / "model.toml"
    path.write_text(
        f"[model]\nspecies = {{ X = {start} }}\n{model}\nreactions = [\n"
        f'  {{ name = "birth", equation = "-> X", propensity = "{birth}" }},\n'
        f'  {{ name = "death", equation = "X ->", rate = "{death}" }},\n]\n{rest}\n'
    )
    return path


def master_moments(birth, death, times, breaks=(), start=0, most=120):
    """The mean, variance and fourth central moment at each time. The rates take (time, count)."""
    counts = np.arange(most + 1.0)

    def slopes(time, law, last):
        time = min(time, last)
        up = birth(time, counts) * law * (counts < most)
        down = death(time, counts) * counts * law
        return np.roll(up, 1) + np.roll(down, -1) - up - down

    law, moments = (counts == start) * 1.0, []
    for begin, end in pairwise(sorted({0, *times, *breaks})):
        last = [np.nextafter(end, 0)]
        law = solve_ivp(slopes, (begin, end), law, args=last, rtol=1e-9, atol=1e-12).y[:, -1]
        if end in times:
            mean = law @ counts
            moments.append([mean, law @ (counts - mean) ** 2, law @ (counts - mean) ** 4])
    assert law[-1] < 1e-8
    return np.transpose(moments)


def agrees(simulated, mean, variance, fourth):
    """The DSMTS's Z and Y, with Y scaled by the true kurtosis. One point may miss by a little."""
    z = np.abs(simulated.mean[:, 0] - mean) / np.sqrt(variance / simulated.n)
    y = np.abs(simulated.variance[:, 0] - variance) / np.sqrt((fourth - variance**2) / simulated.n)
    return (z >= 3).sum() <= 1 and z.max() < 4 and y.max() < 5


def solved(path, times, overrides=(), with_variances=True):
    """The moment engine, once it has worked out the means and variances of the one observable."""
    problem = load_model(path, overrides)
    (name,) = problem.experiment.observables
    points = [Point(t, name, 2, each.name) for each in problem.experiment.conditions for t in times]
    experiment = problem.experiment.at(points, ["mean", "variance"])
    engine = moment_engine(*plan(problem.network, (), experiment), keep_all, with_variances)
    engine.evaluate(1)
    return engine


def expected(*arguments, **options):
    return solved(*arguments, **options).batch.statistics[0].reshape(-1, 2).T
