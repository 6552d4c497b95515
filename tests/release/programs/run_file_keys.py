"""Every key and choice of release 1.0.0's run file, its tables' layouts, and SBML.

every_key.toml has the keys that can stand together, and this has the others.
"""

import math
from pathlib import Path

import numpy as np
import openpyxl
from numpy.testing import assert_allclose

import mfabc_hpc as mfabc

# All of these state the cells 1, 5, 5, 5 at time 1, and twice as many molecules at time 2.
CELLS = [[1, 5, 5, 5], [2, 10, 10, 10]]
SPREADS = {
    "variance": [4, 16],
    "sd": [2, 4],
    "sem": [1, 2],
    "fano": [1, 2],
    "cv": [0.5, 0.5],
    "cv2": [0.25, 0.25],
}
TITLES = {
    "variance": ["var"],
    "sd": ["std", "stdev", "standard deviation"],
    "sem": ["se", "stderr", "standard error"],
    "fano": ["Fano factor"],
    "cv": ["coefficient of variation"],
    "cv2": ["CV²", "CV squared"],
}
PLAIN = "time,mean,variance,n\n1,4,4,4\n2,8,16,4\n"
EACH_CELL = [(time, cell) for time, cells in enumerate(CELLS, 1) for cell in cells]
TABLES = [
    "time,observable,mean,variance,n\n1,X,4,4,4\n1,other,9,9,4\n2,X,8,16,4\n",
    "time,X mean,X sd,n\n1,4,2,4\n2,8,4,4\n",
    "time,X,sd,n\n1,4,2,4\n2,8,4,4\n",
    "time,rep1,rep2,rep3,rep4\n1,1,5,5,5\n2,2,10,10,10\n",
    "CV (%),Sample size,Time (min),Mean X per cell\n50,4,2,8\n50,4,1,4\n",
    "A title\n\n# a comment\ntime;mean;variance;n\n1;4,0;4e0;4\n2;8,0;16;4\n3;NA;#DIV/0!;4\n",
    "time,observable,value\n" + "".join(f"{time},X,{cell}\n" for time, cell in EACH_CELL),
    *(
        f"time,{title}\n" + "".join(f"{time},{cell}\n" for time, cell in EACH_CELL)
        for title in ("value", "X", "count", "molecules")
    ),
    *(PLAIN.replace(",", separator) for separator in ";\t| "),
    *(PLAIN.replace("time", title) for title in ("t", "time point", "time_s", "hours", "days")),
    *(PLAIN.replace("mean", title) for title in ("average", "avg")),
    *(
        PLAIN.replace(",n\n", f",{title}\n")
        for title in ("cells", "samples", "replicates", "count")
    ),
    *(
        f"time,mean,{title},n\n1,4,{first},4\n2,8,{second},4\n"
        for role, (first, second) in SPREADS.items()
        for title in (role, *TITLES[role])
    ),
]


def fit(**data):
    """A finished run refuses to resume with other data, so each call is compared with the first."""
    problem = mfabc.make_problem(
        model={"species": {"X": 0}, "reactions": [{"equation": "-> X", "rate": "k"}]},
        parameters={"k": {"prior": "log-uniform", "lower": 0.1, "upper": 100}},
        data={"observe": "X", **data},
        sampler={"epsilon": 5, "chains": 2, "steps": 20},
    )
    assert mfabc.run(problem, "same data", resume=True, quiet=True).finished


def fit_text(text, saved_as="utf-8", **data):
    Path("table.csv").write_bytes(text.encode(saved_as))
    fit(file="table.csv", **data)


def tables():
    fit_text(PLAIN)
    try:
        fit_text(PLAIN.replace("16", "17"))
    except mfabc.InputError:
        pass
    else:
        raise AssertionError("other data were taken for the same")
    for table in TABLES:
        fit_text(table)
    for encoding in "utf-8-sig", "utf-16", "utf-32":
        fit_text(PLAIN, encoding)
    fit_text(PLAIN.replace("time", "Время"), "cp1251", encoding="cp1251", columns={"time": "Время"})
    fit_text("time;mean;variance\n1;4,000;4\n2;8,000;16\n", decimal=",", n=4)
    fit_text("time;mean;variance\n1;4.000;4\n2;8.000;16\n", decimal=".", n=4)
    fit_text(PLAIN + "3,9,9,4\n", time_range=[1, 2], design="tracked", cells_per_sample=1)
    for role, (first, second) in SPREADS.items():
        columns = {"time": "a", "observable": "b", "mean": "c", role: "d", "n": "e"}
        fit_text(f"a,b,c,d,e\n1,X,4,{first},4\n2,X,8,{second},4\n", columns=columns)


def workbooks():
    book, wells = openpyxl.Workbook(), ["A1", "A2", "A3", "A4"]
    for sheet, factor in (book.active, 3), (book.create_sheet("Treated"), 1):
        sheet.append(["Zeit", "species", *wells])
        for time, cells in enumerate(CELLS, 1):
            sheet.append([time, "yeast", *(factor * cell for cell in cells)])
    book.save("plate.xlsx")
    columns = {"time": "Zeit", "value": wells, "observable": ""}
    for sheet in "Treated", 2:
        fit(file="plate.xlsx", sheet=sheet, columns=columns)


def lists():
    for role, spread in SPREADS.items():
        fit(time=[1, 2], mean=np.array([4, 8]), n=4, **{role: spread})
    gaps = {"mean": [4, 8, None], "variance": [4, 16, math.nan]}
    fit(time=[1, 2, 3], observable=["X"] * 3, n=[4] * 3, **gaps)
    fit(time=[1, 2], value=CELLS, observe=None)
    fit(time=np.repeat([1, 2], 4), value=np.ravel(CELLS), observe={"X": "X"})


def samplers():
    run = mfabc.run("every_key.toml", "every key", quiet=True)
    assert run.names == ("k", "b", "r0", "period", "nu", "c", "λ")
    assert run.posterior()["λ"].shape == (2, 20)
    assert (run.summary["epsilon"], run.summary["screen_leak"]) == (3, 0.2)
    aliased = 'parameters.nu={ prior = "log-normal", mean = -1, sd = 0.2, reference = 0.4 }'
    same = [aliased, "model.reactions.1.rate=2 * decay / 2", "model.reactions.1.rate=decay"]
    assert mfabc.run("every_key.toml", "every key", overrides=same, resume=True).finished

    choices = {
        "abc-mcmc": ["proposal=isotropic", "start_up=prior", "mean_first=false", "epsilon=4"],
        "abc-rejection": ["epsilon=8", "draws=10", "early_stopping=true"],
        "abc-smc": ["epsilon=auto", "draws=30", "max_events=5000"],
        "likelihood": ["likelihood=as-published", "steps=40"],
    }
    for method, settings in choices.items():
        overrides = [f"sampler.{setting}" for setting in (f"method={method}", *settings)]
        run = mfabc.run("birth_death.toml", method, overrides=overrides, quiet=True)
        assert (run.finished, run.summary["method"]) == (True, method)


def sbml():
    """X arrives at the rate 6 and decays at 0.5, so it is Poisson until the wash at time 3."""
    observed = 'data.observe={ X = "X", doubled = "doubled" }'
    simulated = mfabc.simulate("level_2.xml", [2, 3], 20_000, overrides=[observed])
    x, doubled = map(list(simulated.observables).index, ("X", "doubled"))
    assert_allclose(simulated.mean[:, x], [12 * (1 - math.exp(-1)), 0], rtol=0.02)
    assert_allclose(simulated.variance[:, x], simulated.mean[:, x], rtol=0.06)
    assert_allclose(simulated.mean[:, doubled], 2 * simulated.mean[:, x])

    values = {"cell": 4, "arrival_k": 3, "decay_k": 2, "half": 0.5, "X": 10}
    overrides = [f"parameters.{name}={value}" for name, value in values.items()]
    simulated = mfabc.simulate("level_2.xml", [0, 2], 20_000, overrides=[observed, *overrides])
    assert_allclose(simulated.mean[:, x], [10, 6 + 4 * math.exp(-1)], rtol=0.02)
    assert mfabc.run("imported.toml", "imported", quiet=True).names == ("k",)


for part in tables, workbooks, lists, samplers, sbml:
    part()
print("All is as released.")
