"""Every key and choice that release 1.1.0 added to the run file, and its tables' layouts.

new_keys.toml has the keys that can stand together, and this has the others.
"""

import math
from pathlib import Path

import openpyxl
from numpy.testing import assert_allclose

import mfabc_hpc as mfabc

# All of these state the cells 1, 5, 5, 5 at time 1, and twice as many molecules at time 2.
CELLS = {1: [1, 5, 5, 5], 2: [2, 10, 10, 10]}
BINS = "1,1,1\n1,5,3\n2,2,1\n2,10,3\n"
TABLES = [
    ",X,,\ntime,Mean,SD,N\n1,4,2,4\n2,8,4,4\n",
    *(
        f"time,{titles}\n1,1,5,5,5\n2,2,10,10,10\n"
        for titles in ("X,,,", "X,X,X,X", "A1,A2,A3,A4", "Mean1,Mean2,Mean3,Mean4")
    ),
    *(
        f"{titles}\n1,2\n5,10\n5,10\n5,10\n"
        for titles in ("1 min,2 min", "X 1 min,X 2 min", "Day 1,Day 2")
    ),
    "Time [s],1,2\nA1,1,2\nA2,5,10\nA3,5,10\nA4,5,10\n",
    "Time [s],1,2\nmean,4,8\nsd,2,4\nn,4,4\n",
    "time,mean,sd,n\nt=1,4,2,4\nt=2,8,4,4\n",
    "time,value\n1,1\n,5\n,5\n,5\n2,2\n,10\n,10\n,10\n",
    *(f"time,value,{title}\n{BINS}" for title in ("frequency", "cells", "number of cells")),
]
# Each has the mean 4, and this variance.
DISTRIBUTIONS = [
    ({"distribution": "gamma", "mean": 4, "cv": 0.5}, 4),
    ({"distribution": "log-normal", "mean": 4, "cv": 0.25}, 1),
    ({"distribution": "normal", "mean": 4, "sd": 3}, 9),
    ({"distribution": "uniform", "lower": 1, "upper": 7}, 3),
    ({"distribution": "poisson", "mean": 4}, 4),
    ({"distribution": "binomial", "n": 8, "p": 0.5}, 2),
]
ARRIVALS = {"species": {"X": 0}, "reactions": [{"equation": "-> X", "rate": "k"}]}
RATE = {"k": {"prior": "log-uniform", "lower": 0.1, "upper": 100, "reference": 4}}


def fit(folder="same data", model=ARRIVALS, parameters=RATE, conditions=None, **data):
    """A finished run refuses to resume with other data, so each call is compared with the first."""
    problem = mfabc.make_problem(
        model=model,
        parameters=parameters,
        conditions=conditions,
        data={"observe": "X", "statistics": ["mean", "variance"], **data},
        sampler={"epsilon": 5, "chains": 2, "steps": 20},
    )
    return mfabc.run(problem, folder, resume=True, quiet=True)


def fit_text(text, **data):
    Path("table.csv").write_text(text, encoding="utf-8")
    return fit(file="table.csv", **data)


def tables():
    fit(time=[1, 2], mean=[4, 8], variance=[4, 16], n=4)
    for table in TABLES:
        fit_text(table)
    fit_text(f"time,value,often\n{BINS}", columns={"frequency": "often"})
    fit(time=[1, 1, 2, 2], value=[1, 5, 2, 10], frequency=[1, 3, 1, 3])
    fit(table={"time": [1, 2], "mean": [4, 8], "sd": [2, 4], "n": [4, 4]})
    for unit, first, second in (
        ("ms", "0.001 s", "2 ms"),
        ("s", "0:00:01", "2000 ms"),
        ("min", "60 s", "0:02:00"),
        ("h", "60 min", "2 h"),
        ("d", "24 h", "2 d"),
    ):
        fit_text(f"time,mean,sd,n\n{first},4,2,4\n{second},8,4,4\n", time_unit=unit)
    mixed = "time,strain,mean,sd,n\n1,wild,4,2,4\n2,Wild,8,4,4\n2,mutant,9,9,4\n"
    fit_text(mixed, where={"strain": "wild"}, ignore="strain")


def files_and_sheets():
    book = openpyxl.Workbook()
    book.remove(book.active)
    for time, cells in CELLS.items():
        sheet = book.create_sheet(f"{time} min")
        for row in "X", *cells:
            sheet.append([row])
        for name in f"dex_{time}min.csv", f"plate7_{time}.csv":
            Path(name).write_text("".join(f"{cell}\n" for cell in cells))
    book.save("times.xlsx")
    fit(file="times.xlsx")
    fit(file="times.xlsx", sheet=["1 min", 2])
    for file in ["dex_1min.csv", "dex_2min.csv"], "dex_*.csv", "dex_?min.csv", "plate7_{time}.csv":
        fit(file=file)


def conditions():
    named = {"folder": "named", "conditions": {"low": {}, "high": {"k": "2 * k", "X": 1}}}
    moments = {"time": [1, 1], "mean": [4, 9], "variance": [4, 8], "n": 50}
    fit(condition=["low", "high"], **moments, **named)
    rows = "time,mean,variance,n\nlow,1,4,4,50\nhigh,1,9,8,50\n"
    fit_text(f"condition,{rows}", **named)
    fit_text(f"Gruppe,{rows}", columns={"condition": "Gruppe"}, **named)

    problem = mfabc.make_problem(
        model={**ARRIVALS, "reactions": [{"equation": "-> X", "rate": "k * dose"}]},
        parameters={**RATE, "dose": 0},
        data={**moments, "conditions": {"dose": [1, 2]}},
    )
    assert_allclose(mfabc.simulate(problem, [1], 5000).mean.ravel(), [4, 8], rtol=0.04)


def inputs():
    """The count's mean is the area under the rate."""
    book = openpyxl.Workbook()
    for row in ["time", "value"], [0, 0], [2, 4]:
        book.active.append(row)
    book.active.title = "Lamp"
    book.save("lamp.xlsx")
    course = {"time": [0, 2], "value": [0, 4]}
    for lamp, area in (
        ({"file": "lamp.xlsx", "sheet": "Lamp"}, 8),
        ({**course, "interpolation": "linear"}, 8),
        ({**course, "interpolation": "step"}, 4),
    ):
        problem = mfabc.make_problem(
            model={**ARRIVALS, "reactions": [{"equation": "-> X", "rate": "k * lamp + time"}]},
            parameters=RATE,
            inputs={"lamp": lamp},
            data={"time": [3], "mean": [9]},
        )
        assert_allclose(mfabc.simulate(problem, [3], 5000).mean, 4 * area + 4.5, rtol=0.02)


def distributions():
    """Each serves once for cells that differ, and once for a noisy measurement."""
    cells = {f"own_{number}": table for number, (table, _) in enumerate(DISTRIBUTIONS)}
    observe = {name: f"{name} + X" for name in cells} | {f"noisy_{n}": t for n, t in cells.items()}
    problem = mfabc.make_problem(
        model=ARRIVALS,
        parameters=RATE,
        cells=cells,
        data={"observe": observe, "observable": list(observe), "time": [1] * 12, "mean": [5] * 12},
    )
    simulated = mfabc.simulate(problem, [0], 20_000)
    assert_allclose(simulated.mean, 4, rtol=0.03)
    assert_allclose(simulated.variance[0], 2 * [each for _, each in DISTRIBUTIONS], rtol=0.08)


def steady_states():
    simulated = mfabc.simulate("gene.toml", [0], 20_000, overrides=["model.steady_state=true"])
    assert_allclose([simulated.mean, simulated.variance], 4, rtol=0.05)


def samplers():
    run = mfabc.run("new_keys.toml", "new keys", quiet=True)
    rows = run.predict(conditions=[1, {"high": {"dose": 5}}], draws=20, quiet=True).to_dataframe()
    assert set(rows["statistic"]) == {"mean", "variance", "covariance", "histogram"}
    assert (len(set(rows["condition"])), set(rows["time"]), set(rows["n"])) == (2, {2}, {20})

    for number, (discrepancy, is_inferred) in enumerate(
        [
            (0.1, {"mean": False, "variance": False}),
            ("auto", {"mean": True, "variance": True}),
            ({"mean": 0.1, "variance": "auto"}, {"mean": False, "variance": True}),
        ]
    ):
        overrides = {"sampler.discrepancy": discrepancy, "sampler.mean_first": number > 0}
        run = mfabc.run("gene.toml", f"gene {number}", overrides=overrides, quiet=True)
        sizes = run.summary["discrepancy"]
        assert {kind: sizes[kind]["sd"] > 0 for kind in is_inferred} == is_inferred


def sbml():
    """X arrives at the rate 5 and decays at 0.5, in the file's units."""
    for unit, factor in ("declared", 1), (3, 3):
        overrides = {"model.molecules_per_unit": unit, "parameters.X": 0}
        simulated = mfabc.simulate("in_items.toml", [0.5], 20_000, overrides=overrides)
        assert_allclose(simulated.mean, factor * 10 * (1 - math.exp(-0.25)), rtol=0.03)


model = Path("imported.xml").read_text(encoding="utf-8")
Path("in_items.xml").write_text(model.replace('id="imported"', 'substanceUnits="item"'))
Path("in_items.toml").write_text('[model]\nsbml = "in_items.xml"\n')
for part in (
    tables,
    files_and_sheets,
    conditions,
    inputs,
    distributions,
    steady_states,
    samplers,
    sbml,
):
    part()
print("All is as released.")
